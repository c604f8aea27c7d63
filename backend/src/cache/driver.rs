//! Carrying out the plan for one film: starting fetches, and learning from how they end.
//!
//! One driver runs for a film while something is wanted of its provider. It outlives the readers.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::fetch::{Ending, Job};
use super::film::{Film, State, Status};
use super::plan::{Fetch, Step, Terms};
use crate::error::{Error, Kind};
use crate::upstream::{Backoff, RemoteFile, UpstreamResponse};

/// For what only the passing of time brings: a turn's end, a long pause, a viewer who has moved on.
const TICK: Duration = Duration::from_millis(100);

/// A provider needs a moment to notice that we hung up, and may count the connection for longer.
const AFTER_CUT: Duration = Duration::from_millis(5);
const CUT_LINGERS: Duration = Duration::from_secs(1);

/// The most that is heeded of a `Retry-After` that was meant for one connection too many.
const MAX_CROWDED_PAUSE: Duration = Duration::from_secs(2);

/// After giving up, only a reader who waits has the provider asked again for this long.
const REST: Duration = Duration::from_secs(10);

/// A viewer who waits this long has other files' background work stopped.
pub const PRESS_AFTER: Duration = Duration::from_secs(1);

/// Has the plan looked at again, by a new driver if none runs.
pub fn wake(film: &Arc<Film>, state: &mut State) {
    start(film, state, None);
    film.wanted.notify_one();
}

/// `opening` is the answer that the film was opened with, which becomes its first fetch.
pub fn start(film: &Arc<Film>, state: &mut State, opening: Option<(Range<u64>, UpstreamResponse)>) {
    let Some(remote) = film.remote.get().filter(|_| !state.has_driver).cloned() else { return };
    state.has_driver = true;
    let mut driver = Driver {
        film: film.clone(),
        remote,
        jobs: JoinSet::new(),
        backoff: Backoff::default(),
        not_before: Instant::now(),
        last_cut: None,
        queued: None,
        downloading: None,
    };
    if let Some((claim, response)) = opening {
        driver.begin(state, claim, Some(response));
    }
    tokio::spawn(driver.run());
}

struct Driver {
    film: Arc<Film>,
    remote: Arc<RemoteFile>,
    jobs: JoinSet<Ending>,
    backoff: Backoff,
    not_before: Instant,
    last_cut: Option<Instant>,
    /// Its places among the whole files that are wanted, and among those being fetched with no viewer.
    queued: Option<OwnedSemaphorePermit>,
    downloading: Option<OwnedSemaphorePermit>,
}

impl Driver {
    async fn run(mut self) {
        let film = self.film.clone();
        while self.plan(&mut film.state()) {
            let now = Instant::now();
            let pause = if self.not_before > now { TICK.min(self.not_before - now) } else { TICK };
            tokio::select! {
                Some(ended) = self.jobs.join_next() => match ended {
                    Ok(ending) => self.learn(ending),
                    Err(_) => film.cache.supersede(&film),
                },
                () = film.wanted.notified() => {}
                () = tokio::time::sleep(pause) => film.moved.notify_waiters(),
            }
        }
    }

    /// False once it has resigned.
    fn plan(&mut self, state: &mut State) -> bool {
        let terms = self.terms(state);
        let waited_long = |since: Instant| terms.now - since >= PRESS_AFTER;
        if state
            .demand
            .readers
            .values()
            .any(|reader| reader.is_viewer() && reader.waiting_since.is_some_and(waited_long))
        {
            self.remote.press();
        }
        let is_over = state.status == Status::Superseded || self.film.cache.stop.is_cancelled();
        if (terms.now < self.not_before || terms.connections == 0) && !is_over {
            return true;
        }
        loop {
            match if is_over { Step::Done } else { state.demand.next_step(&state.contents, &terms) } {
                Step::Fetch(claim) => self.begin(state, claim, None),
                Step::Wait => return true,
                Step::Done => break,
            }
        }
        state.demand.fetches.iter().for_each(|fetch| fetch.cut.cancel());
        state.has_driver = !self.jobs.is_empty();
        self.film.trim(state);
        state.has_driver
    }

