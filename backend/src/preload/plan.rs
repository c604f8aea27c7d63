//! Which files an entry keeps, from its listing and what the cache has. It calls no disk and no provider.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use shared::paths::TargetPath;
use shared::time::UnixTime;

use super::fill::Job;
use super::share::with_slack;
use crate::cache::{Cache, FilmId, PreloadedFilm};
use crate::listing::{Entry, Listing};
use crate::storage::preloaded::{ChangedPaths, Rule, Rules, is_subtitle, relative_to};

/// Subtitles do not count against `maxFiles`, and have this bound instead.
const SUBTITLES_PER_FILE: u64 = 16;

/// An entry's files, the one used last first.
pub struct Ranking {
    rule: Arc<Rule>,
    listing: Arc<Listing>,
    files: Vec<Candidate>,
    /// Films of files that have gone or changed.
    obsolete: Vec<FilmId>,
    /// The space taken by files that may or may not still be there.
    unconfirmed: u64,
}

/// It holds no path, since there is one for every file of a library.
struct Candidate {
    /// Its position among the [`listed_files`].
    position: usize,
    used: UnixTime,
    missing_bytes: u64,
    space: u64,
    /// Its film, if that has pins.
    pinned_film: Option<FilmId>,
    /// A remote file's film, if the listing suggests another version.
    maybe_outdated: Option<FilmId>,
    is_subtitle: bool,
    is_done: bool,
}

/// The files below the entry's folder, in the order of their paths.
fn listed_files<'a>(rule: &Rule, listing: &'a Listing) -> Vec<(&'a TargetPath, &'a Entry)> {
    let top = relative_to(&rule.base, &rule.top).unwrap_or_default();
    listing.below(&top).filter(|(_, entry)| entry.is_file()).collect()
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
        listing: Arc<Listing>,
        changed: &ChangedPaths,
        allow_empty: bool,
    ) -> Self {
        let listed = listed_files(rule, &listing);
        let files = Vec::with_capacity(listed.len());
        let mut ranking = Self {
            rule: rule.clone(),
            listing: listing.clone(),
            files,
            obsolete: Vec::new(),
            unconfirmed: 0,
        };
        let now = UnixTime::now();
        for (position, (path, entry)) in listed.iter().enumerate() {
            let address = rule.base.join(path.as_path());
            if entry.size > 0 && rules.is_owner(rule, &address) {
                let is_new = address.ancestors().any(|path| changed.get(path) == Some(&true));
                let used = if is_new { now } else { entry.modified.min(now) };
                ranking.add(position, &address, entry.size, used);
            }
        }
        for film in rules.cache.preloaded_films().filter(|film| rules.is_owner(rule, &film.info.address)) {
            let address = &film.info.address;
            let path = relative_to(&rule.base, address);
            let find = |path| ranking.files.binary_search_by_key(&path, |file| listed[file.position].0).ok();
            if let Some(index) = path.as_ref().and_then(find) {
                let (_, entry) = listed[ranking.files[index].position];
                ranking.add_film(index, entry, &film, changed.contains_key(address));
                continue;
            }
            let is_unlisted = path.is_some_and(|path| listing.is_sure_of(&path));
            let is_reported = address.ancestors().any(|path| changed.contains_key(path));
            if is_unlisted && (!listed.is_empty() || allow_empty || is_reported) {
                ranking.obsolete.push(film.id);
            } else {
                ranking.unconfirmed += film.pinned.map_or(0, |pinned| Cache::space_for(pinned.bytes));
            }
        }
        ranking.sort(&listed);
        ranking
    }

    fn add(&mut self, position: usize, address: &Path, length: u64, used: UnixTime) {
        let estimate = self.rule.sizes(address, length).of(length);
        self.files.push(Candidate {
            position,
            used,
            missing_bytes: estimate,
            space: Cache::space_for(estimate),
            pinned_film: None,
            maybe_outdated: None,
            is_subtitle: is_subtitle(address),
            is_done: false,
        });
    }

    /// Takes in what the cache has of the file at `index`.
    fn add_film(&mut self, index: usize, entry: &Entry, film: &PreloadedFilm, may_have_changed: bool) {
        let rule = &self.rule;
        let file = &mut self.files[index];
        let PreloadedFilm { id, info, length, pinned } = film;
        let is_same = info.listed == (entry.size, entry.modified);
        // One address can have several films, if its file had another id before. An unpinned one changes nothing.
        if file.pinned_film.is_some() && !(is_same && pinned.is_some()) {
            return self.obsolete.extend(pinned.map(|_| *id));
        }
        self.obsolete.extend(file.pinned_film);
        file.used = file.used.max(pinned.unwrap_or_default().used);
        file.pinned_film = pinned.map(|_| *id);
        match pinned {
            Some(pinned) if is_same && info.settings_hash == rule.settings_hash => {
                file.is_done = pinned.missing_bytes == 0 && !(may_have_changed && rule.is_on_disk());
                file.missing_bytes = pinned.missing_bytes;
                file.space = Cache::space_for(pinned.bytes);
            }
            _ if is_same => {}
            _ if !rule.is_on_disk() => file.maybe_outdated = Some(*id),
            // A file that was only warmed has no listed size and time to compare.
            None if info.settings_hash.is_empty() && *length == entry.size => {}
            _ => {
                file.pinned_film = None;
                self.obsolete.push(*id);
            }
        }
    }

    /// Subtitles go with the films of their folder, or of the one above.
    fn sort(&mut self, listed: &[(&TargetPath, &Entry)]) {
        let folders_above = |file: &Candidate| listed[file.position].0.as_path().ancestors().skip(1);
        let mut folders = HashMap::<&Path, UnixTime>::new();
        for film in self.files.iter().filter(|file| !file.is_subtitle) {
            let used = folders.entry(folders_above(film).next().unwrap_or(Path::new(""))).or_default();
            *used = film.used.max(*used);
        }
        for subtitle in self.files.iter_mut().filter(|file| file.is_subtitle) {
            let beside = folders_above(subtitle).take(2).find_map(|folder| folders.get(folder));
            subtitle.used = subtitle.used.max(beside.copied().unwrap_or_default());
        }
        self.files.sort_unstable_by_key(|file| {
            (std::cmp::Reverse(file.used), file.pinned_film.is_none(), file.is_subtitle, file.position)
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
    pub fn apply(self, cache: &Cache, share: u64) -> Plan {
        let mut is_within_limit = self.counter();
        let listed = listed_files(&self.rule, &self.listing);
        self.obsolete.iter().filter_map(|id| cache.cached(*id)).for_each(|film| film.discard());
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
                    let (path, entry) = listed[file.position];
                    plan.jobs.push(Job {
                        address: self.rule.base.join(path.as_path()),
                        listed: (entry.size, entry.modified),
                        used: file.used,
                        bytes: file.missing_bytes,
                        maybe_outdated: file.maybe_outdated,
                    });
                }
                continue;
            }
            match file.pinned_film.and_then(|id| cache.cached(id)) {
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
    for PreloadedFilm { id, info, pinned, .. } in rules.cache.preloaded_films() {
        let Some(pinned) = pinned else { continue };
        let owner = rules.owner(&info.address);
        match rules.all.iter().position(|rule| owner.is_some_and(|owner| Arc::ptr_eq(owner, rule))) {
            Some(index) => spaces[index] += Cache::space_for(pinned.bytes),
            None => rules.cache.cached(id).into_iter().for_each(|film| film.pin(Default::default())),
        }
    }
    spaces
}
