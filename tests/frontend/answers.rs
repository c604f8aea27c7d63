//! PlaybackInfo and item answers, as the viewer gets them.

use std::process::Command;

use axum::response::IntoResponse;
use serde_json::{Value, json};
use standin::harness::{Content, client, header, require, run};
use standin::media_server::{Flavour, Item, authorization};

use crate::rig::{Rig, json_of, refusal, send, served, target};

fn secret_url(rig: &Rig) -> String {
    rig.backend_port.url() + "/d/e1.mkv?key=TESTKEY123"
}

#[tokio::test]
async fn no_answer_shows_a_strms_url() {
    for rig in Rig::each("") {
        let episode = Item::episode("Show", 1, 1, "/lib/Pilot.strm").holding(secret_url(&rig));
        let item = rig.server.add(episode.required_header("Cookie", "TESTKEY123"));
        let (user, id, series) = (&rig.alice.id, &item.id, item.series_id.as_ref().unwrap());
        for path in [
            format!("/Items/{id}/PlaybackInfo?UserId={user}"),
            format!("/Users/{user}/Items/{id}"),
            format!("/users/{user}/items/latest?fields=Path%2Cmediasources"),
            format!("/Items?Ids={id}&Fields=MediaSources"),
            format!("/Shows/{series}/Episodes?Fields=MediaSources"),
        ] {
            for accept in ["application/json", "application/json; profile=\"CamelCase\""] {
                let request = rig.request(&path).header("authorization", authorization(&rig.alice.token));
                let text = json_of(request.header("accept", accept)).await.to_string();
                assert!(
                    text.contains("\"/reelgate/Pilot.mkv\"") && !text.contains("TESTKEY123"),
                    "{path}: {text}"
                );
            }
        }
    }
}

#[tokio::test]
async fn jellyfins_less_known_ways_to_an_item_show_no_url_either() {
    let rig = Rig::start(Flavour::Jellyfin1010);
    let id = rig.server.add(Item::strm("/lib/Pilot.strm", secret_url(&rig))).id;
    for path in [
        format!("/Users/{}/Suggestions", rig.alice.id),
        format!("/LiveTv/Recordings/{id}"),
        "/Items?Fields%3DMediaSources".to_owned(),
        "/Items?Fields%3DMediaSources&Fields%3DMediaSources".to_owned(),
    ] {
        let text = rig.get_as(&rig.alice, &path).await.text().await.unwrap();
        assert!(text.contains("/reelgate/Pilot.mkv") && !text.contains("TESTKEY123"), "{path}: {text}");
    }
}

#[tokio::test]
async fn an_answer_that_cannot_be_edited_is_withheld_if_it_may_show_a_url() {
    let rig = Rig::start(Flavour::Emby49);
    let xml = |path| format!("<Item xmlns='http://x.test'><Path>{path}</Path></Item>").into_bytes();
    let json = json!({"MediaSources": [{"Path": secret_url(&rig)}]}).to_string();
    let wide = json.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (kind, body, status) in [
        ("application/xml", xml("/media/Film.mkv".to_owned()), 200),
        ("application/xml", xml(secret_url(&rig)), 502),
        ("application/json; charset=UTF-16", wide, 502),
    ] {
        let answer = ([("content-type", kind)], body.clone());
        rig.server.clear_intercepts();
        rig.server
            .intercept(move |request| request.path.contains("Items").then(|| answer.clone().into_response()));
        let response = send(rig.request("/Users/1/Items/2").header("accept-charset", "utf-16")).await;
        assert_eq!(refusal(&response), status, "{kind}");
        assert_eq!(response.bytes().await.unwrap() == body, status == 200);
    }
    assert_eq!(rig.server.requests_to("/Items/2")[0].header("accept-charset"), None);
}

#[tokio::test]
async fn a_path_in_a_strm_is_not_called_remote() {
    let rig = Rig::start(Flavour::Jellyfin1010);
    let strm = rig.server.add(Item::strm("/lib/a.strm", "/media/a.mkv"));
    let source = json_of(rig.negotiating(&rig.alice, &strm)).await["MediaSources"][0].take();
    assert_eq!((&source["IsRemote"], &source["Path"]), (&json!(false), &json!("/media/a.mkv")));
}

