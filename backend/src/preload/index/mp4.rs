//! The top-level boxes of an MP4 or QuickTime file (ISO/IEC 14496-12).

use std::ops::Range;

use super::{File, Read, big_endian};

/// The last box of a fragmented file, which tells how far back its `mfra` begins.
const MFRO_BYTES: u64 = 16;

pub async fn search(file: &mut File<impl Read>) -> Option<()> {
    let (mut offset, mut has_moov) = (0, false);
    loop {
        let (kind, span) = box_at(file, offset).await?;
        offset = span.end;
        match &kind {
            b"moov" | b"sidx" => file.keep(span),
            b"moof" => return fragment_index(file).await,
            b"mdat" if has_moov => return Some(()),
            _ => {}
        }
        has_moov |= &kind == b"moov";
    }
}

async fn fragment_index(file: &mut File<impl Read>) -> Option<()> {
    let last = file.peek(file.length.checked_sub(MFRO_BYTES)?, MFRO_BYTES).await?;
    let size = (&last[4..8] == b"mfro").then(|| big_endian(&last[12..]))?;
    let (kind, span) = box_at(file, file.length.checked_sub(size)?).await?;
    (&kind == b"mfra").then(|| file.keep(span))
}

async fn box_at(file: &mut File<impl Read>, offset: u64) -> Option<([u8; 4], Range<u64>)> {
    let left = file.length.checked_sub(offset)?;
    let heading = file.peek(offset, 16).await?;
    let kind: [u8; 4] = heading.get(4..8)?.try_into().ok()?;
    let size = match big_endian(&heading[..4]) {
        0 => left,
        1 => big_endian(heading.get(8..16)?),
        size => size,
    };
    let is_sound = (8..=left).contains(&size) && kind.iter().all(|byte| (b' '..=b'~').contains(byte));
    is_sound.then(|| (kind, offset..offset + size))
}
