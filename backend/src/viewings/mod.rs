//! Who is playing what: one log line a viewing, the per-viewer limits, and the status page's figures.

mod bandwidth;
mod starts;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use shared::link::{Link, ViewerId, ViewingId};
use shared::monitor::Monitor;
use shared::settings::LimitSettings;
use shared::store::{LEASE, Store};
use shared::tasks::supervise;
use shared::time::UnixTime;

use self::bandwidth::BandwidthLimiter;
pub use self::starts::Content;
use self::starts::Starts;
use crate::status::ViewingStatus;

const MAX_VIEWINGS: usize = 100_000;
const TICK: Duration = Duration::from_millis(500);

/// A viewing with no response open for this long has ended. Players close and reopen as their buffer drains.
const ENDS_AFTER: Duration = Duration::from_secs(120);
/// Someone who pauses a clip must not go on in the film.
const CLIP_ENDS_AFTER: Duration = Duration::from_secs(3600);
/// How long the status page shows a viewing that has no response open.
const SHOWN_FOR: Duration = Duration::from_secs(30);

/// How long a viewing keeps its slot under the limit between two ranges.
const SLOT_GRACE: Duration = Duration::from_secs(1);
/// Someone who changes films waits this long for the first to give up its slot.
const SLOT_WAIT: Duration = Duration::from_millis(2500);
const SLOT_RETRY: Duration = Duration::from_millis(250);
const RENEWALS_AT_ONCE: usize = 64;

/// The span over which the shown rate is averaged.
const RATE_SPAN: Duration = Duration::from_secs(4);

struct Viewing {
    id: ViewingId,
    viewer: ViewerId,
    name: String,
    client: IpAddr,
    started: UnixTime,
    sent_bytes: AtomicU64,
    open_responses: AtomicUsize,
    holds_slot: AtomicBool,
    pace: Arc<BandwidthLimiter>,
    starts: Mutex<Starts>,
    seen: Mutex<Seen>,
}

/// What the last tick saw.
struct Seen {
    sent_bytes: u64,
    bytes_per_second: f64,
    active: Instant,
    renewed: Instant,
}

#[derive(Default)]
struct Table {
    viewings: HashMap<ViewingId, Arc<Viewing>>,
    limiters: HashMap<ViewerId, Weak<BandwidthLimiter>>,
}

pub struct Viewings {
    table: Mutex<Table>,
    store: Arc<Store>,
    monitor: Arc<Monitor>,
}

#[derive(Debug, Clone, Copy, thiserror::Error)]
pub enum LimitRefusal {
    #[error("this viewer is playing as many films as Limits.streams allows")]
    TooManyStreams,
    #[error("the backend has {MAX_VIEWINGS} viewings already")]
    Full,
}

impl Viewings {
    pub fn start(store: Arc<Store>, monitor: Arc<Monitor>) -> Arc<Self> {
        let viewings = Arc::new(Self { table: Mutex::default(), store, monitor });
        let weak = Arc::downgrade(&viewings);
        tokio::spawn(supervise(viewings.monitor.clone(), "tracking viewings", weak, Self::keep_ticking));
        viewings
    }

    async fn keep_ticking(weak: Weak<Self>) {
        let mut last = Instant::now();
        while let Some(viewings) = weak.upgrade() {
            tokio::time::sleep(TICK).await;
            let since = std::mem::replace(&mut last, Instant::now()).elapsed();
            viewings.tick(since).await;
        }
    }

    /// Lets one response begin.
    pub async fn admit(
        &self,
        link: &Link,
        client: IpAddr,
        limits: LimitSettings,
    ) -> Result<ViewingGuard, LimitRefusal> {
        let limits = if link.claims.viewer.is_nobody() { LimitSettings::default() } else { limits };
        let known = self.table.lock().viewings.get(&link.viewing).cloned();
        let takes_slot =
            limits.streams.is_some() && !known.as_ref().is_some_and(|known| known.holds_slot.load(Relaxed));
        if takes_slot {
            Box::pin(self.take_slot(link, limits.streams)).await?;
        }
        let viewing = known.map_or_else(|| self.begin(link, client), Ok)?;
        viewing.open_responses.fetch_add(1, Relaxed);
        if takes_slot {
            viewing.seen.lock().renewed = Instant::now();
            viewing.holds_slot.store(true, Relaxed);
        }
        Ok(ViewingGuard {
            viewing,
            store: self.store.clone(),
            issued: link.claims.issued,
            bytes_per_second: limits.bandwidth.map(|rate| rate.0),
        })
    }

    async fn take_slot(&self, link: &Link, most: Option<u32>) -> Result<(), LimitRefusal> {
        let began = Instant::now();
        while self.store.hold_slot(&link.claims.viewer, link.viewing, most).await.is_none() {
            if began.elapsed() >= SLOT_WAIT {
                return Err(LimitRefusal::TooManyStreams);
            }
            tokio::time::sleep(SLOT_RETRY).await;
        }
        Ok(())
    }

