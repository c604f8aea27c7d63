//! An open piece, which gives out only bytes that have matched their checksums.
//!
//! A block is checked when it first comes back from the disk. After that its pages are sent as they are, until they
//! leave the page cache or the file's change time shows a write.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use shared::serve::{FileSpan, SpanFile};

use super::checksums::{BLOCK_BYTES, ChangeTime, Comparison, Integrity};
use crate::disk::{Lane, OpenFile, Promise};
use crate::error::{Error, Kind, Result};
use crate::source::{Delivery, Part};

/// How much is checked at once for a span.
const SPAN_BYTES: u64 = 2 << 20;
/// Change times come from a coarse clock, so a second write this soon after the first may not move them.
const CLOCK_STEP: Duration = Duration::from_millis(20);
/// A span's file is looked at no more often than this. Its bytes wait longer in the socket anyway.
const JUST_SEEN: Duration = Duration::from_millis(1);

pub struct PieceFile {
    file: Arc<OpenFile>,
    lane: Arc<Lane>,
    integrity: Arc<Mutex<Integrity>>,
    /// Set when a block has got its first checksum, which the record does not have yet.
    has_learned: AtomicBool,
}

#[derive(Clone, Copy)]
struct Stamp {
    changed: ChangeTime,
    length: u64,
    links: u64,
}

impl From<Metadata> for Stamp {
    fn from(file: Metadata) -> Self {
        Self { changed: (file.ctime(), file.ctime_nsec()), length: file.len(), links: file.nlink() }
    }
}

impl Stamp {
    /// Whether any later write will give another change time.
    fn is_settled(self) -> bool {
        let (seconds, nanoseconds) = self.changed;
        let changed = Duration::new(seconds.max(0) as u64, nanoseconds as u32);
        SystemTime::UNIX_EPOCH.elapsed().is_ok_and(|now| now.abs_diff(changed) > CLOCK_STEP)
    }
}

impl PieceFile {
    pub fn new(file: File, lane: Arc<Lane>, integrity: Arc<Mutex<Integrity>>) -> Arc<Self> {
        let file = OpenFile::new(file, lane.clone(), Promise::AppendOnly);
        Arc::new(Self { file, lane, integrity, has_learned: AtomicBool::new(false) })
    }

    pub fn take_has_learned(&self) -> bool {
        self.has_learned.swap(false, Relaxed)
    }

    /// The first bytes of `range`, if they are checked and in the page cache. It never waits.
    pub fn ready_part(self: &Arc<Self>, range: Range<u64>, delivery: Delivery) -> Option<Part> {
        let (range, stamp) = self.checked_start_of(range)?;
        if let Ok(Some(part)) = self.file.resident_part(range, delivery) {
            return Some(self.guarded(part, stamp));
        }
        let mut integrity = self.integrity.lock();
        if integrity.knows_residency() {
            integrity.forget_checks();
        }
        None
    }

    /// The first bytes of `range`, which is not empty.
    pub async fn part(self: Arc<Self>, range: Range<u64>, delivery: Delivery) -> Result<Part> {
        let knows_residency = self.integrity.lock().knows_residency();
        if !knows_residency && let Some((range, stamp)) = self.checked_start_of(range.clone()) {
            return Ok(self.guarded(self.file.part(range, delivery).await?, stamp));
        }
        self.lane.clone().run(move || self.read_part(range, delivery)).await
    }

    /// Only a local file has checked bytes, since every read of any other may go to its server.
    fn checked_start_of(&self, range: Range<u64>) -> Option<(Range<u64>, Stamp)> {
        let stamp = self.file.is_local().then(|| self.stamp().ok())??;
        let is_resident = |range| self.file.is_resident(range);
        let end =
            self.integrity.lock().checked_until(range.start, stamp.changed, Instant::now(), is_resident)?;
        Some((range.start..range.end.min(end), stamp))
    }

