//! The ids of items and media sources.

use std::fmt;

/// A well-formed item id. Both servers drop a malformed one from a filter and list everything.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ItemId {
    /// Emby's.
    Number(u64),
    /// Jellyfin's, and the source ids of Emby 4.8.
    Guid(u128),
}

impl ItemId {
    pub fn parse(text: &str) -> Option<Self> {
        let guid = |digits: &mut dyn Iterator<Item = u8>| {
            let mut value = 0;
            for digit in digits {
                value = value << 4 | u128::from(char::from(digit).to_digit(16)?);
            }
            Some(Self::Guid(value))
        };
        const DASHES: [usize; 4] = [8, 13, 18, 23];
        match text.len() {
            32 => guid(&mut text.bytes()),
            36 if DASHES.iter().all(|&at| text.as_bytes()[at] == b'-') => {
                guid(&mut text.bytes().enumerate().filter(|(at, _)| !DASHES.contains(at)).map(|(_, b)| b))
            }
            _ if text.bytes().all(|byte| byte.is_ascii_digit()) => text.parse().ok().map(Self::Number),
            _ => None,
        }
    }

    /// The id under which the media server lists the item that owns a source.
    pub fn of_source(source: &str) -> Option<Self> {
        let prefixed =
            source.split_once('_').filter(|(prefix, _)| prefix.eq_ignore_ascii_case("mediasource"));
        Self::parse(prefixed.map_or(source, |(_, id)| id))
    }
}

impl fmt::Display for ItemId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Guid(guid) => write!(f, "{guid:032x}"),
        }
    }
}

/// Whether two source ids are spellings of one.
pub fn same_source(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b) || ItemId::of_source(a).is_some_and(|id| Some(id) == ItemId::of_source(b))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_numbers_and_guids_are_ids() {
        let plain = "0f8e2b6a41c94d7fa35b9c1d2e7f6a80";
        assert_eq!(ItemId::parse("0F8E2B6A-41C9-4D7F-A35B-9C1D2E7F6A80").unwrap().to_string(), plain);
        assert_eq!(ItemId::parse("012"), Some(ItemId::Number(12)));
        for malformed in ["", "+12", "12,13", "1 2", &plain[1..], &format!("{{{plain}}}"), &"é".repeat(16)] {
            assert_eq!(ItemId::parse(malformed), None, "{malformed}");
        }
        assert!(same_source("mediasource_40", "MediaSource_40") && !same_source("mediasource_40", "41"));
    }
}
