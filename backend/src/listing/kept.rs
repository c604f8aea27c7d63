//! The last good listing of a source, which a backend and a command may share.
//!
//! The file is only ever replaced whole, and only under its lock. Whoever holds the lock first takes up
//! what another process wrote, so that the two never give one file different paths.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use shared::files;
use shared::monitor::Monitor;
use shared::paths::TargetPath;
use tokio::sync::{OnceCell, watch};

use super::{Listing, format};
use crate::disk::Lanes;
use crate::error::Result;

const MAX_FILE_BYTES: usize = 1 << 30;

/// Changes to single paths come in bursts, and are saved together.
const SAVE_DELAY: Duration = Duration::from_secs(1);

const FLUSH_WAIT: Duration = Duration::from_secs(3);

/// Further changes still show at once, but a refresh that is under way may undo them.
const MAX_UNSAVED: usize = 10_000;

/// How long a request waits for the very first listing.
const FIRST_LISTING_WAIT: Duration = Duration::from_secs(20);

/// The listings in use, so that they outlast a reload of the settings.
#[derive(Default)]
pub struct Listings(Mutex<HashMap<PathBuf, Weak<Kept>>>);

impl Listings {
    /// The listing of whatever `subject` names. Without a state folder it lives in memory alone.
    pub fn of(
        &self,
        state_dir: Option<&Path>,
        subject: &[u8],
        lanes: &Arc<Lanes>,
        monitor: &Arc<Monitor>,
    ) -> Arc<Kept> {
        let id = hex::encode(&Sha256::digest(subject)[..12]);
        let file = state_dir.map(|dir| dir.join("listings-v1").join(&id).join("listing"));
        let mut known = self.0.lock();
        known.retain(|_, kept| kept.strong_count() > 0);
        let slot = known.entry(file.clone().unwrap_or(id.into())).or_default();
        slot.upgrade().unwrap_or_else(|| {
            let kept = Arc::new(Kept {
                file,
                lanes: lanes.clone(),
                monitor: monitor.clone(),
                listing: watch::Sender::default(),
                tried: watch::Sender::default(),
                unsaved: Mutex::default(),
                loaded: OnceCell::new(),
                seen: tokio::sync::Mutex::default(),
                turn: tokio::sync::Mutex::default(),
            });
            *slot = Arc::downgrade(&kept);
            kept
        })
    }
}

/// Tells one writing of the file from another.
type Stamp = (u64, u64, i64, i64);

fn stamp(file: &Path) -> Option<Stamp> {
    fs::metadata(file).ok().map(|found| (found.ino(), found.len(), found.mtime(), found.mtime_nsec()))
}

/// Lock order: `turn`, the lock file, `seen`, `unsaved`.
pub struct Kept {
    file: Option<PathBuf>,
    lanes: Arc<Lanes>,
    monitor: Arc<Monitor>,
    listing: watch::Sender<Arc<Listing>>,
    /// When this process last finished a refresh, good or not.
    tried: watch::Sender<Option<Instant>>,
    /// Grafts that the file lacks, which go on top of any listing that replaces this one.
    unsaved: Mutex<Vec<(TargetPath, Listing)>>,
    loaded: OnceCell<()>,
    /// The file as it was last read or written. Held while either goes on.
    seen: tokio::sync::Mutex<Option<Stamp>>,
    turn: tokio::sync::Mutex<()>,
}

/// The sole right to write the file.
pub struct Turn<'a> {
    kept: &'a Kept,
    _lock_file: Option<File>,
    _in_process: tokio::sync::MutexGuard<'a, ()>,
}

impl Kept {
    /// From memory, after the first call.
    pub async fn current(&self) -> Arc<Listing> {
        self.loaded.get_or_init(|| self.catch_up()).await;
        self.listing.borrow().clone()
    }

    /// As [`Self::current`], but a source that was never listed gets some time to be.
    pub async fn settled(&self) -> Arc<Listing> {
        let listing = self.current().await;
        if !listing.is_empty() {
            return listing;
        }
        let mut tried = self.tried.subscribe();
        let _ =
            tokio::time::timeout(FIRST_LISTING_WAIT, async { tried.wait_for(Option::is_some).await.is_ok() })
                .await;
        self.current().await
    }

    /// Wakes whenever the listing changes.
    pub fn watch(&self) -> watch::Receiver<Arc<Listing>> {
        self.listing.subscribe()
    }

