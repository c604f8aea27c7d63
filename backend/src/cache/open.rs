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
use super::unknown_length::UnknownLength;
use super::version::{FilmId, Version};
use super::{Cache, revalidate};
use crate::error::{Error, Kind, Result};
use crate::source::{ByteSource, FirstBytes, Intent, OpenOptions};
use crate::upstream::{Ask, Backoff, Locator, RemoteFile, UpstreamResponse, Upstreams};

impl Cache {
    pub async fn open(
        self: &Arc<Self>,
        upstreams: &Arc<Upstreams>,
        locator: Locator,
        name: String,
        options: OpenOptions,
    ) -> Result<Arc<dyn ByteSource>> {
        let (id, asked) = (self.find_remote(&locator).await?, Instant::now());
        let known = self.film(id);
        let remote = known.as_ref().and_then(|film| film.remote.get().cloned()).unwrap_or_else(|| {
            self.remote_files.get_with(id, || RemoteFile::new(upstreams.clone(), locator.clone(), name))
        });
        remote.set_locator(locator);
        if let Some(film) = known {
            film.remote.get_or_init(|| remote.clone());
            if revalidate::is_current(&film).await {
                return Ok(CachedFile::new(film, options.intent));
            }
        }
        let opening = Box::pin(self.open_anew(id, &remote, options, asked));
        let timed_out = |_| match remote.connections() {
            0 => Error::new(Kind::TimedOut, "other viewers hold all the file's Upstreams.maxConnections"),
            _ => Error::new(Kind::TimedOut, "the provider did not answer within Upstreams.waitTimeout"),
        };
        timeout(upstreams.patience(), opening).await.map_err(timed_out)?
    }

    /// One asks, and those who came meanwhile share what comes of it.
    async fn open_anew(
        self: &Arc<Self>,
        id: FilmId,
        remote: &Arc<RemoteFile>,
        options: OpenOptions,
        asked: Instant,
    ) -> Result<Arc<dyn ByteSource>> {
        let mut last_failure = remote.opening.lock().await;
        if self.film(id).is_none() {
            remote.wait_for_connection().await;
        }
        if let Some(film) = self.film(id) {
            return Ok(CachedFile::new(film, options.intent));
        }
        if let Some((_, error)) = last_failure.as_ref().filter(|(at, _)| *at > asked) {
            return Err(error.clone());
        }
        let answered = first_answer(remote, self.first_ask(remote, options), options.intent).await;
        let (response, latency) =
            answered.inspect_err(|error| *last_failure = Some((Instant::now(), error.clone())))?;
        let version = Version::of(
            id,
            response.extent.file_length.unwrap_or(i64::MAX as u64),
            &response,
            remote.silent_changes(),
        );
        let film = Arc::new(Film::new(self, id, remote.name.clone(), version));
        film.remote.get_or_init(|| remote.clone());
        let Some(end) = response.extent.end else {
            return Ok(UnknownLength::new(film, response, remote));
        };
        self.list(&film);
        if end > response.extent.start {
            let mut state = film.state();
            state.demand.latency = latency;
            driver::start(&film, &mut state, Some((response.extent.start..end, response)));
        }
        Ok(CachedFile::new(film, options.intent))
    }

    fn first_ask(&self, remote: &RemoteFile, options: OpenOptions) -> Ask {
        let keeps = self.is_writable();
        // A short first request leaves the next bytes free for the other connections.
        let most = if keeps && remote.expected_limit() > 1 { MIN_STRIPE } else { MAX_STRIPE };
        let least = if keeps && options.intent != Intent::Background { MIN_FETCH } else { 1 };
        match options.first {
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
async fn first_answer(
    remote: &RemoteFile,
    mut ask: Ask,
    intent: Intent,
) -> Result<(UpstreamResponse, Duration)> {
    let (mut backoff, opened) = (Backoff::default(), Instant::now());
    let press = || (intent != Intent::Background).then(|| remote.press());
    loop {
        let began = Instant::now();
        let answered = {
            let mut response = pin!(timeout(ANSWER_TIMEOUT, remote.get(&ask, None, true)));
            match timeout(PRESS_AFTER, response.as_mut()).await {
                Ok(answered) => answered,
                Err(_) => {
                    press();
                    response.await
                }
            }
        };
        let error = match answered {
            Ok(Ok(response)) => return Ok((response, began.elapsed())),
            Ok(Err(error)) => error,
            Err(_) => Error::temporary("the provider does not answer"),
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
        remote.obey_retry_after(&error);
        press();
        let pause = backoff
            .after(&error, remote.upstreams.patience().saturating_sub(opened.elapsed()))
            .ok_or(error)?;
        if backoff.doubts_link() {
            remote.forget_link();
        }
        tokio::time::sleep(pause).await;
    }
}
