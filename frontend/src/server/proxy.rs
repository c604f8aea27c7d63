//! Passing a request through to the media server, with both bodies streamed and websockets tunnelled.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::request::Parts;
use http::{StatusCode, Version};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use shared::client::root_cause;
use shared::media_server::origin;
use url::Url;

use super::MediaServer;
use crate::refusal::Refusal;
use crate::request::Client;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Until the response begins. It covers an upload, and the start of a transcode on a sleeping disk.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(600);
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_IDLE_CONNECTIONS: usize = 32;
/// The most that is read ahead for a client that has stopped reading.
const MAX_BUFFER_BYTES: usize = 128 * 1024;

/// Headers that concern one connection only (RFC 9110, section 7.6.1).
const HOP_BY_HOP: [&str; 7] =
    ["connection", "keep-alive", "proxy-connection", "te", "transfer-encoding", "upgrade", "expect"];

/// It sends a path exactly as it is given, which a client built on a URL parser does not.
pub(super) type Relay = legacy::Client<HttpsConnector<HttpConnector>, Incoming>;

pub(super) fn relay(is_https: bool) -> io::Result<Relay> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_keepalive(Some(Duration::from_secs(60)));
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let tls = if is_https {
        HttpsConnectorBuilder::new().with_provider_and_platform_verifier(provider)?
    } else {
        let config =
            rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let config = config.map_err(io::Error::other)?.with_root_certificates(rustls::RootCertStore::empty());
        HttpsConnectorBuilder::new().with_tls_config(config.with_no_client_auth())
    };
    Ok(legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_TIMEOUT)
        .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
        .http1_max_buf_size(MAX_BUFFER_BYTES)
        .build(tls.https_or_http().enable_http1().wrap_connector(tcp)))
}

impl MediaServer {
    pub async fn pass(
        &self,
        mut request: Parts,
        body: Incoming,
        client: &Client,
    ) -> Result<http::Response<Incoming>, Refusal> {
        let url = self.url().await;
        let is_websocket = request.headers.get(header::UPGRADE).is_some_and(is_websocket_upgrade);
        let upgrade = request.extensions.remove::<OnUpgrade>().filter(|_| is_websocket);
        drop_hop_by_hop(&mut request.headers, upgrade.is_some());
        set_forwarding_headers(&mut request, client, &url);
        request.uri =
            server_url(&url, &request).parse().map_err(|_| Refusal::Malformed("its URL is not valid"))?;
        request.version = Version::HTTP_11;

        let sent = self.relay.request(http::Request::from_parts(request, body));
        let mut response = match tokio::time::timeout(RESPONSE_TIMEOUT, sent).await {
            Ok(Ok(response)) => response,
            Ok(Err(error)) if error.is_connect() => return Err(self.mark_down(root_cause(&error))),
            Ok(Err(error)) => return Err(Refusal::ServerDown(root_cause(&error))),
            Err(_) => return Err(Refusal::ServerDown("timed out".to_owned())),
        };
        let upgrade = upgrade.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS);
        drop_hop_by_hop(response.headers_mut(), upgrade.is_some());
        make_redirect_relative(response.headers_mut(), &url);
        *response.version_mut() = Version::HTTP_11;
        if let Some(upgrade) = upgrade {
            tokio::spawn(tunnel(upgrade, hyper::upgrade::on(&mut response)));
        }
        Ok(response)
    }
}

fn is_websocket_upgrade(value: &HeaderValue) -> bool {
    value.as_bytes().eq_ignore_ascii_case(b"websocket")
}

/// Players may write the server's base URL or leave it out.
fn server_url(url: &Url, request: &Parts) -> String {
    let base = url.path().trim_end_matches('/');
    let has_base = request.uri.path().split_at_checked(base.len()).is_some_and(|(start, rest)| {
        start.eq_ignore_ascii_case(base) && (rest.is_empty() || rest.starts_with('/'))
    });
    let target = request.uri.path_and_query().map_or("/", |target| target.as_str());
    [origin(url), if has_base { "" } else { base }, target].concat()
}

fn drop_hop_by_hop(headers: &mut HeaderMap, is_websocket: bool) {
    let listed = headers.get_all(header::CONNECTION).iter().filter_map(|list| list.to_str().ok());
    let listed: Vec<HeaderName> =
        listed.flat_map(|list| list.split(',')).filter_map(|name| name.trim().parse().ok()).collect();
    // A length beside chunking does not describe the body (RFC 9112, section 6.3).
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    for name in listed.iter().map(HeaderName::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
    if is_websocket {
        headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
    }
}

/// Tells the server who is asking. It trusts these headers, so a client's own must not reach it.
fn set_forwarding_headers(request: &mut Parts, client: &Client, url: &Url) {
    let scheme = client.scheme(request).unwrap_or("http");
    let host = request.uri.authority().and_then(|authority| authority.as_str().parse().ok());
    let headers = &mut request.headers;
    let host: Option<HeaderValue> = headers.remove(header::HOST).or(host);
    if !client.is_vouched_for {
        for name in ["forwarded", "x-forwarded-host", "x-forwarded-port", "x-forwarded-protocol"] {
            headers.remove(name);
        }
    }
    let address = HeaderValue::try_from(client.address.to_string()).expect("an address is ASCII");
    headers.insert("x-real-ip", address.clone());
    headers.insert("x-forwarded-for", address);
    headers.insert("x-forwarded-proto", HeaderValue::from_static(scheme));
    if let Some(host) = host {
        headers.entry("x-forwarded-host").or_insert(host.clone());
        // A full domain name may be one of several sites behind a proxy, which needs its own name.
        if !url.domain().is_some_and(|domain| domain.contains('.')) {
            headers.insert(header::HOST, host);
        }
    }
    // HTTP/2 may split cookies into several fields, and HTTP/1.1 may not (RFC 9113, section 8.2.3).
    let cookies: Vec<&[u8]> = headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        headers.insert(header::COOKIE, joined);
    }
}

/// A redirect to the server's own address would make the client bypass the frontend.
fn make_redirect_relative(headers: &mut HeaderMap, url: &Url) {
    let path =
        headers.get(header::LOCATION).and_then(|to| to.as_bytes().strip_prefix(origin(url).as_bytes()));
    let path = path.filter(|path| path.starts_with(b"/") && !path.starts_with(b"//"));
    if let Some(path) = path.and_then(|path| HeaderValue::from_bytes(path).ok()) {
        headers.insert(header::LOCATION, path);
    }
}

async fn tunnel(client: OnUpgrade, server: OnUpgrade) {
    if let Ok((client, server)) = tokio::try_join!(client, server) {
        // An error only means that one side has gone.
        let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(server)).await;
    }
}
