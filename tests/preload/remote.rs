//! Preloading a provider's files.

use std::time::Duration;

use standin::Content;
use standin::harness::eventually;
use standin::openlist::OpenList;

use crate::fixtures::*;
use crate::test_backend::{MIB, TestBackend};

const FILM: &str = "cloud/films/a.mkv";
/// A scan this soon after another does not list the provider again.
const LISTING_IS_REUSED_FOR: Duration = Duration::from_millis(500);

async fn preloaded(more: &str) -> (OpenList, Content, TestBackend) {
    let (cloud, film) = (OpenList::start(), Content::seeded(1, 16 * MIB));
    cloud.put("/films/a.mkv", film.clone());
    cloud.put("/other/b.mkv", film.clone());
    let settings = format!(
        "Sources: [{{ name: cloud, type: openlist, url: '{}', token: '{}' }}]\n\
         Preload: [{{ path: cloud/films, headBytes: {HEAD}, tailBytes: {TAIL}, {more} }}]\n",
        cloud.url(),
        standin::openlist::TOKEN
    );
    let backend = start(&settings, &["a.mkv"]).await;
    (cloud, film, backend)
}

#[tokio::test]
async fn head_and_tail_alone_are_fetched_and_play_with_the_provider_gone() {
    let (cloud, film, backend) = preloaded("").await;
    let fetched = backend.metric("fetched_bytes_total").await;
    assert!((HEAD + TAIL..3 * MIB).contains(&fetched), "{fetched}");
    drop(cloud);
    backend.restart();
    assert_hit(&backend, FILM, &film, 0..HEAD).await;
    assert_hit(&backend, FILM, &film, film.len() - TAIL..film.len()).await;
}

#[tokio::test]
async fn a_scan_after_a_reload_asks_the_provider_too() {
    let (cloud, film, backend) = preloaded("").await;
    cloud.put("/films/c.mkv", film);
    tokio::time::sleep(LISTING_IS_REUSED_FOR).await;
    reload(&backend, |same| same + "\n").await;
    wait_until_preloaded(&backend, &["a.mkv", "c.mkv"]).await;
}

#[tokio::test]
async fn scans_follow_the_provider() {
    let (cloud, _, backend) = preloaded("scanInterval: 1").await;
    let shorter = Content::seeded(2, 8 * MIB);
    cloud.put("/films/a.mkv", shorter.clone());
    let has_new_tail =
        async || pinned(&backend.cache_dir()).first().is_some_and(|(_, pins)| pins[1].end == 8 * MIB);
    eventually("the new tail is kept", has_new_tail).await;
    assert_hit(&backend, FILM, &shorter, 0..HEAD).await;

    cloud.put("/films/c.mkv", shorter);
    cloud.remove("/films/a.mkv");
    wait_until_preloaded(&backend, &["c.mkv"]).await;
}
