//! A listing as a file. `docs/formats.md` has the format.

use std::fmt::Write;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use shared::paths::TargetPath;
use shared::time::UnixTime;

use super::{Entry, EntryKind, Listing};

const HEADING: &str = "reelgate-listing 1 ";
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
const KINDS: [(EntryKind, &str); 3] =
    [(EntryKind::File, "f"), (EntryKind::Folder, "d"), (EntryKind::Unread, "u")];

pub fn write(listing: &Listing) -> String {
    let mut text = format!("{HEADING}{}\n", listing.naming);
    for (path, entry) in &listing.entries {
        text.extend(KINDS.iter().filter(|(kind, _)| *kind == entry.kind).map(|(_, letter)| *letter));
        let provider_id = entry.provider_id.as_deref().unwrap_or_default();
        let path = percent_encode(path.as_bytes(), ESCAPED);
        let _ = writeln!(text, "\t{}\t{}\t{provider_id}\t{path}", entry.size, entry.modified.millis());
    }
    let sum = crc32fast::hash(text.as_bytes());
    let _ = writeln!(text, "{sum:08x}");
    text
}

/// `None` for anything but a whole, undamaged listing.
pub fn read(bytes: &[u8]) -> Option<Listing> {
    let (text, sum) = str::from_utf8(bytes).ok()?.split_at_checked(bytes.len().checked_sub(9)?)?;
    if u32::from_str_radix(sum.trim_end(), 16).ok()? != crc32fast::hash(text.as_bytes()) {
        return None;
    }
    let mut lines = text.lines();
    let naming = lines.next()?.strip_prefix(HEADING)?.to_owned();
    Some(Listing { naming, entries: lines.map(read_entry).collect::<Option<_>>()? })
}

fn read_entry(line: &str) -> Option<(TargetPath, Entry)> {
    let mut fields = line.splitn(5, '\t');
    let written = fields.next()?;
    let (kind, _) = KINDS.into_iter().find(|(_, letter)| *letter == written)?;
    let size = fields.next()?.parse().ok()?;
    let modified = UnixTime::from_millis(fields.next()?.parse().ok()?);
    let provider_id = Some(fields.next()?).filter(|provider_id| !provider_id.is_empty()).map(Box::from);
    let path = TargetPath::new(std::borrow::Cow::from(percent_decode_str(fields.next()?))).ok()?;
    Some((path, Entry { kind, size, modified, provider_id }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Listing {
        let mut listing = super::super::tests::listing(&["海 (2020)/a%20b\t\r\n.mkv", " padded "]);
        let entry = Entry {
            provider_id: Some("torrent-1-0".into()),
            ..Entry::file(u64::MAX, UnixTime::from_millis(7))
        };
        listing.insert(TargetPath::new(b"\xff.mkv").unwrap(), entry);
        listing.naming = "sorted".to_owned();
        listing
    }

    #[test]
    fn any_name_comes_back_as_it_was() {
        assert_eq!(read(write(&sample()).as_bytes()), Some(sample()));
    }

    #[test]
    fn a_cut_or_damaged_file_is_no_listing() {
        let bytes = write(&sample()).into_bytes();
        for at in 0..bytes.len() - 1 {
            let mut damaged = bytes.clone();
            damaged[at] ^= 1;
            assert_eq!((read(&bytes[..at]), read(&damaged)), (None, None), "at {at}");
        }
    }
}
