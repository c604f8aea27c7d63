//! Which files an entry keeps, from its listing and what the cache has. It calls no disk and no provider.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use shared::time::UnixTime;

use super::fill::Job;
use super::share::with_slack;
use crate::cache::{Cache, CachedParts, PinStatus, PreloadInfo};
use crate::listing::Listing;
use crate::storage::preloaded::{ChangedPaths, Rule, Rules, is_subtitle, relative_to};

/// Subtitles do not count against `maxFiles`, and have this bound instead.
const SUBTITLES_PER_FILE: u64 = 16;

/// An entry's files, the one used last first.
pub struct Ranking {
    rule: Arc<Rule>,
    files: Vec<Candidate>,
    /// Films of files that have gone or changed.
    obsolete: Vec<CachedParts>,
    /// The space taken by files that may or may not still be there.
    unconfirmed: u64,
}

struct Candidate {
    job: Job,
    is_subtitle: bool,
    /// Its film, if that has pins.
    pinned_film: Option<CachedParts>,
    is_done: bool,
    space: u64,
}

#[derive(Default)]
pub struct Plan {
    pub jobs: Vec<Job>,
    /// The files to be kept, and the space that they take.
    pub files: usize,
    pub space: u64,
    /// The space that it was made for.
    pub share: u64,
    pub beyond_max_files: usize,
    pub beyond_space: usize,
}

impl Ranking {
    /// Unless `allow_empty`, a listing with no file at all is treated as a disk that is not mounted.
    pub fn new(
        rules: &Rules,
        rule: &Arc<Rule>,
        listing: &Listing,
        changed: &ChangedPaths,
        allow_empty: bool,
    ) -> Self {
        let preloaded_films = rules.cache.preloaded_films();
        let own = preloaded_films.iter().filter(|(_, info)| rules.is_owner(rule, &info.address));
        let mut films: HashMap<&Path, _> = own.map(|film| (&*film.1.address, film)).collect();
        let mut ranking =
            Self { rule: rule.clone(), files: Vec::new(), obsolete: Vec::new(), unconfirmed: 0 };
        let top = relative_to(&rule.base, &rule.top).unwrap_or_default();
        let now = UnixTime::now();
        let mut has_files = false;
        for (path, entry) in listing.below(&top).filter(|(_, entry)| entry.is_file()) {
            has_files = true;
            let address = rule.base.join(path.as_path());
            if entry.size > 0 && rules.is_owner(rule, &address) {
                let is_new = address.ancestors().any(|path| changed.get(path) == Some(&true));
                let used = if is_new { now } else { entry.modified.min(now) };
                let film = films.remove(&*address);
                let may_have_changed = changed.contains_key(&address);
                let job = Job {
                    address,
                    listed: (entry.size, entry.modified),
                    used,
                    bytes: 0,
                    maybe_outdated: None,
                };
                ranking.add(job, film, may_have_changed);
            }
        }
        for (address, (cached, _)) in films {
            let is_unlisted = relative_to(&rule.base, address).is_some_and(|path| listing.is_sure_of(&path));
            if is_unlisted
                && (has_files || allow_empty || address.ancestors().any(|path| changed.contains_key(path)))
            {
                ranking.obsolete.push(cached.clone());
            } else {
                ranking.unconfirmed += cached.pinned().map_or(0, |pinned| Cache::space_for(pinned.bytes));
            }
        }
        ranking.sort();
        ranking
    }

