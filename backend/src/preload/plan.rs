//! Which files an entry keeps, from its listing and what the cache has. It calls no disk and no provider.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use shared::time::UnixTime;

use super::door::within;
use super::fill::Job;
use super::inbox::Noticed;
use super::rule::{Rule, Rules, is_subtitle};
use super::share::with_slack;
use crate::cache::{Cache, Excerpt, Note, Pinned};
use crate::listing::Listing;

/// Subtitles do not count against `maxFiles`, and have this bound instead.
const SUBTITLES_PER_FILE: u64 = 16;

/// An entry's files, the one used last first.
pub struct Ranking {
    rule: Arc<Rule>,
    files: Vec<Candidate>,
    /// Films of files that have gone or changed.
    obsolete: Vec<Excerpt>,
    /// The room taken by files that may or may not still be there.
    unconfirmed: u64,
}

struct Candidate {
    job: Job,
    is_subtitle: bool,
    /// Its film, if that has pins.
    kept: Option<Excerpt>,
    is_done: bool,
    room: u64,
}

#[derive(Default)]
pub struct Plan {
    pub jobs: Vec<Job>,
    /// The files to be kept, and the room that they take.
    pub files: usize,
    pub room: u64,
    /// The room that it was made for.
    pub share: u64,
    pub beyond_max_files: usize,
    pub beyond_room: usize,
}

impl Ranking {
    /// Unless `allow_empty`, a listing with no file at all is taken for a disk that is not there.
    pub fn new(
        rules: &Rules,
        rule: &Arc<Rule>,
        listing: &Listing,
        noticed: &Noticed,
        allow_empty: bool,
    ) -> Self {
        let noted = rules.cache.noted();
        let own = noted.iter().filter(|(_, note)| rules.is_owner(rule, &note.address));
        let mut films: HashMap<&Path, _> = own.map(|film| (&*film.1.address, film)).collect();
        let mut ranking =
            Self { rule: rule.clone(), files: Vec::new(), obsolete: Vec::new(), unconfirmed: 0 };
        let (top, now) = (within(&rule.base, &rule.top).unwrap_or_default(), UnixTime::now());
        let mut has_files = false;
        for (path, entry) in listing.below(&top).filter(|(_, entry)| entry.is_file()) {
            has_files = true;
            let address = rule.base.join(path.as_path());
            if entry.size > 0 && rules.is_owner(rule, &address) {
                let is_new = address.ancestors().any(|path| noticed.get(path) == Some(&true));
                let used = if is_new { now } else { entry.modified.min(now) };
                let (film, is_suspect) = (films.remove(&*address), noticed.contains_key(&address));
                let job =
                    Job { address, listed: (entry.size, entry.modified), used, bytes: 0, doubted: None };
                ranking.add(job, film, is_suspect);
            }
        }
        for (address, (excerpt, _)) in films {
            let is_unlisted = within(&rule.base, address).is_some_and(|path| listing.is_sure_of(&path));
            if is_unlisted
                && (has_files || allow_empty || address.ancestors().any(|path| noticed.contains_key(path)))
            {
                ranking.obsolete.push(excerpt.clone());
            } else {
                ranking.unconfirmed += excerpt.pinned().map_or(0, |pinned| Cache::room_for(pinned.bytes));
            }
        }
        ranking.sort();
        ranking
    }

    fn add(&mut self, mut job: Job, film: Option<&(Excerpt, Arc<Note>)>, is_suspect: bool) {
        let (rule, length) = (&self.rule, job.listed.0);
        let reckoned = rule.sizes(&job.address, length).of(length);
        let (mut pins, mut kept) =
            (Pinned { bytes: reckoned, missing_bytes: reckoned, used: job.used }, None);
        let mut is_done = false;
        if let Some((excerpt, note)) = film {
            let (pinned, is_same) = (excerpt.pinned(), note.listed == job.listed);
            job.used = job.used.max(pinned.unwrap_or_default().used);
            kept = pinned.map(|_| excerpt.clone());
            match pinned {
                Some(pinned) if is_same && note.terms == rule.terms => {
                    is_done = pinned.missing_bytes == 0 && !(is_suspect && rule.is_on_disk());
                    pins = pinned;
                }
                _ if is_same => {}
                _ if !rule.is_on_disk() => job.doubted = Some(excerpt.clone()),
                // A warmed file's note has no word from the listing.
                None if note.terms.is_empty() && excerpt.meta().length == Some(length) => {}
                _ => self.obsolete.push(kept.take().unwrap_or_else(|| excerpt.clone())),
            }
        }
        job.bytes = pins.missing_bytes;
        let (is_subtitle, room) = (is_subtitle(&job.address), Cache::room_for(pins.bytes));
        self.files.push(Candidate { job, is_subtitle, kept, is_done, room });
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
        self.files
            .sort_by_key(|file| (std::cmp::Reverse(file.job.used), file.kept.is_none(), file.is_subtitle));
    }

    /// Tells for each file in turn whether it is within the entry's limit of files.
    fn counter(&self) -> impl FnMut(&Candidate) -> bool + use<> {
        let most = u64::from(self.rule.settings.max_files);
        let mut left = [most, most * SUBTITLES_PER_FILE];
        move |file| {
            let left = &mut left[usize::from(file.is_subtitle)];
            std::mem::replace(left, left.saturating_sub(1)) > 0
        }
    }

    /// The room that it would take if there were enough.
    pub fn wish(&self) -> u64 {
        let mut counts = self.counter();
        self.files
            .iter()
            .filter(|file| counts(file))
            .fold(self.unconfirmed, |sum, file| sum.saturating_add(file.room))
    }

    /// Lets go of what has no place in `share`, and tells what is left to do.
    pub fn apply(self, share: u64) -> Plan {
        let (mut counts, is_on_disk) = (self.counter(), self.rule.is_on_disk());
        self.obsolete.iter().for_each(Excerpt::discard);
        let mut plan = Plan { room: self.unconfirmed, share, ..Plan::default() };
        for file in self.files {
            let room = plan.room.saturating_add(file.room);
            let limit = if file.kept.is_some() { with_slack(share) } else { share };
            if !counts(&file) {
                plan.beyond_max_files += 1;
            } else if room > limit {
                plan.beyond_room += 1;
            } else {
                (plan.files, plan.room) = (plan.files + 1, room);
                plan.jobs.extend((!file.is_done).then_some(file.job));
                continue;
            }
            // A remote film may hold more than its pins, and is left to eviction.
            file.kept.inspect(|film| if is_on_disk { film.discard() } else { film.pin(Default::default()) });
        }
        plan
    }
}

/// Unpins what no entry takes any more, and tells the room that each entry's pins take.
pub fn take_stock(rules: &Rules) -> Vec<u64> {
    let mut rooms = vec![0; rules.all.len()];
    for (excerpt, note) in rules.cache.noted() {
        let Some(pinned) = excerpt.pinned() else { continue };
        let owner = rules.owner(&note.address);
        match rules.all.iter().position(|rule| owner.is_some_and(|owner| Arc::ptr_eq(owner, rule))) {
            Some(index) => rooms[index] += Cache::room_for(pinned.bytes),
            None => excerpt.pin(Default::default()),
        }
    }
    rooms
}