    /// It blocks.
    fn read_part(self: Arc<Self>, range: Range<u64>, delivery: Delivery) -> Result<Part> {
        let block_start = range.start - range.start % BLOCK_BYTES;
        if self.file.sends_span(&range, delivery) {
            let range = range.start..range.end.min(block_start + SPAN_BYTES);
            let (_, stamp) = self.read_and_check(range.clone())?;
            return Ok(self.guarded(Part::Span(FileSpan { file: self.file.clone(), range }), stamp));
        }
        let end = range.end.min(block_start + BLOCK_BYTES);
        let (block, _) = self.read_and_check(range.start..end)?;
        let wanted = (range.start - block_start) as usize..(end - block_start) as usize;
        Ok(Part::Bytes(Bytes::from(block).slice(wanted)))
    }

    /// Checks every block that `range` touches, and returns the last one. It blocks.
    fn read_and_check(&self, range: Range<u64>) -> Result<(Vec<u8>, Stamp)> {
        let stamp = self.stamp()?;
        let is_settled = stamp.is_settled();
        let (length, mut checksums) = {
            let mut integrity = self.integrity.lock();
            integrity.forget_evicted(Instant::now(), |range| self.file.is_resident(range));
            (integrity.length, integrity.checksums.clone())
        };
        let blocks =
            range.start - range.start % BLOCK_BYTES..range.end.next_multiple_of(BLOCK_BYTES).min(length);
        let mut block = vec![0; BLOCK_BYTES.min(length) as usize];
        for start in blocks.clone().step_by(BLOCK_BYTES as usize) {
            block.truncate((blocks.end - start).min(BLOCK_BYTES) as usize);
            self.file.file().read_exact_at(&mut block, start).map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => Error::new(Kind::Disk, "it was cut short"),
                _ => error.into(),
            })?;
            let sum = crc32fast::hash(&block);
            match checksums.compare(start, sum) {
                Comparison::Same => {}
                Comparison::Learned => self.learn(length, start, sum),
                Comparison::Different => {
                    self.integrity.lock().forget_checks();
                    return Err(Error::new(Kind::Disk, "its bytes do not match their checksum"));
                }
            }
        }
        if self.file.is_local() && is_settled {
            let is_resident = self.file.is_resident(blocks.clone());
            self.integrity.lock().mark_checked(blocks, stamp.changed, Instant::now(), is_resident);
        }
        Ok((block, stamp))
    }

    fn learn(&self, length: u64, start: u64, sum: u32) {
        let mut integrity = self.integrity.lock();
        if integrity.length == length {
            integrity.checksums.compare(start, sum);
            self.has_learned.store(true, Relaxed);
        }
    }

    fn stamp(&self) -> io::Result<Stamp> {
        self.file.file().metadata().map(Stamp::from)
    }

    /// A span is sent later, so it must notice what happens to its bytes meanwhile.
    fn guarded(self: &Arc<Self>, part: Part, stamp: Stamp) -> Part {
        let Part::Span(FileSpan { range, .. }) = part else { return part };
        let seen = Mutex::new((Instant::now(), stamp));
        let file = Arc::new(PieceSpan { piece: self.clone(), range: range.clone(), seen });
        Part::Span(FileSpan { file, range })
    }
}

/// Checked bytes that wait to be sent.
struct PieceSpan {
    piece: Arc<PieceFile>,
    range: Range<u64>,
    /// When the file was last looked at, and how it was.
    seen: Mutex<(Instant, Stamp)>,
}

impl SpanFile for PieceSpan {
    fn file(&self) -> &File {
        self.piece.file.file()
    }

    fn check(&self) -> io::Result<()> {
        let mut seen = self.seen.lock();
        let (seen_at, was) = *seen;
        if seen_at.elapsed() < JUST_SEEN {
            return Ok(());
        }
        let now = self.piece.stamp()?;
        // Our own appends and evictions move the change time too, and leave these bytes alone.
        if now.changed != was.changed && (now.length, now.links) == (was.length, was.links) {
            // These are the pages that are about to be sent, so they are in memory.
            self.piece.read_and_check(self.range.clone())?;
        }
        *seen = (Instant::now(), now);
        Ok(())
    }

