//! Which requests are redirected, and which are left to the media server.

use axum::Json;
use axum::response::IntoResponse;
use serde_json::{Value, json};
use shared::link::Purpose;
use standin::harness::{client, header, location};
use standin::media_server::{Disc, Flavour, Item, MediaServer, Policy, authorization};

use crate::rig::{Rig, link, refusal, send, send_raw, served, target};

#[tokio::test]
async fn every_players_url_is_redirected() {
    for rig in Rig::each("") {
        let (id, dashed, source) = (&rig.film.id, rig.film.dashed_id(), &rig.film.source_id);
        for path in [
            format!("/videos/{id}/stream?static=true"),
            format!("/emby/Videos/{id}/original.mkv?MediaSourceId={source}"),
            format!("/emby/videos/{id}/original.strm?Static=true&StartTimeTicks=600"),
            format!("/Videos/{id}/stream.mp4?Static=True&mediaSourceId={source}&Tag="),
            format!("/mediabrowser/Videos/{dashed}/stream?container=&static=true&mediaSourceId="),
            format!("/emby/videos/{id}/stream?static=true&Film%20(2019).mkv"),
            format!("/videos/{id}/stream/Film.mkv?Static=true"),
            format!("/Videos/{id}/Film.mkv?Static=true"),
            format!("/Items/{id}/File"),
        ] {
            assert_eq!(target(&rig.get_as(&rig.alice, &path).await), "Film.mkv", "{path}");
        }
        assert!(rig.server.requests_to("PlaybackInfo").is_empty());
    }
}

#[tokio::test]
async fn a_redirect_is_absolute_uncached_and_the_same_for_head() {
    let rig = Rig::start(Flavour::Emby49);
    let response =
        send(client().head(rig.frontend.url() + &rig.server.stream_path(&rig.film, &rig.alice))).await;
    assert_eq!(target(&response), "Film.mkv");
    assert!(header(&response, "location").starts_with(&format!("{}/stream/", rig.backend_port.url())));
    assert!(!location(&response).contains(&rig.alice.token));
    assert_eq!(header(&response, "cache-control"), "no-store");
    assert_eq!(header(&response, "access-control-allow-origin"), "*");
}

#[tokio::test]
async fn no_spelling_of_a_stream_reaches_jellyfins_anonymous_route() {
    let rig = Rig::start(Flavour::Jellyfin1010);
    let (id, token) = (&rig.film.id, &rig.alice.token);
    for path in [
        format!("/VIDEOS/{id}/STREAM?STATIC=TRUE"),
        format!("/emby//Videos//{id}/stream/?Static=true"),
        format!("/%56ideos/{id}/%73tream%2Emkv?%53tatic=%74rue"),
        format!("/Videos%2F{id}%2Fstream?Static=true"),
        format!("/web/../Videos/./{id}/x/%2e%2e/stream?Static=true"),
        format!("/Audio/{id}/stream.m3u8?Static=true"),
        format!("/Videos/{id}/stream?Static=true&Static=false"),
        format!("/Videos/{id}/stream?Params=;;;true"),
        format!("/Videos/{id}/stream.mkv?VideoCodec=copy"),
        format!("/Videos/{id}/stream?Static=true&LiveStreamId=1"),
    ] {
        let answer = send_raw(rig.frontend.addr(), &format!("GET {path}")).await;
        assert!(answer.starts_with("HTTP/1.1 401"), "{path}: {answer}");
        assert!(rig.server.requests().iter().all(|request| !request.query.to_lowercase().contains("true")));
        let answer = send_raw(rig.frontend.addr(), &format!("GET {path}&ApiKey={token}")).await;
        assert!(answer.starts_with("HTTP/1.1 302") || answer.starts_with("HTTP/1.1 200"), "{path}: {answer}");
        rig.server.clear_requests();
    }
    for (line, status) in [
        (format!("GET /Videos/{id}/stream?Static%3Dtrue"), "401"),
        (format!("GET /Videos/%7B{}%7D/stream?Static=true", rig.film.dashed_id()), "400"),
        (format!("GET /Videos/{id}/stream?MediaSourceId={id}&MediaSourceId=other&ApiKey={token}"), "400"),
        (format!("get /Videos/{id}/stream?Static=true"), "405"),
    ] {
        let answer = send_raw(rig.frontend.addr(), &line).await;
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{line}: {answer}");
    }
    assert!(rig.server.requests_to("stream").is_empty());
}

