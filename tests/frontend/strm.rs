//! Items that are `.strm` files.

use shared::link::{Claims, Purpose, Target};
use shared::remote::RemoteUrl;
use standin::Content;
use standin::harness::{header, location};
use standin::media_server::{Flavour, Item};
use standin::upstream::Upstream;

use crate::rig::{Rig, follow, keys, link, refusal, served, target};

#[tokio::test]
async fn a_url_is_sealed_in_the_link_and_the_viewer_sees_only_the_backend() {
    let (first, second, content) = (Upstream::start(), Upstream::start(), Content::seeded(1, 100_000));
    let url = first.redirect("/d/a.mkv", &second.put("/real.mkv", content.clone())) + "?key=TESTKEY123";
    for flavour in [Flavour::Emby49, Flavour::Jellyfin12] {
        let rig = Rig::start(flavour);
        let _backend = rig.start_backend();
        let response = rig.play(&rig.server.add(Item::strm("/lib/Pilot.strm", &url))).await;
        assert_eq!((target(&response), &*link(&response).name), (url.clone(), "Pilot.mkv"));
        assert!(location(&response).starts_with(&rig.backend_port.url()));
        let played = follow(&response).await;
        assert_eq!(played.status(), 200);
        content.assert_whole(&played.bytes().await.unwrap());
        assert!(!(location(&response) + &rig.frontend.log()).contains("TESTKEY123"));
        assert_eq!(rig.server.probe_count(), 0);
    }
}

#[tokio::test]
async fn link_mode_redirects_straight_to_a_url_unless_it_needs_headers() {
    let rig = Rig::with(Flavour::Emby49, "StreamSourceType: link");
    let origin = Upstream::start().url();
    let play = async |item| rig.play(&rig.server.add(item)).await;
    let plain = play(Item::strm("/lib/a.strm", format!("{origin}/海 1.mkv?sign=x"))).await;
    assert_eq!(header(&plain, "location"), format!("{origin}/%E6%B5%B7%201.mkv?sign=x"));
    let with_agent = format!("{origin}/a.mkv|user-agent=Box");
    assert_eq!(target(&play(Item::strm("/lib/b.strm", &with_agent)).await), with_agent);
    let required = Item::strm("/lib/c.strm", format!("{origin}/a.mkv")).required_header("User-Agent", "Box");
    assert_eq!(target(&play(required).await), with_agent);
    assert_eq!(target(&rig.play(&rig.film).await), "Film.mkv");
}

#[tokio::test]
async fn a_strm_with_a_path_plays_the_video_however_the_server_reports_it() {
    for flavour in [Flavour::Emby49, Flavour::Jellyfin1010, Flavour::Jellyfin1011] {
        let rig = Rig::start(flavour);
        let (backend, content) = (rig.start_backend(), Content::seeded(1, 1000));
        let video = backend.dir().join("cloud/a.mp4");
        content.write_to(&video);
        std::fs::write(backend.dir().join("a.strm"), video.to_str().unwrap()).unwrap();
        let strm = rig.server.add(Item::strm("/media/a.strm", "/media/cloud/a.mp4"));
        for path in [strm.stream_path(), format!("/Items/{}/Download", strm.id)] {
            let response = rig.get_as(&rig.alice, &path).await;
            assert_eq!(link(&response).name, "a.mp4");
            content.assert_whole(&follow(&response).await.bytes().await.unwrap());
        }
    }
}

#[tokio::test]
async fn playlists_and_other_protocols_are_left_to_the_server() {
    let rig = Rig::start(Flavour::Emby49);
    let (backend, origin) = (rig.start_backend(), Upstream::start());
    for (name, text) in
        [("a.strm", origin.url_of("/live.m3u8")), ("b.strm", format!("rtsp://{}/1", origin.addr()))]
    {
        std::fs::write(backend.dir().join(name), &text).unwrap();
        let item = Item::strm(format!("/media/{name}"), text);
        for item in [item.clone(), item.unresolved()] {
            assert_eq!(served(&rig.play(&rig.server.add(item)).await), "original");
        }
    }
    assert_eq!(origin.request_count(), 0);
}

#[tokio::test]
async fn a_library_link_becomes_an_expiring_link_for_the_viewer() {
    let rig = Rig::start(Flavour::Jellyfin12);
    let remote = RemoteUrl::parse(&Upstream::start().url_of("/a.mkv")).unwrap();
    for inner in [Target::Path("torbox/a.mkv".parse().unwrap()), Target::Remote(remote.into())] {
        let base = rig.backend_port.url() + "/stream";
        let lasting = keys().sign(&base, &Claims::library(), &keys().encode(&inner, "a.mkv"));
        let given = link(&rig.play(&rig.server.add(Item::strm("/lib/a.strm", lasting))).await);
        assert_eq!((given.target, &*given.name), (inner, "a.mkv"));
        assert_eq!(
            (given.claims.purpose, given.claims.viewer),
            (Purpose::Play, keys().viewer_id(&rig.alice.id))
        );
    }
}

#[tokio::test]
async fn the_server_is_never_left_to_send_a_strms_text() {
    for flavour in [Flavour::Emby49, Flavour::Jellyfin12] {
        let rig = Rig::with(flavour, "Frontend: { rules: [{ action: pass }] }");
        let url = rig.backend_port.url() + "/a.mkv";
        let strm = rig.server.add(Item::strm("/lib/a.strm", &url));
        let ask = async |route: &str| rig.get_as(&rig.alice, &format!("/Items/{}/{route}", strm.id)).await;
        assert_eq!([target(&ask("Download").await), target(&ask("File").await)], [&*url; 2]);
        rig.reload("Backend: { url: '$BACKEND', linkFormat: pilipili }");
        assert_eq!([refusal(&ask("Download").await), refusal(&ask("File").await)], [404; 2]);

        let file = rig.server.add_version(&strm, Item::movie("/elsewhere/a.mkv"));
        let other = ask(&format!("Download?MediaSourceId={}", file.source_id)).await;
        assert_eq!(other.status(), if flavour.is_emby() { 200 } else { 404 });
        assert!(!other.text().await.unwrap().contains(&url));
    }
}

#[tokio::test]
async fn jellyfin_is_never_left_to_redirect_to_a_strms_url() {
    let rig = Rig::start(Flavour::Jellyfin12);
    let song = rig.server.add(Item::audio("/lib/a.strm").holding(rig.backend_port.url() + "/a.mp3"));
    let ask =
        async |query: &str| rig.get_as(&rig.alice, &format!("/Audio/{}/universal?{query}", song.id)).await;
    let wrapped = "EnableRedirection%3Dtrue%26EnableRemoteMedia%3Dtrue";
    for query in ["EnableRedirection=true&EnableRemoteMedia=true", wrapped] {
        assert_eq!(served(&ask(query).await), "original", "{query}");
    }
    for query in [format!("EnableRemoteMedia=true&{wrapped}"), wrapped.replace('%', "%25")] {
        assert_eq!(refusal(&ask(&query).await), 400, "{query}");
    }
}