    /// When this process last finished a refresh, good or not.
    pub fn tried_at(&self) -> Option<Instant> {
        *self.tried.borrow()
    }

    pub(super) fn mark_tried(&self) {
        self.tried.send_replace(Some(Instant::now()));
    }

    /// Takes up what another process has written. It costs one `stat` if none has.
    pub async fn catch_up(&self) {
        let mut seen = self.seen.lock().await;
        let before = *seen;
        let read = self.on_file(move |file| {
            let now = stamp(file).filter(|now| Some(*now) != before);
            Ok(now.map(|now| {
                (now, files::read_limited(file, MAX_FILE_BYTES).map(|bytes| format::read(&bytes)))
            }))
        });
        let Some((now, listing)) = read.await.flatten() else { return };
        match listing {
            Ok(Some(listing)) => self.install(Arc::new(listing)),
            Ok(None) => self.complain("it is damaged, so the source will be listed afresh"),
            Err(error) => return self.complain(error),
        }
        *seen = Some(now);
    }

    /// Replaces `path` and all below it, at once in memory and soon on disk.
    pub(super) fn graft(self: &Arc<Self>, path: TargetPath, branch: Listing) {
        let mut unsaved = self.unsaved.lock();
        // A branch alone must not pass for the whole source.
        if !self.listing.borrow().is_empty() {
            self.listing.send_modify(|listing| Arc::make_mut(listing).graft(&path, &branch));
        }
        if unsaved.is_empty() {
            let this = self.clone();
            tokio::spawn(async move {
                tokio::time::sleep(SAVE_DELAY).await;
                this.take_turn().await;
            });
        }
        if unsaved.len() < MAX_UNSAVED {
            unsaved.push((path, branch));
        }
    }

    /// Saves the grafts that still wait for it, unless another process keeps the lock for long.
    pub async fn flush(&self) {
        if !self.unsaved.lock().is_empty() {
            let _ = tokio::time::timeout(FLUSH_WAIT, self.take_turn()).await;
        }
    }

    /// Waits for any other writer, and brings memory and file into step.
    pub async fn take_turn(&self) -> Turn<'_> {
        let _in_process = self.turn.lock().await;
        let _lock_file = self.on_file(lock_folder_of).await;
        self.catch_up().await;
        let turn = Turn { kept: self, _lock_file, _in_process };
        if !self.unsaved.lock().is_empty() {
            turn.save(None).await;
        }
        turn
    }

    fn install(&self, mut listing: Arc<Listing>) {
        let unsaved = self.unsaved.lock();
        for (path, branch) in unsaved.iter() {
            Arc::make_mut(&mut listing).graft(path, branch);
        }
        self.listing.send_replace(listing);
    }

    /// A state folder that fails costs the keeping, not the listing.
    async fn on_file<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Path) -> Result<T> + Send + 'static,
    ) -> Option<T> {
        let file = self.file.clone()?;
        self.lanes.of(&file).run(move || work(&file)).await.map_err(|error| self.complain(error)).ok()
    }

    fn complain(&self, cause: impl std::fmt::Display) {
        self.monitor.failure("a listing in Library.stateDir", cause);
    }
}

impl Turn<'_> {
    /// Writes the listing, after putting `fresh` in its place if there is one.
    pub(super) async fn save(&self, fresh: Option<Arc<Listing>>) {
        let kept = self.kept;
        let mut seen = kept.seen.lock().await;
        if let Some(fresh) = fresh {
            kept.install(fresh);
        }
        kept.unsaved.lock().clear();
        let listing = kept.listing.borrow().clone();
        if listing.is_empty() {
            return;
        }
        let write = |file: &Path| {
            let listing = listing;
            files::replace(file, format::write(&listing).as_bytes(), 0o600)?;
            file.parent().map_or(Ok(()), files::sync_folder)?;
            Ok(stamp(file))
        };
        *seen = kept.on_file(write).await.unwrap_or(*seen);
    }
}

/// Blocks until the lock is had. The kernel frees it when its holder dies.
fn lock_folder_of(file: &Path) -> Result<File> {
    let folder = file.parent().ok_or(io::Error::from(io::ErrorKind::InvalidInput))?;
    fs::create_dir_all(folder)?;
    let lock = File::options().create(true).append(true).open(folder.join("lock"))?;
    lock.lock()?;
    for entry in fs::read_dir(folder)?.flatten() {
        if entry.file_name().as_encoded_bytes().ends_with(files::TEMPORARY_SUFFIX.as_bytes()) {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(lock)
}
