//! Where a redirect leads: mapped paths, link formats and lifetimes.

use std::time::Duration;

use shared::link::{Target, pilipili};
use shared::time::UnixTime;
use standin::Content;
use standin::harness::{Reelgate, SECRET, client, eventually, header, location};
use standin::media_server::{Flavour, Item, MediaServer};

use crate::rig::{BINARY, Rig, follow, keys, link, send, served, target};

#[tokio::test]
async fn names_with_url_syntax_play_their_own_bytes() {
    let rig = Rig::start(Flavour::Emby49);
    let backend = rig.start_backend();
    let names = ["动画/星の旅 #07 [1080p].mkv", "One+One.mkv", "One One.mkv", "100% Wool?.mkv", "a%20b.mkv"];
    for (seed, name) in (0..).zip(names) {
        Content::seeded(seed, 1000).write_to(backend.dir().join(name));
        let response = rig.play(&rig.server.add(Item::movie(format!("/media/{name}")))).await;
        let address = header(&response, "location");
        assert!(!address.contains(['#', '+', ' ', '?']) && address.ends_with(".mkv"), "{address}");
        Content::seeded(seed, 1000).assert_whole(&follow(&response).await.bytes().await.unwrap());
    }
}

#[tokio::test]
async fn paths_map_on_whole_segments_in_any_syntax() {
    let frontend = r"Frontend:
  symlinkBasePath: /mnt/symlink/
  pathMap: [{ from: 'Y:/Library', to: films }, { from: '\\nas\share' }, { from: 'smb://nas/tv', to: tv }]";
    let rig = Rig::with(Flavour::Emby48, frontend);
    for (path, mapped) in [
        (r"Y:\Library\电影\Film (2019)\f.mkv", "films/电影/Film (2019)/f.mkv"),
        (r"\\nas\share\f.mkv", "f.mkv"),
        ("smb://nas/tv/e1.mkv", "tv/e1.mkv"),
        ("/mnt/symlink/a/f.mkv", "a/f.mkv"),
    ] {
        assert_eq!(target(&rig.play(&rig.server.add(Item::movie(path))).await), mapped);
    }
    for path in [r"Y:\Library2\f.mkv", "/media/../etc/passwd", "/media"] {
        assert_eq!(served(&rig.play(&rig.server.add(Item::movie(path))).await), "original");
    }
}

#[tokio::test]
async fn a_link_that_expires_in_a_pause_is_replaced_by_one_with_its_full_life() {
    let rig = Rig::with(Flavour::Jellyfin12, "PlayURLMaxAliveTime: 3");
    let (backend, content) = (rig.start_backend(), Content::seeded(1, 16 << 20));
    content.write_to(backend.dir().join("Film.mkv"));
    let first = rig.play(&rig.film).await;
    let paused = follow(&first).await;
    let head = || send(client().head(location(&first)));
    eventually("the link expires", async || head().await.status() == 401).await;
    content.assert_whole(&paused.bytes().await.unwrap());

    let asked = UnixTime::now();
    assert!(link(&rig.play(&rig.film).await).claims.expires >= asked + Duration::from_secs(3));
}

#[tokio::test]
async fn both_roles_log_one_viewing_under_one_id() {
    let rig = Rig::start(Flavour::Emby49);
    let backend = rig.start_backend();
    Content::seeded(1, 1000).write_to(backend.dir().join("Film.mkv"));
    for _ in 0..3 {
        follow(&rig.play(&rig.film).await).await.bytes().await.unwrap();
    }
    let viewing = link(&rig.play(&rig.film).await).viewing.to_string();
    backend.terminate();
    assert!(backend.log().contains(&viewing), "{}", backend.log());
    let log = rig.frontend.log();
    let lines: Vec<&str> = log.lines().filter(|line| line.contains(&viewing)).collect();
    assert!(matches!(lines[..], [line] if line.contains("alice") && line.contains("Film.mkv")), "{log}");
}

#[tokio::test]
async fn a_reload_changes_the_links_of_a_running_viewing() {
    let rig = Rig::start(Flavour::Emby49);
    assert_eq!(target(&rig.play(&rig.film).await), "Film.mkv");
    rig.reload("Frontend: { pathMap: [{ from: /media, to: moved }] }");
    assert_eq!(target(&rig.play(&rig.film).await), "moved/Film.mkv");
}

#[tokio::test]
async fn on_one_port_links_stay_on_the_origin_that_the_player_used() {
    let server = MediaServer::start(Flavour::Jellyfin12);
    let settings = format!("Encipher: {SECRET}\nEmby: {{ url: '{}' }}\nStorageBasePath: $DIR", server.url());
    let both = Reelgate::start(BINARY, "run", settings);
    Content::seeded(1, 1000).write_to(both.dir().join("Film.mkv"));
    std::fs::write(both.dir().join("a.strm"), "Film.mkv").unwrap();
    let item = server.add(Item::strm(both.dir().join("a.strm").to_string_lossy(), "Film.mkv"));
    let play = client().get(both.url() + &server.stream_path(&item, &server.add_user("alice")));

    let direct = send(play.try_clone().unwrap()).await;
    assert!(header(&direct, "location").starts_with(&format!("{}/stream/", both.url())));
    assert_eq!(link(&direct).name, "a.mkv");
    Content::seeded(1, 1000).assert_whole(&follow(&direct).await.bytes().await.unwrap());
    let proxied = send(play.header("host", "127.0.0.1").header("x-real-ip", "203.0.113.9")).await;
    assert!(header(&proxied, "location").starts_with("/stream/"));
}

#[tokio::test]
async fn an_old_backend_gets_pilipili_links_and_only_for_plain_files() {
    let rig = Rig::with(
        Flavour::Emby49,
        "Backend: { url: '$BACKEND', storageBasePath: /media, linkFormat: pilipili }",
    );
    let address = location(&rig.play(&rig.server.add(Item::movie("/media/One+One.mkv"))).await);
    let (base, query) = address.split_once('?').unwrap();
    assert_eq!(base, rig.backend_port.url() + "/stream");
    let old = pilipili::verify(&keys(), query, UnixTime::now()).unwrap();
    assert_eq!(old.target, Target::Path("One+One.mkv".parse().unwrap()));
    let strm = rig.server.add(Item::strm("/media/a.strm", rig.backend_port.url() + "/a.mkv"));
    assert_eq!(served(&rig.play(&strm).await), "original");
}

#[tokio::test]
async fn a_download_is_saved_under_its_own_name_in_any_script() {
    let rig = Rig::start(Flavour::Jellyfin12);
    let backend = rig.start_backend();
    Content::seeded(1, 1000).write_to(backend.dir().join("海 1.mkv"));
    let film = rig.server.add(Item::movie("/media/海 1.mkv"));
    let saved = follow(&rig.get_as(&rig.alice, &format!("/Items/{}/Download", film.id)).await).await;
    let disposition = header(&saved, "content-disposition");
    assert!(disposition.starts_with("attachment") && disposition.contains("UTF-8''%E6%B5%B7%201.mkv"));
}

#[tokio::test]
async fn a_redirect_that_changes_the_scheme_is_warned_of_once() {
    let rig = Rig::start(Flavour::Emby49);
    let warnings = || rig.frontend.log().matches("changes the scheme").count();
    rig.play(&rig.film).await;
    assert_eq!(warnings(), 0);
    for name in ["/media/a.mkv", "/media/b.mkv"] {
        send(rig.playing(&rig.server.add(Item::movie(name))).header("x-forwarded-proto", "https")).await;
    }
    assert_eq!(warnings(), 1);
}
