//! Viewers who keep sending requests during a fault, and what must be true during and after it.

use std::collections::HashSet;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use standin::harness::{eventually, following_client, header};
use tokio::task::JoinSet;

use crate::campaign::Campaign;
use crate::film::{Failure, Film, Outcome, Request};
use crate::test_backend::{KIB, TestBackend, files_below};

/// Without this pause, viewers of a dead server would take the CPU that its restart needs.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(30);

/// The worst that a fault may do to a response. Wrong bytes and requests that hang are never allowed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Allowed {
    Nothing,
    Failures,
}

/// What one viewer's task shares with the test.
#[derive(Default)]
struct Viewer {
    successes: AtomicU64,
    outcomes: Mutex<Vec<Outcome>>,
    should_stop: AtomicBool,
}

pub struct Viewers {
    viewers: Vec<Arc<Viewer>>,
    tasks: JoinSet<()>,
}

impl Viewers {
    pub fn start(campaign: &mut Campaign, films: &[Arc<Film>], count: usize) -> Self {
        let viewers: Vec<Arc<Viewer>> = (0..count).map(|_| Arc::default()).collect();
        let tasks = viewers.iter().map(|viewer| viewer.clone().watch(campaign.random.fork(), films.to_vec()));
        Self { tasks: tasks.collect(), viewers }
    }

    /// Waits until that many more requests of every viewer have succeeded.
    pub async fn wait_until_each_is_served(&self, requests: u64) {
        let goals: Vec<_> =
            self.viewers.iter().map(|viewer| viewer.successes.load(Relaxed) + requests).collect();
        for (number, (viewer, goal)) in self.viewers.iter().zip(goals).enumerate() {
            eventually(&format!("viewer {number} is served"), async || {
                viewer.successes.load(Relaxed) >= goal
            })
            .await;
        }
    }

    /// Requires one more success of every viewer, and then stops them.
    pub async fn finish(self, campaign: &mut Campaign, allowed: Allowed) {
        self.wait_until_each_is_served(1).await;
        self.stop(campaign, allowed).await;
    }

    /// Lets each viewer's running request end, and checks the outcome of every request.
    pub async fn stop(self, campaign: &mut Campaign, allowed: Allowed) {
        for viewer in &self.viewers {
            viewer.should_stop.store(true, Relaxed);
        }
        self.tasks.join_all().await;
        for viewer in &self.viewers {
            for outcome in viewer.outcomes.lock().unwrap().drain(..) {
                check_outcome(campaign, outcome, allowed);
            }
        }
    }
}

impl Viewer {
    async fn watch(self: Arc<Self>, mut random: Rng, films: Vec<Arc<Film>>) {
        let client = following_client();
        while !self.should_stop.load(Relaxed) {
            let film = &films[random.usize(..films.len())];
            let request = film.view(&client, Request::random(&mut random, film));
            // A viewer who seeks again at once disconnects at any point, also before the headers have come.
            let seeks_again = random.u8(..16) == 0;
            let next_seek = tokio::time::sleep(Duration::from_millis(random.u64(..20)));
            let outcome = tokio::select! {
                outcome = request => outcome,
                () = next_seek, if seeks_again => continue,
            };
            let has_succeeded = outcome.result.is_ok();
            self.outcomes.lock().unwrap().push(outcome);
            if has_succeeded {
                self.successes.fetch_add(1, Relaxed);
            } else {
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }
}

/// Panics if the outcome is not allowed. Returns whether the request got the latest version of its film.
pub fn check_outcome(campaign: &mut Campaign, outcome: Outcome, allowed: Allowed) -> bool {
    campaign.count("requests", 1);
    campaign.count("KiB compared", outcome.bytes / KIB);
    campaign.count("bytes zeroed by a truncation", outcome.zeroed_bytes);
    match outcome.result {
        Ok(is_latest) => return is_latest,
        Err(Failure::CutByTruncation) => campaign.count("cut by a truncation", 1),
        Err(Failure::Error(_)) if allowed == Allowed::Failures => campaign.count("failed during a fault", 1),
        Err(Failure::Error(why)) => panic!("a request failed: {why}"),
        Err(Failure::Hang(why)) => panic!("a request hung: {why}"),
        Err(Failure::WrongResponse(why)) => panic!("a wrong response: {why}"),
    }
    false
}

/// When there is no fault, every request succeeds at the first try: seeks, and then all of each film.
pub async fn assert_all_play(campaign: &mut Campaign, films: &[Arc<Film>]) {
    let client = following_client();
    for film in films {
        for request in [Request::random(&mut campaign.random, film), Request::WHOLE] {
            let is_latest = check_outcome(campaign, film.view(&client, request).await, Allowed::Nothing);
            assert!(is_latest, "{} is out of date", film.name);
        }
    }
}

/// Checks that the cache stores films again.
pub async fn assert_caches(campaign: &mut Campaign, backend: &TestBackend, film: &Arc<Film>) {
    eventually("a film that was played is a hit", async || {
        assert_all_play(campaign, std::slice::from_ref(film)).await;
        header(&backend.client.head(&film.link).send().await.unwrap(), "x-cache") == "HIT"
    })
    .await;
}

/// Runs `work`, and meanwhile checks that the files in `folder` never hold more than `limit` bytes.
pub async fn within_size<T>(folder: &Path, limit: u64, work: impl Future<Output = T>) -> T {
    let check = async {
        loop {
            // Files come and go during a listing. Those that are in both listings all existed at one time.
            let first = files_below(folder);
            let lasting: HashSet<_> = files_below(folder).into_iter().map(|(path, _)| path).collect();
            let size: u64 =
                first.iter().filter(|(path, _)| lasting.contains(path)).map(|(_, size)| size).sum();
            assert!(size <= limit, "the cache holds {size} bytes, over its limit of {limit}");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::select! { done = work => done, never = check => never }
}
