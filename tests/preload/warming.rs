//! The request to get the next episode ready.

use shared::link::{Claims, Purpose};
use standin::Content;
use standin::harness::eventually;
use standin::slow_fs::SlowFs;
use standin::upstream::Upstream;

use crate::rig::{MIB, Rig, claims};
use crate::stage::*;

async fn warm(rig: &Rig, target: &str) -> u16 {
    let link = rig.link_with(target, &Claims { purpose: Purpose::Warm, ..claims("-") });
    rig.client.post(link).send().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn a_strms_film_gets_head_and_tail_once_and_unpinned() {
    let (rig, upstream, film) = (Rig::start(""), Upstream::start(), Content::seeded(1, 200 * MIB));
    std::fs::write(rig.path("next.strm"), upstream.put("/next.mkv", film.clone())).unwrap();
    for _ in 0..5 {
        assert_eq!(warm(&rig, "next.strm").await, 202);
    }
    rig.wait_until_cached(17 * MIB).await;
    assert!(upstream.bytes_sent() < 19 * MIB, "{}", upstream.bytes_sent());
    rig.terminate();
    assert_eq!(pinned(&rig.cache_dir()), []);
    rig.restart();
    assert_hit(&rig, "next.strm", &film, 199 * MIB..200 * MIB).await;
    assert_hit(&rig, "next.strm", &film, 15 * MIB..16 * MIB).await;
}

#[tokio::test]
async fn a_file_beyond_the_limit_is_cached_and_pushes_out_none_until_it_is_played() {
    let films = Films::new();
    let (_, next) = (films.put("a.mkv"), films.put_aged("next.mkv", LENGTH, 2));
    let disk = SlowFs::mount(films.root());
    let rig = start(&settings(disk.path(), "maxFiles: 1"), &["a.mkv"]).await;
    let disk = disk;
    warm(&rig, "disk/next.mkv").await;
    rig.wait_until_cached(2 * (HEAD + TAIL)).await;
    disk.stall();
    assert_eq!(rig.client.head(rig.link("disk/next.mkv")).send().await.unwrap().status(), 200);
    tokio::time::sleep(A_WHILE).await;
    assert_eq!(disk.stalled_calls(), 0);
    assert_eq!(names_in(&rig.cache_dir()), ["a.mkv"]);

    assert_hit(&rig, "disk/next.mkv", &next, 0..HEAD).await;
    disk.release();
    keeps(&rig, &["next.mkv"]).await;
}

#[tokio::test]
async fn a_preloaded_file_needs_no_warming() {
    let Sleeper { disk, rig, .. } = &Sleeper::start().await;
    assert_eq!(warm(rig, "disk/a.mkv").await, 202);
    tokio::time::sleep(A_WHILE).await;
    assert_eq!(disk.calls(), 0);
}

#[tokio::test]
async fn any_other_disks_file_is_read_but_not_copied() {
    let films = Films::new();
    let (_, disk) = (films.put("next.mkv"), SlowFs::mount(films.root()));
    let rig = Rig::start(&format!("Sources: [{{ name: disk, type: disk, path: {:?} }}]", disk.path()));
    warm(&rig, "disk/next.mkv").await;
    eventually("it is read", async || disk.bytes_read() >= LENGTH).await;
    assert_eq!(rig.pieces(), []);
}

#[tokio::test]
async fn the_queue_has_a_bound() {
    let films = Films::new();
    let disk = SlowFs::mount(films.root());
    let rig = Rig::start(&format!("Sources: [{{ name: disk, type: disk, path: {:?} }}]", disk.path()));
    let disk = disk;
    disk.stall();
    for number in 0..64 {
        assert_eq!(warm(&rig, &format!("disk/{number}.mkv")).await, 202);
    }
    assert_eq!((warm(&rig, "disk/more.mkv").await, warm(&rig, "disk/0.mkv").await), (503, 202));
    assert!(disk.stalled_calls() <= 2);
}
