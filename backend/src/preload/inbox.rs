//! Word of paths that need a look, each held back until its writer has finished.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

/// A writer who has closed a file often opens it again, or sets its times and renames it.
pub const SETTLING: Duration = Duration::from_secs(1);
/// For a writer who is never seen to close the file.
const SILENCE: Duration = Duration::from_secs(60);
/// With more waiting, a scan takes their place.
const MAX_PATHS: usize = 10_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Word {
    /// Created, or moved here.
    Came,
    Written,
    Closed,
    /// Deleted, moved away, or otherwise not as it was.
    Differs,
    /// Reading it went wrong, as it also does when its disk is not mounted.
    Doubted,
    /// A viewer has started it.
    Played,
}

/// Paths that have been looked at, and whether each counts as used just now.
pub type Noticed = HashMap<PathBuf, bool>;

pub enum Mail {
    Paths {
        noticed: Noticed,
        /// Those of them that no file-system event told of.
        hearsay: HashSet<PathBuf>,
    },
    /// Word was lost.
    Scan,
}

#[derive(Default)]
pub struct Inbox {
    waiting: Mutex<Waiting>,
    sooner: Notify,
}

#[derive(Default)]
struct Waiting {
    paths: HashMap<PathBuf, Notice>,
    needs_scan: bool,
}

struct Notice {
    due: Instant,
    is_use: bool,
    is_hearsay: bool,
    is_being_written: bool,
}

impl Inbox {
    pub fn tell(&self, address: &Path, word: Word) {
        let (mut waiting, now) = (self.waiting.lock(), Instant::now());
        if waiting.paths.len() >= MAX_PATHS && !waiting.paths.contains_key(address) {
            waiting.needs_scan |= word != Word::Played;
            return self.sooner.notify_one();
        }
        let fresh = Notice { due: now + SETTLING, is_use: false, is_hearsay: true, is_being_written: false };
        let notice = waiting.paths.entry(address.to_owned()).or_insert(fresh);
        notice.is_use |= matches!(word, Word::Came | Word::Played);
        notice.is_hearsay &= matches!(word, Word::Doubted | Word::Played);
        match word {
            Word::Written => (notice.due, notice.is_being_written) = (now + SILENCE, true),
            Word::Closed | Word::Came => (notice.due, notice.is_being_written) = (now + SETTLING, false),
            Word::Differs | Word::Doubted | Word::Played => {}
        }
        // A copy reports every write, and nothing falls due for a long while.
        if word != Word::Written || waiting.paths.len() == 1 {
            self.sooner.notify_one();
        }
    }

    pub fn ask_for_scan(&self) {
        self.waiting.lock().needs_scan = true;
        self.sooner.notify_one();
    }

    pub fn is_being_written(&self, address: &Path) -> bool {
        self.waiting.lock().paths.get(address).is_some_and(|notice| notice.is_being_written)
    }

    /// Cancelling it loses nothing.
    pub async fn next(&self) -> Mail {
        loop {
            let next_due = {
                let (mut waiting, now) = (self.waiting.lock(), Instant::now());
                if std::mem::take(&mut waiting.needs_scan) {
                    return Mail::Scan;
                }
                let (mut noticed, mut hearsay) = (Noticed::new(), HashSet::new());
                for (path, notice) in waiting.paths.extract_if(|_, notice| notice.due <= now) {
                    hearsay.extend(notice.is_hearsay.then(|| path.clone()));
                    noticed.insert(path, notice.is_use);
                }
                if !noticed.is_empty() {
                    return Mail::Paths { noticed, hearsay };
                }
                waiting.paths.values().map(|notice| notice.due).min()
            };
            let _ =
                tokio::time::timeout_at(next_due.unwrap_or(Instant::now() + SILENCE), self.sooner.notified())
                    .await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn wait_after(words: &[Word]) -> Duration {
        let (inbox, began) = (Inbox::default(), Instant::now());
        words.iter().for_each(|&word| inbox.tell(Path::new("/a.mkv"), word));
        assert!(matches!(inbox.next().await, Mail::Paths { noticed, .. } if noticed.len() == 1));
        began.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn a_file_is_held_back_until_its_writer_has_finished() {
        assert_eq!(wait_after(&[Word::Came]).await, SETTLING);
        assert_eq!(wait_after(&[Word::Came, Word::Written, Word::Closed]).await, SETTLING);
        assert_eq!(wait_after(&[Word::Came, Word::Written, Word::Played, Word::Differs]).await, SILENCE);
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_becomes_a_scan() {
        let inbox = Inbox::default();
        (0..=MAX_PATHS).for_each(|number| inbox.tell(Path::new(&number.to_string()), Word::Came));
        assert!(matches!(inbox.next().await, Mail::Scan));
        assert!(matches!(inbox.next().await, Mail::Paths { noticed, .. } if noticed.len() == MAX_PATHS));
    }
}
