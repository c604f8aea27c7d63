//! The store's Redis side.
//!
//! One task owns connecting. The first command that fails drops the connection, so later callers
//! wait for nothing until that task has a new one.

use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, RedisError, RedisResult, cmd};
use tokio_util::sync::CancellationToken;

use super::LEASE;
use super::revocations::{MAX_REVOCATIONS, Revocation, Revocations};
use crate::files;
use crate::link::{ViewerId, ViewingId};
use crate::monitor::Monitor;
use crate::settings::Secret;
use crate::time::UnixTime;

/// Begins every key, with the version of their format.
const PREFIX: &str = "reelgate:v1:";
/// A sorted set of viewers, scored by the time of their revocation.
const REVOKED: &str = "reelgate:v1:revoked";
/// Changes whenever [`REVOKED`] does, so that following it costs one small read.
const REVOKED_STAMP: &str = "reelgate:v1:revoked-stamp";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The longest that a request waits for a Redis that has just stalled.
const REPLY_TIMEOUT: Duration = Duration::from_millis(500);
const FOLLOW_INTERVAL: Duration = Duration::from_millis(500);

/// Takes a viewing, the most leases (0 for any number) and a lease's milliseconds. Gives the leases
/// held, or 0 for a refusal. It goes by Redis's clock, since those of the hosts may differ.
const HOLD_SLOT: &str = "
    local clock = redis.call('TIME')
    local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
    local most = tonumber(ARGV[2])
    redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
    if most > 0 and not redis.call('ZSCORE', KEYS[1], ARGV[1]) and redis.call('ZCARD', KEYS[1]) >= most then
        return 0
    end
    redis.call('ZADD', KEYS[1], now + ARGV[3], ARGV[1])
    redis.call('PEXPIRE', KEYS[1], ARGV[3])
    return redis.call('ZCARD', KEYS[1])";

pub(super) struct Remote {
    url: Secret,
    connection: ArcSwapOption<MultiplexedConnection>,
    monitor: Arc<Monitor>,
    revocations: Arc<Revocations>,
    /// Cancelled once the first exchange has succeeded or failed.
    pub first_try: CancellationToken,
}

impl Remote {
    pub fn start(url: Secret, monitor: Arc<Monitor>, revocations: Arc<Revocations>) -> Arc<Self> {
        let (connection, first_try) = Default::default();
        let remote = Arc::new(Self { url, connection, monitor, revocations, first_try });
        tokio::spawn(Self::follow(Arc::downgrade(&remote)));
        remote
    }

    pub async fn put(&self, key: &str, text: &str, ttl: Duration) {
        let millis = ttl.as_millis().max(1) as u64;
        self.ask::<()>(cmd("SET").arg(format!("{PREFIX}{key}")).arg(text).arg("PX").arg(millis)).await;
    }

    pub async fn get(&self, key: &str) -> Option<String> {
        self.ask(cmd("GET").arg(format!("{PREFIX}{key}"))).await?
    }

    /// What [`HOLD_SLOT`] gives, or `None` if Redis did not answer.
    pub async fn hold_slot(&self, viewer: &ViewerId, viewing: ViewingId, most: Option<u32>) -> Option<u32> {
        self.ask(&hold_slot(viewer, viewing, most)).await
    }

    pub async fn release_slot(&self, viewer: &ViewerId, viewing: ViewingId) {
        self.ask::<()>(cmd("ZREM").arg(slots_key(viewer)).arg(viewing.to_string())).await;
    }

    /// If this fails, the exchange on the next connection makes up for it.
    pub async fn publish(&self, revocations: &[Revocation]) {
        let Some(connection) = self.connection.load_full() else { return };
        if let Err(error) = publish(&mut (*connection).clone(), revocations).await {
            self.fail(&error);
        }
    }

    async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> Option<T> {
        let mut connection = (*self.connection.load_full()?).clone();
        command.query_async(&mut connection).await.inspect_err(|error| self.fail(error)).ok()
    }

