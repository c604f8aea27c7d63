//! Instant starts: the head, tail and index of files, pinned in the one cache. `docs/preload.md` has the behaviour.
//!
//! Each `Preload` entry is a rule. Its follower keeps a listing current from scans and events, and its keeper
//! plans from that listing which files to keep, and fills them. Requests look at the cache alone.

mod door;
mod fill;
mod follow;
mod inbox;
pub(crate) mod index;
mod keep;
mod once;
mod plan;
mod rule;
mod seam;
mod share;
mod wake;
mod warm;
mod watch;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::task::JoinSet;

pub use self::index::find_index;
pub use self::once::{Failure, Forecast, Preload, Progress};
pub(crate) use self::rule::Rules;
pub(crate) use self::warm::Warmer;
use crate::storage::Storage;

const HEALTH_KIND: &str = "preload";

/// The background work of a running backend.
#[derive(Default)]
pub(crate) struct Preloader(Mutex<JoinSet<()>>);

impl Preloader {
    /// Ends the work for earlier settings, and begins each entry with a scan.
    pub(crate) fn follow(&self, storage: &Arc<Storage>) {
        let (rules, monitor) = (&storage.preloads, &storage.plant.monitor);
        let mut tasks = self.0.lock();
        *tasks = JoinSet::new();
        monitor.forget_health(HEALTH_KIND);
        for (path, why) in &rules.refused {
            monitor.set_health(HEALTH_KIND, path, Some((*why).to_owned()));
        }
        if storage.plant.cache.has_folder() {
            tasks.spawn(keep::run(storage.clone()));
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

/// Runs work that grows with the number of files off the async workers.
async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(done) => done,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is going down, and this task with it.
        Err(Err(_)) => std::future::pending().await,
    }
}
