//! Cached bytes that have changed on disk.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use standin::Content;
use standin::harness::{eventually, header};
use standin::slow_fs::SlowFs;

use crate::caching::provider;
use crate::rig::{KIB, MIB, Rig, zero_block};

pub async fn outcome(rig: &Rig, url: &str) -> String {
    header(&rig.client.head(rig.link(url)).send().await.unwrap(), "x-cache").to_owned()
}

/// Plays all of a film, and waits until the cache's disk holds that many bytes more.
pub async fn cache_whole(rig: &Rig, url: &str, film: &Content) {
    let before: u64 = rig.pieces().iter().map(|(_, length)| length).sum();
    rig.assert_plays(url, film).await;
    rig.wait_until_cached(before + film.len()).await;
}

/// Damages the largest piece, and gives the offset of the damage in the film.
fn damage(rig: &Rig) -> u64 {
    let (piece, length) = rig.pieces().remove(0);
    zero_block(&piece, length / 2);
    let (start, _) = piece.file_name().unwrap().to_str().unwrap().split_once('-').unwrap();
    start.parse::<u64>().unwrap() + length / 2
}

#[tokio::test]
async fn damage_while_stopped_is_fetched_again() {
    let (rig, (_upstream, film, url)) = (Rig::start(""), provider(3 * MIB));
    cache_whole(&rig, &url, &film).await;
    rig.terminate();
    damage(&rig);
    rig.restart();
    rig.assert_plays(&url, &film).await;
    rig.wait_for_log("do not match their checksum");
    eventually("it is cached again", async || outcome(&rig, &url).await == "HIT").await;
}

#[tokio::test]
async fn damage_to_bytes_that_were_just_written_or_checked_is_fetched_again() {
    for (reads_before, range_length) in [(0, 100), (2, 100), (2, 200 * KIB)] {
        let (rig, (_upstream, film, url)) = (Rig::start(""), provider(3 * MIB));
        cache_whole(&rig, &url, &film).await;
        for _ in 0..reads_before {
            rig.assert_plays(&url, &film).await;
        }
        let offset = damage(&rig);
        rig.assert_range(&url, &film, offset..offset + range_length).await;
        rig.assert_plays(&url, &film).await;
    }
}

#[tokio::test]
async fn a_new_mode_is_no_damage() {
    let (rig, (upstream, film, url)) = (Rig::start(""), provider(3 * MIB));
    cache_whole(&rig, &url, &film).await;
    rig.assert_plays(&url, &film).await;
    upstream.reset_counts();
    for (piece, _) in rig.pieces() {
        fs::set_permissions(piece, fs::Permissions::from_mode(0o640)).unwrap();
    }
    rig.assert_plays(&url, &film).await;
    assert_eq!(upstream.bytes_sent(), 0);
}

#[tokio::test]
async fn a_cold_seek_reads_one_block_and_not_the_whole_piece() {
    let (rig, (_upstream, film, url)) = (Rig::start(""), provider(8 * MIB));
    cache_whole(&rig, &url, &film).await;
    rig.terminate();
    let disk = SlowFs::mount(rig.cache_dir());
    let rig = Rig::start(&format!("Cache: {{ dir: {:?} }}", disk.path()));
    rig.wait_for_log("the cache is ready");
    disk.reset_counts();
    rig.assert_range(&url, &film, 5 * MIB + 9..5 * MIB + 64 * KIB).await;
    assert!((1..=256 * KIB).contains(&disk.bytes_read()), "{}", disk.bytes_read());
}
