//! Asking the provider whether a cached film is still its file. A provider that cannot say changes nothing.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shared::time::UnixTime;
use tokio::time::timeout;

use super::fetch::ANSWER_TIMEOUT;
use super::film::{Film, Status, Unconfirmed};
use super::overlap::{OVERLAP_BYTES, Overlap};
use crate::error::{Error, Kind, Result};
use crate::upstream::{Ask, Occupied, RemoteFile};

/// How long a viewer waits for the provider's word. The question stands after that.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a provider that could not say is left alone, unless the interval itself is shorter.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(60);

/// False if the provider has another version now.
pub async fn is_current(film: &Arc<Film>) -> bool {
    let interval = film.cache.settings.load().revalidate_interval.0;
    let mut may_ask = true;
    loop {
        let mut settled = pin!(film.arrived.notified());
        settled.as_mut().enable();
        let deadline = {
            let mut state = film.state();
            let has_rested = |unconfirmed: Unconfirmed| {
                !unconfirmed.is_pending && unconfirmed.since.elapsed() >= ASK_AGAIN_AFTER.min(interval)
            };
            let is_due =
                UnixTime::now().since(state.verified) >= interval && state.unconfirmed.is_none_or(has_rested);
            if std::mem::take(&mut may_ask)
                && is_due
                && let Some(remote) = film.remote.get()
                // If fetches have every connection, their answers tell as much.
                && state.demand.fetches.len() < remote.connections()
            {
                state.unconfirmed = Some(Unconfirmed { since: Instant::now(), is_pending: true });
                tokio::spawn(settle(film.clone(), remote.clone(), remote.occupy()));
            }
            // A preloaded start is there to be sent at once.
            match state
                .unconfirmed
                .filter(|unconfirmed| unconfirmed.is_pending && state.contents.pins.is_empty())
            {
                Some(unconfirmed)
                    if unconfirmed.since.elapsed() < PATIENCE && state.status == Status::Listed =>
                {
                    unconfirmed.since + PATIENCE
                }
                _ => return state.status != Status::Superseded,
            }
        };
        let _ = tokio::time::timeout_at(deadline.into(), settled).await;
    }
}

async fn settle(film: Arc<Film>, remote: Arc<RemoteFile>, connection: Occupied) {
    let asked = timeout(ANSWER_TIMEOUT, ask(&film, &remote)).await;
    drop(connection);
    match asked.unwrap_or_else(|_| Err(Error::temporary("the provider does not answer"))) {
        Ok(()) => {
            let mut state = film.state();
            (state.verified, state.unconfirmed, state.is_unsaved) = (UnixTime::now(), None, true);
        }
        Err(error) if error.kind == Kind::Changed => film.cache.supersede(&film),
        Err(error) => {
            film.cache
                .monitor
                .failure(&film.name, format_args!("it plays from the cache unconfirmed: {error}"));
            if let Some(unconfirmed) = &mut film.state().unconfirmed {
                *unconfirmed = Unconfirmed { since: Instant::now(), is_pending: false };
            }
        }
    }
    film.arrived.notify_waiters();
    film.wanted.notify_one();
}

async fn ask(film: &Arc<Film>, remote: &RemoteFile) -> Result<()> {
    let (version, sample, is_busy) = {
        let state = film.state();
        // From the middle of what we have: the heads of two encodes can be alike.
        let longest = state.contents.present().iter().max_by_key(|span| span.end - span.start);
        let start = longest.map_or(0, |span| span.start.midpoint(span.end));
        (state.version.clone(), start..start + OVERLAP_BYTES, state.is_busy())
    };
    // Asking the first URL again could give another file to those who are watching this one.
    if !is_busy {
        remote.forget_link();
    }
    let overlap = Overlap::within(film, sample.clone()).await;
    let mut response = remote.get(&Ask::Range(sample), Some(version.length), !is_busy).await?;
    if !version.is_that_of(&response) {
        return Err(Error::changed());
    }
    while response.extent.is_as_asked
        && let Some((offset, bytes)) = response.next().await?
    {
        overlap.confirm(remote, offset, &bytes)?;
        if offset > overlap.start().unwrap_or(0) + OVERLAP_BYTES {
            break;
        }
    }
    Ok(())
}
