//! File-system events for the listed folders of one entry.
//!
//! Each folder is watched by itself, so that the watches have a bound and the watcher never walks a disk.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use notify::event::{AccessKind, ModifyKind, RemoveKind, RenameMode};
use notify::{Config, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;
use shared::time::UnixTime;

use crate::listing::Listing;
use crate::storage::Resources;
use crate::storage::preloaded::{FileEvent, Rule};

/// Each takes about a kilobyte of the kernel's memory, out of an allowance that the user's programs share.
const MAX_WATCHES: usize = 50_000;
/// Some file systems store times no more exactly than this.
const TIME_RESOLUTION: Duration = Duration::from_secs(2);

pub struct Watch {
    resources: Arc<Resources>,
    rule: Arc<Rule>,
    /// Made with the first watch. It is locked only on the disk's lane.
    watcher: Arc<Mutex<Option<RecommendedWatcher>>>,
}

impl Watch {
    pub fn new(resources: &Arc<Resources>, rule: &Arc<Rule>) -> Self {
        Self { resources: resources.clone(), rule: rule.clone(), watcher: Arc::default() }
    }

    /// Watches exactly the folders of `listing`, and returns the new ones that were modified about `since` or later.
    pub async fn cover(&self, listing: &Arc<Listing>, since: UnixTime) -> Vec<PathBuf> {
        let rule = self.rule.clone();
        let watcher = self.watcher.clone();
        let listing = listing.clone();
        let cover = move || {
            let root = Default::default();
            let below = listing.below(&root).filter(|(_, entry)| !entry.is_file());
            let mut folders: Vec<_> = below.map(|(path, _)| rule.top.join(path.as_path())).collect();
            drop(listing);
            folders.push(rule.top.clone());
            // New series and films appear near the top.
            folders.sort_by_cached_key(|folder| folder.components().count());
            let mut added = Vec::new();
            let outcome = set_watches(&mut watcher.lock(), &rule, &folders, &mut added);
            let modified = |folder: &Path| Some(UnixTime::from(folder.metadata().ok()?.modified().ok()?));
            added.retain(|folder| modified(folder).is_some_and(|time| since.since(time) <= TIME_RESOLUTION));
            Ok((added, outcome))
        };
        let (added, outcome) =
            self.resources.lanes.of(&self.rule.top).run(cover).await.unwrap_or((Vec::new(), Ok(())));
        if let Err(error) = outcome {
            let why = match error.kind {
                notify::ErrorKind::MaxFilesWatch => {
                    format!("they are more than fs.inotify.max_user_watches or {MAX_WATCHES}")
                }
                _ => error.set_paths(Vec::new()).to_string(),
            };
            let cause = format_args!("only scans notice changes in some folders: {why}");
            self.resources.monitor.failure(format_args!("watching {}", self.rule.settings.path), cause);
        }
        added
    }
}

impl Drop for Watch {
    /// The watcher's thread may be waiting for the disk.
    fn drop(&mut self) {
        self.resources.lanes.of(&self.rule.top).dispose(std::mem::take(&mut self.watcher));
    }
}

fn set_watches(
    watcher: &mut Option<RecommendedWatcher>,
    rule: &Arc<Rule>,
    folders: &[PathBuf],
    added: &mut Vec<PathBuf>,
) -> notify::Result<()> {
    let watcher = match watcher {
        Some(watcher) => watcher,
        None => watcher.insert(start(rule.clone())?),
    };
    let (wanted, beyond) = folders.split_at(folders.len().min(MAX_WATCHES));
    let mut watched: HashSet<_> = watcher.watched_paths()?.into_iter().map(|watched| watched.path).collect();
    let missing: Vec<_> = wanted.iter().filter(|folder| !watched.remove(*folder)).collect();
    for gone in watched {
        let _ = watcher.unwatch(&gone);
    }
    for folder in missing {
        match watcher.watch(folder, RecursiveMode::NonRecursive) {
            Ok(()) => added.push(folder.clone()),
            Err(error) if matches!(error.kind, notify::ErrorKind::MaxFilesWatch) => return Err(error),
            // It has gone or cannot be read, which the scan reports.
            Err(_) => {}
        }
    }
    if beyond.is_empty() { Ok(()) } else { Err(notify::Error::new(notify::ErrorKind::MaxFilesWatch)) }
}

fn start(rule: Arc<Rule>) -> notify::Result<RecommendedWatcher> {
    let on_event = move |event: notify::Result<Event>| match event {
        Ok(event) if !event.need_rescan() => {
            if let Some(file_event) = file_event_of(event.kind) {
                event.paths.iter().for_each(|path| rule.events.push(path, file_event));
            }
        }
        _ => rule.events.request_scan(),
    };
    // Our own reads must not cause events.
    let kinds = EventKindMask::CORE | EventKindMask::ACCESS_CLOSE;
    RecommendedWatcher::new(on_event, Config::default().with_event_kinds(kinds))
}

fn file_event_of(kind: EventKind) -> Option<FileEvent> {
    Some(match kind {
        EventKind::Create(_) | EventKind::Modify(ModifyKind::Name(RenameMode::To)) => FileEvent::Created,
        EventKind::Modify(ModifyKind::Data(_)) => FileEvent::Written,
        EventKind::Access(AccessKind::Close(_)) => FileEvent::Closed,
        // This is an unmount. The folder then looks empty, but nothing was deleted.
        EventKind::Remove(RemoveKind::Other) | EventKind::Access(_) => return None,
        _ => FileEvent::Changed,
    })
}
