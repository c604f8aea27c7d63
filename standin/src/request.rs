//! A request as a stand-in received it.

use std::net::SocketAddr;
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, Method};
use percent_encoding::percent_decode_str;
use serde_json::Value;

/// One received request.
#[derive(Clone, Debug)]
pub struct Request {
    pub method: Method,
    /// The path as it was sent, still percent-encoded.
    pub path: String,
    /// The query as it was sent, without the `?`.
    pub query: String,
    pub headers: HeaderMap,
    /// The body. The record keeps only the first 64 KiB of it.
    pub body: Bytes,
    /// The length of the whole body.
    pub body_len: usize,
    /// The caller's address; its port tells connections apart.
    pub peer: SocketAddr,
    pub at: Instant,
}

impl Request {
    /// The first value of a header, if it is UTF-8.
    pub fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.headers.get(name)?.as_bytes()).ok()
    }

    /// The first decoded value of a query parameter, whose name is matched exactly.
    pub fn param(&self, name: &str) -> Option<String> {
        let mut pairs = url::form_urlencoded::parse(self.query.as_bytes());
        pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }

    /// The path, percent-decoded once.
    pub fn decoded_path(&self) -> String {
        percent_decode_str(&self.path).decode_utf8_lossy().into_owned()
    }

    /// The body as JSON, or `null` if it is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// Whether the path holds `part`, in any letter case.
    pub fn path_has(&self, part: &str) -> bool {
        self.path.to_ascii_lowercase().contains(&part.to_ascii_lowercase())
    }

    /// Whether `text` stands anywhere in the request, for showing that a secret was not sent.
    pub fn mentions(&self, text: &str) -> bool {
        let parts = [self.path.as_bytes(), self.query.as_bytes(), &self.body];
        let headers = self.headers.values().map(|value| value.as_bytes());
        parts.into_iter().chain(headers).any(|part| String::from_utf8_lossy(part).contains(text))
    }
}