    fn is_resident(&self, range: Range<u64>) -> bool {
        let checked = self.piece.checked_start_of(range.clone());
        checked.is_some_and(|(checked, _)| checked == range) && self.piece.file.is_resident(range)
    }

    fn load(self: Arc<Self>, range: Range<u64>) -> BoxFuture<'static, io::Result<()>> {
        let lane = self.piece.lane.clone();
        Box::pin(async move { Ok(lane.run(move || self.piece.read_and_check(range).map(drop)).await?) })
    }

    fn copy<'a>(self: Arc<Self>, range: Range<u64>) -> BoxFuture<'a, io::Result<Bytes>>
    where
        Self: 'a,
    {
        Box::pin(async move {
            let part = match self.piece.ready_part(range.clone(), Delivery::Copies) {
                Some(part) => part,
                None => self.piece.clone().part(range, Delivery::Copies).await?,
            };
            match part {
                Part::Bytes(bytes) => Ok(bytes),
                Part::Span(_) => Err(io::Error::other("a span came in place of bytes")),
            }
        })
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::Write;

    use super::super::checksums::Checksums;
    use super::*;
    use crate::disk::Lanes;

    const LENGTH: u64 = 2 * BLOCK_BYTES;

    /// A piece of ones, all checked, and a span of it that has not been sent.
    async fn checked_piece() -> (Arc<PieceFile>, FileSpan) {
        // The temporary folder may be in memory, where pages never leave.
        let folder = std::env::current_exe().unwrap().parent().unwrap().to_owned();
        let bytes = vec![1; LENGTH as usize];
        let mut file = tempfile::tempfile_in(&folder).unwrap();
        file.write_all(&bytes).unwrap();
        file.sync_all().unwrap();
        let mut integrity = Integrity::default();
        integrity.length = LENGTH;
        integrity.checksums.append(0, &bytes);
        let piece = PieceFile::new(file, Lanes::default().of(&folder), Arc::new(integrity.into()));
        tokio::time::sleep(2 * CLOCK_STEP).await;
        assert!(piece.ready_part(0..LENGTH, Delivery::Spans).is_none(), "nothing is checked yet");
        let Ok(Part::Span(span)) = piece.clone().part(0..LENGTH, Delivery::Spans).await else {
            panic!("no span")
        };
        (piece, span)
    }

    #[tokio::test]
    async fn bytes_are_checked_again_only_when_they_come_back_from_the_disk() {
        let (piece, span) = checked_piece().await;
        // To the reader this is the same as a disk that now returns other bytes.
        let mut others = Checksums::default();
        others.append(0, &vec![2; LENGTH as usize]);
        piece.integrity.lock().checksums = others;
        assert!(piece.ready_part(0..100, Delivery::Copies).is_some());

        rustix::fs::fadvise(piece.file.file(), 0, None, rustix::fs::Advice::DontNeed).unwrap();
        assert!(!span.file.is_resident(span.range.clone()));
        assert!(piece.ready_part(0..LENGTH, Delivery::Spans).is_none());
        assert!(piece.clone().part(0..100, Delivery::Copies).await.is_err());
        assert!(span.file.load(span.range).await.is_err());
    }

    #[tokio::test]
    async fn a_waiting_span_fails_after_a_write_that_changes_its_bytes_and_after_no_other() {
        let (piece, span) = checked_piece().await;
        for (byte, is_right) in [(1, true), (2, false)] {
            piece.file.file().write_all_at(&[byte], BLOCK_BYTES + 5).unwrap();
            tokio::time::sleep(2 * CLOCK_STEP).await;
            assert_eq!(span.file.check().is_ok(), is_right);
        }
    }
}
