//! A piece's checksums, and which of its bytes are known to match them. No I/O.

use std::ops::Range;
use std::time::{Duration, Instant};

use rangemap::RangeSet;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Each block has a checksum. A seek reads whole blocks, so larger ones would slow it, and smaller ones would
/// swell the record.
pub const BLOCK_BYTES: u64 = 256 * 1024;

/// Stands for a block that was written before there were checksums. It gets one when it is first read.
const UNKNOWN: u32 = 0;

/// Another program can bring pages back from the disk without our noticing, so no check lasts for ever.
const CHECK_LIFE: Duration = Duration::from_secs(600);
/// The same, where the kernel does not tell which pages it has.
const SHORT_CHECK_LIFE: Duration = Duration::from_secs(60);
/// How often the kernel is asked whether it still has all checked pages of a piece that is in use.
const RESIDENCY_INTERVAL: Duration = Duration::from_secs(1);

/// The CRC-32 of each block of a piece. The last block may be short. Blocks past the end of the list are unknown.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct Checksums(Vec<u32>);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    Same,
    Different,
    /// The block had no checksum, and now has that of these bytes.
    Learned,
}

impl Checksums {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn blocks(&self) -> u64 {
        self.0.len() as u64
    }

    /// Adds bytes to the end of a piece of `length` bytes.
    pub fn append(&mut self, mut length: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let room = (BLOCK_BYTES - length % BLOCK_BYTES) as usize;
            let (within_block, rest) = bytes.split_at(room.min(bytes.len()));
            let sum = self.of_block_at(length);
            let mut hasher = crc32fast::Hasher::new_with_initial(*sum);
            hasher.update(within_block);
            *sum = hasher.finalize();
            length += within_block.len() as u64;
            bytes = rest;
        }
    }

    /// `sum` is that of the whole block at `offset`, as it was read.
    pub fn compare(&mut self, offset: u64, sum: u32) -> Comparison {
        match self.of_block_at(offset) {
            known if *known == sum => Comparison::Same,
            known if *known == UNKNOWN => {
                *known = sum;
                Comparison::Learned
            }
            _ => Comparison::Different,
        }
    }

    fn of_block_at(&mut self, offset: u64) -> &mut u32 {
        let index = (offset / BLOCK_BYTES) as usize;
        self.0.resize(self.0.len().max(index + 1), UNKNOWN);
        &mut self.0[index]
    }
}

/// Eight hex digits for each block.
impl Serialize for Checksums {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let bytes: Vec<u8> = self.0.iter().flat_map(|sum| sum.to_be_bytes()).collect();
        to.serialize_str(&hex::encode(bytes))
    }
}

impl<'de> Deserialize<'de> for Checksums {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let bytes = hex::decode(String::deserialize(from)?).map_err(D::Error::custom)?;
        let (sums, []) = bytes.as_chunks() else { return Err(D::Error::custom("a checksum is cut short")) };
        Ok(Self(sums.iter().copied().map(u32::from_be_bytes).collect()))
    }
}

/// A file's change time, in seconds and nanoseconds. Every write moves it, and no program can put it back.
pub type ChangeTime = (i64, i64);

/// What all readers of one piece share.
#[derive(Default)]
pub struct Integrity {
    /// The bytes of the piece that `checksums` cover.
    pub length: u64,
    pub checksums: Checksums,
    checked: Option<Checked>,
}

/// Bytes that were in the page cache, and right, while the file had this change time.
struct Checked {
    ranges: RangeSet<u64>,
    changed: ChangeTime,
    since: Instant,
    /// `None` where the kernel does not tell which pages it has.
    seen_resident: Option<Instant>,
}

impl Integrity {
    /// Whether the kernel tells which pages it has. It is known once something was checked.
    pub fn knows_residency(&self) -> bool {
        self.checked.as_ref().is_none_or(|checked| checked.seen_resident.is_some())
    }

    /// Where the checked bytes from `offset` on end. `None` if the byte at `offset` needs a check.
    pub fn checked_until(
        &mut self,
        offset: u64,
        changed: ChangeTime,
        now: Instant,
        is_resident: impl Fn(Range<u64>) -> bool,
    ) -> Option<u64> {
        self.forget_outdated(changed, now);
        let seen_resident = self.checked.as_ref()?.seen_resident;
        if seen_resident.is_some_and(|at| now - at >= RESIDENCY_INTERVAL) {
            self.forget_evicted(now, is_resident);
        }
        self.checked.as_ref()?.ranges.get(&offset).map(|range| range.end)
    }

    /// Call it before any read from the disk: the kernel reads ahead, and would bring such pages back unnoticed.
    pub fn forget_evicted(&mut self, now: Instant, is_resident: impl Fn(Range<u64>) -> bool) {
        if let Some(Checked { ranges, seen_resident: Some(seen), .. }) = &mut self.checked {
            *ranges = ranges.iter().filter(|range| is_resident((*range).clone())).cloned().collect();
            *seen = now;
        }
    }

    pub fn forget_checks(&mut self) {
        self.checked = None;
    }

    /// `is_resident` is what the kernel says of the bytes now that they were just read.
    pub fn mark_checked(&mut self, range: Range<u64>, changed: ChangeTime, now: Instant, is_resident: bool) {
        self.forget_outdated(changed, now);
        let seen_resident = is_resident.then_some(now);
        let fresh = Checked { ranges: RangeSet::new(), changed, since: now, seen_resident };
        let checked = self.checked.get_or_insert(fresh);
        checked.seen_resident = checked.seen_resident.or(seen_resident);
        checked.ranges.insert(range);
    }

    fn forget_outdated(&mut self, changed: ChangeTime, now: Instant) {
        let life = if self.knows_residency() { CHECK_LIFE } else { SHORT_CHECK_LIFE };
        self.checked.take_if(|checked| checked.changed != changed || now - checked.since >= life);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checksums_do_not_depend_on_how_the_bytes_arrived() {
        let mut random = fastrand::Rng::with_seed(1);
        let bytes: Vec<u8> = (0..BLOCK_BYTES * 5 / 2).map(|_| random.u8(..)).collect();
        let mut checksums = Checksums::default();
        let mut length = 0;
        while length < bytes.len() {
            let end = bytes.len().min(length + random.usize(1..300_000));
            checksums.append(length as u64, &bytes[length..end]);
            length = end;
        }
        assert_eq!(checksums.0, bytes.chunks(BLOCK_BYTES as usize).map(crc32fast::hash).collect::<Vec<_>>());
    }

    #[test]
    fn a_block_without_a_checksum_keeps_the_first_that_it_is_shown() {
        let mut checksums = Checksums::default();
        let outcomes = [7, 7, 8].map(|sum| checksums.compare(BLOCK_BYTES, sum));
        assert_eq!(outcomes, [Comparison::Learned, Comparison::Same, Comparison::Different]);
    }

    #[test]
    fn a_check_ends_with_a_write_with_the_pages_or_with_time() {
        let start = Instant::now();
        let after_a_check = |changed, later, is_resident| {
            let mut integrity = Integrity::default();
            integrity.mark_checked(0..10, (1, 0), start, true);
            integrity.checked_until(5, changed, start + later, |_| is_resident)
        };
        assert_eq!(after_a_check((1, 0), RESIDENCY_INTERVAL, true), Some(10));
        assert_eq!(after_a_check((1, 1), Duration::ZERO, true), None);
        assert_eq!(after_a_check((1, 0), RESIDENCY_INTERVAL, false), None);
        assert_eq!(after_a_check((1, 0), CHECK_LIFE, true), None);
    }
}
