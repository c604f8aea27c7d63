//! When the rest of a remote file is downloaded.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use shared::link::Claims;
use standin::Content;
use standin::harness::{Launch, eventually};
use standin::upstream::Upstream;

use crate::caching::provider;
use crate::rig::{BINARY, MIB, TestBackend, claims};

const FILM_BYTES: u64 = 96 * MIB;

/// Opens the film at `start` as a player does, reads `bytes`, and leaves.
async fn glance(backend: &TestBackend, link: &str, start: u64, bytes: u64) {
    let mut response =
        backend.client.get(link).header("range", format!("bytes={start}-")).send().await.unwrap();
    let mut read = 0;
    while read < bytes {
        read += response.chunk().await.unwrap().unwrap().len() as u64;
    }
}

/// A download would have begun before a later film has played, and nothing would then leave the provider idle.
async fn bytes_fetched_in_the_end(backend: &TestBackend, upstream: &Upstream) -> u64 {
    let (_other, film, url) = provider(MIB);
    for _ in 0..3 {
        backend.assert_plays(&url, &film).await;
        // A download waits up to half a second after the last viewer.
        tokio::time::sleep(std::time::Duration::from_millis(400)).await;
        eventually("the provider is idle", async || upstream.open_transfers() == 0).await;
    }
    upstream.bytes_sent()
}

#[tokio::test]
async fn a_glance_or_a_probe_fetches_little_by_any_link() {
    for claims in [claims("ann"), Claims::library()] {
        let backend = TestBackend::start("");
        let (upstream, _, url) = provider(FILM_BYTES);
        glance(&backend, &backend.link_with(&url, &claims), 0, MIB).await;
        let fetched = bytes_fetched_in_the_end(&backend, &upstream).await;
        assert!(fetched < 32 * MIB, "{:?}", upstream.transfers());
    }
}

#[tokio::test]
async fn a_film_that_is_watched_is_downloaded_whole_also_from_its_middle() {
    let backend = TestBackend::start("");
    let (upstream, film, url) = provider(FILM_BYTES);
    for start in (40..68).step_by(4) {
        backend.assert_range(&url, &film, start * MIB..(start + 4) * MIB).await;
    }
    backend.wait_until_cached(FILM_BYTES).await;
    upstream.stop();
    backend.assert_range(&url, &film, 0..MIB).await;
}

#[tokio::test]
async fn never_downloads_nothing_that_is_not_about_to_be_read() {
    let backend = TestBackend::start("Cache: { wholeFile: never }");
    let (upstream, film, url) = provider(FILM_BYTES);
    backend.assert_range(&url, &film, 0..40 * MIB).await;
    assert!(bytes_fetched_in_the_end(&backend, &upstream).await < 44 * MIB);
}

#[tokio::test]
async fn always_a_threshold_and_streamcache_download_after_a_glance() {
    let upstream = Upstream::start();
    let url = upstream.put("/a.mkv", Content::seeded(1, 40 * MIB));
    let launch = || Launch::new(BINARY, "backend");
    for (backend, start) in [
        (TestBackend::start("Cache: { wholeFile: always }"), 30 * MIB),
        (TestBackend::start("Cache: { wholeFileThreshold: 20MiB }"), 0),
        (TestBackend::launch(launch().env("FOLLOWER_POLL_MS", 50), ""), 0),
    ] {
        glance(&backend, &backend.link(&url), start, 1).await;
        backend.wait_until_cached(40 * MIB).await;
    }
    let backend = TestBackend::start("Upstreams: { allowedHosts: [127.0.0.1] }");
    glance(&backend, &format!("{}/u/{}", backend.url(), URL_SAFE_NO_PAD.encode(&url)), 0, 1).await;
    backend.wait_until_cached(40 * MIB).await;
}

#[tokio::test]
async fn a_threshold_leaves_a_start_beyond_it_alone() {
    let backend = TestBackend::start("Cache: { wholeFileThreshold: 1MiB }");
    let (upstream, film, url) = provider(FILM_BYTES);
    backend.assert_range(&url, &film, 2 * MIB..40 * MIB).await;
    assert!(bytes_fetched_in_the_end(&backend, &upstream).await < 44 * MIB);
}
