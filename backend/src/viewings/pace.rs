//! One viewer's bandwidth, shared by all their responses.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// What may go at once after a pause, as time at the full rate.
const BURST: Duration = Duration::from_millis(250);

/// When the bytes granted so far will have been paid for.
#[derive(Default)]
pub struct Pace(Mutex<Option<Instant>>);

impl Pace {
    /// A tenth of a second's worth, so that the flow is even and responses take turns.
    pub fn portion(bytes_per_second: u64) -> u64 {
        (bytes_per_second / 10).max(1024)
    }

    pub async fn wait(&self, bytes: u64, bytes_per_second: u64) {
        let now = Instant::now();
        let cost = Duration::from_secs_f64(bytes as f64 / bytes_per_second.max(1) as f64);
        let owed = {
            let mut paid = self.0.lock();
            let begins = paid.map_or(now, |paid| paid.max(now));
            *paid = Some(begins + cost);
            begins - now
        };
        if owed > BURST {
            tokio::time::sleep(owed - BURST).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn two_responses_share_one_rate() {
        let (pace, began) = (Pace::default(), Instant::now());
        let send = || async {
            for _ in 0..50 {
                pace.wait(10_000, 100_000).await;
            }
        };
        tokio::join!(send(), send());
        assert_eq!(began.elapsed().as_millis() / 100, 96, "ten seconds, less the burst and the last portion");
    }
}
