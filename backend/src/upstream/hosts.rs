//! What a provider's host has shown about itself, which holds for all its files.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A host that refused a connection may have had a bad moment, so more are tried again in time.
const LEARNT_FOR: Duration = Duration::from_secs(600);
const PRESSED_FOR: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Host {
    learnt_limit: Mutex<Option<(usize, Instant)>>,
    /// Which origin's viewer was last kept waiting, and when.
    pressure: Mutex<Option<(u64, Instant)>>,
}

impl Host {
    pub fn learnt_limit(&self) -> Option<usize> {
        self.learnt_limit.lock().filter(|(_, at)| at.elapsed() < LEARNT_FOR).map(|(limit, _)| limit)
    }

    pub fn learn_limit(&self, limit: Option<usize>) {
        *self.learnt_limit.lock() = limit.map(|limit| (limit, Instant::now()));
    }

    pub fn press(&self, origin: u64) {
        *self.pressure.lock() = Some((origin, Instant::now()));
    }

    /// Whether a viewer of another file waits. Many providers count connections by account.
    pub fn is_pressed_by_other_than(&self, origin: u64) -> bool {
        self.pressure.lock().is_some_and(|(by, at)| by != origin && at.elapsed() < PRESSED_FOR)
    }
}