#[tokio::test]
async fn all_else_comes_through_as_it_was() {
    let rig = Rig::start(Flavour::Jellyfin12);
    let strm = rig.server.add(Item::strm("/lib/Pilot.strm", secret_url(&rig)));
    rig.server.add(Item::live(rig.backend_port.url() + "/channel.ts"));
    let ask = async |origin: String| {
        let request =
            client().get(origin + "/Items?Fields=Path,MediaSources").header("accept-encoding", "gzip");
        send(request.header("authorization", authorization(&rig.alice.token))).await.text().await.unwrap()
    };
    let through = ask(rig.frontend.url()).await;
    assert_eq!(rig.server.requests_to("/Items")[0].header("accept-encoding"), Some("identity"));
    let mut expected: Value = serde_json::from_str(&ask(rig.server.url()).await).unwrap();
    let source = &mut expected["Items"][1]["MediaSources"][0];
    assert_eq!(source["Id"], strm.source_id);
    (source["Path"], source["Protocol"], source["IsRemote"]) =
        (json!("/reelgate/Pilot.mkv"), json!("File"), json!(false));
    assert_eq!(through, expected.to_string());
}

#[tokio::test]
async fn a_large_list_is_edited_to_its_end() {
    let rig = Rig::start(Flavour::Emby49);
    for number in 0..300 {
        rig.server.add(Item::strm(format!("/lib/{number}.strm"), secret_url(&rig)));
    }
    let text = rig.get_as(&rig.alice, "/Items?Fields=MediaSources").await.text().await.unwrap();
    assert_eq!((text.matches("/reelgate/").count(), text.matches("TESTKEY123").count()), (300, 0));
}

#[tokio::test]
async fn an_edited_list_is_compressed_only_for_a_client_that_accepts_it() {
    let rig = Rig::start(Flavour::Emby49);
    // The first list is read whole, and the second is edited as it streams.
    for added in [20, 300] {
        for number in 0..added {
            rig.server.add(Item::strm(format!("/lib/{added}/{number}.strm"), secret_url(&rig)));
        }
        let path = format!("/Items?Fields=MediaSources&api_key={}", rig.alice.token);
        let plain = rig.get(&path).await.text().await.unwrap();
        assert!(plain.contains("/reelgate/"));
        let declined = send(rig.request(&path).header("accept-encoding", "gzip;q=0")).await;
        assert_eq!(declined.text().await.unwrap(), plain);

        let compressed = send(rig.request(&path).header("accept-encoding", "gzip")).await;
        assert_eq!(header(&compressed, "content-encoding"), "gzip");
        assert_eq!(header(&compressed, "vary"), "accept-encoding");
        assert!(compressed.bytes().await.unwrap().len() < plain.len() / 5);
        let mut curl = Command::new(require("curl"));
        curl.args(["-sS", "--compressed", "--noproxy", "*"]).arg(rig.frontend.url() + &path);
        assert_eq!(run(&mut curl).success().stdout, plain);
    }
}

#[tokio::test]
async fn media_that_passes_through_is_never_compressed() {
    let rig = Rig::start(Flavour::Emby49);
    let content = Content::seeded(1, 100_000);
    let unmapped = rig.server.add(Item::movie("/elsewhere/Film.mkv").content(content.clone()));
    let response = send(rig.playing(&unmapped).header("accept-encoding", "gzip")).await;
    assert!(!served(&response).is_empty() && !response.headers().contains_key("content-encoding"));
    content.assert_whole(&response.bytes().await.unwrap());

    // A route whose JSON is edited can answer with media too.
    rig.server.intercept(|request| {
        request
            .path
            .contains("Intros")
            .then(|| ([("content-type", "video/mp4")], vec![0; 100_000]).into_response())
    });
    let response = send(rig.request("/Items/1/Intros").header("accept-encoding", "gzip")).await;
    assert_eq!(response.bytes().await.unwrap(), vec![0; 100_000]);
}

#[tokio::test]
async fn transcoding_stays_possible_unless_direct_play_is_forced() {
    for flavour in [Flavour::Emby49, Flavour::Jellyfin12] {
        let rig = Rig::start(flavour);
        let source_of =
            async |item| json_of(rig.negotiating(&rig.alice, item)).await["MediaSources"][0].take();
        assert!(source_of(&rig.film).await["TranscodingUrl"].is_string());

        rig.reload("Frontend: { forceDirectPlay: true }");
        let source = source_of(&rig.film).await;
        let flags =
            ["SupportsDirectPlay", "SupportsDirectStream", "SupportsTranscoding"].map(|flag| &source[flag]);
        assert_eq!(flags, [true, true, false]);
        assert!(!source.to_string().contains("m3u8") && source.get("TranscodingContainer").is_none());
        if flavour.is_emby() {
            let direct = source["DirectStreamUrl"].as_str().unwrap();
            assert!(direct.contains(&format!("MediaSourceId={}", rig.film.source_id)), "{direct}");
            assert_eq!(target(&rig.get(direct).await), "Film.mkv");
        }
        let channel = rig.server.add(Item::live("/media/channel.ts"));
        assert!(source_of(&channel).await["TranscodingUrl"].is_string());
    }
}
