//! What passes through to the media server arrives as it was sent, in both directions.

use standin::Content;
use standin::harness::{PATIENCE, client, eventually, header};
use standin::media_server::{Flavour, Item};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::rig::{Rig, refusal, send};

#[tokio::test]
async fn a_request_keeps_its_path_query_headers_and_length() {
    let rig = Rig::start(Flavour::Emby49);
    let url = rig.frontend.url() + "/emby/Artists/AC%2FDC?a=b+c%26&Film.mkv";
    let request = client().post(url).header("x-custom", "kept").header("accept-encoding", "gzip");
    let response =
        send(request.header("connection", "x-hop").header("x-hop", "1").body(vec![7; 3 << 20])).await;
    assert_eq!((response.status().as_u16(), header(&response, "server")), (404, "UPnP/1.0 DLNADOC/1.50"));
    let got = &rig.server.requests_to("Artists")[0];
    assert_eq!(
        (&*got.path, &*got.query, got.body_len),
        ("/emby/Artists/AC%2FDC", "a=b+c%26&Film.mkv", 3 << 20)
    );
    let headers = ["x-custom", "accept-encoding", "content-length", "x-hop"].map(|name| got.header(name));
    assert_eq!(headers, [Some("kept"), Some("gzip"), Some("3145728"), None]);
    assert_eq!(got.header("host"), Some(&*rig.frontend.addr().to_string()));
}

#[tokio::test]
async fn only_a_trusted_proxy_can_name_the_client() {
    for (proxies, address, scheme) in
        [("127.0.0.1", "203.0.113.9", "https"), ("10.0.0.1", "127.0.0.1", "http")]
    {
        let rig = Rig::with(Flavour::Jellyfin12, &format!("Server: {{ trustedProxies: [{proxies}] }}"));
        let request = rig.request("/System/Ping").header("x-forwarded-for", "10.1.1.1, 203.0.113.9");
        send(request.header("x-forwarded-proto", "https")).await;
        let got = &rig.server.requests_to("Ping")[0];
        assert_eq!(
            (got.header("x-forwarded-for"), got.header("x-forwarded-proto")),
            (Some(address), Some(scheme))
        );
    }
}

#[tokio::test]
async fn an_unmapped_film_is_streamed_from_the_server_with_its_ranges() {
    let rig = Rig::start(Flavour::Emby49);
    let content = Content::seeded(1, 1 << 40);
    let film = rig.server.add(Item::movie("/elsewhere/Film.mkv").content(content.clone()));
    let part = send(rig.playing(&film).header("range", "bytes=5000-300000")).await;
    assert_eq!(part.status(), 206);
    content.assert_range(5000..300_001, &part.bytes().await.unwrap());
    // A terabyte can only begin to arrive if nothing waits for its end.
    content.assert_at(0, &rig.play(&film).await.chunk().await.unwrap().unwrap());
    assert_eq!(rig.frontend.log().matches("under no mapped prefix").count(), 1);
}

#[tokio::test]
async fn a_websocket_carries_messages_both_ways_until_one_side_closes() {
    let rig = Rig::start(Flavour::Emby49);
    let mut socket = TcpStream::connect(rig.frontend.addr()).await.unwrap();
    let handshake = format!(
        "GET /embywebsocket?api_key={} HTTP/1.1\r\nHost: tv\r\nConnection: keep-alive, Upgrade\r\n\
         Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n",
        rig.alice.token
    );
    socket.write_all(handshake.as_bytes()).await.unwrap();
    let head = read_until(&mut socket, "\r\n\r\n").await;
    assert!(head.starts_with("HTTP/1.1 101") && head.contains("s3pPLMBiTxaQ9kYGzzhZRbK+xOo="), "{head}");

    // A text frame whose mask is all zeros.
    socket.write_all(b"\x81\x85\0\0\0\0hello").await.unwrap();
    eventually("the server hears it", async || rig.server.websocket_messages() == ["hello"]).await;
    rig.server.send_to_websockets("welcome");
    assert!(read_until(&mut socket, "welcome").await.ends_with("\u{7}welcome"));
    drop(socket);
    eventually("the server's side closes", async || rig.server.open_websockets() == 0).await;
}

async fn read_until(socket: &mut TcpStream, end: &str) -> String {
    let mut read = Vec::new();
    while !read.ends_with(end.as_bytes()) {
        read.push(timeout(PATIENCE, socket.read_u8()).await.unwrap().unwrap());
    }
    String::from_utf8_lossy(&read).into_owned()
}

#[tokio::test]
async fn a_server_that_is_down_gives_502_and_one_that_is_back_answers() {
    let rig = Rig::start(Flavour::Jellyfin12);
    rig.server.stop();
    let down = rig.get("/web/").await;
    assert_eq!(refusal(&down), 502);
    assert_eq!(down.text().await.unwrap(), r#"{"error":"the media server does not answer"}"#);
    rig.frontend.wait_for_log("Connection refused");
    rig.server.restart();
    assert_eq!(rig.get("/web/").await.status(), 200);
}

/// The next connection on which a request for `/web/` comes. The frontend's own probes come on others.
async fn accept_passed_request(server: &TcpListener) -> TcpStream {
    loop {
        let (mut socket, _) = timeout(PATIENCE, server.accept()).await.unwrap().unwrap();
        if read_until(&mut socket, "\r\n\r\n").await.contains(" /web/ ") {
            return socket;
        }
    }
}

#[tokio::test]
async fn a_connection_to_the_server_is_kept_until_either_side_has_done_with_it() {
    const WITH_LENGTH: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
    const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n";
    let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let rig =
        Rig::with(Flavour::Emby49, &format!("Emby: {{ url: 'http://{}' }}", server.local_addr().unwrap()));
    let ask = || tokio::spawn(send(rig.request("/web/")));

    let mut asked = ask();
    let mut kept = accept_passed_request(&server).await;
    for (response, text) in [(WITH_LENGTH, "ok"), (CHUNKED, "ok"), ("HTTP/1.1 304 Not Modified\r\n\r\n", "")]
    {
        kept.write_all(response.as_bytes()).await.unwrap();
        assert_eq!(asked.await.unwrap().text().await.unwrap(), text);
        asked = ask();
        read_until(&mut kept, "\r\n\r\n").await;
    }
    kept.write_all(WITH_LENGTH.as_bytes()).await.unwrap();
    asked.await.unwrap().text().await.unwrap();

    drop(kept);
    // By the end of this request the frontend has been told of the closing.
    rig.get("/_reelgate/health").await;
    let asked = ask();
    let mut second = accept_passed_request(&server).await;
    second.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\npart").await.unwrap();
    drop(asked.await.unwrap());
    assert_eq!(timeout(PATIENCE, second.read(&mut [0])).await.unwrap().unwrap(), 0, "the viewer has left");
}
