//! Steady load over HTTP/2, which wrk does not speak. h2load does, but cannot vary `Range`.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use http::{Request, Uri};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use standin::Content;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::{CONNECTIONS, Check, LoadTotals, content_range, random_range, range_header};
use crate::suite::machine::block_on;
use crate::suite::servers::Tls;

/// As large as a browser's, so that flow control is not what is measured.
const STREAM_WINDOW_BYTES: u32 = 6 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 15 << 20;

/// Asks for random ranges of `len` bytes, one at a time on each connection.
pub fn run(url: &str, film: &Content, len: u64, tls: &Tls, seconds: u64) -> LoadTotals {
    let uri: Uri = url.parse().expect("the link is no URL");
    let (requests, bytes) = (Cell::new(0), Cell::new(0));
    let connector = connector(tls);
    let request_forever = async |seed| {
        let (mut sender, mut rng) = (connect(&uri, &connector).await, fastrand::Rng::with_seed(seed));
        loop {
            let range = random_range(&mut rng, film, len);
            let request = Request::get(&uri).header("range", range_header(&range, film)).body(Empty::new());
            let response = sender.send_request(request.expect("a valid request")).await.expect("no response");
            assert_eq!(response.status(), 206);
            assert_eq!(response.headers()["content-range"], content_range(&range, film));
            let (mut body, mut offset) = (response.into_body(), range.start);
            while let Some(frame) = body.frame().await {
                let piece = frame.expect("a body was cut").into_data().unwrap_or_default();
                Check::Samples.apply(film, offset, &piece);
                offset += piece.len() as u64;
                bytes.update(|bytes| bytes + piece.len() as u64);
            }
            assert_eq!(offset, range.end, "a body has the wrong length");
            requests.update(|requests| requests + 1);
        }
    };
    block_on(async {
        let start = Instant::now();
        let load = join_all((0..CONNECTIONS).map(&request_forever));
        let _: Result<Vec<()>, _> = tokio::time::timeout(Duration::from_secs(seconds), load).await;
        let elapsed = start.elapsed();
        // Lets the connections' tasks close them, or the server would go on sending into the next trial.
        tokio::time::sleep(Duration::from_millis(50)).await;
        LoadTotals { requests: requests.get(), bytes: bytes.get(), elapsed }
    })
}

fn connector(tls: &Tls) -> TlsConnector {
    let mut roots = RootCertStore::empty();
    let certificate = CertificateDer::from_pem_file(tls.cert()).expect("cannot read the certificate");
    roots.add(certificate).expect("cannot trust the certificate");
    let mut config = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .expect("the default provider has suites for the default versions")
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![b"h2".to_vec()];
    Arc::new(config).into()
}

async fn connect(uri: &Uri, connector: &TlsConnector) -> SendRequest<Empty<Bytes>> {
    let authority = uri.authority().expect("the link has no host");
    let socket = TcpStream::connect(authority.as_str()).await.expect("cannot connect");
    socket.set_nodelay(true).expect("cannot set a socket option");
    let host = socket.peer_addr().expect("the socket has no peer").ip().into();
    let stream = connector.connect(host, socket).await.expect("the TLS handshake failed");
    let (sender, connection) = Builder::new(TokioExecutor::new())
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .handshake(TokioIo::new(stream))
        .await
        .expect("the HTTP/2 handshake failed");
    tokio::spawn(connection);
    sender
}
