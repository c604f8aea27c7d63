//! Keeping one source's listing and strm files current while the backend runs.

use std::sync::Arc;
use std::time::Duration;

use shared::settings::{Settings, SourceKind};
use tokio::time::{Instant, sleep, timeout};

use super::strm::{Export, SyncOptions};
use super::tree::Branch;
use crate::error::{Error, Retry};
use crate::listing::Refresh;
use crate::retry::RetrySchedule;
use crate::storage::Storage;

pub const HEALTH_KIND: &str = "source";

/// How soon what `library sync` found shows in the mount and WebDAV.
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

/// Changes on a watched disk come in bursts, and are exported together.
const EXPORT_DELAY: Duration = Duration::from_secs(2);

const FIRST_RETRY: Duration = Duration::from_secs(5);

pub struct Refresher {
    storage: Arc<Storage>,
    branch: Branch,
    export: Option<Arc<Export>>,
    /// Whether anything reads the listing. If not, the source is only checked.
    is_listed: bool,
    /// A preloaded disk is left asleep between its own scans, which keep the listing too.
    is_preloaded: bool,
    interval: Duration,
}

impl Refresher {
    pub fn new(settings: &Settings, storage: &Arc<Storage>, branch: &Branch) -> Self {
        let library = &settings.library;
        let source = &branch.source;
        let scans = settings.preload.iter().filter(|preload| preload.touches_disk(source));
        let scan_interval = scans.map(|preload| preload.scan_interval.0).min();
        Self {
            storage: storage.clone(),
            branch: branch.clone(),
            export: Export::new(settings, storage, branch),
            is_listed: library.is_exported() || source.kind == SourceKind::Torbox,
            is_preloaded: scan_interval.is_some(),
            interval: scan_interval.unwrap_or(library.refresh_interval.0),
        }
    }

    pub async fn run(self: Arc<Self>) {
        if !self.is_listed && self.branch.source.kind == SourceKind::Disk {
            return;
        }
        let mut schedule = RetrySchedule::new(FIRST_RETRY, self.interval);
        loop {
            let problems = self.refresh().await;
            let monitor = &self.storage.resources.monitor;
            let name = &self.branch.source.name;
            monitor.set_health(HEALTH_KIND, name, problems.first().map(Error::to_string));
            for problem in &problems {
                monitor.failure(format_args!("source {name}"), problem);
            }
            let pause = schedule.next_pause(problems.iter().any(|problem| problem.retry != Retry::Never));
            match self.is_listed {
                true => self.follow_until(Instant::now() + pause).await,
                false => sleep(pause).await,
            }
        }
    }

    async fn refresh(&self) -> Vec<Error> {
        if !self.is_listed {
            return self.branch.source_index.check().await.err().into_iter().collect();
        }
        let unless_within = if self.is_preloaded { self.interval / 2 } else { Duration::ZERO };
        self.branch.source_index.refresh(Refresh { unless_within, ..Refresh::default() }).await.1
    }

    /// Exports now, and again whenever the listing changes.
    async fn follow_until(&self, due: Instant) {
        let store = &self.branch.source_index.store;
        let mut changes = store.watch();
        self.export().await;
        while let Some(left) = due.checked_duration_since(Instant::now()) {
            if timeout(left.min(RELOAD_INTERVAL), changes.changed()).await.is_err() {
                store.reload_if_changed().await;
            } else if self.export.is_some() {
                sleep(EXPORT_DELAY).await;
                changes.mark_unchanged();
                self.export().await;
            }
        }
    }

    async fn export(&self) {
        let Some(export) = &self.export else { return };
        let summary = export.run(None, SyncOptions::default(), Arc::new(|_| {})).await;
        if !summary.changes.is_empty() {
            tracing::info!(source = self.branch.source.name, %summary, "strm files are up to date");
        }
        for problem in summary.problems {
            self.storage.resources.monitor.failure("the strm export", problem);
        }
    }
}