    fn terms(&mut self, state: &mut State) -> Terms {
        let cache = &self.film.cache;
        let hold = |held: Option<_>, places: &Arc<tokio::sync::Semaphore>| {
            held.or_else(|| places.clone().try_acquire_owned().ok())
        };
        self.queued =
            if state.demand.wants_whole { hold(self.queued.take(), &cache.queued_downloads) } else { None };
        state.demand.wants_whole = self.queued.is_some();
        let is_unattended = state.demand.wants_whole && state.demand.readers.is_empty();
        self.downloading =
            if is_unattended { hold(self.downloading.take(), &cache.unattended_downloads) } else { None };
        state.demand.holds_back = self.remote.is_pressed() || (is_unattended && self.downloading.is_none());
        Terms {
            connections: self.remote.connections(),
            may_fetch_ahead: state.failure.as_ref().is_none_or(|(at, _)| at.elapsed() > REST),
            ..self.film.terms(state)
        }
    }

    fn begin(&mut self, state: &mut State, claim: Range<u64>, response: Option<UpstreamResponse>) {
        let (id, cut) = (fastrand::u64(..), CancellationToken::new());
        let is_crowded = !state.demand.fetches.is_empty();
        let job = Job {
            film: self.film.clone(),
            remote: self.remote.clone(),
            id,
            is_crowded,
            // A refusal may then mean one connection too many, and a new link may lead to another file.
            may_renew: !is_crowded && (!self.has_just_cut() || self.backoff.has_failed()),
        };
        self.jobs.spawn(job.run(claim.clone(), response, cut.clone()));
        state.demand.fetches.push(Fetch {
            id,
            claim,
            runs_from_start: false,
            delivering_since: None,
            paused_since: None,
            cut,
        });
    }

    fn has_just_cut(&self) -> bool {
        self.last_cut.is_some_and(|at| at.elapsed() < CUT_LINGERS)
    }

    fn learn(&mut self, ending: Ending) {
        let (film, now) = (self.film.clone(), Instant::now());
        let mut state = film.state();
        state.demand.fetches.retain(|fetch| fetch.id != ending.id);
        if ending.made_progress {
            self.backoff = Backoff::default();
        }
        if ending.hung_up {
            (self.last_cut, self.not_before) = (Some(now), self.not_before.max(now + AFTER_CUT));
        }
        let Err(mut error) = ending.result else { return };
        if error.kind == Kind::Changed {
            drop(state);
            return film.cache.supersede(&film);
        }
        let others = state.demand.fetches.len();
        if ending.was_crowded || others > 0 || self.has_just_cut() {
            error.retry_after = error.retry_after.map(|wait| wait.min(MAX_CROWDED_PAUSE));
        }
        self.remote.obey_retry_after(&error);
        if state.demand.readers.values().any(|reader| reader.is_viewer() && reader.waiting_since.is_some()) {
            self.remote.press();
        }
        let pause = if ending.was_crowded || others > 0 {
            self.remote.learn_limit(others.max(1));
            Some(error.retry_after.unwrap_or(AFTER_CUT))
        } else {
            self.backoff.after(&error, self.remote.upstreams.patience())
        };
        match pause {
            Some(pause) => self.not_before = self.not_before.max(now + pause),
            None => self.give_up(&mut state, error),
        }
        if self.backoff.doubts_link() {
            self.remote.forget_link();
        }
    }

    fn give_up(&mut self, state: &mut State, error: Error) {
        if state.demand.readers.values().all(|reader| reader.waiting_since.is_none()) {
            self.film.cache.monitor.failure(&self.film.name, &error);
        }
        state.demand.readers.values_mut().for_each(|reader| reader.waiting_since = None);
        (state.failure, state.demand.wants_whole) = (Some((Instant::now(), error)), false);
        self.backoff = Backoff::default();
        self.film.arrived.notify_waiters();
    }
}
