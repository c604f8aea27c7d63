//! The top-level elements of a Matroska or WebM file (RFC 9559), in EBML (RFC 8794).

use std::collections::{HashSet, VecDeque};
use std::ops::Range;

use super::{File, Read, big_endian};

pub const MAGIC: &[u8] = &[0x1A, 0x45, 0xDF, 0xA3];

const SEGMENT: u64 = 0x1853_8067;
const CLUSTER: u64 = 0x1F43_B675;
const SEEK_HEAD: u64 = 0x114D_9B74;
const SEEK: u64 = 0x4DBB;
const SEEK_ID: u64 = 0x53AB;
const SEEK_POSITION: u64 = 0x53AC;

/// SeekHead, Cues, Info, Tracks, Chapters, Tags and Attachments. Players load subtitles' fonts from the last.
const READ_FIRST: [u64; 7] =
    [SEEK_HEAD, 0x1C53_BB6B, 0x1549_A966, 0x1654_AE6B, 0x1043_A770, 0x1254_C367, 0x1941_A469];

const MAX_HEADING_BYTES: u64 = 12;
const MAX_PLACES: usize = 64;

struct Element {
    id: u64,
    start: u64,
    /// It ends far past any file's end if the size is unknown, as in a recording.
    body: Range<u64>,
}

pub async fn search(file: &mut File<impl Read>) -> Option<()> {
    let mut segment = element_at(file, 0).await?;
    while segment.id != SEGMENT {
        segment = element_at(file, segment.body.end).await?;
    }
    let (base, mut places) = (segment.body.start, VecDeque::new());
    let mut offset = base;
    while let Some(element) = element_at(file, offset).await.filter(|element| element.id != CLUSTER) {
        if READ_FIRST.contains(&element.id) && places.len() < MAX_PLACES {
            places.push_back(offset);
        }
        offset = element.body.end;
    }
    let mut seen = HashSet::new();
    while let Some(place) = places.pop_front().filter(|_| seen.len() < MAX_PLACES) {
        if !seen.insert(place) {
            continue;
        }
        let Some(Element { id, start, body }) = element_at(file, place).await else { continue };
        if READ_FIRST.contains(&id) {
            file.keep(start..body.end);
        }
        if id == SEEK_HEAD
            && let Some(table) = file.peek(body.start, body.end - body.start).await
        {
            places
                .extend(positions(table).filter_map(|position| base.checked_add(position)).take(MAX_PLACES));
        }
    }
    Some(())
}

/// Where a SeekHead says that the wanted elements lie, counted from the segment's body.
fn positions(table: &[u8]) -> impl Iterator<Item = u64> {
    children(table).filter(|(id, _)| *id == SEEK).filter_map(|(_, seek)| {
        let field = |wanted| children(seek).find(|(id, _)| *id == wanted).map(|(_, body)| big_endian(body));
        field(SEEK_POSITION).filter(|_| field(SEEK_ID).is_some_and(|id| READ_FIRST.contains(&id)))
    })
}

fn children(mut bytes: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    std::iter::from_fn(move || {
        let Element { id, body, .. } = element(bytes, 0)?;
        let (whole, rest) = bytes.split_at_checked(body.end.try_into().ok()?)?;
        bytes = rest;
        Some((id, &whole[body.start as usize..]))
    })
}

async fn element_at(file: &mut File<impl Read>, offset: u64) -> Option<Element> {
    element(file.peek(offset, MAX_HEADING_BYTES).await?, offset)
}

fn element(bytes: &[u8], start: u64) -> Option<Element> {
    let id = number(bytes).filter(|id| id.len() <= 4)?;
    let size = number(&bytes[id.len()..])?;
    let all_ones = (1 << (7 * size.len())) - 1;
    let body = start.checked_add((id.len() + size.len()) as u64)?;
    let length = Some(big_endian(size) & all_ones).filter(|&length| length != all_ones);
    Some(Element { id: big_endian(id), start, body: body..body.saturating_add(length.unwrap_or(u64::MAX)) })
}

/// A number whose leading zeros tell how many bytes it has.
fn number(bytes: &[u8]) -> Option<&[u8]> {
    let first = bytes.first().filter(|&&first| first != 0)?;
    bytes.get(..=first.leading_zeros() as usize)
}
