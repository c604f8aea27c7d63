//! Where the flavours differ, and where they let a stranger in.

use reelgate_standin::demo;
use reelgate_standin::harness::{client, eventually, header};
use reelgate_standin::media_server::{
    Flavour, Item, MediaServer, Policy, SOURCE_HEADER, User, authorization,
};
use reqwest::Response;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

async fn get(server: &MediaServer, user: &User, path: &str) -> Response {
    client()
        .get(server.url() + path)
        .header("authorization", authorization(&user.token))
        .send()
        .await
        .unwrap()
}

async fn read(server: &MediaServer, user: &User, path: &str) -> Value {
    get(server, user, path).await.error_for_status().unwrap().json().await.unwrap()
}

#[tokio::test]
async fn each_flavour_takes_its_own_token_carriers_and_prefixes() {
    for flavour in Flavour::ALL {
        let server = MediaServer::start(flavour);
        let token = server.add_user("alice").token;
        let legacy = flavour != Flavour::Jellyfin12;
        let get = |path: &str| client().get(server.url() + path);
        let cases = [
            (
                get("/Sessions")
                    .header("authorization", format!("mediabrowser Device=\"a,b\", Token={token}")),
                true,
            ),
            (get("/Sessions").header("authorization", format!("MediaBrowser token={token}")), false),
            (get("/Sessions").header("x-emby-authorization", format!("Emby Token=\"{token}\"")), legacy),
            (get("/Sessions").header("x-emby-token", &token), legacy),
            (get("/sessions").query(&[("api_key", &token)]), legacy),
            (get("/Sessions").query(&[("ApiKey", &token)]), flavour.is_jellyfin()),
            (get("/Sessions").query(&[("X-Emby-Token", &token)]), flavour.is_emby()),
            (get("/EMBY/Sessions").header("authorization", authorization(&token)), legacy),
        ];
        for (index, (request, accepted)) in cases.into_iter().enumerate() {
            assert_eq!(request.send().await.unwrap().status() == 200, accepted, "{flavour:?}, case {index}");
        }
    }
}

#[tokio::test]
async fn a_hidden_item_leaks_through_other_routes_on_each_server() {
    for flavour in Flavour::ALL {
        let server = MediaServer::start(flavour);
        let child = server.add_user_with("child", Policy::hiding("Horror"));
        let film = server.add(Item::movie("/media/a.mkv").library("Horror"));
        let list = read(&server, &child, &format!("/Users/{}/Items?Ids={}", child.id, film.id)).await;
        assert_eq!(list["TotalRecordCount"] == 1, flavour.is_jellyfin(), "{flavour:?}");
        let single = get(&server, &child, &format!("/Users/{}/Items/{}", child.id, film.id)).await;
        assert_eq!(single.status(), if flavour.is_emby() { 200 } else { 404 }, "{flavour:?}");
        let stranger = client().get(server.url() + &film.stream_path()).send().await.unwrap();
        assert_eq!(stranger.status(), if flavour.is_emby() { 401 } else { 200 }, "{flavour:?}");
        assert_eq!(
            read(&server, &child, "/Items?Ids=nonsense").await["TotalRecordCount"] == 1,
            flavour.is_emby()
        );
    }
}

#[tokio::test]
async fn versions_and_local_strm_targets_are_reported_by_flavour() {
    for flavour in Flavour::ALL {
        let server = MediaServer::start(flavour);
        let alice = server.add_user("alice");
        let own = server.add(Item::strm("/lib/a.strm", "# note\n/cloud/a.mkv\n"));
        let wide = server.add_version(&own, Item::movie("/media/a-4k.mkv").width(3840));
        let list = read(&server, &alice, &format!("/Items?Ids={}&Fields=MediaSources", own.id)).await;
        let sources = list["Items"][0]["MediaSources"].as_array().unwrap();
        assert_eq!(sources.len(), if flavour.is_emby() { 1 } else { 2 });
        let source = sources.iter().find(|source| source["Id"] == own.source_id).unwrap();
        let rejects = matches!(flavour, Flavour::Jellyfin1011 | Flavour::Jellyfin12);
        assert_eq!(source["Path"], if rejects { "/lib/a.strm" } else { "/cloud/a.mkv" });
        let stream = get(&server, &alice, &format!("/videos/{}/stream?static=TRUE", own.dashed_id())).await;
        let own_first = flavour.is_emby() || flavour == Flavour::Jellyfin12;
        assert_eq!(header(&stream, SOURCE_HEADER), if own_first { own.source_id } else { wide.source_id });
    }
}

