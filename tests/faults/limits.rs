//! Input at each limit of `docs/limits.md` is accepted, and input beyond it is refused with its cause.
//!
//! Where the input can be endless it is, so that a refusal shows that nothing waited for its end.

use std::fs::{self, File};

use axum::body::Body;
use axum::response::IntoResponse;
use bytes::Bytes;
use futures_util::StreamExt;
use standin::harness::{Launch, PATIENCE, SECRET};
use standin::media_server::{Flavour, Item, MediaServer};
use standin::upstream::Upstream;
use standin::{Content, Server};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::restarts::both_roles;
use crate::test_backend::{BINARY, KIB, MIB, TestBackend, body};

const HEALTH: &str = "/_reelgate/health";

/// The status line of the response to `text`, which may be refused before all of it is sent.
async fn status_for(backend: &TestBackend, text: String) -> String {
    let (mut stream, mut line) = (TcpStream::connect(backend.addr()).await.unwrap(), [0; 12]);
    let _ = stream.write_all(text.as_bytes()).await;
    tokio::time::timeout(PATIENCE, stream.read_exact(&mut line)).await.unwrap().unwrap();
    String::from_utf8_lossy(&line).into_owned()
}

#[tokio::test]
async fn a_request_head_of_64_kib() {
    let backend = TestBackend::start("");
    let unfinished =
        |kib: usize| format!("GET {HEALTH} HTTP/1.1\r\nHost: a\r\nCookie: {}", "c".repeat(kib * 1024));
    assert_eq!(status_for(&backend, unfinished(63) + "\r\n\r\n").await, "HTTP/1.1 200");
    assert_eq!(status_for(&backend, unfinished(64)).await, "HTTP/1.1 431");
    let of_length = |length: usize| {
        let start = unfinished(0);
        format!("{start}{}\r\n\r\n", "c".repeat(length - start.len() - 4))
    };
    assert_eq!(status_for(&backend, of_length(65_536)).await, "HTTP/1.1 200");
    for length in [65_537, 70_000, 100_000] {
        assert_eq!(status_for(&backend, of_length(length)).await, "HTTP/1.1 431", "{length}");
    }
}

#[tokio::test]
async fn a_hundred_headers() {
    let backend = TestBackend::start("");
    let request = |count| format!("GET {HEALTH} HTTP/1.1\r\n{}\r\n", "Accept: */*\r\n".repeat(count));
    assert_eq!(status_for(&backend, request(100)).await, "HTTP/1.1 200");
    assert_eq!(status_for(&backend, request(101)).await, "HTTP/1.1 431");
}

#[tokio::test]
async fn a_url_of_16_kib() {
    let backend = TestBackend::start("");
    let get = async |length: u64| {
        let padding = "a".repeat(length as usize - HEALTH.len() - 1);
        backend.client.get(format!("{}{HEALTH}?{padding}", backend.url())).send().await.unwrap()
    };
    body(get(16 * KIB).await, 200).await;
    assert_says(&body(get(16 * KIB + 1).await, 414).await, "longer than 16 KiB");
}

#[tokio::test]
async fn sixteen_ranges() {
    let backend = TestBackend::start("");
    backend.put("a.mkv", 99_999);
    let ranges = |count| (0..count).map(|at| format!("{at}0-{at}4")).collect::<Vec<_>>().join(",");
    body(backend.get_from("a.mkv", &ranges(16)).await, 206).await;
    for count in [17, 4000] {
        assert_says(&body(backend.get_from("a.mkv", &ranges(count)).await, 416).await, "more than 16");
    }
}

#[tokio::test]
async fn no_two_ranges_overlap() {
    let backend = TestBackend::start("");
    backend.put("a.mkv", 999);
    body(backend.get_from("a.mkv", "0-9,10-19").await, 206).await;
    for ranges in ["0-9,9-19", "0-,0-", "900-,-9"] {
        assert_says(&body(backend.get_from("a.mkv", ranges).await, 416).await, "overlap");
    }
}

#[tokio::test]
async fn a_strm_file_of_1_mib() {
    let backend = TestBackend::start("");
    let film = backend.put("a.mkv", 999);
    fs::write(backend.path("a.strm"), format!("a.mkv{}", "\n".repeat(MIB as usize - 5))).unwrap();
    backend.assert_plays("a.strm", &film).await;
    for length in [MIB + 1, 64 << 30] {
        let name = format!("{length}.strm");
        File::create(backend.path(&name)).unwrap().set_len(length).unwrap();
        assert_says(backend.refusal(&name, 422).await.as_bytes(), "larger than 1 MiB");
    }
}

