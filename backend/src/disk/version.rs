//! Whether an open file still has the bytes that it had when it was opened.
//!
//! | What `stat` shows | The bytes count as the same |
//! |---|---|
//! | nothing new | always |
//! | a greater length | if samples of the old bytes are the same |
//! | only a new change time | if the kernel saw no write; where it cannot tell, if the name, owner, mode or links changed |
//! | anything else | never |

use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use shared::time::UnixTime;

use super::writes::{WriteWatch, Writes};
use crate::error::{Error, Result};

/// Only a file that changed this recently may be a recording. Samples of all others would cost seeks for nothing.
const RECORDING_AGE: Duration = Duration::from_secs(600);
/// Tags and indexes are at a file's ends.
const END_SAMPLE_BYTES: u64 = 64 * 1024;
const INNER_SAMPLE_BYTES: u64 = 4096;
const INNER_SAMPLES: u64 = 16;
/// A recording can grow between the opening and the sampling. Samples that are taken this soon still count.
const SAMPLING_TIME: Duration = Duration::from_secs(1);

/// An append moves the file's times first and its length last, so we wait this long for the length.
const APPEND_TIME: Duration = Duration::from_millis(500);
const APPEND_PAUSE: Duration = Duration::from_millis(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Stamp {
    length: u64,
    modified: (i64, i64),
    changed: (i64, i64),
    /// The number of links, the mode, the owner and the group.
    attributes: (u64, u32, u32, u32),
}

impl From<&Metadata> for Stamp {
    fn from(file: &Metadata) -> Self {
        Self {
            length: file.len(),
            modified: (file.mtime(), file.mtime_nsec()),
            changed: (file.ctime(), file.ctime_nsec()),
            attributes: (file.nlink(), file.mode(), file.uid(), file.gid()),
        }
    }
}

impl Stamp {
    fn of(file: &File) -> io::Result<Self> {
        Ok(Self::from(&file.metadata()?))
    }
}

#[derive(Clone)]
struct Look {
    stamp: Stamp,
    path: Option<PathBuf>,
}

pub struct Version {
    opened: Stamp,
    opened_at: Instant,
    /// The latest look at which the file had its old bytes.
    accepted: Mutex<Look>,
    watch: Option<WriteWatch>,
    /// A checksum of some of the bytes, if the file may be a recording. It is unset until they are read.
    samples: OnceLock<Option<u32>>,
    /// A seek on a network mount is slow, so only the ends are sampled there.
    inner_samples: u64,
}

impl Version {
    /// The version that `file` has now, and its metadata. It may block.
    pub fn of(file: &File, is_local: bool) -> io::Result<(Self, Metadata)> {
        // Before the metadata, so that no write falls between the two.
        let watch = if is_local { WriteWatch::start(file) } else { None };
        let metadata = file.metadata()?;
        let stamp = Stamp::from(&metadata);
        let changed = UnixTime::from_secs(metadata.ctime().try_into().unwrap_or(0));
        let may_be_recording = UnixTime::now().since(changed) < RECORDING_AGE;
        let version = Self {
            opened: stamp,
            opened_at: Instant::now(),
            accepted: Mutex::new(Look { stamp, path: path_of(file) }),
            watch,
            samples: if may_be_recording { OnceLock::new() } else { OnceLock::from(None) },
            inner_samples: if is_local { INNER_SAMPLES } else { 0 },
        };
        Ok((version, metadata))
    }

    /// Whether nothing at all has happened to the file, not even a rename.
    pub fn is_untouched(&self, file: &File) -> bool {
        Stamp::of(file).is_ok_and(|now| now == self.opened)
    }

    /// Whether nothing has happened since the last [`Self::verify`].
    pub fn is_verified(&self, file: &File) -> bool {
        Stamp::of(file).is_ok_and(|now| now == self.accepted.lock().stamp)
    }

    /// Whether [`Self::take_samples`] must run before the first byte is read.
    pub fn needs_samples(&self) -> bool {
        self.samples.get().is_none()
    }

    /// It may block.
    pub fn take_samples(&self, file: &File) {
        self.samples.get_or_init(|| {
            let checksum = self.checksum_of_samples(file).ok()?;
            (self.opened_at.elapsed() < SAMPLING_TIME || self.is_untouched(file)).then_some(checksum)
        });
    }

    /// Fails if the bytes are no longer those that were opened. It may block.
    pub fn verify(&self, file: &File) -> Result<()> {
        let began = Instant::now();
        let was = self.accepted.lock().clone();
        let samples = self.samples.get().copied().flatten();
        loop {
            let stamp = Stamp::of(file)?;
            if stamp == was.stamp {
                return Ok(());
            }
            let now = Look { stamp, path: path_of(file) };
            if stamp.length < was.stamp.length
                || samples.is_some_and(|samples| self.checksum_of_samples(file).ok() != Some(samples))
            {
                return Err(Error::changed());
            }
            let has_old_bytes = if stamp.length > was.stamp.length {
                samples.is_some()
            } else if stamp.modified == was.stamp.modified {
                self.only_attributes_changed(&was, &now)
            } else if samples.is_some() && began.elapsed() < APPEND_TIME {
                std::thread::sleep(APPEND_PAUSE);
                continue;
            } else {
                false
            };
            if !has_old_bytes {
                return Err(Error::changed());
            }
            *self.accepted.lock() = now;
            return Ok(());
        }
    }

    fn only_attributes_changed(&self, was: &Look, now: &Look) -> bool {
        let has_grown = was.stamp.length > self.opened.length;
        match self.watch.as_ref().map_or(Writes::Unknown, WriteWatch::writes) {
            Writes::None => true,
            Writes::Some if !has_grown => false,
            // The watch of a recording has ended at its first append.
            Writes::Some | Writes::Unknown => {
                now.stamp.attributes != was.stamp.attributes || now.path != was.path
            }
        }
    }

    fn checksum_of_samples(&self, file: &File) -> io::Result<u32> {
        let mut checksum = crc32fast::Hasher::new();
        for range in sampled_ranges(self.opened.length, self.inner_samples) {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            file.read_exact_at(&mut bytes, range.start)?;
            checksum.update(&bytes);
        }
        Ok(checksum.finalize())
    }
}

fn sampled_ranges(length: u64, inner_samples: u64) -> impl Iterator<Item = Range<u64>> {
    let step = length / (inner_samples + 1);
    let inner = (1..=inner_samples).map(move |n| n * step..length.min(n * step + INNER_SAMPLE_BYTES));
    let head = 0..length.min(END_SAMPLE_BYTES);
    let tail = length.saturating_sub(END_SAMPLE_BYTES)..length;
    [head].into_iter().chain(inner).chain([tail])
}

/// The file's present name, which only Linux tells.
fn path_of(file: &File) -> Option<PathBuf> {
    fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()
}
