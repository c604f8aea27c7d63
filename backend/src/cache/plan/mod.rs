//! What to fetch next for one film, and what to give up for it. No I/O.
//!
//! Every fetch asks for a closed range that no other has claimed, so no byte comes twice. In order of rank:
//! a viewer who waits, the bytes ahead of a viewer, background readers, the whole file.

use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use rangemap::RangeSet;
use tokio_util::sync::CancellationToken;

use super::contents::Contents;
use crate::source::Intent;

const MIB: u64 = 1 << 20;

/// How far ahead of a reader bytes are held in memory, whatever the disk does.
pub const WINDOW: u64 = 2 * MIB;
/// The least that is worth a request, where bytes are kept.
pub const MIN_FETCH: u64 = MIB;
/// A stripe is what one request asks for. Short ones serve a slow provider's viewer evenly.
pub const MIN_STRIPE: u64 = 2 * MIB;
pub const MAX_STRIPE: u64 = 64 * MIB;
const STRIPE_TIME: Duration = Duration::from_secs(2);
/// How far ahead one connection fetches for a viewer who is not kept waiting.
const EASY_AHEAD: u64 = 32 * MIB;

/// A reader who waited this recently reads faster than the provider sends.
const HUNGRY_FOR: Duration = Duration::from_secs(1);
/// The least that a connection works for one waiting viewer before another gets it.
const TURN: Duration = Duration::from_millis(300);
/// How long a connection stays open for a paused viewer, and for nobody.
const PAUSE_FOR_READER: Duration = Duration::from_secs(10);
const PAUSE_FOR_NOBODY: Duration = Duration::from_millis(500);

pub struct Reader {
    /// What it has yet to read.
    pub range: Range<u64>,
    pub intent: Intent,
    pub read_bytes: u64,
    pub waiting_since: Option<Instant>,
    pub last_waited: Option<Instant>,
}

impl Reader {
    pub fn new(range: Range<u64>, intent: Intent) -> Self {
        Self { range, intent, read_bytes: 0, waiting_since: None, last_waited: None }
    }

    pub fn is_viewer(&self) -> bool {
        self.intent != Intent::Background
    }

    fn is_hungry(&self, now: Instant) -> bool {
        self.is_viewer()
            && (self.waiting_since.is_some() || self.last_waited.is_some_and(|at| now - at < HUNGRY_FOR))
    }

    fn next(&self, bytes: u64) -> Range<u64> {
        self.range.start..self.range.end.min(self.range.start + bytes)
    }

    /// What is worth starting a fetch for.
    pub fn ahead(&self, terms: &Terms) -> Range<u64> {
        self.next(match self.intent {
            _ if !terms.keeps => WINDOW,
            Intent::Viewing if self.is_hungry(terms.now) => terms.reach / 2,
            Intent::Viewing => EASY_AHEAD.min(terms.reach / 2),
            _ => (4 * self.read_bytes).max(WINDOW).min(terms.reach / 2),
        })
    }
}

pub struct Fetch {
    pub id: u64,
    /// What it has yet to deliver. The end moves down when another takes over the rest.
    pub claim: Range<u64>,
    /// The provider ignored the range, so no other request would get further on any sooner.
    pub runs_from_start: bool,
    pub delivering_since: Option<Instant>,
    pub paused_since: Option<Instant>,
    pub cut: CancellationToken,
}

/// The circumstances of a decision.
#[derive(Clone, Copy)]
pub struct Terms {
    pub now: Instant,
    pub length: u64,
    pub connections: usize,
    /// Whether fetched bytes go to disk.
    pub keeps: bool,
    /// How far ahead of a reader the cache has room to fetch.
    pub reach: u64,
    /// False while viewers of other files come first.
    pub may_work_in_background: bool,
    /// False for a while after the provider failed.
    pub may_fetch_ahead: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Fetch(Range<u64>),
    /// Something is under way, or wanted and not possible yet.
    Wait,
    Done,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// A reader is about to need its next bytes.
    Soon,
    Later,
    None,
}

#[derive(Default)]
pub struct Demand {
    pub readers: HashMap<u64, Reader>,
    pub fetches: Vec<Fetch>,
    pub wants_whole: bool,
    /// Set while the viewers or downloads of other files come first.
    pub holds_back: bool,
    /// Until a range has been honoured, a second connection might start from the first byte.
    pub ranges_work: bool,
    pub latency: Duration,
    /// Of one connection.
    pub bytes_per_second: Option<f64>,
}

