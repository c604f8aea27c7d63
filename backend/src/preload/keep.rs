//! Keeping the cache in step with each entry's listing while the backend runs.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::{Stream, StreamExt, future, stream};
use parking_lot::Mutex;
use shared::time::UnixTime;
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::fill::Job;
use super::inbox::{Noticed, SETTLING, Word};
use super::plan::{self, Plan, Ranking};
use super::rule::Rule;
use super::share::Shares;
use super::{compute, follow};
use crate::error::{Kind, Result};
use crate::storage::Storage;

/// So many small files are read at once, or two large ones: more would only make a disk seek.
const SMALL_FILES_AT_ONCE: u32 = 16;
const SMALL_FILE_BYTES: u64 = 1 << 20;

/// After so many failures in a row, the disk or provider is down and the rest is not asked for.
pub const FAILURES_IN_A_ROW: usize = 8;
/// A file that changes during so many readings in a row is given up, or its disk would never rest.
const MAX_CHANGES: u8 = 5;
/// How soon a provider is asked again. A disk is left alone until its next scan.
const REMOTE_RETRY: Duration = Duration::from_secs(15 * 60);

/// A long filling gives way to fresh news, but no more often than this.
const LEAST_WORK: Duration = Duration::from_secs(5);
const MAX_NOTICED: usize = 100_000;

/// What a follower has found out since its keeper last planned.
#[derive(Default)]
pub struct News {
    unread: Mutex<Option<Findings>>,
    arrived: Notify,
}

#[derive(Default)]
struct Findings {
    has_scanned: bool,
    noticed: Noticed,
}

impl News {
    pub fn post(&self, has_scanned: bool, noticed: Noticed) {
        let mut unread = self.unread.lock();
        let findings = unread.get_or_insert_default();
        findings.has_scanned |= has_scanned;
        merge(&mut findings.noticed, noticed);
        self.arrived.notify_one();
    }
}

fn merge(into: &mut Noticed, more: Noticed) {
    for (path, is_use) in more.into_iter().take(MAX_NOTICED.saturating_sub(into.len())) {
        *into.entry(path).or_default() |= is_use;
    }
}

/// Follows and keeps every entry, each at its own pace, until it is dropped.
pub async fn run(storage: Arc<Storage>) {
    let stocked = storage.clone();
    let shares = Arc::new(Shares::new(compute(move || plan::take_stock(&stocked.preloads)).await));
    let mut tasks = JoinSet::new();
    for (index, rule) in storage.preloads.all.iter().enumerate() {
        let news = Arc::new(News::default());
        tasks.spawn(follow::run(storage.clone(), rule.clone(), news.clone()));
        let (storage, rule, shares) = (storage.clone(), rule.clone(), shares.clone());
        let (noticed, failed, changes) = Default::default();
        tasks.spawn(
            Keeper { storage, rule, index, shares, news, noticed, failed, changes, room: 0, beyond_room: 0 }
                .run(),
        );
    }
    tasks.join_all().await;
}

struct Keeper {
    storage: Arc<Storage>,
    rule: Arc<Rule>,
    index: usize,
    shares: Arc<Shares>,
    news: Arc<News>,
    /// Kept until a plan has been carried out to its end.
    noticed: Noticed,
    /// Not tried again before the next scan, or word of a change.
    failed: HashSet<PathBuf>,
    /// How often in a row each file has changed while it was read.
    changes: HashMap<PathBuf, u8>,
    room: u64,
    beyond_room: usize,
}

impl Keeper {
    async fn run(mut self) {
        self.news.arrived.notified().await;
        let (mut listings, mut wishes) = (self.rule.shelf.kept.watch(), self.shares.watch());
        loop {
            let findings = self.news.unread.lock().take().unwrap_or_default();
            self.failed.retain(|path| !findings.has_scanned && !findings.noticed.contains_key(path));
            self.changes.retain(|_, _| !findings.has_scanned);
            merge(&mut self.noticed, findings.noticed);
            listings.mark_unchanged();
            let plan = self.plan().await;
            if self.carry_out(plan).await > 0 {
                // Only now is it known how much room their indexes take.
                self.plan().await;
            }
            let retry_at = Instant::now() + REMOTE_RETRY;
            let is_remote = !self.rule.is_on_disk();
            loop {
                tokio::select! {
                    () = self.news.arrived.notified() => break,
                    // The library's own refresh of a provider.
                    Ok(()) = listings.changed(), if is_remote => break,
                    () = tokio::time::sleep_until(retry_at), if is_remote && !self.failed.is_empty() => {
                        break self.failed.clear();
                    }
                    // Making room for another entry must not wake this one's disk.
                    Ok(()) = wishes.changed() => if self.room > self.share() {
                        self.plan().await;
                    },
                }
            }
        }
    }

    fn share(&self) -> u64 {
        self.shares.of(self.index, self.storage.plant.cache.room_for_pins())
    }

