//! The clips that stand in for a film that only the backend knows cannot start.

use reqwest::Response;
use shared::link::{Claims, Fallbacks, Purpose};
use standin::Content;
use standin::harness::header;
use standin::upstream::{Fault, Upstream};

use crate::rig::{Rig, body, claims};

/// Each is issued later than the one before.
fn link(rig: &Rig, target: &str, purpose: Purpose) -> String {
    std::thread::sleep(std::time::Duration::from_millis(1));
    let fallbacks =
        Fallbacks { media_missing: "missing.mp4".parse().ok(), upstream_failed: "failed.mp4".parse().ok() };
    rig.link_with(target, &Claims { purpose, fallbacks, ..claims("ann") })
}

async fn ask(rig: &Rig, target: &str, purpose: Purpose, range: &str) -> Response {
    follow(rig, &link(rig, target, purpose), range).await
}

async fn follow(rig: &Rig, link: &str, range: &str) -> Response {
    rig.client.get(link).header("range", format!("bytes={range}")).send().await.unwrap()
}

#[tokio::test]
async fn a_viewer_who_began_the_clip_keeps_it_until_starting_anew() {
    let rig = Rig::start("");
    let clip = rig.put("missing.mp4", 500);
    let start = ask(&rig, "a.mkv", Purpose::Play, "0-").await;
    assert_eq!((header(&start, "content-type"), header(&start, "cache-control")), ("video/mp4", "no-store"));
    clip.assert_whole(&body(start, 206).await);
    let film = rig.put("a.mkv", 900);
    clip.assert_range(100..500, &body(ask(&rig, "a.mkv", Purpose::Play, "100-").await, 206).await);
    film.assert_whole(&body(ask(&rig, "a.mkv", Purpose::Play, "0-").await, 206).await);
    film.assert_range(100..900, &body(ask(&rig, "a.mkv", Purpose::Play, "100-").await, 206).await);
}

#[tokio::test]
async fn a_link_with_no_clips_gets_the_film_beside_a_playing_clip() {
    let rig = Rig::start("");
    rig.put("missing.mp4", 500).assert_whole(&body(ask(&rig, "a.mkv", Purpose::Play, "0-").await, 206).await);
    let (film, plain) = (rig.put("a.mkv", 900), rig.link_with("a.mkv", &claims("ann")));
    film.assert_range(100..900, &body(follow(&rig, &plain, "100-").await, 206).await);
}

#[tokio::test]
async fn seeks_downloads_and_library_links_get_the_real_status() {
    let rig = Rig::start("");
    assert_eq!(ask(&rig, "a.mkv", Purpose::Play, "0-").await.status(), 404, "the clip is missing too");
    rig.put("missing.mp4", 500);
    for (purpose, range) in [(Purpose::Play, "100-"), (Purpose::Download, "0-"), (Purpose::Library, "0-")] {
        assert_eq!(ask(&rig, "a.mkv", purpose, range).await.status(), 404, "{purpose:?}");
    }
}

#[tokio::test]
async fn a_provider_s_failure_plays_its_clip_which_is_not_cached_as_the_film() {
    let (rig, upstream, film) = (Rig::start(""), Upstream::start(), Content::seeded(1, 900));
    let (clip, url) = (rig.put("failed.mp4", 500), upstream.put("/a.mkv", film.clone()));
    upstream.set_fault(Fault::Status(403));
    clip.assert_whole(&body(ask(&rig, &url, Purpose::Play, "0-").await, 206).await);
    upstream.clear_faults();
    film.assert_whole(&body(ask(&rig, &url, Purpose::Play, "0-").await, 206).await);
}

#[tokio::test]
async fn a_player_that_reads_the_first_bytes_again_keeps_its_file_beside_the_viewer_s_other_devices() {
    let rig = Rig::start("");
    let (clip, film) = (rig.put("missing.mp4", 500), rig.put("a.mkv", 900));
    let [in_film, in_clip, late] = [(); 3].map(|()| link(&rig, "a.mkv", Purpose::Play));
    film.assert_whole(&body(follow(&rig, &in_film, "0-").await, 206).await);
    std::fs::remove_file(rig.path("a.mkv")).unwrap();
    assert_eq!(follow(&rig, &in_film, "0-").await.status(), 404);
    clip.assert_whole(&body(follow(&rig, &in_clip, "0-").await, 206).await);
    assert_eq!(follow(&rig, &in_film, "100-").await.status(), 404);

    rig.put("a.mkv", 900);
    clip.assert_whole(&body(follow(&rig, &in_clip, "0-").await, 206).await);
    film.assert_whole(&body(follow(&rig, &late, "0-").await, 206).await);
    clip.assert_range(100..500, &body(follow(&rig, &in_clip, "100-").await, 206).await);
    film.assert_range(100..900, &body(follow(&rig, &in_film, "100-").await, 206).await);
}