impl Demand {
    pub fn live(&self) -> impl Iterator<Item = &Fetch> {
        self.fetches.iter().filter(|fetch| !fetch.cut.is_cancelled())
    }

    pub fn fetch_mut(&mut self, id: u64) -> &mut Fetch {
        self.fetches
            .iter_mut()
            .find(|fetch| fetch.id == id)
            .expect("a fetch is listed until its task has ended")
    }

    /// The next `bytes` of every reader.
    pub fn windows(&self, bytes: u64) -> RangeSet<u64> {
        self.readers.values().map(|reader| reader.next(bytes)).filter(|window| !window.is_empty()).collect()
    }

    /// The fetch that will get to `offset` first.
    fn feeder(&self, offset: u64) -> Option<&Fetch> {
        self.live().filter(|fetch| fetch.claim.contains(&offset)).max_by_key(|fetch| fetch.claim.start)
    }

    /// Whether `offset` will arrive sooner than a new request would bring it.
    pub fn is_coming(&self, offset: u64) -> bool {
        let near = self.bytes_in(self.latency).max(MIB / 4);
        self.feeder(offset).is_some_and(|fetch| fetch.runs_from_start || offset - fetch.claim.start <= near)
    }

    fn bytes_in(&self, time: Duration) -> u64 {
        (self.bytes_per_second.unwrap_or_default() * time.as_secs_f64()) as u64
    }

    fn feeds(&self, fetch: &Fetch, reader: &Reader, contents: &Contents) -> bool {
        let missing = contents.frontier(reader.range.start);
        reader.next(WINDOW).contains(&missing)
            && self.feeder(missing).is_some_and(|feeder| feeder.id == fetch.id)
    }

    /// Whether a fetch should go on reading.
    pub fn need(&self, fetch: &Fetch, contents: &Contents, terms: &Terms) -> Need {
        let mut readers =
            self.readers.values().filter(|reader| reader.is_viewer() || terms.may_work_in_background);
        if readers.clone().any(|reader| self.feeds(fetch, reader, contents)) {
            return Need::Soon;
        }
        let claim = &fetch.claim;
        let overlaps =
            |reader: &Reader| reader.range.start < claim.end && claim.start < reader.next(terms.reach).end;
        let unasked =
            terms.may_work_in_background && (self.wants_whole || claim.end - claim.start <= MIN_STRIPE);
        if terms.keeps && (unasked || readers.any(overlaps)) { Need::Later } else { Need::None }
    }

    /// Cuts what should end, and tells what to begin. A fetch that is begun must be listed before the next call.
    pub fn next_step(&mut self, contents: &Contents, terms: &Terms) -> Step {
        self.cut_the_idle(terms);
        self.wants_whole &= terms.keeps && contents.frontier(0) < terms.length;
        let is_starved = |reader: &&Reader| {
            let at = reader.range.start;
            reader.waiting_since.is_some() && contents.frontier(at) == at && !self.is_coming(at)
        };
        let starved = self
            .readers
            .values()
            .filter(is_starved)
            .min_by_key(|reader| (!reader.is_viewer(), reader.waiting_since));
        let is_free = self.fetches.len() < terms.connections;
        if let Some(viewer) = starved.filter(|reader| reader.is_viewer()) {
            if !is_free {
                self.make_way(contents, terms);
                return Step::Wait;
            }
            let claim = self.stripe(viewer.range.start, Some(viewer), contents, terms);
            for passed in self.fetches.iter_mut().filter(|fetch| fetch.claim.contains(&claim.start)) {
                passed.claim.end = claim.start;
            }
            return Step::Fetch(claim);
        }
        // Background work leaves a connection free for the next seek.
        let has_spare = terms.may_work_in_background && self.fetches.len() < (terms.connections - 1).max(1);
        let may_go_ahead =
            |reader: &&Reader| terms.may_fetch_ahead && if reader.is_viewer() { is_free } else { has_spare };
        let ahead = self.readers.values().filter(may_go_ahead).filter_map(|reader| {
            let start = self.first_unclaimed(reader.ahead(terms), contents)?;
            let is_served =
                self.live().any(|fetch| reader.range.start < fetch.claim.end && fetch.claim.start < start);
            let wants_more = terms.keeps && self.ranges_work && reader.is_hungry(terms.now);
            (!is_served || wants_more).then_some((reader, start))
        });
        let nearest = ahead.min_by_key(|(reader, start)| (!reader.is_viewer(), start - reader.range.start));
        let background = starved.filter(|_| has_spare).map(|reader| (reader, reader.range.start));
        let unclaimed = |(_, start): &(&Reader, u64)| self.feeder(*start).is_none();
        if let Some((reader, start)) = nearest.or(background.filter(unclaimed)) {
            return Step::Fetch(self.stripe(start, Some(reader), contents, terms));
        }
        if self.wants_whole && terms.may_work_in_background && self.fetches.is_empty() {
            let viewed = self.readers.values().map(|reader| reader.range.start).min().unwrap_or(0);
            let start =
                [viewed, 0].into_iter().find_map(|from| self.first_unclaimed(from..terms.length, contents));
            return start.map_or(Step::Wait, |start| Step::Fetch(self.stripe(start, None, contents, terms)));
        }
        if self.wants_whole || starved.is_some() || !self.fetches.is_empty() {
            Step::Wait
        } else {
            Step::Done
        }
    }

