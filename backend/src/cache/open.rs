//! Opening a remote file: from what the cache knows, or by a first request for the very bytes that are wanted.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::driver::{self, PRESS_AFTER};
use super::fetch::ANSWER_TIMEOUT;
use super::film::Film;
use super::plan::{MAX_STRIPE, MIN_FETCH, MIN_STRIPE};
use super::reader::CachedFile;
use super::unmeasured::Unmeasured;
use super::version::{FilmId, Version};
use super::{Cache, revalidate};
use crate::error::{Error, Kind, Result};
use crate::source::{FirstBytes, Intent, Source, Wish};
use crate::upstream::{Answer, Ask, Backoff, Locator, Origin, Upstreams};

impl Cache {
    pub async fn open(
        self: &Arc<Self>,
        upstreams: &Arc<Upstreams>,
        locator: Locator,
        name: String,
        wish: Wish,
    ) -> Result<Arc<dyn Source>> {
        let (id, asked) = (FilmId::of(locator.identity().await?), Instant::now());
        let known = self.film(id);
        let origin = known.as_ref().and_then(|film| film.origin.get().cloned()).unwrap_or_else(|| {
            self.origins.get_with(id, || Origin::new(upstreams.clone(), locator.clone(), name))
        });
        origin.set_locator(locator);
        if let Some(film) = known {
            film.origin.get_or_init(|| origin.clone());
            if revalidate::is_current(&film).await {
                return Ok(CachedFile::new(film, wish.intent));
            }
        }
        let opening = Box::pin(self.open_anew(id, &origin, wish, asked));
        let timed_out = |_| match origin.connections() {
            0 => Error::new(Kind::TimedOut, "other viewers hold all the file's Upstreams.maxConnections"),
            _ => Error::new(Kind::TimedOut, "the provider did not answer within Upstreams.waitTimeout"),
        };
        timeout(upstreams.patience(), opening).await.map_err(timed_out)?
    }

    /// One asks, and those who came meanwhile share what comes of it.
    async fn open_anew(
        self: &Arc<Self>,
        id: FilmId,
        origin: &Arc<Origin>,
        wish: Wish,
        asked: Instant,
    ) -> Result<Arc<dyn Source>> {
        let mut last_failure = origin.opening.lock().await;
        if self.film(id).is_none() {
            origin.wait_for_connection().await;
        }
        if let Some(film) = self.film(id) {
            return Ok(CachedFile::new(film, wish.intent));
        }
        if let Some((_, error)) = last_failure.as_ref().filter(|(at, _)| *at > asked) {
            return Err(error.clone());
        }
        let answered = first_answer(origin, self.first_ask(origin, wish), wish.intent).await;
        let (answer, latency) =
            answered.inspect_err(|error| *last_failure = Some((Instant::now(), error.clone())))?;
        let version = Version::of(
            id,
            answer.extent.file_length.unwrap_or(i64::MAX as u64),
            &answer,
            origin.silent_changes(),
        );
        let film = Arc::new(Film::new(self, id, origin.name.clone(), version));
        film.origin.get_or_init(|| origin.clone());
        let Some(end) = answer.extent.end else {
            return Ok(Unmeasured::new(film, answer, origin));
        };
        self.list(&film);
        if end > answer.extent.start {
            let mut state = film.state();
            state.demand.latency = latency;
            driver::start(&film, &mut state, Some((answer.extent.start..end, answer)));
        }
        Ok(CachedFile::new(film, wish.intent))
    }

    fn first_ask(&self, origin: &Origin, wish: Wish) -> Ask {
        let keeps = self.is_writable();
        // A short first request leaves the next bytes free for the other connections.
        let most = if keeps && origin.expected_limit() > 1 { MIN_STRIPE } else { MAX_STRIPE };
        let least = if keeps && wish.intent != Intent::Background { MIN_FETCH } else { 1 };
        match wish.first {
            FirstBytes::Between { start, end } if start < i64::MAX as u64 => {
                Ask::Range(start..start + end.saturating_sub(start).clamp(least, most))
            }
            FirstBytes::Last(count @ 1..=MAX_STRIPE) => Ask::Last(count),
            _ => probe(),
        }
    }
}

/// For learning the length, where the wanted bytes cannot be asked for without it.
fn probe() -> Ask {
    Ask::Range(0..64 * 1024)
}

/// With how long the provider took over it.
async fn first_answer(origin: &Origin, mut ask: Ask, intent: Intent) -> Result<(Answer, Duration)> {
    let (mut backoff, opened) = (Backoff::default(), Instant::now());
    let press = || (intent != Intent::Background).then(|| origin.press());
    loop {
        let began = Instant::now();
        let answered = {
            let mut answer = pin!(timeout(ANSWER_TIMEOUT, origin.get(&ask, None, true)));
            match timeout(PRESS_AFTER, answer.as_mut()).await {
                Ok(answered) => answered,
                Err(_) => {
                    press();
                    answer.await
                }
            }
        };
        let error = match answered {
            Ok(Ok(answer)) => return Ok((answer, began.elapsed())),
            Ok(Err(error)) => error,
            Err(_) => Error::passing("the provider does not answer"),
        };
        // The range lies past the end, or the provider does not understand a suffix.
        if error.kind == Kind::Changed {
            match std::mem::replace(&mut ask, probe()) {
                Ask::Range(asked) if asked.start == 0 => ask = Ask::Whole,
                Ask::Whole => return Err(Error::new(Kind::Upstream, error)),
                _ => {}
            }
            continue;
        }
        if matches!(ask, Ask::Last(_)) {
            ask = probe();
        }
        origin.heed(&error);
        press();
        let pause = backoff
            .after(&error, origin.upstreams.patience().saturating_sub(opened.elapsed()))
            .ok_or(error)?;
        if backoff.doubts_link() {
            origin.forget_link();
        }
        tokio::time::sleep(pause).await;
    }
}
