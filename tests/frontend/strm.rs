//! Items that are `.strm` files.

use std::time::Duration;

use shared::link::{Claims, Purpose, Target};
use shared::remote::RemoteUrl;
use standin::Content;
use standin::harness::{Launch, Port, SECRET, eventually, header, location};
use standin::media_server::{Flavour, Item};
use standin::upstream::{Fault, Upstream};

use crate::rig::{BINARY, Rig, backend_at, follow, keys, link, refusal, send, served, target};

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
        // With no `Container`, Jellyfin has no format that it may send as it is.
        assert_eq!(served(&ask(query).await), "transcode", "{query}");
    }
    for query in [format!("EnableRemoteMedia=true&{wrapped}"), wrapped.replace('%', "%25")] {
        assert_eq!(refusal(&ask(&query).await), 400, "{query}");
    }
}

#[tokio::test]
async fn a_strm_that_the_backend_cannot_get_is_left_to_the_server() {
    let rig = Rig::start(Flavour::Emby49);
    let (_backend, provider) = (rig.start_backend(), Upstream::start());
    for text in [
        provider.put("/watch/1", "#EXTM3U\n#EXTINF:3,\n0.ts\n"),
        provider.redirect("/dl/e1.mkv", &provider.url_of("/watch/1")),
        provider.url_of("/only/for/the/server.mkv"),
        "/media/only/on/the/server.mkv".to_owned(),
    ] {
        let strm = rig.server.add(Item::strm("/lib/a.strm", &text));
        eventually("the backend has tried it", async || rig.play(&strm).await.status() == 200).await;
        assert_eq!(served(&rig.play(&strm).await), "original", "{text}");
    }
    rig.frontend.wait_for_log("the backend cannot get the file that its strm names");
}

#[tokio::test]
async fn a_strm_is_tried_once_however_often_its_player_seeks() {
    let rig = Rig::start(Flavour::Emby49);
    let backend = Upstream::start();
    backend.intercept(|_| Some(Default::default()));
    rig.reload(&format!("Backend: {{ url: '{}' }}\nFrontend: {{ lookupLifetime: 0 }}", backend.url()));
    let strm = rig.server.add(Item::strm("/lib/a.strm", backend.url_of("/a.mkv")));
    for (number, range) in ["bytes=0-", "bytes=500-", "bytes=0-"].into_iter().enumerate() {
        let path = format!("{}&PlaySessionId={number}", rig.server.stream_path(&strm, &rig.alice));
        assert_eq!(link(&send(rig.request(&path).header("range", range)).await).name, "a.mkv");
    }
    assert_eq!(backend.requests_to("/v1/play.").len(), 1);
}

/// A URL of this many bytes that does not compress well.
fn long_url(start: &str, bytes: usize) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    let mut url = format!("{start}?signature=");
    url.extend((url.len()..bytes).map(|_| random.alphanumeric()));
    url
}

#[tokio::test]
async fn a_backend_that_reads_no_compressed_link_gets_the_strm_file_or_nothing() {
    let (rig, backend) = (Rig::start(Flavour::Emby49), Upstream::start());
    backend.intercept(|request| {
        let is_compressed = request.path.rsplit('/').nth(2).is_some_and(|target| target.starts_with('z'));
        let status = if is_compressed { 401 } else { 200 };
        Some(http::Response::builder().status(status).body(Default::default()).unwrap())
    });
    rig.reload(&format!("Backend: {{ url: '{}', storageBasePath: /media }}", backend.url()));
    let url = long_url(&backend.url_of("/a.mkv"), 3000);
    assert_eq!(target(&rig.play(&rig.server.add(Item::strm("/media/a.strm", &url))).await), "a.strm");
    assert_eq!(served(&rig.play(&rig.server.add(Item::strm("/lib/a.strm", &url))).await), "original");
}

