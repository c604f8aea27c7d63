//! One fault injection test: its seed, its size, and its line in the summary.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use fastrand::Rng;

pub struct Campaign {
    pub random: Rng,
    pub is_long: bool,
    name: &'static str,
    seed: u64,
    began: Instant,
    counts: BTreeMap<&'static str, u64>,
}

impl Campaign {
    pub fn begin(name: &'static str) -> Self {
        let seed =
            std::env::var("FAULTS_SEED").map_or(1, |seed| seed.parse().expect("FAULTS_SEED is no number"));
        // Each part draws its own numbers, so that it does the same when it is run alone.
        let own_seed = name.bytes().fold(seed, |seed: u64, byte| seed.wrapping_mul(31) ^ u64::from(byte));
        Self {
            random: Rng::with_seed(own_seed),
            is_long: std::env::var_os("FAULTS_LONG").is_some(),
            name,
            seed,
            began: Instant::now(),
            counts: BTreeMap::new(),
        }
    }

    pub fn short_or_long<T>(&self, short: T, long: T) -> T {
        if self.is_long { long } else { short }
    }

    pub fn count(&mut self, what: &'static str, more: u64) {
        *self.counts.entry(what).or_default() += more;
    }

    /// Whether a fault has happened less often than wanted. Panics if `rounds` have been far too many for that.
    pub fn needs_more(&self, what: &str, wanted: u64, rounds: u64) -> bool {
        let count = self.counts.get(what).copied().unwrap_or_default();
        assert!(count >= wanted || rounds < 20 + 3 * wanted, "only {count} {what} in {rounds} rounds");
        count < wanted
    }

    pub fn pick<'a, T>(&mut self, among: &'a [T]) -> &'a T {
        &among[self.random.usize(..among.len())]
    }

    pub async fn pause(&mut self, millis: Range<u64>) {
        tokio::time::sleep(Duration::from_millis(self.random.u64(millis))).await;
    }
}

impl Drop for Campaign {
    fn drop(&mut self) {
        let outcome = if std::thread::panicking() { "FAILED" } else { "passed" };
        let counts: Vec<_> = self.counts.iter().map(|(what, count)| format!("{what} {count}")).collect();
        let (name, seed, seconds) = (self.name, self.seed, self.began.elapsed().as_secs());
        println!("summary: {name} {outcome} with seed {seed} in {seconds} s: {}", counts.join(", "));
    }
}