    fn add(&mut self, mut job: Job, film: Option<&(CachedParts, Arc<PreloadInfo>)>, may_have_changed: bool) {
        let rule = &self.rule;
        let (length, _) = job.listed;
        let estimate = rule.sizes(&job.address, length).of(length);
        let mut pins = PinStatus { bytes: estimate, missing_bytes: estimate, used: job.used };
        let mut pinned_film = None;
        let mut is_done = false;
        if let Some((cached, info)) = film {
            let pinned = cached.pinned();
            let is_same = info.listed == job.listed;
            job.used = job.used.max(pinned.unwrap_or_default().used);
            pinned_film = pinned.map(|_| cached.clone());
            match pinned {
                Some(pinned) if is_same && info.settings_hash == rule.settings_hash => {
                    is_done = pinned.missing_bytes == 0 && !(may_have_changed && rule.is_on_disk());
                    pins = pinned;
                }
                _ if is_same => {}
                _ if !rule.is_on_disk() => job.maybe_outdated = Some(cached.clone()),
                // A file that was only warmed has no listed size and time to compare.
                None if info.settings_hash.is_empty() && cached.meta().length == Some(length) => {}
                _ => self.obsolete.push(pinned_film.take().unwrap_or_else(|| cached.clone())),
            }
        }
        job.bytes = pins.missing_bytes;
        let is_subtitle = is_subtitle(&job.address);
        let space = Cache::space_for(pins.bytes);
        self.files.push(Candidate { job, is_subtitle, pinned_film, is_done, space });
    }

    /// Subtitles go with the films of their folder, or of the one above.
    fn sort(&mut self) {
        let mut folders = HashMap::<PathBuf, UnixTime>::new();
        for film in self.files.iter().filter(|file| !file.is_subtitle) {
            let used = folders.entry(film.job.address.parent().unwrap_or(Path::new("")).into()).or_default();
            *used = film.job.used.max(*used);
        }
        for subtitle in self.files.iter_mut().filter(|file| file.is_subtitle) {
            let beside =
                subtitle.job.address.ancestors().skip(1).take(2).find_map(|folder| folders.get(folder));
            subtitle.job.used = subtitle.job.used.max(beside.copied().unwrap_or_default());
        }
        self.files.sort_by_key(|file| {
            (std::cmp::Reverse(file.job.used), file.pinned_film.is_none(), file.is_subtitle)
        });
    }

    /// Says for each file in turn whether it is within the entry's limit of files.
    fn counter(&self) -> impl FnMut(&Candidate) -> bool + use<> {
        let most = u64::from(self.rule.settings.max_files);
        let mut left = [most, most * SUBTITLES_PER_FILE];
        move |file| {
            let left = &mut left[usize::from(file.is_subtitle)];
            let is_within_limit = *left > 0;
            *left = left.saturating_sub(1);
            is_within_limit
        }
    }

    /// The space that it would take if there were enough.
    pub fn wanted_space(&self) -> u64 {
        let mut is_within_limit = self.counter();
        self.files
            .iter()
            .filter(|file| is_within_limit(file))
            .fold(self.unconfirmed, |sum, file| sum.saturating_add(file.space))
    }

    /// Drops the files that do not fit in `share`, and returns what is left to do.
    pub fn apply(self, share: u64) -> Plan {
        let mut is_within_limit = self.counter();
        self.obsolete.iter().for_each(CachedParts::discard);
        let mut plan = Plan { space: self.unconfirmed, share, ..Plan::default() };
        for file in self.files {
            let space = plan.space.saturating_add(file.space);
            let limit = if file.pinned_film.is_some() { with_slack(share) } else { share };
            if !is_within_limit(&file) {
                plan.beyond_max_files += 1;
            } else if space > limit {
                plan.beyond_space += 1;
            } else {
                plan.files += 1;
                plan.space = space;
                if !file.is_done {
                    plan.jobs.push(file.job);
                }
                continue;
            }
            match file.pinned_film {
                Some(film) if self.rule.is_on_disk() => film.discard(),
                // A remote film may hold more than its pins, so it is left to eviction.
                Some(film) => film.pin(Default::default()),
                None => {}
            }
        }
        plan
    }
}

/// Unpins the films that no entry covers any more, and returns the space that each entry's pins take.
pub fn unpin_orphans(rules: &Rules) -> Vec<u64> {
    let mut spaces = vec![0; rules.all.len()];
    for (cached, info) in rules.cache.preloaded_films() {
        let Some(pinned) = cached.pinned() else { continue };
        let owner = rules.owner(&info.address);
        match rules.all.iter().position(|rule| owner.is_some_and(|owner| Arc::ptr_eq(owner, rule))) {
            Some(index) => spaces[index] += Cache::space_for(pinned.bytes),
            None => cached.pin(Default::default()),
        }
    }
    spaces
}
