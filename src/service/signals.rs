//! SIGTERM and SIGINT drain, a second one exits at once, and SIGHUP reloads.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

pub struct Signals {
    pub(super) stop: CancellationToken,
    pub(super) hangups: Signal,
}

impl Signals {
    /// Call it first of all, so that a signal during a slow start is kept for later.
    pub fn catch() -> io::Result<Self> {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let stop = CancellationToken::new();
        let stopping = stop.clone();
        tokio::spawn(async move {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            tracing::info!("draining; a second signal stops at once");
            stopping.cancel();
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            tracing::warn!("stopping at once");
            std::process::exit(1);
        });
        Ok(Self { stop, hangups: signal(SignalKind::hangup())? })
    }

    /// For a process that must not outlive its terminal.
    pub fn stopping_at_hangup(self) -> io::Result<Self> {
        let (mut hangups, stop) = (signal(SignalKind::hangup())?, self.stop.clone());
        tokio::spawn(async move {
            hangups.recv().await;
            stop.cancel();
        });
        Ok(self)
    }
}
