//! What an entry's scanner has found since its updater last made a plan.

use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::storage::preloaded::ChangedPaths;

const MAX_PATHS: usize = 100_000;

#[derive(Default)]
pub struct Changes {
    pub unread: Mutex<Option<ChangeSet>>,
    pub arrived: Notify,
    /// Whether the updater has had the first report.
    pub has_started: AtomicBool,
}

#[derive(Default)]
pub struct ChangeSet {
    pub has_scanned: bool,
    pub paths: ChangedPaths,
}

impl Changes {
    pub fn add(&self, has_scanned: bool, paths: ChangedPaths) {
        let mut unread = self.unread.lock();
        let set = unread.get_or_insert_default();
        set.has_scanned |= has_scanned;
        merge(&mut set.paths, paths);
        self.arrived.notify_one();
    }
}

pub fn merge(into: &mut ChangedPaths, more: ChangedPaths) {
    for (path, is_use) in more.into_iter().take(MAX_PATHS.saturating_sub(into.len())) {
        *into.entry(path).or_default() |= is_use;
    }
}
