//! Reading an open file, a film or a piece of the cache, by the cheapest way that cannot block a worker.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use shared::serve::{FileSpan, SpanFile, load};

use super::lanes::Lane;
use super::pages;
use crate::error::{Error, Result};
use crate::source::{Delivery, Part};

/// Up to here, a copy that goes out with the headers takes fewer packets than `sendfile`, and a proxy on the same
/// host reads it faster.
const COPY_BYTES: u64 = 128 * 1024;

/// Above this the copy costs us more CPU, which counts once requests are queueing.
const CHEAP_COPY_BYTES: u64 = 32 * 1024;

/// A read on a lane pays for two changes of thread, so it takes more.
const LANE_READ_BYTES: u64 = 256 * 1024;

/// How much of a cold file is read in before it is sent.
const LOAD_BYTES: u64 = 2 << 20;

/// A look at the file on opening it also counts for a span that is sent this soon after.
const JUST_SEEN: Duration = Duration::from_micros(50);

/// What must still hold for bytes that were just read to be the right ones.
pub enum Promise {
    /// The file has not been written since it looked like this.
    Unchanged(Stamp),
    /// It only ever grows, so bytes that are there are right.
    AppendOnly,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    length: u64,
    modified: (i64, i64),
    changed: (i64, i64),
    links: u64,
}

impl From<&Metadata> for Stamp {
    fn from(file: &Metadata) -> Self {
        let (modified, changed) = ((file.mtime(), file.mtime_nsec()), (file.ctime(), file.ctime_nsec()));
        Self { length: file.len(), modified, changed, links: file.nlink() }
    }
}

impl Stamp {
    /// A writer can put the modification time back, but not the change time. Unlinking and
    /// hard-linking move that too, and leave the bytes alone.
    fn has_bytes_of(self, earlier: Self) -> bool {
        (self.length, self.modified) == (earlier.length, earlier.modified)
            && (self.changed == earlier.changed || self.links != earlier.links)
    }
}

pub struct OpenFile {
    /// Taken only to be closed.
    file: Option<File>,
    lane: Arc<Lane>,
    promise: Promise,
    seen_untouched: Mutex<Option<Instant>>,
}

impl OpenFile {
    pub fn new(file: File, lane: Arc<Lane>, promise: Promise) -> Arc<Self> {
        Arc::new(Self { file: Some(file), lane, promise, seen_untouched: Mutex::default() })
    }

    /// Whether it can be shared and looked at with no wait.
    pub fn is_local(&self) -> bool {
        self.lane.is_local
    }

    /// Whether nothing at all has happened to it, not even a rename. Only for a local file.
    pub fn is_untouched(&self) -> bool {
        let Promise::Unchanged(was) = self.promise else { return false };
        let is_untouched = self.file().metadata().is_ok_and(|now| Stamp::from(&now) == was);
        *self.seen_untouched.lock() = is_untouched.then(Instant::now);
        is_untouched
    }

    /// Whether `range` would go out as a span, and not as a copy.
    pub fn sends_span(&self, range: &Range<u64>, delivery: Delivery) -> bool {
        self.is_local() && delivery == Delivery::Spans && wants_span(range.end - range.start)
    }

    /// As [`Self::part`], if the bytes are in the page cache. It never waits.
    pub fn resident_part(self: &Arc<Self>, range: Range<u64>, delivery: Delivery) -> Result<Option<Part>> {
        let first = |most: u64| range.start..range.end.min(range.start.saturating_add(most));
        if self.sends_span(&range, delivery) {
            let longest_first = [first(FileSpan::MAX_BYTES as u64), first(LOAD_BYTES)];
            let resident = longest_first.into_iter().find(|range| self.is_resident(range.clone()));
            return Ok(resident.map(|range| Part::Span(FileSpan { file: self.clone(), range })));
        }
        let small = first(COPY_BYTES);
        let cached = || pages::read_cached(self.file(), small.start, (small.end - small.start) as usize);
        let Some(bytes) = self.is_local().then(cached).flatten() else { return Ok(None) };
        self.verify()?;
        Ok(Some(Part::Bytes(bytes.into())))
    }

    /// The first bytes of `range`, which is not empty.
    pub async fn part(self: &Arc<Self>, range: Range<u64>, delivery: Delivery) -> Result<Part> {
        if let Some(part) = self.resident_part(range.clone(), delivery)? {
            return Ok(part);
        }
        let first = |most: u64| range.start..range.end.min(range.start.saturating_add(most));
        if self.sends_span(&range, delivery) {
            let range = first(LOAD_BYTES);
            Box::pin(self.clone().load_pages(range.clone())).await?;
            return Ok(Part::Span(FileSpan { file: self.clone(), range }));
        }
        let (this, range) = (self.clone(), first(LANE_READ_BYTES));
        let read = move || {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            this.settle(this.file().read_exact_at(&mut bytes, range.start))?;
            Ok(Part::Bytes(bytes.into()))
        };
        Box::pin(self.lane.run(read)).await
    }

    async fn load_pages(self: Arc<Self>, range: Range<u64>) -> Result<()> {
        self.lane.clone().run(move || self.settle(pages::load(self.file(), range))).await
    }

    /// Judges a read that has just ended.
    fn settle(&self, read: io::Result<()>) -> Result<()> {
        match read {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Error::changed()),
            read => self.verify().and(read.map_err(Error::from)),
        }
    }

    /// A write moves the file's times before it moves its bytes, so this must follow the read.
    fn verify(&self) -> Result<()> {
        match self.promise {
            Promise::Unchanged(was) if !Stamp::from(&self.file().metadata()?).has_bytes_of(was) => {
                Err(Error::changed())
            }
            _ => Ok(()),
        }
    }
}

fn wants_span(bytes: u64) -> bool {
    bytes > COPY_BYTES || (bytes > CHEAP_COPY_BYTES && load::is_queueing())
}

impl SpanFile for OpenFile {
    fn file(&self) -> &File {
        self.file.as_ref().expect("it is open until dropped")
    }

    fn check(&self) -> io::Result<()> {
        let was_just_seen = self.seen_untouched.lock().is_some_and(|at| at.elapsed() < JUST_SEEN);
        if was_just_seen { Ok(()) } else { Ok(self.verify()?) }
    }

    fn is_resident(&self, range: Range<u64>) -> bool {
        pages::are_cached(self.file(), range)
    }

    fn load(self: Arc<Self>, range: Range<u64>) -> BoxFuture<'static, io::Result<()>> {
        Box::pin(async { Ok(self.load_pages(range).await?) })
    }
}

impl Drop for OpenFile {
    /// The last close of a deleted film frees its blocks, which takes a while on any disk.
    fn drop(&mut self) {
        if !(self.is_local() && self.file().metadata().is_ok_and(|file| file.nlink() > 0)) {
            self.lane.dispose(self.file.take());
        }
    }
}