#[tokio::test]
async fn emby_puts_a_transcode_in_the_direct_stream_url_and_refuses_a_chunked_post() {
    let server = MediaServer::start(Flavour::Emby49);
    let (alice, film) = (server.add_user("alice"), server.add(Item::movie("/media/a.mkv")));
    let url = format!("{}/emby/Items/{}/PlaybackInfo?api_key={}", server.url(), film.id, alice.token);
    for (container, route) in [("mp4,mkv", "/original.mkv?"), ("mp4", "/master.m3u8?")] {
        let body = json!({"DeviceProfile": {"DirectPlayProfiles": [{"Container": container}]}});
        let info: Value = client().post(&url).json(&body).send().await.unwrap().json().await.unwrap();
        let direct = info["MediaSources"][0]["DirectStreamUrl"].as_str().unwrap();
        assert!(direct.contains(route), "{direct}");
        assert_eq!(client().get(server.url() + direct).send().await.unwrap().status(), 200);
    }
    let chunks = reqwest::Body::wrap_stream(futures_util::stream::iter([Ok::<_, std::io::Error>("{}")]));
    assert_eq!(client().post(&url).body(chunks).send().await.unwrap().status(), 400);
}

#[tokio::test]
async fn each_server_names_its_own_address_compresses_json_and_shows_posters_to_anybody() {
    for flavour in Flavour::ALL {
        let server = MediaServer::start(flavour);
        let (alice, film) = (server.add_user("alice"), server.add(Item::movie("/media/a.mkv")));
        server.enable_compression();
        let request = client().get(server.url() + "/System/Info").header("host", "media.example.com");
        let request = request.header("authorization", authorization(&alice.token));
        let response = request.header("accept-encoding", "gzip").send().await.unwrap();
        assert_eq!(header(&response, "content-encoding"), "gzip");
        let body = response.bytes().await.unwrap();
        let info: Value = serde_json::from_reader(flate2::read::GzDecoder::new(&body[..])).unwrap();
        assert_eq!(info["LocalAddress"], server.url());

        let poster = client().get(format!("{}/Items/{}/Images/Primary", server.url(), film.id));
        assert_eq!(poster.send().await.unwrap().bytes().await.unwrap().len(), 40_000);
    }
}

#[tokio::test]
async fn embys_old_route_lists_libraries_in_either_form() {
    let server = MediaServer::start(Flavour::Emby49);
    let admin = server.add_user_with("admin", Policy { admin: true, ..Policy::default() });
    server.add_library("Films", &["/media"]);
    assert_eq!(read(&server, &admin, "/Library/VirtualFolders").await[0]["Name"], "Films");
    server.wrap_libraries_in_envelope();
    assert_eq!(read(&server, &admin, "/Library/VirtualFolders").await["Items"][0]["Name"], "Films");
}

#[tokio::test]
async fn stopping_closes_websockets_and_restarting_keeps_port_and_users() {
    let server = MediaServer::start(Flavour::Jellyfin12);
    let alice = server.add_user("alice");
    let mut socket = tokio::net::TcpStream::connect(server.addr()).await.unwrap();
    let upgrade = format!(
        "GET /socket?ApiKey={} HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
         Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n",
        alice.token
    );
    socket.write_all(upgrade.as_bytes()).await.unwrap();
    let mut received = Vec::new();
    while !String::from_utf8_lossy(&received).contains("ForceKeepAlive") {
        assert_ne!(socket.read_buf(&mut received).await.unwrap(), 0);
    }
    server.stop();
    eventually("the socket closes", async || socket.read_buf(&mut received).await.unwrap() == 0).await;
    server.restart();
    assert_eq!(read(&server, &alice, "/Users/Me").await["Name"], "alice");
}

#[tokio::test]
async fn the_demo_page_keeps_names_as_text() {
    let folder = tempfile::tempdir().unwrap();
    assert!(demo::start(Some(folder.path())).is_err_and(|error| error.to_string().contains("no videos")));
    std::fs::write(folder.path().join("<b>&.MP4"), demo::CLIP).unwrap();
    let demo = demo::start(Some(folder.path())).unwrap();
    let page = client().get(demo.server.url()).send().await.unwrap().text().await.unwrap();
    assert!(page.contains(">&lt;b&gt;&amp;.MP4</a>"), "{page}");
    let stream = client().get(demo.server.url() + &demo.videos[0].stream_path).send().await.unwrap();
    assert_eq!(stream.status(), 200);
}
