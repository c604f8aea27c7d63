//! What a PlaybackInfo answer offers a player.

use axum::response::IntoResponse;
use reqwest::RequestBuilder;
use serde_json::{Value, json};
use standin::harness::client;
use standin::media_server::{Added, Flavour, Item, MediaServer, Policy, User, authorization};
use standin::upstream::Upstream;

use crate::rig::{Rig, json_of, target};

const URL: &str = "http://provider.test/e1.mkv?key=TESTKEY123";

async fn first_source(request: RequestBuilder) -> Value {
    json_of(request).await["MediaSources"][0].take()
}

/// `query` and `body` are what the player adds to its request.
fn asking(rig: &Rig, user: &User, item: &Added, query: &str, mut body: Value) -> RequestBuilder {
    body["DeviceProfile"] = json!({"DirectPlayProfiles": [{"Container": "mkv,mp3"}]});
    let url = format!("{}/Items/{}/PlaybackInfo?UserId={}&{query}", rig.frontend.url(), item.id, user.id);
    client().post(url).header("authorization", authorization(&user.token)).json(&body)
}

fn direct_methods(source: &Value) -> [bool; 2] {
    ["SupportsDirectPlay", "SupportsDirectStream"].map(|flag| source[flag].as_bool().unwrap())
}

fn answer_with(rig: &Rig, path_end: String, answer: Value) {
    rig.server.intercept(move |request| {
        request.path.ends_with(&path_end).then(|| axum::Json(answer.clone()).into_response())
    });
}

#[tokio::test]
async fn an_unprobed_strm_is_offered_by_each_direct_method_that_the_player_leaves_on() {
    let rig = Rig::start(Flavour::Emby49);
    let strm = rig.server.add(Item::strm("/lib/Pilot.strm", URL));
    for (query, body, expected) in [
        ("", json!({}), [true, true]),
        ("", json!({"EnableTranscoding": false}), [true, true]),
        ("enabledirectplay=False", json!({}), [false, true]),
        ("", json!({"enableDirectStream": false}), [true, false]),
        ("EnableDirectPlay=false", json!({"EnableDirectStream": false}), [false, false]),
    ] {
        let source = first_source(asking(&rig, &rig.alice, &strm, query, body)).await;
        assert_eq!(direct_methods(&source), expected, "{source}");
        assert_eq!(source["TranscodingUrl"].is_null(), expected[1], "{source}");
        assert_eq!(source["Container"], "mkv");
        assert_eq!(source["DirectStreamUrl"].is_string(), expected.contains(&true));
        if let Some(direct) = source["DirectStreamUrl"].as_str() {
            assert_eq!(target(&rig.get(direct).await), URL);
        }
    }
}

#[tokio::test]
async fn an_unprobed_strm_is_left_to_the_transcoder_unless_it_may_be_one_file() {
    let rig = Rig::start(Flavour::Emby49);
    for (text, is_offered) in [
        ("http://provider.test/get.php?id=1", true),
        ("/media/Film.mp4", true),
        ("http://provider.test/live.m3u8", false),
        ("rtsp://camera.test/1", false),
        ("/media/A Disc", false),
    ] {
        let strm = rig.server.add(Item::strm("/lib/a.strm", text));
        let source = first_source(asking(&rig, &rig.alice, &strm, "", json!({}))).await;
        assert_eq!(direct_methods(&source), [is_offered; 2], "{text}");
        assert_eq!(source["Container"] == "strm", !is_offered, "{text}");
    }
}

#[tokio::test]
async fn an_unprobed_strm_is_not_offered_beyond_a_users_rights() {
    let rig = Rig::start(Flavour::Emby49);
    let strm = rig.server.add(Item::strm("/lib/Pilot.strm", URL));
    let barred = rig.server.add_user_with("bob", Policy { playback: false, ..Policy::default() });
    let limited = json!({"Policy": {"EnableMediaPlayback": true, "RemoteClientBitrateLimit": 2_000_000}});
    answer_with(&rig, format!("/Users/{}", rig.alice.id), limited);
    for (user, address, is_offered) in [
        (&barred, "192.168.1.9", false),
        (&rig.alice, "192.168.1.9", true),
        (&rig.alice, "203.0.113.9", false),
    ] {
        let request = asking(&rig, user, &strm, "", json!({})).header("x-forwarded-for", address);
        let source = first_source(request).await;
        assert_eq!(direct_methods(&source), [is_offered; 2], "{} at {address}", user.name);
        assert_eq!(source["TranscodingUrl"].is_null(), is_offered);
    }
}

