//! One request to the provider, from asking to the last byte of its claim.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shared::time::UnixTime;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::film::{EASY_BACKLOG, Film};
use super::overlap::Overlap;
use super::plan::Need;
use crate::error::{Error, Result};
use crate::upstream::{Ask, RemoteFile, UpstreamResponse};

/// How long a lone request may go unanswered. A provider may have to wake a disk first.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(25);

/// A transfer is judged after each spell spent waiting for it. Beside others, one poor spell means that the
/// provider stalls connections beyond its limit. Alone, it takes several.
const SPELL: Duration = Duration::from_secs(2);
const MIN_BYTES_IN_SPELL: u64 = 2048;
const POOR_SPELLS_ALONE: u32 = 5;

/// How long bytes that a viewer needs wait for a disk that is far behind, before they go uncached.
const DISK_PATIENCE: Duration = Duration::from_millis(20);

/// Less says more about socket buffers than about the provider.
const MIN_BYTES_FOR_RATE: u64 = 256 * 1024;

pub struct Job {
    pub film: Arc<Film>,
    pub remote: Arc<RemoteFile>,
    pub id: u64,
    /// Whether others were running when it began.
    pub is_crowded: bool,
    pub may_renew: bool,
}

pub struct Ending {
    pub id: u64,
    pub result: Result<()>,
    pub was_crowded: bool,
    pub made_progress: bool,
    /// Whether we closed the connection in mid-answer.
    pub hung_up: bool,
}

#[derive(Default)]
struct Tally {
    /// Bytes that were missing.
    gained: u64,
    received: u64,
    /// Time spent waiting for the provider, not for readers or the disk.
    waited: Duration,
    /// `received` and `waited` when the current spell began.
    spell_began: (u64, Duration),
    poor_spells: u32,
    is_complete: bool,
}

impl Job {
    pub async fn run(
        self,
        claim: Range<u64>,
        response: Option<UpstreamResponse>,
        cut: CancellationToken,
    ) -> Ending {
        let mut tally = Tally::default();
        let result =
            cut.run_until_cancelled(self.transfer(claim, response, &mut tally)).await.unwrap_or(Ok(()));
        if tally.received >= MIN_BYTES_FOR_RATE {
            let rate = tally.received as f64 / tally.waited.as_secs_f64().max(1e-4);
            let demand = &mut self.film.state().demand;
            demand.bytes_per_second =
                Some(demand.bytes_per_second.map_or(rate, |known| known.midpoint(rate)));
        }
        // A trickle is no progress, nor are a few bytes before each failure, or they would be retried for ever.
        let least = if result.is_ok() { 1 } else { MIN_BYTES_IN_SPELL };
        Ending {
            id: self.id,
            hung_up: result.is_ok() && !tally.is_complete,
            result,
            was_crowded: self.is_crowded && tally.received == 0,
            made_progress: tally.gained >= least && tally.poor_spells == 0,
        }
    }

    async fn transfer(
        &self,
        claim: Range<u64>,
        response: Option<UpstreamResponse>,
        tally: &mut Tally,
    ) -> Result<()> {
        let (mut response, overlap) = match response {
            Some(response) => (response, Overlap::default()),
            None => {
                let overlap = Overlap::before(&self.film, claim.start).await;
                (self.ask(overlap.start().unwrap_or(claim.start)..claim.end).await?, overlap)
            }
        };
        self.accept(&response)?;
        loop {
            self.wait_for_need().await;
            let began = Instant::now();
            let next = timeout(SPELL, response.next()).await;
            tally.waited += began.elapsed();
            match next {
                Ok(Ok(Some((offset, bytes)))) => {
                    overlap.confirm(&self.remote, offset, &bytes)?;
                    let end = offset + bytes.len() as u64;
                    tally.received += bytes.len() as u64;
                    tally.is_complete = Some(end) == response.extent.end;
                    if self.deliver(offset..end, &bytes, tally)? {
                        return Ok(());
                    }
                }
                // Only an answer with no length can end before its claim does.
                Ok(Ok(None)) => return Err(Error::changed()),
                Ok(Err(error)) => return Err(error),
                Err(_) => {}
            }
            self.judge_pace(tally)?;
        }
    }

