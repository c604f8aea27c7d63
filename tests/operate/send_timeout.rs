//! Clients that stop reading where no write to the main port's socket blocks.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use standin::harness::{PATIENCE, Reelgate, eventually};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use crate::site::*;
use crate::tls::serve_with;

const WINDOW_BYTES: u32 = 16 << 10;

struct Http2Player(SendRequest<Empty<Bytes>>);

impl Http2Player {
    async fn connect(reelgate: &Reelgate) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(reelgate.dir().join("old.pem")).unwrap()).unwrap();
        let config = ClientConfig::builder_with_provider(default_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap();
        let mut config = config.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = vec![b"h2".to_vec()];
        let stream = TcpStream::connect(reelgate.addr()).await.unwrap();
        let stream = TlsConnector::from(Arc::new(config)).connect(reelgate.addr().ip().into(), stream).await;
        let mut builder = Builder::new(TokioExecutor::new());
        builder.initial_stream_window_size(WINDOW_BYTES);
        let (sender, connection) = builder.handshake(TokioIo::new(stream.unwrap())).await.unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    async fn get(&mut self, link: &str) -> Incoming {
        let response =
            self.0.send_request(http::Request::get(link).body(Empty::new()).unwrap()).await.unwrap();
        assert_eq!(response.status(), 200);
        response.into_body()
    }
}

#[tokio::test]
async fn a_paused_http2_stream_is_closed_in_mid_film_and_in_its_last_chunk() {
    let site = Site::new();
    let reelgate = serve_with(&site, "sendTimeout: 1s,");
    for (name, length) in [("Long.mkv", LONG), ("Short.mkv", 50_000)] {
        site.film(name, length);
        let mut player = Http2Player::connect(&reelgate).await;
        let paused = player.get(&sign(&reelgate, name)).await;
        eventually("the connection is closed", async || player.0.is_closed()).await;
        assert!(paused.collect().await.is_err());
    }
}

#[tokio::test]
async fn a_slow_http2_stream_goes_on_when_a_paused_one_beside_it_is_reset() {
    let site = Site::new();
    let reelgate = serve_with(&site, "sendTimeout: 3s,");
    let (film, _) = (site.film("Slow.mkv", 256 << 10), site.film("Paused.mkv", LONG));
    let links = ["Slow.mkv", "Paused.mkv"].map(|name| sign(&reelgate, name));
    let mut player = Http2Player::connect(&reelgate).await;
    let (mut slow, paused) = (player.get(&links[0]).await, player.get(&links[1]).await);
    let mut received = Vec::new();
    while let Some(frame) = slow.frame().await {
        let data = frame.unwrap().into_data().unwrap();
        // One chunk of the body takes longer than the timeout.
        tokio::time::sleep(Duration::from_millis(450) * data.len() as u32 / WINDOW_BYTES).await;
        received.extend(data);
    }
    film.content.assert_whole(&received);
    assert!(paused.collect().await.is_err());
}

#[tokio::test]
async fn a_client_that_never_reads_a_film_s_last_bytes_is_closed() {
    let site = Site::new();
    site.film("Film.mkv", 2 << 20);
    let reelgate = start("run", site.settings().replace("$PORT", "$PORT, sendTimeout: 1s"));
    let paused = Paused::on(&sign(&reelgate, "Film.mkv")).await;
    let film_is_open = || {
        let open = std::fs::read_dir(format!("/proc/{}/fd", reelgate.pid())).unwrap();
        open.flatten().any(|entry| entry.path().read_link().is_ok_and(|path| path.ends_with("Film.mkv")))
    };
    reelgate.wait_until("its response has ended", || !film_is_open());
    paused.breaks_off().await;
}

#[tokio::test]
async fn the_admin_port_closes_a_client_that_reads_nothing() {
    let site = Site::new();
    let _reelgate = site.run("");
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut stream = socket.connect(site.admin.addr()).await.unwrap();
    let requests = "GET /style.css HTTP/1.1\r\nHost: localhost\r\n\r\n".repeat(999);
    let ask_until_closed = async { while stream.write_all(requests.as_bytes()).await.is_ok() {} };
    tokio::time::timeout(PATIENCE * 2, ask_until_closed).await.expect("the connection stayed open");
}
