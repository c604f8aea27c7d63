//! A bounded cache of the media server's answers, in which simultaneous askers share one lookup.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use moka::policy::EvictionPolicy;

use crate::refusal::Refusal;

/// How long an answer is kept beyond its life, for an outage to fall back on.
const KEPT_FOR: Duration = Duration::from_secs(12 * 3600);
/// How long any outcome is repeated, so that a player's burst of retries is one lookup.
const REPEATED_FOR: Duration = Duration::from_secs(1);
const MAX_KEPT: u64 = 50_000;
const MAX_REPEATED: u64 = 10_000;

pub struct Known<V> {
    pub value: V,
    /// No part of the answer is older than this.
    pub checked: Instant,
    /// Until when it counts as fresh because the server is down, in milliseconds after `checked`.
    excused_millis: AtomicU64,
}

impl<V> Known<V> {
    pub fn new(value: V, checked: Instant) -> Self {
        Self { value, checked, excused_millis: 0.into() }
    }

    pub fn is_fresh(&self, life: Duration) -> bool {
        self.checked.elapsed() < life.max(Duration::from_millis(self.excused_millis.load(Ordering::Relaxed)))
    }

    pub fn excuse_for(&self, span: Duration) {
        self.excused_millis.store((self.checked.elapsed() + span).as_millis() as u64, Ordering::Relaxed);
    }
}

pub type Outcome<V> = Result<Arc<Known<V>>, Refusal>;

/// Refusals stay out of `kept`, so that a flood of wrong tokens cannot push viewers out.
pub struct Lookups<K, V> {
    kept: moka::sync::Cache<K, Arc<Known<V>>>,
    latest: moka::future::Cache<K, Outcome<V>>,
}

impl<K: Hash + Eq + Clone + Send + Sync + 'static, V: Send + Sync + 'static> Lookups<K, V> {
    pub fn new() -> Self {
        let kept = moka::sync::Cache::builder().max_capacity(MAX_KEPT).time_to_live(KEPT_FOR);
        Self {
            // The default policy may turn a new entry away, and a new viewer is about to seek.
            kept: kept.eviction_policy(EvictionPolicy::lru()).build(),
            latest: moka::future::Cache::builder()
                .max_capacity(MAX_REPEATED)
                .time_to_live(REPEATED_FOR)
                .build(),
        }
    }

    /// The last answer, fresh or not, unless a refusal has come since.
    pub fn last(&self, key: &K) -> Option<Arc<Known<V>>> {
        self.kept.get(key)
    }

    pub fn forget(&self, key: &K) {
        self.kept.invalidate(key);
    }

    /// Runs `lookup`, unless another task is running one or has just done so.
    pub async fn ask(&self, key: &K, lookup: impl Future<Output = Result<Known<V>, Refusal>>) -> Outcome<V> {
        let keeping = async {
            let outcome = lookup.await.map(Arc::new);
            match &outcome {
                Ok(known) => self.kept.insert(key.clone(), known.clone()),
                Err(refusal) if refusal.is_failure() => {}
                Err(_) => self.forget(key),
            }
            outcome
        };
        self.latest.get_with_by_ref(key, Box::pin(keeping)).await
    }
}
