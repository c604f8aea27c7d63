//! Passing a request through to the media server, with both bodies streamed and websockets tunnelled.

use std::time::Duration;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::request::Parts;
use http::{StatusCode, Uri, Version};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use shared::media_server::origin;
use shared::net::{FORWARDED_FOR, REAL_IP};
use shared::serve::{Body, Response};
use url::{Position, Url};

use super::MediaServer;
use super::relay::RelayError;
use crate::refusal::Refusal;
use crate::request::Client;

/// Until the response begins. It covers an upload, and the start of a transcode on a sleeping disk.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(600);

/// Headers that concern one connection only (RFC 9110, section 7.6.1).
const HOP_BY_HOP: [&str; 7] =
    ["connection", "keep-alive", "proxy-connection", "te", "transfer-encoding", "upgrade", "expect"];
/// What only a trusted proxy may tell the server, beside the headers that are always replaced.
const FROM_PROXIES: [&str; 4] = ["forwarded", "x-forwarded-host", "x-forwarded-port", "x-forwarded-protocol"];
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

impl MediaServer {
    pub async fn pass(&self, mut request: Parts, body: Body, client: &Client) -> Result<Response, Refusal> {
        let url = self.url().await;
        let is_websocket = request.headers.get(header::UPGRADE).is_some_and(is_websocket_upgrade);
        let upgrade = request.extensions.remove::<OnUpgrade>().filter(|_| is_websocket);
        drop_hop_by_hop(&mut request.headers, upgrade.is_some());
        set_forwarding_headers(&mut request, client, &url);
        request.uri = server_target(&url, request.uri).ok_or(Refusal::Malformed("its URL is not valid"))?;
        request.version = Version::HTTP_11;

        let sent = self.relay.send(origin(&url), http::Request::from_parts(request, body));
        let mut response = match tokio::time::timeout(RESPONSE_TIMEOUT, sent).await {
            Ok(Ok(response)) => response,
            Ok(Err(RelayError::Connect(cause))) => return Err(self.mark_down(cause)),
            Ok(Err(RelayError::Exchange(cause))) => return Err(Refusal::ServerDown(cause)),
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

/// The path and query to ask the server for. Players may write the server's base URL or leave it out.
fn server_target(url: &Url, asked: Uri) -> Option<Uri> {
    let base = url.path().trim_end_matches('/');
    let has_base = asked.path().split_at_checked(base.len()).is_some_and(|(start, rest)| {
        start.eq_ignore_ascii_case(base) && (rest.is_empty() || rest.starts_with('/'))
    });
    let target = asked.into_parts().path_and_query?;
    if has_base { Some(target.into()) } else { format!("{base}{target}").parse().ok() }
}

/// One pass over the few names that are present costs less than a lookup for each name that might be.
fn remove_headers(headers: &mut HeaderMap, is_unwanted: impl Fn(&str) -> bool) {
    while let Some(name) = headers.keys().find(|name| is_unwanted(name.as_str())).cloned() {
        headers.remove(name);
    }
}

fn drop_hop_by_hop(headers: &mut HeaderMap, is_websocket: bool) {
    let listed = headers.get_all(header::CONNECTION).iter().filter_map(|list| list.to_str().ok());
    let listed = listed.flat_map(|list| list.split(',')).map(str::trim);
    let listed: Vec<HeaderName> =
        listed.filter(|name| !HOP_BY_HOP.contains(name)).filter_map(|name| name.parse().ok()).collect();
    // A length beside chunking does not describe the body (RFC 9112, section 6.3).
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    for name in listed {
        headers.remove(name);
    }
    remove_headers(headers, |name| HOP_BY_HOP.contains(&name));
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
        remove_headers(headers, |name| FROM_PROXIES.contains(&name));
    }
    let address = HeaderValue::try_from(client.address.to_string()).expect("an address is ASCII");
    headers.insert(REAL_IP, address.clone());
    headers.insert(FORWARDED_FOR, address);
    headers.insert(FORWARDED_PROTO, HeaderValue::from_static(scheme));
    if let Some(host) = host {
        headers.entry(FORWARDED_HOST).or_insert(host.clone());
        // A full domain name may be one of several sites behind a proxy, which needs its own name.
        if !url.domain().is_some_and(|domain| domain.contains('.')) {
            headers.insert(header::HOST, host);
        }
    }
    headers.entry(header::HOST).or_insert_with(|| {
        HeaderValue::from_str(&url[Position::BeforeHost..Position::AfterPort]).expect("a URL is ASCII")
    });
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