    async fn ask(&self, range: Range<u64>) -> Result<UpstreamResponse> {
        let (began, ask) = (Instant::now(), Ask::Range(range));
        let length = self.film.state().version.length;
        let mut response = pin!(self.remote.get(&ask, Some(length), self.may_renew));
        loop {
            let answered = timeout(SPELL, response.as_mut()).await;
            let demand = &mut self.film.state().demand;
            if let Ok(answered) = answered {
                return answered.inspect(|_| demand.latency = (demand.latency + began.elapsed()) / 2);
            }
            if began.elapsed() > if demand.fetches.len() > 1 { demand.latency * 4 } else { ANSWER_TIMEOUT } {
                return Err(Error::temporary("the provider does not answer"));
            }
        }
    }

    /// Makes the claim what the answer really holds.
    fn accept(&self, response: &UpstreamResponse) -> Result<()> {
        let mut state = self.film.state();
        if !state.version.is_that_of(response) {
            return Err(Error::changed());
        }
        (state.verified, state.unconfirmed) = (UnixTime::now(), None);
        let (extent, length) = (response.extent, state.version.length);
        state.demand.ranges_work = extent.is_as_asked;
        let fetch = state.demand.fetch_mut(self.id);
        fetch.runs_from_start = !extent.is_as_asked;
        let end = extent.end.unwrap_or(length);
        fetch.claim =
            if fetch.runs_from_start { 0..end } else { fetch.claim.start..fetch.claim.end.min(end) };
        if fetch.claim.is_empty() {
            return Err(Error::temporary("the provider sent less than was asked for"));
        }
        fetch.delivering_since = Some(Instant::now());
        self.film.wanted.notify_one();
        Ok(())
    }

    /// True once the claim is met.
    fn deliver(&self, range: Range<u64>, bytes: &bytes::Bytes, tally: &mut Tally) -> Result<bool> {
        let mut state = self.film.state();
        if range.end > state.version.length {
            return Err(Error::changed());
        }
        tally.gained += range.end.saturating_sub(state.contents.frontier(range.start));
        self.film.offer(&mut state, range.start, bytes);
        let missing = state.contents.frontier(range.end);
        let fetch = state.demand.fetch_mut(self.id);
        fetch.claim.start = range.end.clamp(fetch.claim.start, fetch.claim.end);
        Ok(missing >= fetch.claim.end)
    }

    /// Not reading is what slows the provider down to the pace of the viewer and the disk.
    async fn wait_for_need(&self) {
        let (film, mut has_waited_for_disk) = (&self.film, false);
        loop {
            let mut moved = pin!(film.moved.notified());
            moved.as_mut().enable();
            let need = {
                let mut state = film.state();
                let (terms, held) = (film.terms(&state), state.contents.held_bytes());
                let own = state.demand.fetches.iter().find(|fetch| fetch.id == self.id);
                let need = own.map_or(Need::None, |own| state.demand.need(own, &state.contents, &terms));
                let may_go_on = match need {
                    Need::Soon => {
                        has_waited_for_disk
                            || !terms.keeps
                            || held + EASY_BACKLOG / 4 < film.memory_budget(&state)
                    }
                    Need::Later => held < EASY_BACKLOG.min(film.memory_budget(&state) / 2),
                    Need::None => false,
                };
                let paused_since = &mut state.demand.fetch_mut(self.id).paused_since;
                if may_go_on {
                    *paused_since = None;
                    return;
                }
                paused_since.get_or_insert(terms.now);
                need
            };
            match need {
                Need::Soon => has_waited_for_disk = timeout(DISK_PATIENCE, moved).await.is_err(),
                _ => moved.await,
            }
        }
    }

    fn judge_pace(&self, tally: &mut Tally) -> Result<()> {
        let (received, waited) = tally.spell_began;
        if tally.waited - waited < SPELL {
            return Ok(());
        }
        tally.spell_began = (tally.received, tally.waited);
        tally.poor_spells =
            if tally.received - received < MIN_BYTES_IN_SPELL { tally.poor_spells + 1 } else { 0 };
        let allowed = if self.film.state().demand.fetches.len() > 1 { 1 } else { POOR_SPELLS_ALONE };
        if tally.poor_spells >= allowed {
            Err(Error::temporary("the provider's transfer stalled"))
        } else {
            Ok(())
        }
    }
}