    fn begin(&self, link: &Link, client: IpAddr) -> Result<Arc<Viewing>, LimitRefusal> {
        let id = link.viewing;
        let viewer = link.claims.viewer.clone();
        let now = Instant::now();
        let mut table = self.table.lock();
        if let Some(begun_meanwhile) = table.viewings.get(&id) {
            return Ok(begun_meanwhile.clone());
        }
        if table.viewings.len() >= MAX_VIEWINGS {
            return Err(LimitRefusal::Full);
        }
        let pace = table.limiters.get(&viewer).and_then(Weak::upgrade).unwrap_or_default();
        table.limiters.insert(viewer.clone(), Arc::downgrade(&pace));
        let viewing = Arc::new(Viewing {
            id,
            viewer,
            name: link.name.clone(),
            client,
            started: UnixTime::now(),
            sent_bytes: 0.into(),
            open_responses: 0.into(),
            holds_slot: false.into(),
            pace,
            starts: Mutex::default(),
            seen: Mutex::new(Seen { sent_bytes: 0, bytes_per_second: 0.0, active: now, renewed: now }),
        });
        table.viewings.insert(id, viewing.clone());
        drop(table);
        tracing::info!(viewing = %id, viewer = %viewing.viewer, %client, name = viewing.name, "streaming");
        Ok(viewing)
    }

    async fn tick(&self, since: Duration) {
        let mut due = Vec::new();
        let mut shown = 0;
        {
            let mut table = self.table.lock();
            table.viewings.retain(|_, viewing| {
                let idle = viewing.observe(since);
                shown += i64::from(idle < SHOWN_FOR);
                if viewing.holds_slot.load(Relaxed)
                    && (idle >= SLOT_GRACE || viewing.seen.lock().renewed.elapsed() > LEASE / 3)
                {
                    viewing.holds_slot.store(idle < SLOT_GRACE, Relaxed);
                    due.push(viewing.clone());
                }
                idle < if viewing.starts.lock().has_clip() { CLIP_ENDS_AFTER } else { ENDS_AFTER }
            });
            table.limiters.retain(|_, pace| pace.strong_count() > 0);
        }
        self.monitor.viewings.set(shown);
        let settle = |viewing: Arc<Viewing>| async move {
            viewing.seen.lock().renewed = Instant::now();
            if viewing.holds_slot.load(Relaxed) {
                self.store.hold_slot(&viewing.viewer, viewing.id, None).await;
            } else {
                self.store.release_slot(&viewing.viewer, viewing.id).await;
            }
        };
        stream::iter(due).for_each_concurrent(RENEWALS_AT_ONCE, settle).await;
    }

    /// The newest first.
    pub fn status(&self) -> Vec<ViewingStatus> {
        let mut shown: Vec<_> =
            self.table.lock().viewings.values().filter_map(|viewing| viewing.status()).collect();
        shown.sort_by_key(|viewing| std::cmp::Reverse((viewing.started, viewing.id)));
        shown
    }
}

impl Viewing {
    /// Brings the rate up to date, and returns how long it has been idle.
    fn observe(&self, since: Duration) -> Duration {
        let mut seen = self.seen.lock();
        let sent_bytes = self.sent_bytes.load(Relaxed);
        let sent = sent_bytes - std::mem::replace(&mut seen.sent_bytes, sent_bytes);
        let weight = since.div_duration_f64(RATE_SPAN).min(1.0);
        seen.bytes_per_second += weight * (sent as f64 / since.as_secs_f64() - seen.bytes_per_second);
        if sent > 0 || self.open_responses.load(Relaxed) > 0 {
            seen.active = Instant::now();
        }
        seen.active.elapsed()
    }

    fn status(&self) -> Option<ViewingStatus> {
        let seen = self.seen.lock();
        let open_responses = self.open_responses.load(Relaxed);
        (open_responses > 0 || seen.active.elapsed() < SHOWN_FOR).then(|| ViewingStatus {
            id: self.id,
            viewer: self.viewer.clone(),
            name: self.name.clone(),
            client: self.client,
            started: self.started,
            sent_bytes: self.sent_bytes.load(Relaxed),
            bytes_per_second: seen.bytes_per_second as u64,
            open_responses,
        })
    }
}

/// Keeps its viewing alive while it is held.
pub struct ViewingGuard {
    viewing: Arc<Viewing>,
    store: Arc<Store>,
    issued: UnixTime,
    bytes_per_second: Option<u64>,
}

impl ViewingGuard {
    pub fn name(&self) -> &str {
        &self.viewing.name
    }

    pub fn count(&self, bytes: u64) {
        self.viewing.sent_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn is_revoked(&self) -> bool {
        self.store.is_revoked(&self.viewing.viewer, self.issued)
    }

    /// The most to send at a time, where bandwidth is limited.
    pub fn portion(&self) -> Option<u64> {
        self.bytes_per_second.map(BandwidthLimiter::portion)
    }

    pub async fn pace(&self, bytes: u64) {
        if let Some(rate) = self.bytes_per_second {
            self.viewing.pace.wait(bytes, rate).await;
        }
    }

    /// `None` if this request is a new start.
    pub fn content(&self, is_from_first_byte: bool) -> Option<Content> {
        self.viewing.starts.lock().content(self.issued, is_from_first_byte)
    }

    pub fn note_start(&self, content: Content) {
        self.viewing.starts.lock().info(self.issued, content);
    }
}

impl Drop for ViewingGuard {
    fn drop(&mut self) {
        self.viewing.open_responses.fetch_sub(1, Relaxed);
    }
}
