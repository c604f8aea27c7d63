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
use tokio::task::JoinSet;

use self::changes::Changes;
pub use self::command::{Failure, Forecast, Preload, Progress};
pub use self::index::find_index;
use self::scanner::HEALTH_KIND;
use self::share::Shares;
use self::updater::Updater;
pub(crate) use self::warm::Warmer;
use crate::blocking::compute;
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
        if storage.resources.cache.has_folder() {
            tasks.spawn(run(storage.clone()));
            return;
        }
        for rule in &rules.all {
            let why = "nothing is preloaded, since the cache is off or has no folder";
            monitor.set_health(HEALTH_KIND, &rule.settings.path, Some(why.to_owned()));
        }
    }

    pub(crate) fn stop(&self) {
        self.0.lock().abort_all();
    }
}

/// Runs every entry's scanner and updater, until it is dropped.
async fn run(storage: Arc<Storage>) {
    let for_counting = storage.clone();
    let shares = Arc::new(Shares::new(compute(move || plan::unpin_orphans(&for_counting.preloads)).await));
    let mut tasks = JoinSet::new();
    for (position, rule) in storage.preloads.all.iter().enumerate() {
        let changes = Arc::new(Changes::default());
        tasks.spawn(scanner::run(storage.clone(), rule.clone(), changes.clone()));
        tasks.spawn(Updater::new(storage.clone(), position, shares.clone(), changes).run());
    }
    tasks.join_all().await;
}