#[tokio::test]
async fn forced_direct_play_gives_emby_a_url_even_with_no_device_profile() {
    let rig = Rig::with(Flavour::Emby49, "Frontend: { forceDirectPlay: true }");
    let song = rig.server.add(Item::audio("/media/Song.flac"));
    for (item, folder, name) in [(&rig.film, "/videos/", "Film.mkv"), (&song, "/audio/", "Song.flac")] {
        let path = format!("/Items/{}/PlaybackInfo?api_key={}", item.id, rig.alice.token);
        let info = json_of(rig.request(&path)).await;
        let direct = info["MediaSources"][0]["DirectStreamUrl"].as_str().unwrap();
        assert!(direct.starts_with(folder) && direct.contains(info["PlaySessionId"].as_str().unwrap()));
        assert_eq!(target(&rig.get(direct).await), name);
    }
}

#[tokio::test]
async fn only_a_subtitle_that_is_addressed_by_a_disk_path_gets_the_servers_route() {
    let rig = Rig::start(Flavour::Jellyfin12);
    let given = [
        "/media/Videos/A/B/Subtitles/a.en.ass",
        r"D:\Films\a.SRT",
        r"\\nas\films\a.vtt",
        "/jellyfin/Videos/7/s/Subtitles/3/0/Stream.srt?ApiKey=k",
        "https://subtitles.test/a.srt",
    ];
    let subtitle = |(index, url)| json!({"type": "Subtitle", "index": index, "deliveryUrl": url});
    let streams: Value = given.into_iter().enumerate().map(subtitle).collect();
    let source = json!({"id": "s", "path": "http://provider.test/a.m3u8", "mediaStreams": streams});
    answer_with(&rig, "/PlaybackInfo".to_owned(), json!({"mediaSources": [source]}));
    let info = json_of(rig.negotiating(&rig.alice, &rig.film)).await;
    let streams = info["mediaSources"][0]["mediaStreams"].as_array().unwrap();
    let urls: Vec<&str> = streams.iter().map(|stream| stream["deliveryUrl"].as_str().unwrap()).collect();
    let route = |index, format| {
        format!("/Videos/{}/s/Subtitles/{index}/0/Stream.{format}?ApiKey={}", rig.film.id, rig.alice.token)
    };
    assert_eq!(urls, [&route(0, "ass"), &route(1, "srt"), &route(2, "vtt"), given[3], given[4]]);
}

#[tokio::test]
async fn playback_info_is_passed_on_with_no_url_where_the_servers_flavour_is_unknown() {
    let server = MediaServer::start(Flavour::Emby49);
    server.fail_next(1000, "/System/Info/Public", 503);
    let rig = Rig::before(server, "");
    let strm = rig.server.add(Item::strm("/lib/Pilot.strm", URL));
    let source = first_source(rig.negotiating(&rig.alice, &strm)).await;
    assert_eq!(source["Id"], strm.source_id);
    assert!(!source.to_string().contains("TESTKEY123"), "{source}");
}

#[tokio::test]
async fn an_unprobed_strm_is_tried_once_and_only_when_it_is_about_to_play() {
    let (rig, backend) = (Rig::start(Flavour::Emby49), Upstream::start());
    backend.intercept(|_| Some(Default::default()));
    rig.reload(&format!("Backend: {{ url: '{}' }}", backend.url()));
    let strm = rig.server.add(Item::strm("/lib/Pilot.strm", backend.url_of("/get/1")));
    let trials = || backend.requests_to("/v1/play.").len();
    first_source(asking(&rig, &rig.alice, &strm, "IsPlayback=false", json!({}))).await;
    assert_eq!(trials(), 0);
    let source = first_source(asking(&rig, &rig.alice, &strm, "", json!({}))).await;
    assert_eq!(trials(), 1);
    assert_eq!(rig.get(source["DirectStreamUrl"].as_str().unwrap()).await.status(), 302);
    assert_eq!(trials(), 1);
}
