//! Who gets in: signed links, library links, PiliPili's links and streamcache's route.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use shared::link::{Claims, Keyring, Purpose, ViewerId, pilipili};
use shared::time::UnixTime;
use standin::Content;
use standin::harness::{Launch, SECRET, eventually, header, run};
use standin::upstream::Upstream;

use crate::rig::{BINARY, MIB, Rig, body, claims};

async fn status(rig: &Rig, url: &str) -> u16 {
    rig.client.get(url).send().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn a_forged_link_gets_401_with_a_json_error() {
    let rig = Rig::start("");
    rig.put("a.mkv", 99);
    rig.put("b.mkv", 99);
    let link = rig.link("a.mkv");
    let other_file = link.replace(&URL_SAFE_NO_PAD.encode("a.mkv"), &URL_SAFE_NO_PAD.encode("b.mkv"));
    for forged in [other_file, link.replace("/play.", "/play.9"), rig.url() + "/stream/a.mkv"] {
        let response = rig.client.get(&forged).send().await.unwrap();
        assert!(response.headers().contains_key("www-authenticate"));
        let refusal = body(response, 401).await;
        assert!(serde_json::from_slice::<serde_json::Value>(&refusal).unwrap()["error"].is_string());
    }
    assert_eq!(status(&rig, &link.replace("/stream/", "/any/other/prefix/")).await, 200);
    assert_eq!(rig.client.delete(link).send().await.unwrap().status(), 405);
}

#[tokio::test]
async fn a_running_transfer_outlives_its_link_and_a_new_one_is_refused() {
    let rig = Rig::start("");
    let film = rig.put("a.mkv", 32 * MIB);
    let link =
        rig.link_with("a.mkv", &Claims::new(Purpose::Play, ViewerId::nobody(), Duration::from_secs(3)));
    let running = rig.client.get(&link).send().await.unwrap();
    eventually("the link expires", async || rig.client.head(&link).send().await.unwrap().status() == 401)
        .await;
    film.assert_whole(&body(running, 200).await);
}

#[tokio::test]
async fn the_shell_recipe_in_the_manual_mints_a_link_that_plays() {
    let rig = Rig::start("");
    let film = rig.put("films/星 #1.mkv", 99);
    let manual = include_str!("../../docs/links.md");
    let recipe = manual.split("```sh\n").nth(1).and_then(|block| block.split("```").next()).unwrap();
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", recipe]).env("SECRET", SECRET).env("BASE", rig.url()).env("TARGET", "films/星 #1.mkv");
    let link = run(&mut shell).success().stdout;
    film.assert_whole(&body(rig.client.get(link.trim()).send().await.unwrap(), 200).await);
}

#[tokio::test]
async fn a_browser_on_any_origin_may_read_ranges() {
    let rig = Rig::start("");
    rig.put("a.mkv", 99);
    for origin in ["http://example.test", "null"] {
        let preflight = rig.client.request(http::Method::OPTIONS, rig.link("a.mkv")).header("origin", origin);
        let preflight =
            preflight.header("access-control-request-headers", "x-emby-token").send().await.unwrap();
        assert_eq!(header(&preflight, "access-control-allow-headers"), "Range, If-Range, x-emby-token");
        let answer = rig.ask("a.mkv").header("origin", origin).send().await.unwrap();
        assert!(header(&answer, "access-control-expose-headers").contains("Content-Range"));
        for response in [preflight, answer, rig.get("gone.mkv").await] {
            assert_eq!(header(&response, "access-control-allow-origin"), "*");
        }
    }
}

#[tokio::test]
async fn a_download_is_saved_under_its_name_in_any_script() {
    let rig = Rig::start("");
    rig.put("海 \"1\".mkv", 99);
    let link = rig.link_with("海 \"1\".mkv", &Claims { purpose: Purpose::Download, ..claims("ann") });
    let response = rig.client.get(link).send().await.unwrap();
    let expected = "attachment; filename=\"_ _1_.mkv\"; filename*=UTF-8''%E6%B5%B7%20%221%22.mkv";
    assert_eq!(header(&response, "content-disposition"), expected);
}

#[tokio::test]
async fn library_links_count_only_from_library_clients() {
    let from = async |rig: &Rig, client| {
        let request = rig.client.get(rig.link_with("a.mkv", &Claims::library()));
        request.header("x-forwarded-for", client).send().await.unwrap().status()
    };
    let behind_proxy = Rig::start("Library: { clients: [10.0.0.0/8] }");
    let exposed = Rig::start("Library: { clients: [10.0.0.0/8] }\nServer: { trustedProxies: [192.0.2.1] }");
    behind_proxy.put("a.mkv", 99);
    assert_eq!(from(&behind_proxy, "10.0.0.2").await, 200);
    assert_eq!(from(&behind_proxy, "10.0.0.2, 203.0.113.9").await, 403);
    assert_eq!(from(&exposed, "10.0.0.2").await, 403);
}

#[tokio::test]
async fn pilipili_links_play_only_when_asked_for_and_stay_in_the_root() {
    let (shut, open) = (Rig::start(""), Rig::start("AcceptPiliPiliLinks: true"));
    open.wait_for_log("does not cover the path");
    let (keys, expires) = (Keyring::new(SECRET, []), UnixTime::now() + Duration::from_secs(600));
    let link = |rig: &Rig| {
        pilipili::sign(&keys, &(rig.url() + "/stream"), &"a b.mkv".parse().unwrap(), "1", "1", expires)
    };
    let film = open.put("a b.mkv", 99);
    film.assert_whole(&body(open.client.get(link(&open)).send().await.unwrap(), 200).await);
    assert_eq!(status(&shut, &link(&shut)).await, 401);
    assert_eq!(status(&open, &link(&open).replace("path=", "path=../films/")).await, 401);
}

#[tokio::test]
async fn streamcache_s_route_serves_only_allowed_hosts_to_library_clients() {
    let (upstream, stranger, film) = (Upstream::start(), Upstream::start(), Content::seeded(1, 5000));
    let url = upstream.put("/a.mkv", film.clone()) + "?k=>>>???";
    let launch =
        Launch::new(BINARY, "backend").env("ALLOWED_HOSTS", upstream.addr()).env("FOLLOWER_POLL_MS", 50);
    let (shut, open) = (Rig::start(""), Rig::launch(launch.env("CACHE_MAX_BYTES", 50_000_000), ""));
    let route = |rig: &Rig, encoded: &str| format!("{}/u/{encoded}", rig.url());
    for encoded in [STANDARD.encode(&url), URL_SAFE_NO_PAD.encode(&url), STANDARD.encode(url.clone() + "\n")]
    {
        film.assert_whole(&body(open.client.get(route(&open, &encoded)).send().await.unwrap(), 200).await);
        assert_eq!(status(&shut, &route(&shut, &encoded)).await, 403);
        let outsider = open.client.get(route(&open, &encoded)).header("x-forwarded-for", "203.0.113.9");
        assert_eq!(outsider.send().await.unwrap().status(), 403);
    }
    assert_eq!(status(&open, &route(&open, &STANDARD.encode(stranger.url_of("/a.mkv")))).await, 403);
    assert_eq!(status(&open, &route(&open, "not-base64!")).await, 400);
    assert_eq!((upstream.request_count(), stranger.request_count()), (1, 0));
}