#[tokio::test]
async fn a_path_map_leads_from_a_url_to_a_folder_or_to_another_url() {
    let (old, new) = (Upstream::start(), Upstream::start());
    let (old_url, new_url) = (old.url(), new.url());
    let map = format!(
        "Frontend: {{ pathMap: [{{ from: '{old_url}/d/', to: '{new_url}/dav' }}, {{ from: '{old_url}/d/海 1', to: sea }}] }}"
    );
    let rig = Rig::with(Flavour::Jellyfin12, &map);
    let cases = [
        ("/d/a%20b.mkv?sign=x|user-agent=Box", format!("{new_url}/dav/a%20b.mkv?sign=x|user-agent=Box")),
        ("/d/%E6%B5%B7%201/a%2Bb.mkv?sign=x", "sea/a+b.mkv".to_owned()),
        ("/d/海 1/..%2F..%2Fa.mkv", format!("{old_url}/d/%E6%B5%B7%201/..%2F..%2Fa.mkv")),
        ("/dav/a.mkv", format!("{old_url}/dav/a.mkv")),
    ];
    for (path, mapped) in cases {
        let strm = rig.server.add(Item::strm("/lib/a.strm", format!("{old_url}{path}")));
        assert_eq!(target(&rig.play(&strm).await), mapped);
    }

    // A backend that reads the strm file itself maps it in the same way.
    let settings = format!("Encipher: {SECRET}\nStorageBasePath: $DIR\n{map}");
    let backend = Launch::new(BINARY, "backend").settings(settings).port(&rig.backend_port).start();
    let content = Content::seeded(1, 1000);
    content.write_to(backend.dir().join("sea/e1.mkv"));
    new.put("/dav/e2.mkv", content.clone());
    for (name, path) in [("e1.strm", "/d/海 1/e1.mkv"), ("e2.strm", "/d/e2.mkv")] {
        let text = format!("{old_url}{path}");
        std::fs::write(backend.dir().join(name), &text).unwrap();
        let strm = rig.server.add(Item::strm(format!("/media/{name}"), text).unresolved());
        let response = rig.get_as(&rig.alice, &format!("/Items/{}/File", strm.id)).await;
        content.assert_whole(&follow(&response).await.bytes().await.unwrap());
    }
    assert_eq!(old.request_count(), 0);
}

#[tokio::test]
async fn a_strm_whose_provider_times_out_or_whose_disk_fails_is_left_to_the_server() {
    for status in [500, 504] {
        let (rig, backend) = (Rig::start(Flavour::Emby49), Upstream::start());
        backend.intercept(move |request| {
            let status = if request.path.contains("/v1/play.") { status } else { 200 };
            Some(http::Response::builder().status(status).body(Default::default()).unwrap())
        });
        rig.reload(&format!("Backend: {{ url: '{}' }}", backend.url()));
        let strm = rig.server.add(Item::strm("/lib/a.strm", backend.url_of("/get/1")));
        assert_eq!(served(&rig.play(&strm).await), "original", "{status}");
    }
}

#[tokio::test]
async fn a_playlist_that_is_slow_to_show_itself_is_left_to_the_server() {
    let port = Port::reserve();
    let (backend, provider) = (backend_at(&port), Upstream::start());
    let rig = Rig::with(Flavour::Emby49, &format!("Backend: {{ url: '{}/stream' }}", backend.url()));
    provider.queue(Fault::Delay(Duration::from_secs(6)));
    let url = provider.put("/youtube/direct/abc", "#EXTM3U\n#EXTINF:3,\n0.ts\n");
    let strm = rig.server.add(Item::strm("/lib/a.strm", url));
    assert_eq!(served(&rig.play(&strm).await), "original");
}

#[tokio::test]
async fn trying_a_strm_is_no_viewing() {
    let rig = Rig::start(Flavour::Emby49);
    let (backend, provider) = (rig.start_backend(), Upstream::start());
    let content = Content::seeded(1, 1000);
    let strm = rig.server.add(Item::strm("/lib/a.strm", provider.put("/get/1", content.clone())));
    content.assert_whole(&follow(&rig.play(&strm).await).await.bytes().await.unwrap());
    backend.wait_for_log(keys().viewer_id(&rig.alice.id).as_str());
    assert_eq!(backend.log().matches("streaming").count(), 1, "{}", backend.log());
}
