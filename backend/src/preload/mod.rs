//! The background work of preloading: pinning the head, tail and index of files in the cache.
//!
//! Each `Preload` entry has a scanner and an updater. The scanner keeps the entry's listing current. The updater
//! chooses files from that listing and reads them into the cache. Requests only use `storage::preloaded`.

mod changes;
mod command;
mod fill;
pub(crate) mod index;
mod jobs;
mod plan;
mod scanner;
mod share;
mod updater;
mod warm;
mod watch;

use std::sync::Arc;

use parking_lot::Mutex;
use shared::tasks::supervise;
use tokio::task::JoinSet;

use self::changes::Changes;
pub use self::command::{Failure, Forecast, Preload, Progress};
pub use self::index::find_index;
use self::scanner::HEALTH_KIND;
use self::share::Shares;
use self::updater::Updater;
pub(crate) use self::warm::Warmer;
use crate::blocking::compute;
use crate::cache::Phase;
use crate::storage::Storage;

/// The background work of a running backend.
#[derive(Default)]
pub(crate) struct Preloader(Mutex<JoinSet<()>>);

impl Preloader {
    /// Ends the work for earlier settings, and begins each entry with a scan.
    pub(crate) fn restart(&self, storage: &Arc<Storage>) {
        let rules = &storage.preloads;
        let monitor = &storage.resources.monitor;
        let mut tasks = self.0.lock();
        *tasks = JoinSet::new();
        monitor.forget_health(HEALTH_KIND);
        for (path, why) in &rules.invalid {
            monitor.set_health(HEALTH_KIND, path, Some((*why).to_owned()));
        }
        tasks.spawn(supervise(monitor.clone(), "preloading", storage.clone(), run_while_cache_is_ready));
    }

    pub(crate) fn stop(&self) {
        self.0.lock().abort_all();
    }
}

/// Starts anew each time that the cache has got a folder.
async fn run_while_cache_is_ready(storage: Arc<Storage>) {
    let resources = &storage.resources;
    let mut phases = resources.cache.phases();
    loop {
        let phase = phases.borrow_and_update().clone();
        let _running = match phase {
            Phase::Ready => Some(start_entries(&storage).await),
            Phase::Unavailable(_) => {
                for rule in &storage.preloads.all {
                    let why = "nothing is preloaded while the cache is off or has no folder";
                    resources.monitor.set_health(HEALTH_KIND, &rule.settings.path, Some(why.to_owned()));
                }
                None
            }
            Phase::Opening { .. } | Phase::Reading => None,
        };
        if phases.changed().await.is_err() {
            return;
        }
    }
}

/// Every entry's scanner and updater. They run until the set is dropped.
async fn start_entries(storage: &Arc<Storage>) -> JoinSet<()> {
    let monitor = &storage.resources.monitor;
    let for_counting = storage.clone();
    let shares = Arc::new(Shares::new(compute(move || plan::unpin_orphans(&for_counting.preloads)).await));
    let mut tasks = JoinSet::new();
    for (position, rule) in storage.preloads.all.iter().enumerate() {
        let path = &rule.settings.path;
        let changes = Arc::new(Changes::default());
        let scanning = (storage.clone(), rule.clone(), changes.clone());
        let scan = |(storage, rule, changes)| scanner::run(storage, rule, changes);
        tasks.spawn(supervise(monitor.clone(), format!("scanning {path}"), scanning, scan));
        let updating = (storage.clone(), shares.clone(), changes);
        let update = move |(storage, shares, changes)| Updater::new(storage, position, shares, changes).run();
        tasks.spawn(supervise(monitor.clone(), format!("preloading {path}"), updating, update));
    }
    tasks
}
