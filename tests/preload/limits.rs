//! Which files are kept when not all can be.

use std::time::{Duration, SystemTime};

use standin::Content;
use standin::slow_fs::SlowFs;
use standin::upstream::Upstream;

use crate::fixtures::*;
use crate::test_backend::{MIB, TestBackend};

#[tokio::test]
async fn a_played_file_takes_the_place_of_the_least_recently_used() {
    let films = Films::new();
    let [_, middle, oldest] =
        [("a.mkv", 1), ("b.mkv", 2), ("c.mkv", 3)].map(|(name, hours)| films.put_aged(name, LENGTH, hours));
    let backend = start(&settings(films.root(), "maxFiles: 2"), &["a.mkv", "b.mkv"]).await;
    backend.assert_plays("disk/b.mkv", &middle).await;
    backend.assert_plays("disk/c.mkv", &oldest).await;
    wait_until_preloaded(&backend, &["b.mkv", "c.mkv"]).await;
    reload(&backend, |same| same + "\n").await;
    // A subtitle does not count towards the limit. Once it is preloaded, the files have been ranked again.
    films.put_aged("later.srt", 100, 1);
    wait_until_preloaded(&backend, &["b.mkv", "c.mkv", "later.srt"]).await;
}

#[tokio::test]
async fn entries_share_the_caches_total_whichever_comes_first() {
    let (early, late) = (Films::new(), Films::new());
    for (hours, name) in (1..).zip(["a", "b", "c", "d"]) {
        early.put_aged(&format!("1{name}.mkv"), MIB, hours);
        late.put_aged(&format!("2{name}.mkv"), MIB, hours);
    }
    let disk = SlowFs::mount(late.root());
    disk.stall();
    let (one, two) = (early.root(), disk.path());
    let settings = format!(
        "Sources: [{{ name: one, type: disk, path: {one:?} }}, {{ name: two, type: disk, path: {two:?} }}]\n\
         Cache: {{ maxBytes: 5MiB }}\nPreload: [{{ path: one }}, {{ path: two }}]"
    );
    let (backend, disk) = (TestBackend::start(&settings), disk);
    wait_until_preloaded(&backend, &["1a.mkv", "1b.mkv", "1c.mkv", "1d.mkv"]).await;
    disk.release();
    wait_until_preloaded(&backend, &["1a.mkv", "1b.mkv", "2a.mkv", "2b.mkv"]).await;
    backend.wait_for_log("lack of room");
}

#[tokio::test]
async fn indexes_that_take_more_room_than_estimated_evict_the_oldest() {
    let films = Films::new();
    let mut all_index = [&(MIB as u32).to_be_bytes()[..], b"moov"].concat();
    all_index.resize(MIB as usize, 0);
    for (age, name) in (1..).zip(["a.mp4", "b.mp4", "c.mp4"]) {
        std::fs::write(films.path(name), &all_index).unwrap();
        set_modified(&films.path(name), SystemTime::now() - Duration::from_secs(age * 3600));
    }
    let limits = "Cache: { maxBytes: 8MiB, lowWatermarkBytes: 2560KiB }";
    let backend = TestBackend::start(&(settings(films.root(), "") + limits));
    backend.wait_for_log("lack of room");
    wait_until_preloaded(&backend, &["a.mp4", "b.mp4"]).await;
}

#[tokio::test]
async fn playback_does_not_evict_preloaded_bytes() {
    let (films, upstream) = (Films::new(), Upstream::start());
    let film = films.put("a.mkv");
    let backend = start(&(settings(films.root(), "") + "Cache: { maxBytes: 4MiB }"), &["a.mkv"]).await;
    for seed in 0..4 {
        let other = Content::seeded(seed, 3 * MIB);
        backend.assert_plays(&upstream.put(&format!("/{seed}.mkv"), other.clone()), &other).await;
    }
    standin::harness::eventually("it evicts", async || backend.metric("evicted_bytes_total").await > 4 * MIB)
        .await;
    assert_hit(&backend, "disk/a.mkv", &film, 0..HEAD).await;
}
