//! One viewer's bandwidth, shared by all their responses.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// What may go at once after a pause, as time at the full rate.
const BURST: Duration = Duration::from_millis(250);

/// The time at which all bytes so far would have been sent at the alldelay rate.
#[derive(Default)]
pub struct BandwidthLimiter(Mutex<Option<Instant>>);

impl BandwidthLimiter {
    /// A tenth of a second's worth, so that the flow is even and responses take turns.
    pub fn portion(bytes_per_second: u64) -> u64 {
        (bytes_per_second / 10).max(1024)
    }

    pub async fn wait(&self, bytes: u64, bytes_per_second: u64) {
        let now = Instant::now();
        let duration = Duration::from_secs_f64(bytes as f64 / bytes_per_second.max(1) as f64);
        let delay = {
            let mut busy_until = self.0.lock();
            let begins = busy_until.map_or(now, |busy_until| busy_until.max(now));
            *busy_until = Some(begins + duration);
            begins - now
        };
        if delay > BURST {
            tokio::time::sleep(delay - BURST).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn two_responses_share_one_rate() {
        let (pace, began) = (BandwidthLimiter::default(), Instant::now());
        let send = || async {
            for _ in 0..50 {
                pace.wait(10_000, 100_000).await;
            }
        };
        tokio::join!(send(), send());
        assert_eq!(began.elapsed().as_millis() / 100, 96, "ten seconds, less the burst and the last portion");
    }
}
