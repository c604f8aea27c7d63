//! Preloading with a cache that is damaged, comes late, or is slow to read.

use std::time::Duration;

use standin::harness::eventually;
use standin::slow_fs::{Call, SlowFs};

use crate::fixtures::*;
use crate::test_backend::{TestBackend, zero_block};

const FILM: &str = "disk/a.mkv";

#[tokio::test]
async fn a_damaged_head_plays_from_the_disk_and_is_preloaded_again() {
    let films = Films::new();
    let film = films.put("a.mkv");
    let backend = start(&settings(films.root(), ""), &["a.mkv"]).await;
    assert_hit(&backend, FILM, &film, 0..HEAD).await;
    let (damaged, _) = backend.pieces().remove(0);
    zero_block(&damaged, 8192);
    backend.assert_plays(FILM, &film).await;
    let preloaded_bytes = || backend.pieces().iter().map(|(_, length)| length).sum::<u64>();
    eventually("it is replaced", async || !damaged.exists() && preloaded_bytes() == HEAD + TAIL).await;
    wait_until_preloaded(&backend, &["a.mkv"]).await;
    assert_hit(&backend, FILM, &film, 0..HEAD).await;
}

#[tokio::test]
async fn preloading_starts_once_the_old_backend_has_given_up_the_cache() {
    let films = Films::new();
    films.put("a.mkv");
    let old = TestBackend::start("");
    old.wait_for_log("the cache is ready");
    let next =
        TestBackend::start(&format!("{}Cache: {{ dir: {:?} }}", settings(films.root(), ""), old.cache_dir()));
    next.wait_for_log("nothing is preloaded");
    old.terminate();
    wait_until_preloaded(&old, &["a.mkv"]).await;
}

#[tokio::test]
async fn a_sleeping_disks_film_is_a_hit_before_the_cache_has_been_read() {
    let films = Films::new();
    let film = films.put("a.mkv");
    let names: Vec<_> = (0..60).map(|number| format!("b{number:03}.mkv")).collect();
    names.iter().for_each(|name| drop(films.put_aged(name, 100, 1)));
    // Declared first so that it is dropped last, since a process that waits in a stalled call cannot end.
    let next;
    let media_disk = SlowFs::mount(films.root());
    let preloading = settings(media_disk.path(), "");
    let all: Vec<_> = ["a.mkv"].into_iter().chain(names.iter().map(String::as_str)).collect();
    let first = start(&preloading, &all).await;
    first.terminate();

    media_disk.stall();
    let cache_disk = SlowFs::mount(first.cache_dir());
    cache_disk.delay_each_call(Duration::from_millis(25));
    next = TestBackend::start(&format!("{preloading}Cache: {{ dir: {:?} }}", cache_disk.path()));
    assert_hit(&next, FILM, &film, 0..100).await;
    assert!(cache_disk.calls_of(Call::Open) < names.len(), "some records are still unread");
}
