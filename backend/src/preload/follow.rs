//! Keeping an entry's listing current: by scans, and between them by looking at the paths that there is word of.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use shared::time::UnixTime;
use tokio::time::{Instant, timeout_at};

use super::HEALTH_KIND;
use super::door::within;
use super::inbox::{Mail, Noticed};
use super::keep::News;
use super::rule::{Rule, folder_of};
use super::watch::Watch;
use crate::error::{Error, Kind};
use crate::listing::Refresh;
use crate::storage::Storage;

/// After a scan that failed. It doubles each time, up to the usual interval.
const FIRST_RETRY: Duration = Duration::from_secs(60);
/// The least time before a scan that is asked for out of turn.
const BETWEEN_SCANS: Duration = Duration::from_secs(5);
/// A provider's entries and the library share one listing. Those who waited for a refresh make none of their own.
const JUST_NOW: Duration = Duration::from_millis(500);
/// How often the look at a new folder is repeated for yet newer folders in it.
const MAX_ROUNDS: usize = 8;
/// Further than any scan, and still a time that the clock can hold.
const NEVER: Duration = Duration::from_secs(10 * 365 * 86_400);

pub async fn run(storage: Arc<Storage>, rule: Arc<Rule>, news: Arc<News>) {
    let mut follower = Follower { storage, rule: rule.clone(), watch: None };
    let (interval, mut retry) = (rule.settings.scan_interval.0.min(NEVER), FIRST_RETRY);
    loop {
        let may_mend = follower.scan().await.iter().any(|problem| problem.kind != Kind::Forbidden);
        news.post(true, Noticed::new());
        let (scanned, pause) = (Instant::now(), if may_mend { retry.min(interval) } else { interval });
        retry = if may_mend { pause * 2 } else { FIRST_RETRY };
        let mut due = scanned + pause;
        while Instant::now() < due
            && let Ok(mail) = timeout_at(due, rule.inbox.next()).await
        {
            match mail {
                Mail::Scan => due = due.min(scanned + BETWEEN_SCANS),
                Mail::Paths { mut noticed, hearsay } => {
                    for path in hearsay {
                        if !follower.bears_out(&path).await {
                            noticed.remove(&path);
                        }
                    }
                    if !noticed.is_empty() {
                        follower.look_at(noticed.keys().cloned().collect()).await;
                        news.post(false, noticed);
                    }
                }
            }
        }
    }
}

struct Follower {
    storage: Arc<Storage>,
    rule: Arc<Rule>,
    watch: Option<Watch>,
}

impl Follower {
    async fn scan(&mut self) -> Vec<Error> {
        let (plant, rule, began) = (self.storage.plant.clone(), self.rule.clone(), UnixTime::now());
        if rule.is_on_disk() {
            // Anew, since a watch does not outlast a remount. The old one goes only when this one is set.
            let watch = Watch::new(&plant, &rule);
            watch.cover(&rule.shelf.kept.current().await, began).await;
            self.watch = Some(watch);
        }
        let unless_within = if rule.is_on_disk() { Duration::ZERO } else { JUST_NOW };
        let problems = rule.shelf.refresh(Refresh { unless_within, ..Refresh::default() }).await.1;
        let path = &rule.settings.path;
        plant.monitor.set_health(HEALTH_KIND, path, problems.first().map(Error::to_string));
        let unseen = self.watch_new_folders(began).await;
        self.look_at(unseen).await;
        tracing::info!(path, problems = problems.len(), "scanned for preloading");
        problems
    }

    /// Whether a path that no event told of is worth a look.
    ///
    /// One that is not listed may be another spelling of one that is. One that is missing is left to a scan, which
    /// can tell a deleted file from an unmounted disk.
    async fn bears_out(&self, address: &Path) -> bool {
        let Some((door, path)) = self.storage.preloads.way_to(address) else { return true };
        let listed = within(&self.rule.base, address).unwrap_or_default();
        if self.rule.shelf.kept.current().await.get(&listed).is_none() {
            return false;
        }
        let is_missing = door.folder.resolve(&path).await.is_err_and(|error| error.kind == Kind::Missing);
        if is_missing {
            self.rule.inbox.ask_for_scan();
        }
        !is_missing
    }

    async fn look_at(&self, mut paths: Vec<PathBuf>) {
        for _ in 0..MAX_ROUNDS {
            if paths.is_empty() || !self.rule.is_on_disk() {
                return;
            }
            paths.sort();
            let began = UnixTime::now();
            // Files before their folder, which would otherwise seem to be suddenly empty once they are all deleted.
            for path in paths.iter().rev() {
                self.relist(path).await;
            }
            paths = self.watch_new_folders(began).await;
        }
    }

    /// In its own listing, and in those of the sources that the library shows.
    async fn relist(&self, address: &Path) {
        let (storage, own) = (&self.storage, &self.rule.shelf);
        let sources = storage.sources.iter().zip(&storage.shelves);
        let others = sources.filter(|(_, shelf)| !Arc::ptr_eq(&shelf.kept, &own.kept));
        let others = others.filter_map(|((_, place), shelf)| Some((&folder_of(place)?.path, shelf)));
        let shelves: Vec<_> = others.chain([(&self.rule.base, own)]).collect();
        for (base, shelf) in shelves {
            let Some(path) = within(base, address) else { continue };
            // One that was never listed cannot take a single path.
            let is_listed = !shelf.kept.current().await.is_empty();
            if is_listed && let Err(error) = shelf.changed(&path).await {
                storage.plant.monitor.failure(format_args!("looking at {path}"), error);
            }
        }
    }

    /// Tells those in which something may have happened between `since` and the setting of their watch.
    async fn watch_new_folders(&self, since: UnixTime) -> Vec<PathBuf> {
        match &self.watch {
            Some(watch) => watch.cover(&self.rule.shelf.kept.current().await, since).await,
            None => Vec::new(),
        }
    }
}