    async fn plan(&mut self) -> Plan {
        let (storage, rule, noticed) = (self.storage.clone(), self.rule.clone(), self.noticed.clone());
        let listing = rule.shelf.kept.current().await;
        let ranking =
            compute(move || Ranking::new(&storage.preloads, &rule, &listing, &noticed, false)).await;
        self.shares.wish(self.index, ranking.wish());
        let share = self.share();
        let plan = compute(move || ranking.apply(share)).await;
        if std::mem::replace(&mut self.beyond_room, plan.beyond_room) == 0 && plan.beyond_room > 0 {
            let (path, files) = (&self.rule.settings.path, plan.beyond_room);
            tracing::warn!(path, files, "files are not preloaded for lack of room; raise Cache.maxBytes");
        }
        self.room = plan.room;
        self.shares.take(self.index, plan.room);
        plan
    }

    /// Tells how many files it has read.
    async fn carry_out(&mut self, mut plan: Plan) -> usize {
        let (storage, rule) = (&*self.storage, &*self.rule);
        let (news, shares, index) = (&self.news, &self.shares, self.index);
        let room = storage.plant.cache.room_for_pins();
        plan.jobs.retain(|job| !self.failed.contains(&job.address));
        if !plan.jobs.is_empty() {
            shares.until_free(index, room, plan.share).await;
        }
        let (began, is_cut_short) = (Instant::now(), AtomicBool::new(false));
        let goes_on = |_: &Job| {
            let has_news = began.elapsed() > LEAST_WORK && news.unread.lock().is_some();
            is_cut_short.fetch_or(has_news || shares.of(index, room) < plan.share, Relaxed);
            !is_cut_short.load(Relaxed)
        };
        let jobs = plan.jobs.into_iter().take_while(goes_on).filter(|job| is_settled(rule, job));
        let turns = turns();
        let mut outcomes = pin!(work(storage, rule, jobs, &turns, &|_| {}));
        let (mut files, mut failures) = (0, 0);
        while let Some((job, outcome)) = outcomes.next().await {
            let changes = self.changes.remove(&job.address).unwrap_or_default() + 1;
            match outcome {
                Ok(()) => (files, failures) = (files + 1, 0),
                Err(error) if error.kind == Kind::Changed && rule.is_on_disk() && changes < MAX_CHANGES => {
                    rule.inbox.tell(&job.address, Word::Doubted);
                    self.changes.insert(job.address, changes);
                }
                Err(error) => {
                    let name = job.address.strip_prefix(&rule.top).unwrap_or(&job.address);
                    storage.plant.monitor.failure(format_args!("preloading {}", name.display()), &error);
                    self.failed.insert(job.address);
                    failures += usize::from(is_an_outage(error.kind));
                    if failures == FAILURES_IN_A_ROW {
                        break;
                    }
                }
            }
        }
        if is_cut_short.load(Relaxed) {
            news.arrived.notify_one();
            return files;
        }
        self.noticed.clear();
        if files > 0 {
            storage.plant.cache.save_all().await;
            tracing::info!(path = rule.settings.path, files, "preloaded");
        }
        files
    }
}

/// Whether a failure says something of the next file too.
pub fn is_an_outage(kind: Kind) -> bool {
    !matches!(kind, Kind::Forbidden | Kind::Foreign | Kind::Malformed | Kind::Changed)
}

/// False for a file that is still being written. The inbox then brings it up again.
fn is_settled(rule: &Rule, job: &Job) -> bool {
    // Nobody tells of a writer on another host, or of one who began before the folder was watched.
    let now = UnixTime::now();
    let is_fresh = rule.is_on_disk() && job.listed.1 <= now && now.since(job.listed.1) < SETTLING;
    if is_fresh {
        rule.inbox.tell(&job.address, Word::Doubted);
    }
    !is_fresh && !rule.inbox.is_being_written(&job.address)
}

pub fn turns() -> Semaphore {
    Semaphore::new(SMALL_FILES_AT_ONCE as usize)
}

/// Runs jobs in order, a few at once. `progress` hears of each job's `bytes` in steps, whatever comes of it.
pub fn work<'a>(
    storage: &'a Storage,
    rule: &'a Rule,
    jobs: impl Iterator<Item = Job> + Send + 'a,
    turns: &'a Semaphore,
    progress: &'a (dyn Fn(u64) + Sync),
) -> impl Stream<Item = (Job, Result<()>)> + Send + 'a {
    let in_turn = stream::unfold(jobs, move |mut jobs| async move {
        let job = jobs.next()?;
        let is_small = rule.is_on_disk() && job.bytes <= SMALL_FILE_BYTES;
        let turn = turns.acquire_many(if is_small { 1 } else { SMALL_FILES_AT_ONCE / 2 }).await;
        Some(((job, turn), jobs))
    });
    let run = move |(job, turn): (Job, _)| -> future::BoxFuture<'a, _> {
        Box::pin(async move {
            let left = Mutex::new(job.bytes);
            let count = |bytes: u64| {
                let mut left = left.lock();
                progress(bytes.min(*left));
                *left = left.saturating_sub(bytes);
            };
            let outcome = job.run(storage, rule, &count).await;
            count(u64::MAX);
            drop(turn);
            (job, outcome)
        })
    };
    in_turn.map(run).buffer_unordered(SMALL_FILES_AT_ONCE as usize).boxed()
}
