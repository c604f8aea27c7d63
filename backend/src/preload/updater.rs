//! Making the cache match one entry's listing while the backend runs.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::StreamExt;
use shared::time::UnixTime;
use tokio::time::Instant;

use super::changes::{self, Changes};
use super::fill::Job;
use super::jobs::{self, MAX_FAILURES_IN_A_ROW};
use super::plan::{Plan, Ranking};
use super::share::Shares;
use crate::blocking::compute;
use crate::error::Kind;
use crate::retry::FailureStreak;
use crate::storage::Storage;
use crate::storage::preloaded::{ChangedPaths, FileEvent, Rule, SETTLE_TIME};

/// A file that changes during this many reads in a row is skipped, or its disk could never sleep.
const MAX_INTERRUPTED_READS: u8 = 5;
/// How soon a provider is asked again. A disk is left alone until its next scan.
const REMOTE_RETRY: Duration = Duration::from_secs(15 * 60);
/// New changes interrupt a long run of jobs, but no more often than this.
const MIN_RUN_TIME: Duration = Duration::from_secs(5);

pub struct Updater {
    storage: Arc<Storage>,
    rule: Arc<Rule>,
    /// The rule's position in the list of rules, and so in `shares`.
    position: usize,
    shares: Arc<Shares>,
    changes: Arc<Changes>,
    /// Kept until a plan has run to its end.
    changed: ChangedPaths,
    /// These are not tried again before the next scan, or an event for them.
    failed: HashSet<PathBuf>,
    /// How often in a row each file has changed while it was read.
    interrupted_reads: HashMap<PathBuf, u8>,
    used_space: u64,
    lacks_space: bool,
}

impl Updater {
    pub fn new(storage: Arc<Storage>, position: usize, shares: Arc<Shares>, changes: Arc<Changes>) -> Self {
        Self {
            rule: storage.preloads.all[position].clone(),
            storage,
            position,
            shares,
            changes,
            changed: ChangedPaths::new(),
            failed: HashSet::new(),
            interrupted_reads: HashMap::new(),
            used_space: 0,
            lacks_space: false,
        }
    }

    pub async fn run(mut self) {
        // After a restart of this task, the scanner's first report has been taken already.
        if !self.changes.has_started.load(Relaxed) {
            self.changes.arrived.notified().await;
            self.changes.has_started.store(true, Relaxed);
        }
        let mut lost_pins = self.storage.resources.cache.lost_pins();
        let mut listings = self.rule.source_index.store.watch();
        let mut shares = self.shares.watch();
        loop {
            let unread = self.changes.unread.lock().take().unwrap_or_default();
            if unread.has_scanned {
                self.failed.clear();
                self.interrupted_reads.clear();
            }
            self.failed.retain(|path| !unread.paths.contains_key(path));
            changes::merge(&mut self.changed, unread.paths);
            listings.mark_unchanged();
            lost_pins.mark_unchanged();
            let plan = self.plan().await;
            if self.run_jobs(plan).await > 0 {
                // Only now is it known how much space their indexes take.
                self.plan().await;
            }
            let retry_at = Instant::now() + REMOTE_RETRY;
            let is_remote = !self.rule.is_on_disk();
            loop {
                tokio::select! {
                    () = self.changes.arrived.notified() => break,
                    // Damage is often found in many pieces at once.
                    Ok(()) = lost_pins.changed() => break tokio::time::sleep(SETTLE_TIME).await,
                    // The library has listed the provider again.
                    Ok(()) = listings.changed(), if is_remote => break,
                    () = tokio::time::sleep_until(retry_at), if is_remote && !self.failed.is_empty() => {
                        break self.failed.clear();
                    }
                    // Freeing space for another entry runs no job, so that it does not wake this one's disk.
                    Ok(()) = shares.changed() => if self.used_space > self.share() {
                        self.plan().await;
                    },
                }
            }
        }
    }

