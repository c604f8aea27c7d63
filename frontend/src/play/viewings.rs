//! What happens once for each viewing, however often its player seeks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use moka::policy::EvictionPolicy;
use shared::link::{ViewerId, ViewingId};
use tokio::sync::Semaphore;

use super::Wish;
use super::prepare::{Delivery, Prepared, Signable};
use crate::access::{Admission, Intent};
use crate::backends::{Node, pick};
use crate::gate::Gate;

const MAX_VIEWINGS: u64 = 50_000;
/// A player that comes back after this long has begun a new viewing.
const VIEWING_SILENCE: Duration = Duration::from_secs(3 * 3600);
/// Beyond this many, a next episode is not warmed.
const MAX_WARMINGS_AT_ONCE: usize = 4;

/// It outlives a reload.
pub struct Viewings {
    seen: moka::sync::Cache<(String, Intent, bool), ()>,
    pub(super) warmings: Arc<Semaphore>,
    has_warned_of_scheme: AtomicBool,
}

impl Viewings {
    pub fn new() -> Self {
        let seen = moka::sync::Cache::builder().max_capacity(MAX_VIEWINGS).time_to_idle(VIEWING_SILENCE);
        Self {
            seen: seen.eviction_policy(EvictionPolicy::lru()).build(),
            warmings: Semaphore::new(MAX_WARMINGS_AT_ONCE).into(),
            has_warned_of_scheme: false.into(),
        }
    }
}

impl Gate {
    pub(super) async fn note_viewing(
        self: &Arc<Self>,
        wish: &Wish<'_>,
        admission: &Admission,
        prepared: &Prepared,
    ) {
        let key = (wish.viewing_key(), wish.question.intent, prepared.is_clip);
        if matches!(prepared.delivery, Delivery::Missing)
            || !self.viewings.seen.entry(key).or_default().is_fresh()
        {
            return;
        }
        let (user, item, client) = (admission.viewer.value.name(), wish.question.item, wish.client.address);
        let choice = match &prepared.delivery {
            Delivery::Backend(ranked) => pick(ranked, client).ok_or("no backend serves this client"),
            Delivery::Server(reason) => Err(*reason),
            _ => return tracing::info!(user, %item, %client, "redirected to the upstream URL"),
        };
        let choice = match choice {
            Ok(choice) => choice,
            Err(reason) => return tracing::info!(user, %item, %client, reason, "left to the media server"),
        };
        let Prepared { viewer, name, is_clip, .. } = prepared;
        let viewing = match &choice.target {
            Signable::Reelgate(target) => target.viewing(viewer),
            Signable::PiliPili(path) => ViewingId::new(&ViewerId::nobody(), path),
        };
        let (backend, clip) = (&choice.node.name, is_clip.then_some(true));
        tracing::info!(%viewing, %viewer, user, %item, name, backend, %client, clip, "redirected");
        self.warn_of_scheme(wish, &choice.node);
        self.store.name_viewer(viewer, &user).await;
        if wish.is_watched && !is_clip {
            self.warm_next_episode(wish, admission, viewer);
        }
    }

    /// Behind a proxy, the scheme that players use shows only in their requests.
    fn warn_of_scheme(&self, wish: &Wish<'_>, node: &Node) {
        if let Some(frontend) = wish.client.scheme(wish.request)
            && let Some(backend) = node.entry.url.as_ref().map(|url| url.url().scheme())
            && frontend != backend
            && !self.viewings.has_warned_of_scheme.swap(true, Ordering::Relaxed)
        {
            self.monitor.failure(
                format!("backend {}", node.name),
                format!(
                    "players reach the frontend by {frontend} and the backend by {backend}; Android players do \
                     not follow a redirect that changes the scheme, so use the same for both"
                ),
            );
        }
    }
}