#[tokio::test]
async fn no_file_name_takes_a_barred_user_to_embys_catch_all() {
    let rig = Rig::start(Flavour::Emby49);
    let (id, bob) =
        (&rig.film.id, rig.server.add_user_with("bob", Policy { playback: false, ..Policy::default() }));
    for (path, status) in [
        (format!("/Videos/{id}/lyrics"), 403),
        (format!("/Videos/{id}/subtitles"), 403),
        (format!("/Audio/{id}/index.bif"), 403),
        (format!("/Videos/+{id}/Film.mkv"), 400),
    ] {
        assert_eq!(refusal(&rig.get_as(&bob, &format!("{path}?Static=true")).await), status, "{path}");
    }
}

#[tokio::test]
async fn the_version_asked_for_plays_and_an_unknown_one_is_an_error() {
    for rig in Rig::each("") {
        let wide = rig.server.add_version(&rig.film, Item::movie("/media/Film 4K.mkv").width(3840));
        let stream = format!("/Videos/{}/stream?Static=true", rig.film.id);
        let ask =
            async |source: &str| rig.get_as(&rig.alice, &format!("{stream}&MediaSourceId={source}")).await;
        assert_eq!(target(&ask(&wide.source_id).await), "Film 4K.mkv");
        assert_eq!(target(&ask(&rig.film.source_id.to_uppercase()).await), "Film.mkv");
        let widest_first = rig.server.flavour().is_jellyfin() && rig.server.flavour() != Flavour::Jellyfin12;
        assert_eq!(target(&ask("").await), if widest_first { "Film 4K.mkv" } else { "Film.mkv" });
        assert_eq!(
            target(&rig.get_as(&rig.alice, &format!("/Items/{}/File", rig.film.id)).await),
            "Film.mkv"
        );
        assert_eq!(refusal(&ask("mediasource_99").await), 404);
        let other_film = rig.server.add(Item::movie("/media/Other.mkv"));
        assert_eq!(refusal(&ask(&other_film.source_id).await), 404);
    }
}

#[tokio::test]
async fn what_the_server_makes_itself_passes_through() {
    for flavour in [Flavour::Emby49, Flavour::Jellyfin12] {
        let rig = Rig::start(flavour);
        let (id, source) = (&rig.film.id, &rig.film.source_id);
        for (path, kind) in [
            (format!("/Videos/{id}/master.m3u8?Static=true"), "hls"),
            (format!("/Videos/{id}/hls/p/stream.m3u8"), "hls"),
            (format!("/Audio/{id}/hls/3/stream.mp3"), "hls"),
            (format!("/Videos/{id}/{source}/Subtitles/2/0/Stream.srt"), "subtitle"),
            (format!("/Videos/{id}/{source}/Attachments/3/Stream"), "attachment"),
            (format!("/Videos/{id}/AdditionalParts"), "api"),
            (format!("/Videos/{id}/index.bif"), "other"),
            (format!("/Videos/{id}/AlternateSources"), "other"),
            (format!("/Items/{id}/RemoteImages/Download"), "other"),
            (format!("/Videos/{id}/stream.ts?VideoCodec=h264"), "transcode"),
            (format!("/Videos/{id}/stream?Static=true&LiveStreamId=7"), "live"),
            (format!("/Videos/{id}/stream?Static=true&Params=;;{source};true"), "original"),
            ("/LiveTv/LiveStreamFiles/7/stream.ts".to_owned(), "live"),
            (rig.server.add(Item::live("/media/channel.ts")).stream_path(), "live"),
            (rig.server.add(Item::disc("/media/Disc", Disc::BluRay)).stream_path(), "transcode"),
            (rig.server.add(Item::movie("/media2/Unmapped.mkv")).stream_path(), "original"),
        ] {
            let response = rig.get_as(&rig.alice, &path).await;
            assert_eq!((response.status().as_u16(), served(&response)), (200, kind), "{path}");
        }
        assert_eq!(target(&rig.play(&rig.server.add(Item::movie("/media/Disc.iso"))).await), "Disc.iso");
    }
}

#[tokio::test]
async fn audio_is_redirected_where_the_original_is_certain() {
    for flavour in [Flavour::Emby49, Flavour::Jellyfin1011] {
        let rig = Rig::start(flavour);
        let song = rig.server.add(Item::audio("/media/Song.flac"));
        assert_eq!(target(&rig.play(&song).await), "Song.flac");
        let ask =
            async |query| rig.get_as(&rig.alice, &format!("/Audio/{}/universal?{query}", song.id)).await;
        assert_eq!(
            target(&ask("Container=opus,webm|opus,FLAC&MaxStreamingBitrate=999999").await),
            "Song.flac"
        );
        assert_eq!(served(&ask("Container=mp3").await), "transcode");
        assert_eq!(served(&ask("Container=flac&MaxStreamingBitrate=1000").await), "transcode");
        assert_eq!(target(&ask("Container=flac&MaxAudioChannels=6").await), "Song.flac");
        let beyond_limit = if flavour.is_emby() { "original" } else { "transcode" };
        assert_eq!(served(&ask("Container=flac&MaxAudioChannels=1").await), beyond_limit);
    }
}

