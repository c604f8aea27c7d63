//! What lets a web player on another origin read a link. Any origin may: the link is the only credential.

use http::StatusCode;
use http::header::{self, HeaderMap, HeaderValue};
use shared::serve::{self, Response};

pub const METHODS: &str = "GET, HEAD, OPTIONS";

const EXPOSED: &str = "Accept-Ranges, Content-Disposition, Content-Length, Content-Range, ETag, X-Cache";

/// `*` also admits `Origin: null`, which a browser sends after a redirect across origins.
pub fn allow(headers: &mut HeaderMap) {
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, const { HeaderValue::from_static("*") });
    headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, const { HeaderValue::from_static(EXPOSED) });
}

/// It needs no valid link, so that the player gets to see the real request's status.
pub fn preflight(asked: &HeaderMap) -> Response {
    let mut response = serve::empty(StatusCode::NO_CONTENT);
    let mut allowed = b"Range, If-Range".to_vec();
    if let Some(more) = asked.get(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        allowed.extend([b", ", more.as_bytes()].concat());
    }
    response.headers_mut().extend([
        (header::ALLOW, HeaderValue::from_static(METHODS)),
        (header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static(METHODS)),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, allowed.try_into().expect("it is made of header values")),
        (header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("86400")),
    ]);
    response
}
