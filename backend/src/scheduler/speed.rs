//! Measuring how fast a file's connections deliver.

use std::time::{Duration, Instant};

/// Shorter samples show the provider's chunks and not its speed.
const MIN_SAMPLE_TIME: Duration = Duration::from_millis(100);
const MAX_SAMPLE_TIME: Duration = Duration::from_millis(200);

/// Totals over all of a file's connections.
#[derive(Debug, Default, Clone, Copy)]
pub struct Counters {
    pub bytes: u64,
    /// The time spent waiting for a response's bytes. Waiting for readers or for the disk does not count.
    pub transfer_time: Duration,
}

#[derive(Debug, Clone, Copy)]
pub struct Sample {
    /// Of one connection.
    pub bytes_per_second: f64,
    /// How many connections were delivering, on average.
    pub connections: f64,
    pub began: Instant,
}

impl Sample {
    /// Whether the provider was what limited the speed. Otherwise the bytes may have come from socket buffers.
    pub fn is_busy(&self) -> bool {
        self.connections >= 0.7
    }

    pub fn total_bytes_per_second(&self) -> f64 {
        self.bytes_per_second * self.connections.max(1.0)
    }
}

pub struct SpeedMeter {
    counters: Counters,
    since: Instant,
}

impl SpeedMeter {
    pub fn new(now: Instant) -> Self {
        Self { counters: Counters::default(), since: now }
    }

    /// Returns a sample whenever enough time has passed. A distant host's connections take longer to reach full speed.
    pub fn update(&mut self, counters: Counters, latency: Duration, now: Instant) -> Option<Sample> {
        let bytes = counters.bytes.saturating_sub(self.counters.bytes);
        let transfer_time = counters.transfer_time.saturating_sub(self.counters.transfer_time);
        let elapsed = now - self.since;
        if !transfer_time.is_zero() && elapsed < latency.clamp(MIN_SAMPLE_TIME, MAX_SAMPLE_TIME) {
            return None;
        }
        let began = std::mem::replace(&mut self.since, now);
        self.counters = counters;
        (!transfer_time.is_zero()).then(|| Sample {
            bytes_per_second: (bytes as f64 / transfer_time.as_secs_f64()).max(1.0),
            connections: transfer_time.div_duration_f64(elapsed),
            began,
        })
    }
}
