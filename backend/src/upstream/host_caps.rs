//! `Upstreams.hosts[].maxTotalConnections`, enforced where each request is sent.
//!
//! The scheduler plans within these caps, but it cannot know where a redirect will lead. So this is the guarantee.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

/// A host goes on counting a connection for a moment, and for longer if we hung up on it.
const LINGER_AFTER_END: Duration = Duration::from_millis(5);
const LINGER_AFTER_HANG_UP: Duration = Duration::from_millis(100);

/// By the entry's `host`, so that the counts survive a reload.
#[derive(Default)]
pub struct HostCaps(Mutex<HashMap<String, Arc<Counter>>>);

#[derive(Default)]
struct Counter {
    open: watch::Sender<usize>,
    /// Those who wait get their connections in the order of their arrival.
    queue: tokio::sync::Mutex<()>,
}

/// One open connection, counted under every cap that applies to it.
#[derive(Default)]
pub struct Permit {
    counters: Vec<Arc<Counter>>,
    /// Whether the host has sent all of its response.
    pub has_ended: bool,
}

impl HostCaps {
    /// Waits for a connection under each of the caps. All callers give them in the order of the settings.
    pub async fn acquire(&self, caps: Vec<(String, usize)>) -> Permit {
        let mut permit = Permit::default();
        for (host, most) in caps {
            let counter = self.0.lock().entry(host).or_default().clone();
            let _first_in_queue = counter.queue.lock().await;
            let _ = counter.open.subscribe().wait_for(|&open| open < most).await;
            counter.open.send_modify(|open| *open += 1);
            permit.counters.push(counter.clone());
        }
        permit
    }
}

impl Permit {
    pub fn is_capped(&self) -> bool {
        !self.counters.is_empty()
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let linger = if self.has_ended { LINGER_AFTER_END } else { LINGER_AFTER_HANG_UP };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        for counter in self.counters.drain(..) {
            runtime.spawn(async move {
                tokio::time::sleep(linger).await;
                counter.open.send_modify(|open| *open -= 1);
            });
        }
    }
}
