//! Viewers who keep asking while a fault lasts, and what must hold during and after it.

use std::collections::HashSet;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use standin::harness::{eventually, following_client, header};
use tokio::task::JoinSet;

use crate::campaign::Campaign;
use crate::film::{Film, Flaw, Request, Viewing};
use crate::rig::{KIB, Rig, files_below};

/// So that viewers of a dead server leave the machine to its restart.
const AFTER_FAILURE: Duration = Duration::from_millis(30);

/// The worst that a fault may do to a response.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Allowed {
    Nothing,
    Failures,
    /// Cutting a file zeroes the rest of its last page, even where `sendfile` has queued that in a socket.
    ZeroedPages,
}

#[derive(Default)]
struct Seen {
    answered: AtomicU64,
    viewings: Mutex<Vec<Viewing>>,
}

pub struct Audience {
    viewers: JoinSet<()>,
    seen: Arc<Seen>,
}

impl Audience {
    pub fn gather(campaign: &mut Campaign, films: &[Arc<Film>], viewers: usize) -> Self {
        let seen = Arc::<Seen>::default();
        let viewers = (0..viewers).map(|_| watch(campaign.random.fork(), films.to_vec(), seen.clone()));
        Self { viewers: viewers.collect(), seen }
    }

    /// Waits until that many more requests have been answered well.
    pub async fn is_served(&self, requests: u64) {
        let goal = self.seen.answered.load(Relaxed) + requests;
        eventually("viewers are served", async || self.seen.answered.load(Relaxed) >= goal).await;
    }

    /// Everybody hangs up at once, and what they got is judged.
    pub async fn leave(mut self, campaign: &mut Campaign, allowed: Allowed) {
        self.viewers.abort_all();
        while let Some(ended) = self.viewers.join_next().await {
            assert!(ended.is_err_and(|error| error.is_cancelled()), "a viewer panicked");
        }
        for viewing in self.seen.viewings.lock().unwrap().drain(..) {
            judge(campaign, viewing, allowed);
        }
    }
}

async fn watch(mut random: Rng, films: Vec<Arc<Film>>, seen: Arc<Seen>) {
    let client = following_client();
    loop {
        let film = &films[random.usize(..films.len())];
        let viewing = film.view(&client, Request::random(&mut random, film)).await;
        let is_good = viewing.result.is_ok();
        seen.viewings.lock().unwrap().push(viewing);
        seen.answered.fetch_add(is_good.into(), Relaxed);
        if !is_good {
            tokio::time::sleep(AFTER_FAILURE).await;
        }
    }
}

/// Tells whether it was all of the latest version.
pub fn judge(campaign: &mut Campaign, viewing: Viewing, allowed: Allowed) -> bool {
    campaign.count("requests", 1);
    campaign.count("KiB compared", viewing.bytes / KIB);
    match viewing.result {
        Ok(is_latest) => return is_latest,
        Err(Flaw::Failed(_)) if allowed != Allowed::Nothing => campaign.count("failed during a fault", 1),
        Err(Flaw::Zeroed(_)) if allowed == Allowed::ZeroedPages => campaign.count("zeroed in the socket", 1),
        Err(Flaw::Failed(why)) => panic!("a request failed: {why}"),
        Err(Flaw::Zeroed(why) | Flaw::Wrong(why)) => panic!("a wrong answer: {why}"),
    }
    false
}

/// With no fault in force, every request succeeds at the first try: seeks, and then all of each film.
pub async fn assert_all_play(campaign: &mut Campaign, films: &[Arc<Film>]) {
    let client = following_client();
    for film in films {
        for request in [Request::random(&mut campaign.random, film), Request::WHOLE] {
            let is_latest = judge(campaign, film.view(&client, request).await, Allowed::Nothing);
            assert!(is_latest, "{} is out of date", film.name);
        }
    }
}

/// The cache has taken up its work again.
pub async fn assert_caches(campaign: &mut Campaign, rig: &Rig, film: &Arc<Film>) {
    eventually("a film that was played is a hit", async || {
        assert_all_play(campaign, std::slice::from_ref(film)).await;
        header(&rig.client.head(&film.link).send().await.unwrap(), "x-cache") == "HIT"
    })
    .await;
}

/// Runs `work`, and meanwhile checks that the files in `folder` never hold more than `limit` bytes.
pub async fn within_size<T>(folder: &Path, limit: u64, work: impl Future<Output = T>) -> T {
    let check = async {
        loop {
            // Files come and go during a look. Those that a second look finds too were all there at once.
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
