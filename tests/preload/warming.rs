//! The request to get the next episode ready.

use shared::link::{Claims, Purpose};
use standin::Content;
use standin::harness::eventually;
use standin::slow_fs::SlowFs;
use standin::upstream::Upstream;

use crate::fixtures::*;
use crate::test_backend::{MIB, TestBackend, claims};

async fn warm(backend: &TestBackend, target: &str) -> u16 {
    let link = backend.link_with(target, &Claims { purpose: Purpose::Warm, ..claims("-") });
    backend.client.post(link).send().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn a_strms_film_gets_head_and_tail_once_and_unpinned() {
    let (backend, upstream, film) =
        (TestBackend::start(DEBUG_LOG), Upstream::start(), Content::seeded(1, 200 * MIB));
    std::fs::write(backend.path("next.strm"), upstream.put("/next.mkv", film.clone())).unwrap();
    for _ in 0..5 {
        assert_eq!(warm(&backend, "next.strm").await, 202);
    }
    backend.wait_for_log("warmed");
    backend.wait_until_cached(17 * MIB).await;
    assert!(upstream.bytes_sent() < 19 * MIB, "{}", upstream.bytes_sent());
    backend.terminate();
    assert_eq!(pinned(&backend.cache_dir()), []);
    backend.restart();
    assert_hit(&backend, "next.strm", &film, 199 * MIB..200 * MIB).await;
    assert_hit(&backend, "next.strm", &film, 15 * MIB..16 * MIB).await;
}

#[tokio::test]
async fn a_file_beyond_the_limit_is_cached_and_evicts_none_until_it_is_played() {
    let films = Films::new();
    let (_, next) = (films.put("a.mkv"), films.put_aged("next.mkv", LENGTH, 2));
    let disk = SlowFs::mount(films.root());
    let marker = MarkerFolder::new();
    let backend = start(&marker.add_to(&settings(disk.path(), "maxFiles: 1")), &["a.mkv"]).await;
    let disk = disk;
    warm(&backend, "disk/next.mkv").await;
    backend.wait_until_cached(2 * (HEAD + TAIL)).await;
    disk.stall();
    assert_eq!(backend.client.head(backend.link("disk/next.mkv")).send().await.unwrap().status(), 200);
    marker.wait_for_later_changes(&backend).await;
    assert_eq!(disk.stalled_calls(), 0);
    assert_eq!(preloaded_names(&backend.cache_dir()), ["a.mkv"]);

    assert_hit(&backend, "disk/next.mkv", &next, 0..HEAD).await;
    disk.release();
    wait_until_preloaded(&backend, &["next.mkv"]).await;
}

#[tokio::test]
async fn a_preloaded_file_needs_no_warming() {
    let PreloadedDisk { disk, backend, .. } = &PreloadedDisk::start().await;
    assert_eq!(warm(backend, "disk/a.mkv").await, 202);
    backend.wait_for_log("warmed");
    assert_eq!(disk.calls(), 0);
}

#[tokio::test]
async fn any_other_disks_file_is_read_but_not_copied() {
    let films = Films::new();
    let (_, disk) = (films.put("next.mkv"), SlowFs::mount(films.root()));
    let backend = TestBackend::start(&format!(
        "{DEBUG_LOG}Sources: [{{ name: disk, type: disk, path: {:?} }}]",
        disk.path()
    ));
    warm(&backend, "disk/next.mkv").await;
    eventually("it is read", async || disk.bytes_read() >= LENGTH).await;
    backend.wait_for_log("warmed");
    // Stopping writes out whatever the cache still holds in memory.
    assert!(backend.terminate().success());
    assert_eq!(backend.pieces(), []);
}

#[tokio::test]
async fn the_queue_has_a_bound() {
    let films = Films::new();
    let disk = SlowFs::mount(films.root());
    let backend =
        TestBackend::start(&format!("Sources: [{{ name: disk, type: disk, path: {:?} }}]", disk.path()));
    let disk = disk;
    disk.stall();
    for number in 0..64 {
        assert_eq!(warm(&backend, &format!("disk/{number}.mkv")).await, 202);
    }
    assert_eq!((warm(&backend, "disk/more.mkv").await, warm(&backend, "disk/0.mkv").await), (503, 202));
    eventually("warming has begun", async || disk.stalled_calls() > 0).await;
    assert!(disk.stalled_calls() <= 2);
}
