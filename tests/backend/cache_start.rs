//! A cache that is not there at the start: another process has it, it is not mounted yet, or it is slow to read.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use standin::Content;
use standin::harness::{Launch, eventually, eventually_within, header, require, run};
use standin::slow_fs::SlowFs;

use crate::cache_disk::{FILM_SPACE, LONG_PATIENCE, add_films};
use crate::caching::provider;
use crate::checksums::{cache_whole, outcome};
use crate::rig::{BINARY, MIB, Rig, body, files_below};

#[tokio::test]
async fn the_next_backend_takes_the_cache_when_the_old_one_has_gone() {
    let (old, (upstream, film, url)) = (Rig::start(""), provider(24 * MIB));
    cache_whole(&old, &url, &film).await;
    let next = Rig::start(&format!("Cache: {{ dir: {:?} }}", old.cache_dir()));
    // This viewer has the film open while the cache changes hands.
    let watching = next.get(&url).await;
    assert_eq!(header(&watching, "x-cache"), "BYPASS");
    old.terminate();
    next.wait_for_log("the cache is ready");
    assert_eq!(outcome(&next, &url).await, "HIT");
    film.assert_whole(&body(watching, 200).await);

    let other = Content::seeded(2, MIB);
    next.assert_plays(&upstream.put("/b.mkv", other.clone()), &other).await;
    old.wait_until_cached(film.len() + other.len()).await;
    assert_eq!(next.optional_metric(r#"part_up{kind="cache",name="disk"}"#).await, Some(1));
}

#[tokio::test]
async fn a_disk_that_is_mounted_later_is_used_and_nothing_stays_hidden_under_it() {
    let launch = Launch::new(BINARY, "backend");
    let home = launch.dir().display().to_string();
    fs::create_dir(launch.dir().join("disk")).unwrap();
    // In a mount namespace of its own, so the test still sees the folder under the mount.
    let script = format!(
        "(while [ -d {home} ] && [ ! -e {home}/mount-now ]; do sleep 0.05; done; mount -t tmpfs none {home}/disk) & \
         exec \"$@\""
    );
    run(Command::new(require("unshare")).args(["-rm", "true"])).success();
    let launch = launch.prefix(["unshare", "-rm", "sh", "-c", &script, "sh"]);
    let rig = Rig::launch(launch, "Cache: { dir: $DIR/disk/cache }");
    let hidden = rig.dir().join("disk");
    let mounted = PathBuf::from(format!("/proc/{}/root{home}/disk", rig.pid()));
    let size = |folder| files_below(folder).iter().map(|(_, length)| length).sum::<u64>();
    let (_upstream, film, url) = provider(2 * MIB);
    rig.wait_for_log("the cache is ready");
    rig.assert_plays(&url, &film).await;
    eventually("it is cached", async || size(&hidden) >= film.len()).await;

    fs::write(rig.dir().join("mount-now"), "").unwrap();
    eventually("it is ready again", async || rig.log().matches("the cache is ready").count() == 2).await;
    assert_eq!(rig.metric("cache_bytes").await, 0);
    rig.assert_plays(&url, &film).await;
    eventually("it is cached on the disk", async || size(&mounted) >= film.len()).await;
    assert!(mounted.join("cache/lock").exists());
    assert!(size(&hidden) < 4096, "{:?}", files_below(&hidden));
}

#[tokio::test]
async fn films_play_while_the_caches_disk_does_not_answer() {
    let backing = tempfile::tempdir().unwrap();
    // Declared first so that it is dropped last, since a process that waits in a stalled call cannot end.
    let rig;
    let disk = SlowFs::mount(backing.path());
    disk.stall();
    rig = Rig::start(&format!("Cache: {{ dir: {:?} }}", disk.path()));
    rig.assert_plays("a.mkv", &rig.put("a.mkv", MIB)).await;
    let (_upstream, film, url) = provider(MIB);
    rig.assert_plays(&url, &film).await;
    disk.release();
    rig.wait_for_log("the cache is ready");
}

#[tokio::test]
async fn a_film_is_a_hit_while_the_others_are_still_read_and_nothing_is_written_meanwhile() {
    let (first, (upstream, film, url)) = (Rig::start(""), provider(MIB / 4));
    cache_whole(&first, &url, &film).await;
    first.terminate();
    add_films(&first.cache_dir(), 1000);
    let disk = SlowFs::mount(first.cache_dir());
    disk.delay_each_call(Duration::from_millis(10));
    let rig = Rig::start(&format!("Cache: {{ dir: {:?} }}", disk.path()));
    eventually("the first films have joined", async || rig.metric("cache_bytes").await > 0).await;
    upstream.reset_counts();

    assert_eq!(outcome(&rig, &url).await, "HIT");
    rig.assert_plays(&url, &film).await;
    assert_eq!(upstream.request_count(), 0);
    let pieces = first.pieces().len();
    let other = Content::seeded(2, MIB);
    rig.assert_plays(&upstream.put("/b.mkv", other.clone()), &other).await;
    assert_eq!(first.pieces().len(), pieces);
    assert!(!rig.log().contains("the cache is ready"));

    disk.release();
    eventually_within(LONG_PATIENCE, "all have joined", async || rig.log().contains("the cache is ready"))
        .await;
    assert!(rig.metric("cache_bytes").await > 1000 * FILM_SPACE + film.len());
}
