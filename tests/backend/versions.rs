//! Providers whose responses do not say clearly which bytes they hold.

use std::sync::{Arc, Mutex};

use axum::response::IntoResponse;
use standin::Content;
use standin::harness::header;
use standin::upstream::{Fault, Upstream, Validators};

use crate::caching::provider;
use crate::rig::{MIB, TestBackend, body, rest};

#[tokio::test]
async fn a_range_that_is_not_marked_as_one_is_not_taken_for_the_film() {
    for settings in ["", "Upstreams: { hosts: [{ host: 127.0.0.1, maxTotalConnections: 1 }] }"] {
        let backend = TestBackend::start(settings);
        let (upstream, film, url) = provider(5 * MIB);
        upstream.set_fault(Fault::BareRange);
        film.assert_whole(&body(backend.get_from(&url, "0-99").await, 200).await);
        backend.assert_plays(&url, &film).await;
    }
}

#[tokio::test]
async fn nodes_with_different_etags_for_the_same_bytes_cut_nobody() {
    for (nodes, validators) in
        [(2, Validators::Both), (3, Validators::EtagOnly), (u64::MAX, Validators::EtagOnly)]
    {
        let backend = TestBackend::start("Cache: { revalidateInterval: 0 }");
        let (upstream, film, url) = provider(12 * MIB);
        upstream.set_validators(validators);
        upstream.set_fault(Fault::RotatingEtags(nodes));
        let first = backend.get_from(&url, "0-").await;
        let etag = header(&first, "etag").to_owned();
        film.assert_whole(&body(first, 206).await);
        if nodes == 2 {
            assert_eq!(header(&backend.get(&url).await, "etag"), etag);
        }
    }
}

/// A copy of `film` with one byte changed.
fn edited(film: &Content, offset: u64) -> Content {
    let mut bytes = film.range(0..film.len()).to_vec();
    bytes[offset as usize] ^= 1;
    bytes.into()
}

#[tokio::test]
async fn a_small_edit_with_a_new_etag_is_still_a_new_version() {
    for length in [3 * MIB, 12 * MIB] {
        let backend = TestBackend::start("Cache: { revalidateInterval: 0 }");
        let (upstream, old, url) = provider(length);
        backend.assert_plays(&url, &old).await;
        backend.wait_until_cached(length).await;
        let new = edited(&old, length / 3);
        upstream.put("/a.mkv", new.clone());
        backend.assert_plays(&url, &new).await;
    }
}

#[tokio::test]
async fn an_edit_of_the_head_under_a_playing_viewer_ends_the_response() {
    let backend = TestBackend::start("Upstreams: { maxConnections: 1 }");
    let (upstream, old, url) = provider(12 * MIB);
    upstream.queue(Fault::StallAfter(MIB));
    let mut response = backend.get(&url).await;
    backend.wait_until_cached(MIB).await;
    upstream.put("/a.mkv", edited(&edited(&old, 900), 11 * MIB));
    upstream.cut_transfers();
    let (received, is_complete) = rest(&mut response).await;
    old.assert_at(0, &received);
    assert!(!is_complete);
}

#[tokio::test]
async fn a_please_wait_clip_gives_way_although_a_download_has_the_only_connection() {
    let backend = TestBackend::start(
        "Cache: { wholeFile: always }\nUpstreams: { hosts: [{ host: 127.0.0.1, maxTotalConnections: 1 }] }",
    );
    let (upstream, long_film, long_url) = provider(600 * MIB);
    let (clip, film) = (Content::seeded(3, MIB / 8), Content::seeded(4, MIB / 4));
    upstream.set_fault_on("/b.mkv", Fault::Header("cache-control", "no-store".to_owned()));
    let url = upstream.put("/b.mkv", clip.clone());
    backend.assert_plays(&url, &clip).await;
    backend.wait_until_cached(clip.len()).await;
    upstream.set_rate(MIB);
    backend.assert_range(&long_url, &long_film, 0..99).await;
    upstream.put("/b.mkv", film.clone());
    backend.assert_plays(&url, &film).await;
}

#[tokio::test]
async fn a_please_wait_clip_gives_way_to_the_film_on_the_next_play() {
    for marks_the_redirect in [true, false] {
        let backend = TestBackend::start("");
        let (upstream, film, film_url) = provider(9 * MIB);
        let clip = Content::seeded(3, MIB / 2);
        let target = Arc::new(Mutex::new(upstream.put("/wait.mp4", clip.clone())));
        if !marks_the_redirect {
            upstream.set_fault_on("/wait.mp4", Fault::Header("cache-control", "no-store".to_owned()));
        }
        let api = Upstream::start();
        let current = target.clone();
        api.intercept(move |_| {
            let policy = if marks_the_redirect { "private, No-Store" } else { "private" };
            let headers =
                [("location", current.lock().unwrap().clone()), ("cache-control", policy.to_owned())];
            Some((http::StatusCode::FOUND, headers).into_response())
        });
        let url = api.url_of("/resolve/a.mkv");
        backend.assert_plays(&url, &clip).await;
        backend.wait_until_cached(clip.len()).await;
        backend.assert_plays(&url, &clip).await;
        *target.lock().unwrap() = film_url;
        backend.assert_plays(&url, &film).await;
        backend.wait_until_cached(film.len()).await;
        // OpenList marks every redirect that way, and the film behind it must stay cached.
        assert_eq!(header(&backend.get(&url).await, "x-cache"), "HIT");
    }
}
