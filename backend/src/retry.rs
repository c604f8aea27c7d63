//! When background work tries again, and when it stops trying.

use std::time::Duration;

/// The pauses between runs of periodic work: short after a failure, and doubling up to the usual interval.
pub struct RetrySchedule {
    first_retry: Duration,
    next_retry: Duration,
    interval: Duration,
}

impl RetrySchedule {
    pub fn new(first_retry: Duration, interval: Duration) -> Self {
        Self { first_retry, next_retry: first_retry, interval }
    }

    /// How long to wait after a run that has just ended.
    pub fn next_pause(&mut self, needs_retry: bool) -> Duration {
        if !needs_retry {
            self.next_retry = self.first_retry;
            return self.interval;
        }
        let pause = self.next_retry.min(self.interval);
        self.next_retry = pause * 2;
        pause
    }
}

/// Counts failures in a row. After `limit` of them a disk or provider is down, and the rest of the work waits.
pub struct FailureStreak {
    count: usize,
    limit: usize,
}

impl FailureStreak {
    pub fn new(limit: usize) -> Self {
        Self { count: 0, limit }
    }

    pub fn reset(&mut self) {
        self.count = 0;
    }

    pub fn add_failure(&mut self) {
        self.count += 1;
    }

    pub fn is_outage(&self) -> bool {
        self.count >= self.limit
    }
}
