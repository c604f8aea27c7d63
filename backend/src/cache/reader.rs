//! A film as a source: bytes from memory or from pieces, and a wait for those that have yet to come.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use futures_util::stream;
use http::HeaderValue;
use shared::time::UnixTime;

use super::contents::Found;
use super::film::{Film, State, Status};
use super::{OpenPiece, driver, plan};
use crate::error::{Error, Kind, Result};
use crate::source::{ByteSource, CacheOutcome, Delivery, Intent, Meta, Part, Parts};

pub struct CachedFile {
    pub film: Arc<Film>,
    meta: Meta,
    intent: Intent,
}

impl CachedFile {
    pub fn new(film: Arc<Film>, intent: Intent) -> Arc<Self> {
        let meta = film.state().version.meta();
        Arc::new(Self { film, meta, intent })
    }
}

impl ByteSource for CachedFile {
    fn meta(&self) -> &Meta {
        &self.meta
    }

    fn read(self: Arc<Self>, range: Range<u64>, delivery: Delivery) -> Parts {
        let reader = Reader::join(self.film.clone(), range, self.intent, delivery);
        Box::pin(stream::try_unfold(reader, |mut reader| async move {
            Ok(reader.next().await?.map(|part| (part, reader)))
        }))
    }

    fn cache_outcome(&self, range: Range<u64>) -> Option<CacheOutcome> {
        let state = self.film.state();
        let is_whole = state.contents.frontier(range.start) >= range.end;
        Some(match state.contents.has_pieces() {
            false if !self.film.keeps(&state) => CacheOutcome::Bypass,
            // What is here came with the opening of the film, a moment ago.
            false => CacheOutcome::Miss,
            _ if is_whole && state.unconfirmed.is_some() => CacheOutcome::Stale,
            _ if is_whole => CacheOutcome::Hit,
            _ if state.contents.present().overlaps(&range) => CacheOutcome::Partial,
            _ => CacheOutcome::Miss,
        })
    }

    fn declared_type(&self) -> Option<HeaderValue> {
        self.film.state().version.declared_type.as_ref()?.parse().ok()
    }
}

/// Its place in the film is part of the film's demand for as long as it lives.
struct Reader {
    film: Arc<Film>,
    id: u64,
    range: Range<u64>,
    delivery: Delivery,
    /// Whether it began near the start, and may yet have the whole file downloaded.
    may_want_whole: bool,
    /// Kept open between parts.
    piece: OpenPiece,
}

impl Reader {
    fn join(film: Arc<Film>, range: Range<u64>, intent: Intent, delivery: Delivery) -> Self {
        let may_want_whole =
            intent != Intent::Background && range.start < film.cache.settings.load().whole_file_threshold.0;
        let mut reader = Self {
            film: film.clone(),
            id: fastrand::u64(..),
            range: range.clone(),
            delivery,
            may_want_whole,
            piece: None,
        };
        let mut state = film.state();
        state.demand.readers.insert(reader.id, plan::Reader::new(range, intent));
        reader.advance(&mut state, 0);
        reader
    }

    async fn next(&mut self) -> Result<Option<Part>> {
        let film = self.film.clone();
        while !self.range.is_empty() {
            let found = self.find(&mut film.state())?;
            let found = match found {
                Some(found) => found,
                None => Box::pin(self.wait()).await?,
            };
            let part = match found {
                Found::Held(mut bytes) => {
                    bytes.truncate((self.range.end - self.range.start).try_into().unwrap_or(usize::MAX));
                    Some(Part::Bytes(bytes))
                }
                Found::Stored(piece) => {
                    film.read_piece(piece, self.range.clone(), self.delivery, &mut self.piece).await?
                }
            };
            if let Some(part) = part {
                self.advance(&mut film.state(), part.len());
                return Ok(Some(part));
            }
        }
        Ok(None)
    }

    fn find(&self, state: &mut State) -> Result<Option<Found>> {
        if state.status == Status::Superseded {
            return Err(Error::changed());
        }
        Ok(state.contents.find(self.range.start, UnixTime::now()))
    }

    async fn wait(&self) -> Result<Found> {
        let (film, began) = (&self.film, Instant::now());
        let remote = film.remote.get().ok_or_else(Error::changed)?;
        let deadline = tokio::time::Instant::from_std(began + remote.upstreams.patience());
        loop {
            let mut arrived = pin!(film.arrived.notified());
            arrived.as_mut().enable();
            {
                let mut state = film.state();
                if let Some(found) = self.find(&mut state)? {
                    return Ok(found);
                }
                // A slow cache disk may yet give the bytes that the provider does not.
                let may_fail = !state.contents.are_pieces_aside();
                if let Some((_, error)) = state.failure.as_ref().filter(|(at, _)| *at >= began && may_fail) {
                    return Err(error.clone());
                }
                self.listed(&mut state).waiting_since = Some(began);
                if !state.demand.is_coming(self.range.start) {
                    driver::wake(film, &mut state);
                }
            }
            if tokio::time::timeout_at(deadline, arrived).await.is_err() {
                return Err(Error::new(
                    Kind::TimedOut,
                    "the provider sent nothing within Upstreams.waitTimeout",
                ));
            }
        }
    }

    fn listed<'a>(&self, state: &'a mut State) -> &'a mut plan::Reader {
        state.demand.readers.get_mut(&self.id).expect("it is listed until dropped")
    }

    fn advance(&mut self, state: &mut State, bytes: u64) {
        self.range.start += bytes;
        let (film, terms) = (&self.film, self.film.terms(state));
        state.touch(UnixTime::now());
        let listed = self.listed(state);
        (listed.range.start, listed.read_bytes) = (self.range.start, listed.read_bytes + bytes);
        if listed.waiting_since.take().is_some() {
            listed.last_waited = Some(terms.now);
        }
        let ahead = listed.ahead(&terms);
        if self.may_want_whole
            && (listed.intent == Intent::Viewing
                || listed.read_bytes >= film.cache.settings.load().whole_file_threshold.0)
        {
            self.may_want_whole = false;
            state.demand.wants_whole |=
                film.cache.quota.fits(terms.length) && state.contents.frontier(0) < terms.length;
        }
        if !state.has_driver && (state.demand.wants_whole || state.contents.frontier(ahead.start) < ahead.end)
        {
            driver::wake(film, state);
        }
        if state.demand.fetches.iter().any(|fetch| fetch.paused_since.is_some()) {
            film.moved.notify_waiters();
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut state = self.film.state();
        state.demand.readers.remove(&self.id);
        self.film.trim(&mut state);
    }
}
