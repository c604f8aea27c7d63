//! Answers that are large, slow, unread or cut short.

use std::io;

use axum::body::Body;
use axum::response::IntoResponse;
use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{Stream, StreamExt, stream};
use serde_json::json;
use standin::harness::{PATIENCE, header};
use standin::media_server::Flavour;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::rig::{Rig, json_of, refusal, send};

const LIST: &str = "/Users/1/Items?Fields=MediaSources";
const MIB: usize = 1 << 20;
const CODINGS: [&str; 2] = ["identity", "gzip"];

/// About 4 KiB that compress badly, with a comma after them.
fn film(rng: &mut fastrand::Rng) -> String {
    let overview: String = (0..4000).map(|_| rng.alphanumeric()).collect();
    json!({"Overview": overview, "MediaSources": [{"Path": "http://provider.test/a.mkv?TESTKEY123"}]})
        .to_string()
        + ","
}

/// The start of a list, with 256 films for each MiB.
fn list_start(mib: usize) -> Vec<Bytes> {
    let mut rng = fastrand::Rng::with_seed(1);
    let films = Bytes::from((0..16).map(|_| film(&mut rng)).collect::<String>());
    [vec![Bytes::from(r#"{"Items":["#)], vec![films; mib * 16]].concat()
}

fn chunks(chunks: &[Bytes]) -> impl Stream<Item = io::Result<Bytes>> + use<> {
    stream::iter(Vec::from(chunks)).map(Ok)
}

fn list_end() -> impl Stream<Item = io::Result<Bytes>> {
    stream::iter([Ok(Bytes::from("{}]}"))])
}

fn answer_lists_with<S>(rig: &Rig, chunks: impl Fn() -> S + Send + Sync + 'static)
where
    S: Stream<Item = io::Result<Bytes>> + Send + 'static,
{
    rig.server.clear_intercepts();
    rig.server.intercept(move |request| {
        let list = || ([("content-type", "application/json")], Body::from_stream(chunks())).into_response();
        request.path.ends_with("/Items").then(list)
    });
}

async fn open_list(rig: &Rig, coding: &str) -> reqwest::Response {
    let response = send(rig.request(LIST).header("accept-encoding", coding)).await;
    assert_eq!(response.status(), 200);
    assert!(coding == "identity" || header(&response, "content-encoding") == coding);
    response
}

#[tokio::test]
async fn a_list_of_any_size_is_edited_without_being_held() {
    let rig = Rig::start(Flavour::Emby49);
    let start = list_start(72);
    answer_lists_with(&rig, move || chunks(&start).chain(list_end()));
    let before = rig.frontend.usage().peak_rss_bytes;
    let text = open_list(&rig, "identity").await.text().await.unwrap();
    assert_eq!((text.matches("/reelgate/media.mkv").count(), text.contains("TESTKEY123")), (72 * 256, false));
    assert!(text.ends_with("{}]}"));
    assert!(rig.frontend.usage().peak_rss_bytes - before < 24 * MIB as u64);
}

#[tokio::test]
async fn forty_unread_lists_hold_little_memory() {
    let rig = Rig::start(Flavour::Emby49);
    let start = list_start(8);
    answer_lists_with(&rig, move || chunks(&start).chain(list_end()));
    let _unread = join_all((0..40).map(|_| open_list(&rig, "identity"))).await;
    // The lists take turns, so when one has been read to its end, the others are as far ahead as they get.
    assert!(open_list(&rig, "identity").await.bytes().await.unwrap().len() > 8 * MIB);
    let peak = rig.frontend.usage().peak_rss_bytes;
    assert!(peak < 100 * MIB as u64, "{peak}");
}

#[tokio::test]
async fn slow_lists_show_what_has_come_and_block_no_playback_info() {
    let rig = Rig::start(Flavour::Jellyfin12);
    let start = film(&mut fastrand::Rng::with_seed(1));
    answer_lists_with(&rig, move || chunks(&[format!("[{start}").into()]).chain(stream::pending()));
    let mut slow = Vec::new();
    for coding in CODINGS.into_iter().cycle().take(40) {
        let mut list = open_list(&rig, coding).await;
        let mut received = 0;
        while received < 2000 {
            received += timeout(PATIENCE, list.chunk()).await.unwrap().unwrap().unwrap().len();
        }
        slow.push(list);
    }
    let info = timeout(PATIENCE, json_of(rig.negotiating(&rig.alice, &rig.film))).await.unwrap();
    assert_eq!(info["MediaSources"][0]["Id"], rig.film.source_id);
}

#[tokio::test]
async fn a_list_that_breaks_off_does_not_look_complete() {
    let rig = Rig::start(Flavour::Emby49);
    for (coding, is_reset) in CODINGS.into_iter().flat_map(|coding| [(coding, true), (coding, false)]) {
        let began = CancellationToken::new();
        let waiting = began.clone();
        answer_lists_with(&rig, move || {
            let end = waiting.clone().cancelled_owned();
            let end = stream::once(end).filter(move |()| std::future::ready(is_reset));
            let start = r#"{"Items":[{"MediaSources":[{"Path":"http://provider.test/TESTKEY123""#;
            chunks(&[start.into()]).chain(end.map(|()| Err(io::Error::other("cut"))))
        });
        let mut list = open_list(&rig, coding).await;
        began.cancel();
        let mut received = Vec::new();
        while let Ok(chunk) = list.chunk().await {
            received.extend(chunk.expect("it ended as a whole list does"));
        }
        assert!(!String::from_utf8_lossy(&received).contains("TESTKEY123"));
    }
}

#[tokio::test]
async fn a_small_answer_that_is_cut_short_or_only_a_range_gets_502() {
    let rig = Rig::start(Flavour::Emby49);
    for (status, body) in [(200, r#"{"MediaSources":[{"Path":"ht"#), (206, r#""http://provider.test/a.mkv""#)]
    {
        let answer =
            (http::StatusCode::from_u16(status).unwrap(), [("content-type", "application/json")], body);
        rig.server.clear_intercepts();
        rig.server.intercept(move |request| request.path.contains("Items").then(|| answer.into_response()));
        for path in [LIST, "/Items/1/PlaybackInfo"] {
            assert_eq!(refusal(&rig.get(path).await), 502, "{status} for {path}");
        }
    }
}