#[tokio::test]
async fn a_download_needs_the_right_and_keeps_its_name() {
    for rig in Rig::each("") {
        let film = rig.server.add(Item::movie("/media/动画/星の旅 #07.mkv"));
        let download = format!("/Items/{}/Download", film.id);
        let saved = link(&rig.get_as(&rig.alice, &download).await);
        assert_eq!((saved.claims.purpose, &*saved.name), (Purpose::Download, "星の旅 #07.mkv"));
        let bob = rig.server.add_user_with("bob", Policy { download: false, ..Policy::default() });
        assert_eq!(
            link(&rig.get_as(&bob, &format!("/Items/{}/File", film.id)).await).claims.purpose,
            Purpose::Play
        );
        assert_eq!(refusal(&rig.get_as(&bob, &download).await), 403);
    }
}

#[tokio::test]
async fn a_server_under_a_base_url_works_whether_or_not_the_settings_name_it() {
    for (flavour, url) in [
        (Flavour::Emby49, "$SERVER/tv"),
        (Flavour::Jellyfin12, "$SERVER/tv/"),
        (Flavour::Jellyfin12, "$SERVER"),
    ] {
        let server = MediaServer::start(flavour);
        server.set_base_url("/tv");
        let rig = Rig::before(server, &format!("Emby: {{ url: '{url}' }}"));
        assert_eq!(target(&rig.play(&rig.film).await), "Film.mkv");
        assert_eq!(refusal(&rig.get(&format!("/tv{}", rig.film.stream_path())).await), 401);
        let info = rig.request("/tv/System/Info").header("authorization", authorization(&rig.alice.token));
        assert_eq!(send(info).await.status(), 200);
        assert_eq!(rig.get("/System/Ping").await.status(), if url == "$SERVER" { 302 } else { 200 });
    }
}

/// From now on the server gives this answer for each path that ends so.
fn answer_with(rig: &Rig, path_end: String, answer: Value) {
    rig.server
        .intercept(move |request| request.path.ends_with(&path_end).then(|| Json(&answer).into_response()));
}

#[tokio::test]
async fn source_ids_that_name_no_item_play_if_the_server_offers_them() {
    let rig = Rig::start(Flavour::Jellyfin12);
    let [listed, second, offered] = ["1", "2", "3"].map(|digit| digit.repeat(32));
    let source = |id: &str| json!({"Id": id, "Path": format!("/media/{id}.ts")});
    let id = &rig.film.id;
    answer_with(
        &rig,
        format!("/Items/{id}"),
        json!({"Id": id, "MediaSources": [source(&listed), source(&second)]}),
    );
    answer_with(&rig, "/PlaybackInfo".into(), json!({"MediaSources": [source(&offered)]}));
    answer_with(&rig, "/stream".into(), json!("passed on"));
    let ask = async |source: &str| {
        rig.get_as(&rig.alice, &format!("/Videos/{id}/stream?Static=true&MediaSourceId={source}")).await
    };
    assert_eq!(target(&ask(&second).await), format!("{second}.ts"));
    assert_eq!(ask(&offered).await.json::<Value>().await.unwrap(), "passed on");
    assert_eq!(refusal(&ask(&"4".repeat(32)).await), 404);
}

#[tokio::test]
async fn the_download_of_a_folder_is_left_to_the_server() {
    let rig = Rig::start(Flavour::Jellyfin12);
    let id = &rig.film.id;
    answer_with(&rig, format!("/Items/{id}"), json!({"Id": id, "Path": "/media/Show", "IsFolder": true}));
    assert_eq!(served(&rig.get_as(&rig.alice, &format!("/Items/{id}/Download")).await), "download");
}

#[tokio::test]
async fn embys_libraries_are_read_by_either_route_and_in_either_shape() {
    let server = MediaServer::start(Flavour::Emby49);
    server.add_library("Films", &["/media"]);
    let api = shared::media_server::Client::connect(client(), &server.url().parse().unwrap()).await.unwrap();
    let folders = async || api.libraries(server.api_key()).await.unwrap().remove(0).locations;
    assert_eq!(folders().await, ["/media"]);
    assert_eq!(server.requests_to("/VirtualFolders/Query").len(), 1);
    server.fail_next(2, "/Query", 404);
    assert_eq!(folders().await, ["/media"]);
    server.wrap_libraries_in_envelope();
    assert_eq!(folders().await, ["/media"]);
}
