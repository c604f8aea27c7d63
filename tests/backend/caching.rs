//! The cache with a provider that behaves: what is fetched, what is kept, and for how long it is trusted.

use std::fs;

use futures_util::future::join_all;
use standin::Content;
use standin::harness::{eventually, ffmpeg, header};
use standin::upstream::{Fault, Upstream, Validators};

use crate::rig::{KIB, MIB, Rig, body, files_below, rest};

/// A provider with one film.
pub fn provider(length: u64) -> (Upstream, Content, String) {
    let (upstream, film) = (Upstream::start(), Content::seeded(length, length));
    let url = upstream.put("/a.mkv", film.clone());
    (upstream, film, url)
}

#[tokio::test]
async fn eight_viewers_share_one_download() {
    let (rig, (upstream, film, url)) = (Rig::start("Upstreams: { maxConnections: 4 }"), provider(24 * MIB));
    upstream.set_rate(8 * MIB);
    join_all((0..8).map(|_| rig.assert_plays(&url, &film))).await;
    assert_eq!(upstream.bytes_sent(), film.len());
    assert!((2..=4).contains(&upstream.peak_transfers()), "{}", upstream.peak_transfers());
}

#[tokio::test]
async fn a_far_seek_is_kept_and_fetches_little_else() {
    let (rig, (upstream, film, url)) = (Rig::start(""), provider(500 * MIB));
    let range = 300 * MIB..300 * MIB + 64 * KIB;
    assert_eq!(header(&rig.get_range(&url, &range).await, "x-cache"), "MISS");
    rig.wait_until_cached(MIB).await;
    let again = rig.get_range(&url, &range).await;
    assert_eq!(header(&again, "x-cache"), "HIT");
    film.assert_range(range, &body(again, 206).await);
    assert_eq!((upstream.request_count(), upstream.bytes_sent()), (1, MIB));
}

#[tokio::test]
async fn a_start_downloads_the_whole_file_which_then_plays_tuned_with_its_origin_down() {
    let (rig, (upstream, film, url)) =
        (Rig::start("Cache: { revalidateInterval: 0, wholeFile: always }"), provider(20 * MIB));
    rig.assert_range(&url, &film, 0..100).await;
    rig.wait_until_cached(film.len()).await;
    assert_eq!(upstream.bytes_sent(), film.len());
    upstream.stop();
    rig.terminate();
    rig.restart();
    let response = rig.get(&url).await;
    assert_eq!(header(&response, "x-cache"), "STALE");
    film.assert_whole(&body(response, 200).await);
    assert!(rig.metric("sendfile_bytes_total").await > film.len() * 9 / 10);
}

#[tokio::test]
async fn head_suffix_and_unsatisfiable_requests_work_on_a_cold_file() {
    let (rig, (upstream, film, _)) = (Rig::start(""), provider(40 * MIB));
    let url = |name| upstream.put(name, film.clone());
    let head = rig.client.head(rig.link(&url("/head.mkv"))).send().await.unwrap();
    assert_eq!(header(&head, "content-length"), film.len().to_string());
    film.assert_range(
        film.len() - 99..film.len(),
        &body(rig.get_from(&url("/tail.mkv"), "-99").await, 206).await,
    );
    assert_eq!(rig.get_from(&url("/past.mkv"), "999999999999-").await.status(), 416);
    assert!(upstream.bytes_sent() < 4 * MIB);
}

#[tokio::test]
async fn a_changed_file_drops_the_old_bytes_whatever_tells_of_the_change() {
    for validators in
        [Validators::EtagOnly, Validators::WeakEtag, Validators::LastModifiedOnly, Validators::None]
    {
        let (rig, (upstream, old, url)) = (Rig::start("Cache: { revalidateInterval: 0 }"), provider(MIB));
        upstream.set_validators(validators);
        let first = rig.get(&url).await;
        let etag = header(&first, "etag").to_owned();
        old.assert_whole(&body(first, 200).await);
        rig.assert_plays(&url, &old).await;
        assert!(upstream.bytes_sent() < MIB + 8 * KIB, "{validators:?}");
        let new = Content::seeded(7, MIB);
        upstream.put("/a.mkv", new.clone());
        let resumed =
            rig.ask(&url).header("range", "bytes=99-").header("if-range", etag).send().await.unwrap();
        new.assert_whole(&body(resumed, 200).await);
    }
}

