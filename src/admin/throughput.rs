//! The last minutes of throughput, sampled from the byte counters.

use std::collections::VecDeque;
use std::time::Duration;

use shared::monitor::Monitor;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

pub const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
const SAMPLES_KEPT: usize = 300;

/// Bytes per second.
#[derive(Default, Clone, Copy)]
pub struct Sample {
    pub sent: u64,
    pub fetched: u64,
}

#[derive(Default)]
pub struct Throughput(Mutex<VecDeque<Sample>>);

impl Throughput {
    /// Samples for ever.
    pub async fn record(&self, monitor: &Monitor) {
        loop {
            let start = Instant::now();
            let sent_before = monitor.sent_bytes.get();
            let fetched_before = monitor.fetched_bytes.get();
            sleep(SAMPLE_INTERVAL).await;
            let rate = |bytes: u64| (bytes as f64 / start.elapsed().as_secs_f64()) as u64;
            let sent = rate(monitor.sent_bytes.get() - sent_before);
            let fetched = rate(monitor.fetched_bytes.get() - fetched_before);
            let mut samples = self.0.lock().await;
            samples.push_front(Sample { sent, fetched });
            samples.truncate(SAMPLES_KEPT);
        }
    }

    /// Newest first.
    pub async fn samples(&self) -> Vec<Sample> {
        self.0.lock().await.iter().copied().collect()
    }
}