#[tokio::test]
async fn a_strm_url_of_8_kib() {
    let (backend, upstream) = (TestBackend::start(""), Upstream::start());
    let film = Content::seeded(1, 999);
    let url = upstream.put("/a.mkv", film.clone()) + "?";
    let padded = |length: usize| url.clone() + &"a".repeat(length - url.len());
    backend.assert_plays(&padded(8192), &film).await;
    fs::write(backend.path("a.strm"), padded(8193)).unwrap();
    assert_says(backend.refusal("a.strm", 422).await.as_bytes(), "longer than 8192 bytes");
}

#[tokio::test]
async fn strm_files_that_name_each_other() {
    let backend = TestBackend::start("");
    fs::write(backend.path("a.strm"), "a.strm").unwrap();
    assert_says(backend.refusal("a.strm", 422).await.as_bytes(), "strm");
}

/// Makes a server respond with JSON that never ends.
fn respond_endlessly(server: &Server, part: &'static str) {
    server.intercept(move |request| {
        let spaces = futures_util::stream::repeat(Bytes::from(vec![b' '; MIB as usize]));
        let body = Body::from_stream(spaces.map(Ok::<_, std::io::Error>));
        request.path.contains(part).then(|| ([("content-type", "application/json")], body).into_response())
    });
}

#[tokio::test]
async fn a_media_server_s_reply_of_64_mib() {
    let server = MediaServer::start(Flavour::Emby49);
    let (backend, user) = (both_roles(&server, ""), server.add_user("ann"));
    let film = server.add(Item::movie("/media/a.mkv"));
    respond_endlessly(&server, "/Items");
    let get = async |path: &str| backend.client.get(backend.url() + path).send().await.unwrap();
    body(get(&server.stream_path(&film, &user)).await, 502).await;
    backend.wait_for_log("larger than 64 MiB");
    assert_says(&body(get("/Items/1/PlaybackInfo").await, 502).await, "larger than 64 MiB");
}

#[tokio::test]
async fn ids_and_tokens_of_256_bytes() {
    let server = MediaServer::start(Flavour::Emby49);
    let (backend, user) = (both_roles(&server, ""), server.add_user("ann"));
    let url = backend.url() + &server.stream_path(&server.add(Item::movie("/media/a.mkv")), &user);
    let get = async |key, length| {
        backend.client.get(format!("{url}&{key}={}", "a".repeat(length))).send().await.unwrap()
    };
    body(get("PlaySessionId", 256).await, 302).await;
    assert_says(&body(get("PlaySessionId", 257).await, 400).await, "longer than 256 bytes");
    body(get("ApiKey", 257).await, 401).await;
    assert!(!format!("{:?}", server.requests()).contains(&"a".repeat(257)));
}

/// The error of `check --offline` for settings that end in `rest`.
fn settings_error(rest: &str) -> String {
    check(rest).run().failure().output()
}

fn check(rest: &str) -> Launch {
    let settings = format!("Encipher: {SECRET}\nStorageBasePath: /\n{rest}");
    Launch::new(BINARY, "check").settings(settings).arg("--offline")
}

#[test]
fn settings_of_1_mib() {
    let comment = |length| "#".repeat(length as usize);
    check(&comment(MIB - KIB)).run().success();
    assert_says(settings_error(&comment(MIB)).as_bytes(), "larger than 1");
    let endless = Launch::new(BINARY, "check").arg("/dev/zero").arg("--offline").run().failure();
    assert_says(endless.output().as_bytes(), "larger than 1");
}

#[test]
fn settings_nested_16_deep() {
    for (opening, depth) in [("[", 17), ("{a: ", 17), ("[", 200), ("- ", 200_000)] {
        let closing = if opening == "[" { "]" } else { "}" };
        let nested = format!("Sources:\n {}a{}", opening.repeat(depth), closing.repeat(depth));
        assert_says(settings_error(&nested).as_bytes(), "deeper than 16 levels");
    }
}

#[test]
fn settings_whose_aliases_multiply() {
    let level = |at: usize| format!("k{at}: &k{at} [{}]\n", format!("*k{},", at - 1).repeat(9));
    let levels: String = (1..30).map(level).collect();
    assert_says(settings_error(&format!("k0: &k0 a\n{levels}")).as_bytes(), "too many values");
}

#[test]
fn a_secret_file_of_64_kib() {
    assert_says(settings_error("Admin: { tokenFile: /dev/zero }").as_bytes(), "larger than 64");
}

#[track_caller]
fn assert_says(text: &[u8], cause: &str) {
    let text = String::from_utf8_lossy(text);
    assert!(text.contains(cause) && text.len() < 2000, "wanted {cause:?} in brief, got: {text}");
}
