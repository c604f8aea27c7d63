//! Strm files that the backend reads itself, as people really save them.

use std::fs;

use shared::link::{Claims, EXTENSION_HEADER, Purpose};
use standin::Content;
use standin::harness::header;
use standin::upstream::Upstream;

use crate::caching::provider;
use crate::rig::{Rig, claims};

#[tokio::test]
async fn encodings_comments_and_line_endings_make_no_difference() {
    let (rig, upstream, film) =
        (Rig::start("Cache: { enabled: false }"), Upstream::start(), Content::seeded(1, 999));
    let (encoded, raw) = (upstream.put("/海 1.mkv", film.clone()), upstream.url() + "/海 1.mkv");
    let utf16 = format!("\u{feff}{raw}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let commented = format!("#EXTINF:-1,Pilot\r\n#KODIPROP:a=b\r\n\r\n{encoded}\r\n");
    for (index, saved) in
        [utf16, commented.replace('\r', "").into(), commented.into(), format!("\u{feff} {raw} ").into_bytes()]
            .iter()
            .enumerate()
    {
        let name = format!("{index}.STRM");
        fs::write(rig.path(&name), saved).unwrap();
        rig.assert_plays(&name, &film).await;
    }
    assert!(upstream.requests().iter().all(|request| request.path == "/%E6%B5%B7%201.mkv"));
}

#[tokio::test]
async fn headers_and_credentials_go_to_the_provider() {
    let (rig, (upstream, film, url)) = (Rig::start("Cache: { enabled: false }"), provider(999));
    upstream.require_basic_auth("ann", "p@ss word");
    upstream.require_header("user-agent", "Box Player");
    upstream.require_header("referer", "http://example.test/");
    for (credentials, agent) in [("ann:p%40ss%20word", "Box%20Player"), ("ann:p@ss word", "Box Player")] {
        let url = url.replace("://", &format!("://{credentials}@"));
        fs::write(
            rig.path("a.strm"),
            format!("{url}|User-Agent={agent}&Referer=http%3A%2F%2Fexample.test%2F"),
        )
        .unwrap();
        rig.assert_plays("a.strm", &film).await;
    }
}

#[tokio::test]
async fn a_local_path_plays_literally_first_and_then_decoded_once() {
    let rig = Rig::start("Sources: [{ name: cloud, type: disk, path: $DIR/mount }]");
    let (sea, wool) = (rig.put("../mount/海 (2020)/e1.mkv", 99), rig.put("100% Wool.mkv", 99));
    let (literal, spaced) = (rig.put("show/a%20b.mkv", 99), rig.put("show/a b.mkv", 99));
    for (written, film) in [
        ("/cloud/%E6%B5%B7%20%282020%29/e1.mkv", &sea),
        (rig.dir().join("mount/海 (2020)/e1.mkv").to_str().unwrap(), &sea),
        (rig.path("100% Wool.mkv").to_str().unwrap(), &wool),
        ("../100% Wool.mkv", &wool),
        ("a%20b.mkv", &literal),
        ("a b.mkv", &spaced),
    ] {
        fs::write(rig.path("show/a.strm"), written).unwrap();
        rig.assert_plays("show/a.strm", film).await;
    }
    assert_eq!(header(&rig.get("show/a.strm").await, "content-type"), "video/x-matroska");
}

#[tokio::test]
async fn a_strm_that_cannot_play_says_why_and_its_text_is_never_sent() {
    let rig = Rig::start("");
    for (written, status, cause) in [
        ("# only\n# comments\n", 422, "only comments"),
        ("a.strm", 422, "loop"),
        (&"x".repeat(2 << 20), 422, "larger than 1 MiB"),
        ("../config.yaml", 403, "out of the root"),
        (rig.settings_path().to_str().unwrap(), 404, "names no file"),
        ("rtsp://camera.test/1", 415, "protocol"),
    ] {
        fs::write(rig.path("a.strm"), written).unwrap();
        let refusal = rig.refusal("a.strm", status).await;
        assert!(refusal.contains(cause), "{refusal}");
    }
    fs::write(rig.path("a.strm"), b"\xba\xa3.mkv").unwrap();
    assert!(rig.refusal("a.strm", 404).await.contains("save it as UTF-8"));
}

#[tokio::test]
async fn inspecting_tells_what_it_holds_with_no_call_to_the_provider() {
    let (rig, (upstream, _, url)) = (Rig::start(""), provider(99));
    let link = rig.link_with("a.strm", &Claims { purpose: Purpose::Inspect, ..claims("-") });
    let inspect = async |written: &str| {
        fs::write(rig.path("a.strm"), written).unwrap();
        rig.client.get(&link).send().await.unwrap()
    };
    assert_eq!(header(&inspect(&url).await, EXTENSION_HEADER), "mkv");
    assert_eq!(inspect(&upstream.url_of("/live.m3u8")).await.status(), 415);
    assert_eq!(upstream.request_count(), 0);
}
