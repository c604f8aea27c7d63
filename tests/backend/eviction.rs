//! The cache's size, and a disk that fills before it is reached.

use std::process::Command;

use standin::Content;
use standin::harness::{Launch, eventually, header, require, run};
use standin::upstream::Upstream;

use crate::caching::provider;
use crate::rig::{BINARY, MIB, Rig, files_below};

#[tokio::test]
async fn the_film_used_longest_ago_goes_down_to_the_low_watermark() {
    let (rig, upstream) =
        (Rig::start("Cache: { maxBytes: 10MiB, lowWatermarkBytes: 7MiB }"), Upstream::start());
    let film = Content::seeded(1, 3 * MIB);
    let [a, b, c, d] = ["/a.mkv", "/b.mkv", "/c.mkv", "/d.mkv"].map(|name| upstream.put(name, film.clone()));
    for (url, cached) in [(&a, 3), (&b, 6), (&c, 9), (&a, 9)] {
        rig.assert_plays(url, &film).await;
        rig.wait_until_cached(cached * MIB).await;
    }
    rig.assert_plays(&d, &film).await;
    eventually("room was made", async || rig.metric("evicted_bytes_total").await >= 2 * MIB).await;
    let outcome =
        async |url| header(&rig.client.head(rig.link(url)).send().await.unwrap(), "x-cache").to_owned();
    assert_eq!([outcome(&a).await, outcome(&d).await], ["HIT", "HIT"]);
    assert_ne!(outcome(&b).await, "HIT");
}

#[tokio::test]
async fn the_limit_holds_all_through_a_film_larger_than_the_cache() {
    let (rig, (upstream, film, url)) = (Rig::start("Cache: { maxBytes: 8MiB }"), provider(60 * MIB));
    let (mut response, mut offset) = (rig.get(&url).await, 0);
    while let Some(chunk) = response.chunk().await.unwrap() {
        film.assert_at(offset, &chunk);
        offset += chunk.len() as u64;
        // Only what two looks agree on, since files come and go during one.
        let (first, second) = (files_below(&rig.cache_dir()), files_below(&rig.cache_dir()));
        let lasting = first.iter().filter(|(path, _)| second.iter().any(|(other, _)| other == path));
        assert!(lasting.map(|(_, length)| length).sum::<u64>() <= 8 * MIB);
    }
    assert_eq!(offset, film.len());
    assert!(upstream.bytes_sent() < film.len() * 11 / 10, "{}", upstream.bytes_sent());
}

#[tokio::test]
async fn a_lowered_limit_holds_from_the_start() {
    let (rig, (_upstream, film, url)) = (Rig::start("Cache: { maxBytes: 32MiB }"), provider(12 * MIB));
    rig.assert_plays(&url, &film).await;
    rig.wait_until_cached(film.len()).await;
    rig.terminate();
    rig.write_settings(std::fs::read_to_string(rig.settings_path()).unwrap().replace("32MiB", "8MiB"));
    rig.restart();
    assert!((4 * MIB..8 * MIB).contains(&rig.pieces().iter().map(|(_, length)| length).sum()));
}

#[tokio::test]
async fn a_disk_that_really_fills_costs_caching_and_not_playback() {
    let launch = Launch::new(BINARY, "backend");
    let folder = launch.dir().join("reelgate");
    std::fs::create_dir(&folder).unwrap();
    // In a mount namespace of its own, which takes the small disk away with the process.
    let script = format!("mount -t tmpfs -o size=3m none {} && exec \"$@\"", folder.display());
    run(Command::new(require("unshare")).args(["-rm", "true"])).success();
    let rig = Rig::launch(launch.prefix(["unshare", "-rm", "sh", "-c", &script, "sh"]), "");
    let (_upstream, film, url) = provider(40 * MIB);
    for _ in 0..2 {
        rig.assert_plays(&url, &film).await;
    }
    rig.wait_for_log("its disk is full");
}
