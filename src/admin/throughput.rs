//! The last minutes of throughput, sampled from the byte counters.

use std::collections::VecDeque;
use std::time::Duration;

use shared::monitor::Monitor;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

pub const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
const SAMPLES_KEPT: usize = 300;

/// Bytes a second.
#[derive(Default, Clone, Copy)]
pub struct Sample {
    pub sent: u64,
    pub fetched: u64,
}

#[derive(Default)]
pub struct Throughput(Mutex<VecDeque<Sample>>);

impl Throughput {
    /// Samples for ever.
    pub async fn follow(&self, monitor: &Monitor) {
        let read = || (Instant::now(), monitor.sent_bytes.get(), monitor.fetched_bytes.get());
        let mut last = read();
        loop {
            sleep(SAMPLE_INTERVAL).await;
            let (then, sent, fetched) = std::mem::replace(&mut last, read());
            let rate = |bytes: u64| (bytes as f64 / (last.0 - then).as_secs_f64()) as u64;
            let mut samples = self.0.lock().await;
            samples.push_front(Sample { sent: rate(last.1 - sent), fetched: rate(last.2 - fetched) });
            samples.truncate(SAMPLES_KEPT);
        }
    }

    /// Newest first.
    pub async fn samples(&self) -> Vec<Sample> {
        self.0.lock().await.iter().copied().collect()
    }
}
