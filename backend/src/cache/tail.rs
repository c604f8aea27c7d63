//! Asking for a film's tail together with its head, before its length is known.
//!
//! A player reads the head, and then most often the index at the end. Asking for both at once spares one wait for the
//! provider's response.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio_util::task::AbortOnDropHandle;

use super::fetch::{self, Start};
use super::film::{Film, State};
use super::scheduling::{Scheduler, Slot};
use super::version::Match;
use crate::error::{Result, Retry};
use crate::scheduler::{RequestPurpose, TAIL_BYTES};
use crate::upstream::{Ask, RemoteFile, UpstreamResponse};

/// The head must reach the host first, in case the host allows only one connection.
const HEAD_START: Duration = Duration::from_millis(15);

pub struct TailRequest {
    slot: Arc<Slot>,
    task: AbortOnDropHandle<Result<Option<UpstreamResponse>>>,
}

impl TailRequest {
    /// It is sent when the next request for the file is, if the scheduler allows a second connection.
    pub fn start(scheduler: &Arc<Scheduler>, remote: &Arc<RemoteFile>) -> Self {
        let slot = Arc::new(Slot::new(scheduler, remote));
        let task_slot = slot.clone();
        let mut follower = remote.follower();
        let task = tokio::spawn(async move {
            follower.wait_for_link().await;
            tokio::time::sleep(HEAD_START).await;
            if task_slot.admit(RequestPurpose::Optional).await.is_none() {
                return Ok(None);
            }
            let response = follower.get(&Ask::Last(TAIL_BYTES)).await;
            match &response {
                Ok(Some(_)) => task_slot.set_answered(),
                Err(error) if error.retry != Retry::Never => task_slot.release_refused(),
                _ => task_slot.release(),
            }
            response
        });
        Self { slot, task: AbortOnDropHandle::new(task) }
    }

    /// Makes it one of the film's fetches, unless it has failed or the head, which ends at `head_end`, covers the tail.
    pub fn hand_over(self, film: &Arc<Film>, state: &mut State, head_end: u64) {
        let length = state.version.length;
        let claim = length.saturating_sub(TAIL_BYTES).max(head_end)..length;
        let Some(remote) = film.remote.get().cloned() else { return };
        if claim.is_empty() || !self.slot.is_admitted() {
            return;
        }
        let version = state.version.clone();
        // Another node's `ETag` cannot be checked before the head has brought bytes, so the fetch asks again.
        let is_usable = move |response: &UpstreamResponse| {
            remote.is_kept_link_of(response) && version.compare(response) != Match::Unknown
        };
        let response = self.task.map(move |ended| match ended {
            Ok(Ok(response)) => Ok(response.filter(is_usable)),
            Ok(Err(error)) if error.retry != Retry::Never => Err(error),
            // The provider does not know suffix ranges, so the fetch asks by offset.
            _ => Ok(None),
        });
        fetch::spawn(film, state, self.slot.id, claim, Start::Sent(response.boxed()));
        self.slot.release();
    }
}
