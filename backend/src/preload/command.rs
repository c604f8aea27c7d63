//! Filling the cache once, for a command, with no backend running.

use std::io;
use std::pin::pin;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::join_all;
use shared::settings::Settings;

use super::fill::Job;
use super::jobs::{self, MAX_FAILURES_IN_A_ROW};
use super::plan::{self, Ranking};
use super::share::share;
use crate::blocking::compute;
use crate::listing::Refresh;
use crate::retry::FailureStreak;
use crate::storage::preloaded::{ChangedPaths, Rule};
use crate::storage::{Resources, Storage};

/// The cache's folder, held for preloading.
pub struct Preload {
    storage: Arc<Storage>,
    /// For each rule.
    jobs: Vec<Vec<Job>>,
}

/// What a scan has found there is to do.
#[derive(Debug, Default, Clone)]
pub struct Forecast {
    /// The files that will be kept, and about the space that they take.
    pub files: usize,
    pub room: u64,
    /// The space that all files within `maxFiles` would take, and the space that there is.
    pub wanted_room: u64,
    pub available_room: u64,
    pub files_to_read: usize,
    pub bytes_to_read: u64,
    /// The files that are left out.
    pub beyond_max_files: usize,
    pub beyond_room: usize,
    pub failures: Vec<Failure>,
}

/// An entry or file that could not be preloaded.
#[derive(Debug, Clone)]
pub struct Failure {
    pub subject: String,
    pub cause: String,
}

impl Failure {
    fn new(subject: impl ToString, cause: impl ToString) -> Self {
        Self { subject: subject.to_string(), cause: cause.to_string() }
    }
}

#[derive(Debug, Clone)]
pub enum Progress {
    /// Of the forecast's `bytes_to_read`.
    Bytes(u64),
    FileDone,
    Failed(Failure),
}

impl Preload {
    /// Waits until the whole cache has been read. The error's kind is `ResourceBusy` if another process has the cache.
    pub async fn start(settings: &Settings) -> io::Result<Self> {
        let resources = Resources::start(settings, Arc::default()).await?;
        if let Err(error) = resources.cache.wait_for_folder().await {
            // Or it would go on trying to take the folder.
            resources.cache.shut_down().await;
            return Err(error);
        }
        Ok(Self { storage: Storage::new(settings, resources)?.into(), jobs: Vec::new() })
    }

    /// Lists every entry, and drops the files that have gone. With `allow_empty`, a suddenly empty folder counts as empty.
    pub async fn scan(&mut self, allow_empty: bool) -> Forecast {
        let rules = &self.storage.preloads;
        let failures = rules.invalid.iter().map(|(path, why)| Failure::new(path, why)).collect();
        let mut forecast =
            Forecast { failures, available_room: rules.cache.space_for_pins(), ..Forecast::default() };
        // Entries of one provider share its listing.
        let how = Refresh { allow_empty, unless_within: std::time::Duration::MAX, ..Refresh::default() };
        let mut listings = Vec::new();
        for (rule, (listing, problems)) in
            rules.all.iter().zip(join_all(rules.all.iter().map(|rule| rule.source_index.refresh(how))).await)
        {
            forecast
                .failures
                .extend(problems.iter().map(|problem| Failure::new(&rule.settings.path, problem)));
            listings.push(listing);
        }
        let storage = self.storage.clone();
        let (jobs, forecast) = compute(move || {
            let rules = &storage.preloads;
            plan::unpin_orphans(rules);
            let rank = |(rule, listing): (_, Arc<_>)| {
                Ranking::new(rules, rule, listing, &ChangedPaths::new(), allow_empty)
            };
            let rankings: Vec<_> = rules.all.iter().zip(listings).map(rank).collect();
            let wanted: Vec<_> = rankings.iter().map(Ranking::wanted_space).collect();
            let mut jobs = Vec::new();
            for (position, ranking) in rankings.into_iter().enumerate() {
                let plan = ranking.apply(&rules.cache, share(forecast.available_room, &wanted, position));
                forecast.wanted_room = forecast.wanted_room.saturating_add(wanted[position]);
                forecast.files += plan.files;
                forecast.room += plan.space;
                forecast.files_to_read += plan.jobs.len();
                forecast.bytes_to_read += plan.jobs.iter().map(|job| job.bytes).sum::<u64>();
                forecast.beyond_max_files += plan.beyond_max_files;
                forecast.beyond_room += plan.beyond_space;
                jobs.push(plan.jobs);
            }
            (jobs, forecast)
        })
        .await;
        self.jobs = jobs;
        forecast
    }

    /// Reads what the scan found missing, all entries at once. Cancelling it loses nothing that has been read.
    pub async fn fill(&mut self, progress: impl Fn(Progress) + Sync) {
        let jobs = std::mem::take(&mut self.jobs);
        let storage = &*self.storage;
        let entries = storage.preloads.all.iter().zip(jobs);
        join_all(entries.map(|(rule, jobs)| fill_entry(storage, rule, jobs, &progress))).await;
    }

    /// Saves the cache's records, and gives up its folder. An error if the cache's disk has failed meanwhile.
    pub async fn finish(self) -> Result<(), Failure> {
        let resources = &self.storage.resources;
        resources.cache.save_all().await;
        resources.cache.shut_down().await;
        let faults = resources.monitor.health().into_iter().filter(|health| health.part.kind == "cache");
        faults
            .filter_map(|health| health.fault)
            .next()
            .map_or(Ok(()), |fault| Err(Failure::new("the cache", fault)))
    }
}

async fn fill_entry(storage: &Storage, rule: &Rule, jobs: Vec<Job>, progress: &(impl Fn(Progress) + Sync)) {
    let count = |bytes| progress(Progress::Bytes(bytes));
    let mut outcomes = pin!(jobs::run(storage, rule, jobs.into_iter(), &count));
    let mut streak = FailureStreak::new(MAX_FAILURES_IN_A_ROW);
    while let Some((job, outcome)) = outcomes.next().await {
        let Err(error) = outcome else {
            streak.reset();
            progress(Progress::FileDone);
            continue;
        };
        progress(Progress::Failed(Failure::new(job.address.display(), &error)));
        if jobs::affects_other_files(error.kind) {
            streak.add_failure();
        }
        if streak.is_outage() {
            let cause = format!("{MAX_FAILURES_IN_A_ROW} files failed in a row, so the rest were not tried");
            return progress(Progress::Failed(Failure::new(&rule.settings.path, cause)));
        }
    }
}
