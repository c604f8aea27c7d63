//! A queue of paths to check again. Each waits until its writer has finished.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

/// A writer who has closed a file often opens it again, or sets its times and renames it.
pub const SETTLE_TIME: Duration = Duration::from_secs(1);
/// A file that is never closed counts as finished this long after its last write.
const WRITER_TIMEOUT: Duration = Duration::from_secs(60);
/// With more paths waiting, a full scan is made instead.
const MAX_PATHS: usize = 10_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileEvent {
    /// Created, or moved here.
    Created,
    Written,
    Closed,
    /// Deleted, moved away, or changed in another way.
    Changed,
    /// Reading it failed. That also happens when its disk is not mounted.
    ReadFailed,
    /// A viewer has started it.
    Played,
}

/// For each path, whether it counts as used just now.
pub type ChangedPaths = HashMap<PathBuf, bool>;

pub enum Batch {
    Paths {
        changed: ChangedPaths,
        /// The paths that no file-system event reported.
        unconfirmed: HashSet<PathBuf>,
    },
    /// Events were lost, so a full scan is needed.
    Scan,
}

#[derive(Default)]
pub struct EventQueue {
    waiting: Mutex<Waiting>,
    wake_up: Notify,
}

#[derive(Default)]
struct Waiting {
    paths: HashMap<PathBuf, Pending>,
    needs_scan: bool,
}

struct Pending {
    due: Instant,
    is_use: bool,
    is_unconfirmed: bool,
    is_being_written: bool,
}

impl EventQueue {
    pub fn push(&self, address: &Path, event: FileEvent) {
        let mut waiting = self.waiting.lock();
        let now = Instant::now();
        if waiting.paths.len() >= MAX_PATHS && !waiting.paths.contains_key(address) {
            waiting.needs_scan |= event != FileEvent::Played;
            return self.wake_up.notify_one();
        }
        let new =
            Pending { due: now + SETTLE_TIME, is_use: false, is_unconfirmed: true, is_being_written: false };
        let pending = waiting.paths.entry(address.to_owned()).or_insert(new);
        pending.is_use |= matches!(event, FileEvent::Created | FileEvent::Played);
        pending.is_unconfirmed &= matches!(event, FileEvent::ReadFailed | FileEvent::Played);
        match event {
            FileEvent::Written => {
                pending.due = now + WRITER_TIMEOUT;
                pending.is_being_written = true;
            }
            FileEvent::Closed | FileEvent::Created => {
                pending.due = now + SETTLE_TIME;
                pending.is_being_written = false;
            }
            FileEvent::Changed | FileEvent::ReadFailed | FileEvent::Played => {}
        }
        // A copy reports every write, and those need no action for a long while.
        if event != FileEvent::Written || waiting.paths.len() == 1 {
            self.wake_up.notify_one();
        }
    }

    pub fn request_scan(&self) {
        self.waiting.lock().needs_scan = true;
        self.wake_up.notify_one();
    }

    pub fn is_being_written(&self, address: &Path) -> bool {
        self.waiting.lock().paths.get(address).is_some_and(|pending| pending.is_being_written)
    }

    /// Cancelling it loses nothing.
    pub async fn next(&self) -> Batch {
        loop {
            let next_due = {
                let mut waiting = self.waiting.lock();
                let now = Instant::now();
                if std::mem::take(&mut waiting.needs_scan) {
                    return Batch::Scan;
                }
                let mut changed = ChangedPaths::new();
                let mut unconfirmed = HashSet::new();
                for (path, pending) in waiting.paths.extract_if(|_, pending| pending.due <= now) {
                    if pending.is_unconfirmed {
                        unconfirmed.insert(path.clone());
                    }
                    changed.insert(path, pending.is_use);
                }
                if !changed.is_empty() {
                    return Batch::Paths { changed, unconfirmed };
                }
                waiting.paths.values().map(|pending| pending.due).min()
            };
            let _ = tokio::time::timeout_at(
                next_due.unwrap_or(Instant::now() + WRITER_TIMEOUT),
                self.wake_up.notified(),
            )
            .await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn wait_after(sequence: &[FileEvent]) -> Duration {
        let (events, began) = (EventQueue::default(), Instant::now());
        sequence.iter().for_each(|&event| events.push(Path::new("/a.mkv"), event));
        assert!(matches!(events.next().await, Batch::Paths { changed, .. } if changed.len() == 1));
        began.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn a_file_is_held_back_until_its_writer_has_finished() {
        assert_eq!(wait_after(&[FileEvent::Created]).await, SETTLE_TIME);
        assert_eq!(
            wait_after(&[FileEvent::Created, FileEvent::Written, FileEvent::Closed]).await,
            SETTLE_TIME
        );
        assert_eq!(
            wait_after(&[FileEvent::Created, FileEvent::Written, FileEvent::Played, FileEvent::Changed])
                .await,
            WRITER_TIMEOUT
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_becomes_a_scan() {
        let events = EventQueue::default();
        (0..=MAX_PATHS).for_each(|number| events.push(Path::new(&number.to_string()), FileEvent::Created));
        assert!(matches!(events.next().await, Batch::Scan));
        assert!(matches!(events.next().await, Batch::Paths { changed, .. } if changed.len() == MAX_PATHS));
    }
}
