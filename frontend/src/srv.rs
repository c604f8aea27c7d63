//! Following a service that DNS SRV records name.

use std::time::Duration;

use shared::discovery::{Discovery, Endpoint};
use shared::monitor::Monitor;
use tokio_util::sync::CancellationToken;

const INTERVAL: Duration = Duration::from_secs(2);

/// Calls `moved` with each new list of endpoints, for ever. The last list holds while DNS fails.
/// `asked` is cancelled once the first lookup has ended, well or not.
pub async fn follow(
    discovery: &Discovery,
    name: &str,
    monitor: &Monitor,
    asked: &CancellationToken,
    moved: impl Fn(&[Endpoint]),
) {
    let mut known = Vec::new();
    loop {
        match discovery.lookup(name).await {
            Ok(found) if found != known => {
                tracing::info!(name, endpoints = found.len(), "found by SRV");
                moved(&found);
                known = found;
            }
            Ok(_) => {}
            Err(error) => monitor.failure("looking up an SRV name", error),
        }
        asked.cancel();
        tokio::time::sleep(INTERVAL).await;
    }
}
