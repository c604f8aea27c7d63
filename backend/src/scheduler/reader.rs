//! One reader of a remote file: where it is, how fast it reads, and how far ahead of it to fetch.

use std::ops::Range;
use std::time::{Duration, Instant};

pub const MIB: u64 = 1 << 20;

/// How far ahead of a reader bytes are fetched and held in memory, whatever the disk does.
pub const WINDOW_BYTES: u64 = 2 * MIB;

/// The read-ahead starts at this size and grows by a quarter of what was read, so that a glance costs little.
const FIRST_READ_AHEAD_BYTES: u64 = 3 * MIB;
const READ_AHEAD_TIME: Duration = Duration::from_secs(30);
/// The read-ahead while some viewer needs the line.
pub const SHORT_READ_AHEAD_BYTES: u64 = MIB / 2;
const SHORT_READ_AHEAD_TIME: Duration = Duration::from_secs(6);
/// A viewer with less than this ahead of them may soon stall.
const RISK_TIME: Duration = Duration::from_secs(2);

/// A reader who waited this recently reads faster than the bytes arrive.
const BEHIND_FOR: Duration = Duration::from_millis(500);
/// The rate is an average over about this long.
const RATE_SPAN: Duration = Duration::from_secs(20);

#[derive(Debug, Clone)]
pub struct Reader {
    /// What it has yet to read.
    pub range: Range<u64>,
    /// False for preloading and warming, where nobody waits.
    pub is_viewer: bool,
    pub joined: Instant,
    pub read_bytes: u64,
    pub waiting_since: Option<Instant>,
    last_waited: Option<Instant>,
    recent_bytes: u64,
    recent_since: Instant,
}

impl Reader {
    pub fn new(range: Range<u64>, is_viewer: bool, now: Instant) -> Self {
        Self {
            range,
            is_viewer,
            joined: now,
            read_bytes: 0,
            waiting_since: None,
            last_waited: None,
            recent_bytes: 0,
            recent_since: now,
        }
    }

    pub fn advance(&mut self, bytes: u64, now: Instant) {
        self.range.start += bytes;
        self.read_bytes += bytes;
        self.recent_bytes += bytes;
        let span = now - self.recent_since;
        if span > RATE_SPAN {
            self.recent_bytes /= 2;
            self.recent_since += span / 2;
        }
        if self.waiting_since.take().is_some() {
            self.last_waited = Some(now);
        }
    }

    /// It starts from a guess of 2 MiB a second, which the first reads soon outweigh.
    pub fn bytes_per_second(&self, now: Instant) -> f64 {
        (self.recent_bytes + MIB / 2) as f64 / ((now - self.recent_since).as_secs_f64() + 0.25)
    }

    fn bytes_in(&self, time: Duration, now: Instant) -> u64 {
        (self.bytes_per_second(now) * time.as_secs_f64()) as u64
    }

    /// How long it takes to read `bytes`.
    pub fn time_for(&self, bytes: u64, now: Instant) -> Duration {
        Duration::try_from_secs_f64(bytes as f64 / self.bytes_per_second(now)).unwrap_or(Duration::MAX)
    }

    pub fn is_behind(&self, now: Instant) -> bool {
        self.is_viewer
            && (self.waiting_since.is_some() || self.last_waited.is_some_and(|at| now - at < BEHIND_FOR))
    }

    /// Its next `bytes`.
    pub fn next(&self, bytes: u64) -> Range<u64> {
        self.range.start..self.range.end.min(self.range.start.saturating_add(bytes))
    }

    /// How many bytes to keep ready ahead of it, where the cache has space for `most`.
    pub fn read_ahead(&self, most: u64, is_yielding: bool, now: Instant) -> u64 {
        let (first, time) = match is_yielding {
            true => (SHORT_READ_AHEAD_BYTES, SHORT_READ_AHEAD_TIME),
            false => (FIRST_READ_AHEAD_BYTES, READ_AHEAD_TIME),
        };
        self.bytes_in(time, now).clamp(first, first + self.read_bytes / 4).min(most)
    }

    /// Whether a viewer with `ready` bytes ahead may soon stall.
    pub fn is_at_risk(&self, ready: u64, most: u64, now: Instant) -> bool {
        let is_low = ready < self.bytes_in(RISK_TIME, now).min(self.read_ahead(most, true, now) / 2);
        self.is_viewer && self.range.start + ready < self.range.end && (is_low || self.is_behind(now))
    }
}