    fn fail(&self, error: &RedisError) {
        self.connection.store(None);
        self.monitor.set_health("redis", "redis", Some(error.to_string()));
    }

    /// Keeps a connection and the revocations current for as long as the store lives.
    async fn follow(this: Weak<Self>) {
        let mut seen = None;
        while let Some(remote) = this.upgrade() {
            if let Err(error) = remote.catch_up(&mut seen).await {
                remote.fail(&error);
            }
            remote.first_try.cancel();
            drop(remote);
            tokio::time::sleep(FOLLOW_INTERVAL).await;
        }
    }

    /// `seen` is the stamp at the last exchange.
    async fn catch_up(&self, seen: &mut Option<String>) -> RedisResult<()> {
        let kept = self.connection.load_full();
        let mut connection = match &kept {
            Some(connection) => (**connection).clone(),
            None => connect(&self.url).await?,
        };
        let stamp: Option<String> = cmd("GET").arg(REVOKED_STAMP).query_async(&mut connection).await?;
        if kept.is_none() {
            // Before the exchange, so that a revocation made meanwhile goes by one way or the other.
            self.connection.store(Some(Arc::new(connection.clone())));
        }
        if kept.is_none() || stamp != *seen {
            self.exchange(&mut connection).await?;
            *seen = stamp;
            self.monitor.set_health("redis", "redis", None);
        }
        Ok(())
    }

    /// Learns Redis's revocations, and gives it those that it lacks, as it does after a restart.
    async fn exchange(&self, connection: &mut MultiplexedConnection) -> RedisResult<()> {
        let scored: Vec<(String, f64)> =
            cmd("ZRANGE").arg(REVOKED).arg(0).arg(-1).arg("WITHSCORES").query_async(connection).await?;
        let theirs: Vec<Revocation> = scored
            .iter()
            .filter_map(|(viewer, time)| Some((ViewerId::new(viewer)?, UnixTime::from_millis(*time as u64))))
            .collect();
        self.revocations.merge(&theirs);
        let missing = self.revocations.missing_from(&theirs);
        if missing.is_empty() { Ok(()) } else { publish(connection, &missing).await }
    }
}

/// Runs the most demanding command, which also needs the rights to write and to run scripts.
pub(super) async fn probe(url: &Secret) -> RedisResult<()> {
    let nobody = ViewerId::nobody();
    hold_slot(&nobody, ViewingId::new(&nobody, ""), None).exec_async(&mut connect(url).await?).await
}

async fn connect(url: &Secret) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(CONNECT_TIMEOUT))
        .set_response_timeout(Some(REPLY_TIMEOUT));
    redis::Client::open(url.expose())?.get_multiplexed_async_connection_with_config(&config).await
}

async fn publish(connection: &mut MultiplexedConnection, revocations: &[Revocation]) -> RedisResult<()> {
    let mut transaction = redis::pipe();
    transaction.atomic().cmd("ZADD").arg(REVOKED).arg("GT");
    for (viewer, until) in revocations {
        transaction.arg(until.millis()).arg(viewer.as_str());
    }
    transaction.cmd("ZREMRANGEBYRANK").arg(REVOKED).arg(0).arg(-1 - MAX_REVOCATIONS as i64);
    transaction.cmd("SET").arg(REVOKED_STAMP).arg(files::random_hex(8)).exec_async(connection).await
}

fn slots_key(viewer: &ViewerId) -> String {
    format!("{PREFIX}slots:{viewer}")
}

fn hold_slot(viewer: &ViewerId, viewing: ViewingId, most: Option<u32>) -> Cmd {
    let mut command = cmd("EVAL");
    command.arg(HOLD_SLOT).arg(1).arg(slots_key(viewer));
    command.arg(viewing.to_string()).arg(most.unwrap_or(0)).arg(LEASE.as_millis() as u64);
    command
}
