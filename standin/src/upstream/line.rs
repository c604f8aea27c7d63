//! A line of limited speed that the connections of several upstreams share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How far the line may catch up after a late timer.
const CATCH_UP: Duration = Duration::from_millis(10);

/// Chunks pass it in the order of their arrival, so busy connections get even shares.
#[derive(Clone)]
pub struct Line {
    bytes_per_second: u64,
    free_at: Arc<Mutex<Instant>>,
}

impl Line {
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second, free_at: Arc::new(Mutex::new(Instant::now())) }
    }

    pub(super) async fn carry(&self, bytes: u64) {
        let due = {
            let mut free_at = self.free_at.lock();
            let due = (Instant::now() - CATCH_UP).max(*free_at);
            *free_at = due + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
            due
        };
        tokio::time::sleep_until(due.into()).await;
    }
}