    fn share(&self) -> u64 {
        self.shares.of(self.position, self.storage.resources.cache.space_for_pins())
    }

    async fn plan(&mut self) -> Plan {
        let storage = self.storage.clone();
        let rule = self.rule.clone();
        let changed = self.changed.clone();
        let listing = rule.source_index.store.current().await;
        let ranking = compute(move || Ranking::new(&storage.preloads, &rule, listing, &changed, false)).await;
        self.shares.set_wanted(self.position, ranking.wanted_space());
        let share = self.share();
        let cache = self.storage.resources.cache.clone();
        let plan = compute(move || ranking.apply(&cache, share)).await;
        if !self.lacks_space && plan.beyond_space > 0 {
            let path = &self.rule.settings.path;
            tracing::warn!(
                path,
                files = plan.beyond_space,
                "files are not preloaded for lack of room; raise Cache.maxBytes"
            );
        }
        self.lacks_space = plan.beyond_space > 0;
        self.used_space = plan.space;
        self.shares.set_used(self.position, plan.space);
        plan
    }

    /// Returns how many files it has read.
    async fn run_jobs(&mut self, mut plan: Plan) -> usize {
        let Self { storage, rule, changes, shares, position, .. } = self;
        let space = storage.resources.cache.space_for_pins();
        plan.jobs.retain(|job| !self.failed.contains(&job.address));
        if !plan.jobs.is_empty() {
            shares.until_free(*position, space, plan.share).await;
        }
        let began = Instant::now();
        let is_interrupted = AtomicBool::new(false);
        let may_continue = |_: &Job| {
            let has_changes = began.elapsed() > MIN_RUN_TIME && changes.unread.lock().is_some();
            is_interrupted.fetch_or(has_changes || shares.of(*position, space) < plan.share, Relaxed);
            !is_interrupted.load(Relaxed)
        };
        let ready = plan.jobs.into_iter().take_while(may_continue).filter(|job| is_finished(rule, job));
        let mut outcomes = pin!(jobs::run(storage, rule, ready, &|_| {}));
        let mut files = 0;
        let mut streak = FailureStreak::new(MAX_FAILURES_IN_A_ROW);
        while !streak.is_outage()
            && let Some((job, outcome)) = outcomes.next().await
        {
            let reads = self.interrupted_reads.remove(&job.address).unwrap_or_default() + 1;
            match outcome {
                Ok(()) => {
                    files += 1;
                    streak.reset();
                }
                Err(error)
                    if error.kind == Kind::Changed && rule.is_on_disk() && reads < MAX_INTERRUPTED_READS =>
                {
                    rule.events.push(&job.address, FileEvent::ReadFailed);
                    self.interrupted_reads.insert(job.address, reads);
                }
                Err(error) => {
                    let name = job.address.strip_prefix(&rule.top).unwrap_or(&job.address);
                    storage.resources.monitor.failure(format_args!("preloading {}", name.display()), &error);
                    self.failed.insert(job.address);
                    if jobs::affects_other_files(error.kind) {
                        streak.add_failure();
                    }
                }
            }
        }
        if is_interrupted.load(Relaxed) {
            changes.arrived.notify_one();
            return files;
        }
        self.changed.clear();
        if files > 0 {
            storage.resources.cache.save_all().await;
            tracing::info!(path = rule.settings.path, files, "preloaded");
        }
        files
    }
}

/// False for a file that is still being written. The event queue then reports it again later.
fn is_finished(rule: &Rule, job: &Job) -> bool {
    // There are no events for a writer on another host, or for one that began before the folder was watched.
    let now = UnixTime::now();
    let (_, modified) = job.listed;
    if rule.is_on_disk() && modified <= now && now.since(modified) < SETTLE_TIME {
        rule.events.push(&job.address, FileEvent::ReadFailed);
        return false;
    }
    !rule.events.is_being_written(&job.address)
}