#[tokio::test]
async fn a_change_in_mid_stream_ends_the_response() {
    for validators in [Validators::Both, Validators::None] {
        let (rig, (upstream, old, url)) = (Rig::start("Upstreams: { maxConnections: 1 }"), provider(4 * MIB));
        upstream.set_validators(validators);
        upstream.queue(Fault::StallAfter(MIB));
        let mut response = rig.get(&url).await;
        rig.wait_until_cached(MIB).await;
        let new = Content::seeded(7, 4 * MIB);
        upstream.put("/a.mkv", new.clone());
        upstream.cut_transfers();
        let (received, is_complete) = rest(&mut response).await;
        old.assert_at(0, &received);
        assert!(!is_complete);
        rig.assert_plays(&url, &new).await;
    }
}

#[tokio::test]
async fn what_was_saved_before_a_kill_is_not_fetched_again() {
    let (rig, (upstream, film, url)) = (Rig::start("Upstreams: { maxConnections: 1 }"), provider(8 * MIB));
    upstream.queue(Fault::StallAfter(5 * MIB));
    let _viewer = rig.get(&url).await;
    let is_saved = |(path, _): &(std::path::PathBuf, _)| {
        path.ends_with("record")
            && fs::read_to_string(path).is_ok_and(|record| record.contains("\"length\":5242880"))
    };
    eventually("the record lists it", async || files_below(&rig.cache_dir()).iter().any(is_saved)).await;
    rig.restart();
    upstream.reset_counts();
    rig.assert_plays(&url, &film).await;
    assert_eq!(upstream.bytes_sent(), 3 * MIB);
}

#[tokio::test]
async fn pieces_that_are_cut_or_deleted_are_fetched_again() {
    for is_running in [true, false] {
        let (rig, (_upstream, film, url)) = (Rig::start("Cache: { maxBytes: 32MiB }"), provider(12 * MIB));
        rig.assert_plays(&url, &film).await;
        rig.wait_until_cached(film.len()).await;
        if !is_running {
            rig.terminate();
        }
        let pieces = rig.pieces();
        fs::remove_file(&pieces[0].0).unwrap();
        fs::File::options().write(true).open(&pieces[1].0).unwrap().set_len(pieces[1].1 - 1).unwrap();
        if !is_running {
            rig.restart();
        }
        rig.assert_plays(&url, &film).await;
    }
}

#[tokio::test]
async fn without_a_folder_of_its_own_it_plays_uncached_and_warns_once() {
    let (owner, (_upstream, film, url)) = (Rig::start(""), provider(12 * MIB));
    for folder in [owner.cache_dir(), owner.settings_path().join("below-a-file")] {
        let rig = Rig::start(&format!("Cache: {{ dir: {} }}", folder.display()));
        assert_eq!(header(&rig.get(&url).await, "x-cache"), "BYPASS");
        tokio::join!(rig.assert_plays(&url, &film), rig.assert_range(&url, &film, 7 * MIB..11 * MIB));
        assert_eq!(rig.log().matches("play uncached").count(), 1, "{}", rig.log());
    }
    assert_eq!(owner.pieces(), []);
}

#[tokio::test]
async fn ffmpeg_seeks_in_a_film_that_is_still_downloading() {
    let (rig, upstream) = (Rig::start(""), Upstream::start());
    for name in ["a.mp4", "a.mkv"] {
        ffmpeg::make_film_at_bitrate(rig.path(name), 20, 8000);
        let bytes = fs::read(rig.path(name)).unwrap();
        let (length, url) = (bytes.len() as u64, upstream.put(&format!("/{name}"), bytes));
        upstream.set_rate(MIB);
        upstream.set_fault(Fault::StallAt(MIB));
        assert_eq!(ffmpeg::frames_at(rig.link(&url), 15.0), ffmpeg::frames_at(rig.path(name), 15.0));
        let sent = upstream.transfers().into_iter().filter(|sent| sent.path.ends_with(name));
        assert!(sent.map(|sent| sent.bytes_sent).sum::<u64>() < length);
    }
}
