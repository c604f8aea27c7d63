//! State that several processes may have to agree on: grants, names, limits and revocations.
//!
//! Memory always has this process's part of it. Redis, if it is set and answers, has everybody's.
//! No call fails: without Redis, each process decides on what it knows.

mod remote;
mod revocations;
mod slots;

use std::sync::Arc;
use std::time::{Duration, Instant};

use moka::policy::EvictionPolicy;

use self::remote::Remote;
use self::revocations::Revocations;
pub use self::slots::LEASE;
use self::slots::Slots;
use crate::link::{ViewerId, ViewingId};
use crate::monitor::Monitor;
use crate::settings::RedisSettings;
use crate::time::UnixTime;

const MAX_VALUE_BYTES: u64 = 16 * 1024 * 1024;
/// Roughly what the cache spends on an entry beside its text.
const ENTRY_OVERHEAD_BYTES: usize = 256;
const NAME_LIFE: Duration = Duration::from_secs(30 * 86400);

#[derive(Clone)]
struct Value {
    text: Arc<str>,
    expires: Instant,
}

pub struct Store {
    values: moka::sync::Cache<String, Value>,
    slots: Slots,
    revocations: Arc<Revocations>,
    remote: Option<Arc<Remote>>,
}

impl Store {
    /// With Redis set it needs a running tokio runtime. It does not wait for Redis.
    pub fn new(settings: &RedisSettings, monitor: Arc<Monitor>) -> Arc<Self> {
        let revocations = Arc::<Revocations>::default();
        let remote = settings.url.clone().map(|url| Remote::start(url, monitor, revocations.clone()));
        let values = moka::sync::Cache::builder()
            .max_capacity(MAX_VALUE_BYTES)
            // The default policy may turn a new entry away, and a new grant is about to be needed.
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|key: &String, value: &Value| {
                (key.len() + value.text.len() + ENTRY_OVERHEAD_BYTES).try_into().unwrap_or(u32::MAX)
            })
            .build();
        Arc::new(Self { values, slots: Slots::default(), revocations, remote })
    }

    /// Waits until Redis has told its revocations or has failed to, which takes a few seconds at most.
    pub async fn caught_up(&self) {
        if let Some(remote) = &self.remote {
            remote.first_try.cancelled().await;
        }
    }

    /// Tries Redis once, as [`Self::new`] would use it. The error holds no secret.
    pub async fn probe(url: &crate::settings::Secret) -> Result<(), String> {
        remote::probe(url).await.map_err(|error| error.to_string())
    }

    pub async fn put(&self, key: &str, value: &str, ttl: Duration) {
        self.write(format!("value:{key}"), value, ttl).await;
    }

    pub async fn get(&self, key: &str) -> Option<String> {
        self.read(&format!("value:{key}")).await
    }

    /// Records the account name that the status page shows for a viewer.
    pub async fn name_viewer(&self, viewer: &ViewerId, name: &str) {
        self.write(format!("name:{viewer}"), name, NAME_LIFE).await;
    }

    pub async fn viewer_name(&self, viewer: &ViewerId) -> Option<String> {
        self.read(&format!("name:{viewer}")).await
    }

    /// Voids the viewer's links issued until now. [`ViewerId::nobody`] cannot be revoked, since
    /// that would void every library link for good.
    pub async fn revoke(&self, viewer: &ViewerId) {
        if viewer.is_nobody() {
            return;
        }
        let revocation = [(viewer.clone(), UnixTime::now())];
        self.revocations.merge(&revocation);
        if let Some(remote) = &self.remote {
            remote.publish(&revocation).await;
        }
    }

    /// Reads only local memory, which follows Redis within about a second.
    pub fn is_revoked(&self, viewer: &ViewerId, issued: UnixTime) -> bool {
        self.revocations.covers(viewer, issued)
    }

    /// Takes or renews a [`LEASE`] for a viewing, and tells how many the viewer now holds. `None`
    /// if it is a new one and the viewer holds `most` already: a live lease is always renewed.
    pub async fn hold_slot(&self, viewer: &ViewerId, viewing: ViewingId, most: Option<u32>) -> Option<u32> {
        let agreed = match &self.remote {
            // A restarted Redis has forgotten the lease, which must not end the film.
            Some(remote) if self.slots.is_held(viewer, viewing) => {
                remote.hold_slot(viewer, viewing, None).await
            }
            Some(remote) => remote.hold_slot(viewer, viewing, most).await,
            None => None,
        };
        match agreed {
            Some(0) => None,
            Some(held) => self.slots.hold(viewer, viewing, None).and(Some(held)),
            None => self.slots.hold(viewer, viewing, most),
        }
    }

    pub async fn release_slot(&self, viewer: &ViewerId, viewing: ViewingId) {
        self.slots.release(viewer, viewing);
        if let Some(remote) = &self.remote {
            remote.release_slot(viewer, viewing).await;
        }
    }

    async fn write(&self, key: String, text: &str, ttl: Duration) {
        self.values.insert(key.clone(), Value { text: text.into(), expires: Instant::now() + ttl });
        if let Some(remote) = &self.remote {
            remote.put(&key, text, ttl).await;
        }
    }

    /// Redis first, where another process may have put a newer value.
    async fn read(&self, key: &str) -> Option<String> {
        if let Some(remote) = &self.remote
            && let Some(text) = remote.get(key).await
        {
            return Some(text);
        }
        self.values
            .get(key)
            .filter(|value| value.expires > Instant::now())
            .map(|value| value.text.to_string())
    }
}
