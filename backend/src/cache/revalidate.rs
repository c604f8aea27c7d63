//! Asking the origin whether a cached film is still its file. An origin that cannot say changes nothing.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shared::time::UnixTime;
use tokio::time::timeout;

use super::fetch::ANSWER_TIMEOUT;
use super::film::{Doubt, Film, Standing};
use super::witness::{WITNESS_BYTES, Witness};
use crate::error::{Error, Kind, Result};
use crate::upstream::{Ask, Occupied, Origin};

/// How long a viewer waits for the origin's word. The question stands after that.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long an origin that could not say is left alone, unless the interval itself is shorter.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(60);

/// False if the origin has another version now.
pub async fn is_current(film: &Arc<Film>) -> bool {
    let interval = film.cache.settings.load().revalidate_interval.0;
    let mut may_ask = true;
    loop {
        let mut settled = pin!(film.arrived.notified());
        settled.as_mut().enable();
        let deadline = {
            let mut state = film.state();
            let has_rested =
                |doubt: Doubt| !doubt.is_pending && doubt.since.elapsed() >= ASK_AGAIN_AFTER.min(interval);
            let is_due =
                UnixTime::now().since(state.verified) >= interval && state.doubt.is_none_or(has_rested);
            if std::mem::take(&mut may_ask)
                && is_due
                && let Some(origin) = film.origin.get()
                // If fetches have every connection, their answers tell as much.
                && state.demand.fetches.len() < origin.connections()
            {
                state.doubt = Some(Doubt { since: Instant::now(), is_pending: true });
                tokio::spawn(settle(film.clone(), origin.clone(), origin.occupy()));
            }
            // A preloaded start is there to be sent at once.
            match state.doubt.filter(|doubt| doubt.is_pending && state.contents.pins.is_empty()) {
                Some(doubt) if doubt.since.elapsed() < PATIENCE && state.standing == Standing::Listed => {
                    doubt.since + PATIENCE
                }
                _ => return state.standing != Standing::Superseded,
            }
        };
        let _ = tokio::time::timeout_at(deadline.into(), settled).await;
    }
}

async fn settle(film: Arc<Film>, origin: Arc<Origin>, connection: Occupied) {
    let asked = timeout(ANSWER_TIMEOUT, ask(&film, &origin)).await;
    drop(connection);
    match asked.unwrap_or_else(|_| Err(Error::passing("the provider does not answer"))) {
        Ok(()) => {
            let mut state = film.state();
            (state.verified, state.doubt, state.is_unsaved) = (UnixTime::now(), None, true);
        }
        Err(error) if error.kind == Kind::Changed => film.cache.supersede(&film),
        Err(error) => {
            film.cache
                .monitor
                .failure(&film.name, format_args!("it plays from the cache unconfirmed: {error}"));
            if let Some(doubt) = &mut film.state().doubt {
                *doubt = Doubt { since: Instant::now(), is_pending: false };
            }
        }
    }
    film.arrived.notify_waiters();
    film.wanted.notify_one();
}

async fn ask(film: &Arc<Film>, origin: &Origin) -> Result<()> {
    let (version, sample, is_busy) = {
        let state = film.state();
        // From the middle of what we have: the heads of two encodes can be alike.
        let longest = state.contents.present().iter().max_by_key(|span| span.end - span.start);
        let start = longest.map_or(0, |span| span.start.midpoint(span.end));
        (state.version.clone(), start..start + WITNESS_BYTES, state.is_busy())
    };
    // Asking the first URL again could give another file to those who are watching this one.
    if !is_busy {
        origin.forget_link();
    }
    let witness = Witness::within(film, sample.clone()).await;
    let mut answer = origin.get(&Ask::Range(sample), Some(version.length), !is_busy).await?;
    if !version.is_that_of(&answer) {
        return Err(Error::changed());
    }
    while answer.extent.is_as_asked
        && let Some((offset, bytes)) = answer.next().await?
    {
        witness.confirm(origin, offset, &bytes)?;
        if offset > witness.start().unwrap_or(0) + WITNESS_BYTES {
            break;
        }
    }
    Ok(())
}