    fn cut_the_idle(&self, terms: &Terms) {
        let allowed = match self.readers.is_empty() {
            _ if !terms.may_work_in_background => Duration::ZERO,
            true if !self.wants_whole => PAUSE_FOR_NOBODY,
            _ => PAUSE_FOR_READER,
        };
        let is_idle = |fetch: &&Fetch| fetch.paused_since.is_some_and(|since| terms.now - since >= allowed);
        self.live().filter(is_idle).for_each(|fetch| fetch.cut.cancel());
    }

    /// Frees a connection: one that no viewer waits for, or else one whose turn is over.
    fn make_way(&self, contents: &Contents, terms: &Terms) {
        if self.live().count() < terms.connections {
            return;
        }
        let hungry = || self.readers.values().filter(|reader| reader.is_hungry(terms.now));
        let unawaited =
            self.live().filter(|fetch| !hungry().any(|reader| self.feeds(fetch, reader, contents)));
        let turn = TURN.max(self.latency * 4);
        let had_turn =
            self.live().filter(|fetch| fetch.delivering_since.is_some_and(|since| terms.now - since >= turn));
        let victim = unawaited.max_by_key(|fetch| (fetch.paused_since.is_some(), fetch.claim.start));
        if let Some(victim) = victim.or_else(|| had_turn.min_by_key(|fetch| fetch.delivering_since)) {
            victim.cut.cancel();
        }
    }

    fn first_unclaimed(&self, within: Range<u64>, contents: &Contents) -> Option<u64> {
        let mut at = contents.frontier(within.start);
        while let Some(feeder) = self.feeder(at).filter(|_| at < within.end) {
            at = contents.frontier(feeder.claim.end);
        }
        (at < within.end).then_some(at)
    }

    /// What one request from the missing byte at `start` should ask for.
    fn stripe(&self, start: u64, reader: Option<&Reader>, contents: &Contents, terms: &Terms) -> Range<u64> {
        let wanted = match reader {
            Some(reader) if !(terms.keeps && reader.is_viewer()) => reader.range.end,
            Some(reader) if !self.wants_whole => reader.range.end.max(start + MIN_FETCH),
            _ => terms.length,
        };
        let present = contents.present().overlapping(start..terms.length).next().map(|span| span.start);
        let claimed = self.live().map(|fetch| fetch.claim.start).filter(|&claimed| claimed > start);
        let gap = claimed.chain(present).fold(wanted.min(terms.length), u64::min) - start;
        let connections = terms.connections as u64;
        let mut bytes = MAX_STRIPE;
        if terms.keeps && connections > 1 {
            // Long enough that the wait for an answer hardly counts.
            bytes = self.bytes_in(STRIPE_TIME.max(self.latency * 16)).min(terms.reach / (2 * connections));
            if reader.is_some_and(|reader| reader.is_hungry(terms.now)) {
                // So that all connections come to the end together.
                let under_way: u64 = self.live().map(|fetch| fetch.claim.end - fetch.claim.start).sum();
                bytes = bytes.min((gap + under_way) / connections);
            }
        }
        let bytes = bytes.clamp(MIN_STRIPE, MAX_STRIPE);
        start..start + if gap < bytes + MIN_FETCH { gap } else { bytes }
    }
}

#[cfg(test)]
mod tests;
