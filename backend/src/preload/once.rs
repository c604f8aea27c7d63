//! Filling the cache once, for a command, with no backend running.

use std::io;
use std::pin::pin;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::join_all;
use shared::settings::Settings;

use super::compute;
use super::fill::Job;
use super::inbox::Noticed;
use super::keep::{FAILURES_IN_A_ROW, is_an_outage, turns, work};
use super::plan::{self, Ranking};
use super::rule::Rule;
use super::share::share;
use crate::listing::Refresh;
use crate::storage::{Plant, Storage};

/// The cache's folder, held for preloading.
pub struct Preload {
    storage: Arc<Storage>,
    /// For each rule.
    jobs: Vec<Vec<Job>>,
}

/// What a scan has found there is to do.
#[derive(Debug, Default, Clone)]
pub struct Forecast {
    /// The files that will be kept, and about the room that they take.
    pub files: usize,
    pub room: u64,
    /// The room that all files within `maxFiles` would take, and the room that there is.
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
    /// The error's kind is `ResourceBusy` if another process has the cache.
    pub async fn start(settings: &Settings) -> io::Result<Self> {
        let plant = Plant::start(settings, Arc::default()).await?;
        if !plant.cache.has_folder() {
            return Err(plant.cache.why_no_folder().await);
        }
        Ok(Self { storage: Storage::new(settings, plant)?.into(), jobs: Vec::new() })
    }

    /// Lists every entry, and lets go of what has gone. With `allow_empty` it believes a suddenly empty folder.
    pub async fn scan(&mut self, allow_empty: bool) -> Forecast {
        let rules = &self.storage.preloads;
        let failures = rules.refused.iter().map(|(path, why)| Failure::new(path, why)).collect();
        let mut forecast =
            Forecast { failures, available_room: rules.cache.room_for_pins(), ..Forecast::default() };
        // Entries of one provider share its listing.
        let how = Refresh { allow_empty, unless_within: std::time::Duration::MAX, ..Refresh::default() };
        let mut listings = Vec::new();
        for (rule, (listing, problems)) in
            rules.all.iter().zip(join_all(rules.all.iter().map(|rule| rule.shelf.refresh(how))).await)
        {
            forecast
                .failures
                .extend(problems.iter().map(|problem| Failure::new(&rule.settings.path, problem)));
            listings.push(listing);
        }
        let storage = self.storage.clone();
        let (jobs, forecast) = compute(move || {
            let rules = &storage.preloads;
            plan::take_stock(rules);
            let rank = |(rule, listing): (_, Arc<_>)| {
                Ranking::new(rules, rule, &listing, &Noticed::new(), allow_empty)
            };
            let rankings: Vec<_> = rules.all.iter().zip(listings).map(rank).collect();
            let wishes: Vec<_> = rankings.iter().map(Ranking::wish).collect();
            let mut jobs = Vec::new();
            for (index, ranking) in rankings.into_iter().enumerate() {
                let plan = ranking.apply(share(forecast.available_room, &wishes, index));
                forecast.wanted_room = forecast.wanted_room.saturating_add(wishes[index]);
                forecast.files += plan.files;
                forecast.room += plan.room;
                forecast.files_to_read += plan.jobs.len();
                forecast.bytes_to_read += plan.jobs.iter().map(|job| job.bytes).sum::<u64>();
                forecast.beyond_max_files += plan.beyond_max_files;
                forecast.beyond_room += plan.beyond_room;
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
        let (storage, jobs) = (&*self.storage, std::mem::take(&mut self.jobs));
        let entries = storage.preloads.all.iter().zip(jobs);
        join_all(entries.map(|(rule, jobs)| fill_entry(storage, rule, jobs, &progress))).await;
    }

    /// Saves the cache's records, and gives up its folder. An error if the cache's disk has failed meanwhile.
    pub async fn finish(self) -> Result<(), Failure> {
        let plant = &self.storage.plant;
        plant.cache.save_all().await;
        plant.cache.shut_down().await;
        let faults = plant.monitor.health().into_iter().filter(|health| health.part.kind == "cache");
        faults
            .filter_map(|health| health.fault)
            .next()
            .map_or(Ok(()), |fault| Err(Failure::new("the cache", fault)))
    }
}

async fn fill_entry(storage: &Storage, rule: &Rule, jobs: Vec<Job>, progress: &(impl Fn(Progress) + Sync)) {
    let (turns, count) = (turns(), |bytes| progress(Progress::Bytes(bytes)));
    let (mut outcomes, mut failures) = (pin!(work(storage, rule, jobs.into_iter(), &turns, &count)), 0);
    while let Some((job, outcome)) = outcomes.next().await {
        let Err(error) = outcome else {
            failures = 0;
            progress(Progress::FileDone);
            continue;
        };
        progress(Progress::Failed(Failure::new(job.address.display(), &error)));
        failures += usize::from(is_an_outage(error.kind));
        if failures == FAILURES_IN_A_ROW {
            let cause = format!("{FAILURES_IN_A_ROW} files failed in a row, so the rest were not tried");
            return progress(Progress::Failed(Failure::new(&rule.settings.path, cause)));
        }
    }
}
