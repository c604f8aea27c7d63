//! Who may see the admin port, and who may act through it.
//!
//! | Threat | Defence |
//! |---|---|
//! | a stranger | the token, as a bearer token or as the password of basic authentication |
//! | DNS rebinding | with no token, `Host` must be a loopback name |
//! | a form on another site (CSRF) | a key that only our own forms hold, and `Sec-Fetch-Site` |
//! | clickjacking | `frame-ancestors` |

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, PoisonError, RwLock};

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use shared::settings::Secret;
use shared::{authorization, files};

/// Scripts send this in place of the form key. A browser does not let another site's page send it.
const SCRIPT_HEADER: &str = "x-reelgate-action";

const SECURITY_HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; base-uri 'none'; \
         frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub struct Guard {
    token: RwLock<Option<Secret>>,
    on_loopback: bool,
    form_key: Secret,
}

impl Guard {
    pub fn new(address: SocketAddr, token: Option<Secret>) -> Self {
        let form_key = files::random_hex(16).as_str().into();
        Self { token: token.into(), on_loopback: address.ip().is_loopback(), form_key }
    }

    /// A reload cannot move the port, so one that is open to the network keeps its last token.
    pub fn set_token(&self, token: Option<Secret>) {
        if token.is_some() || self.on_loopback {
            *self.token.write().unwrap_or_else(PoisonError::into_inner) = token;
        }
    }

    pub(super) fn form_key(&self) -> &str {
        self.form_key.expose()
    }

    /// Whether an action comes from our own page or from a script.
    pub(super) fn is_from_page_or_script(&self, headers: &HeaderMap, form_key: &str) -> bool {
        headers.get("sec-fetch-site").is_none_or(|site| site == "same-origin")
            && (headers.contains_key(SCRIPT_HEADER) || self.form_key.matches(form_key.as_bytes()))
    }

    fn refusal(&self, headers: &HeaderMap) -> Option<Response> {
        match &*self.token.read().unwrap_or_else(PoisonError::into_inner) {
            Some(token) if offered_token(headers).is_some_and(|offered| token.matches(&offered)) => None,
            Some(_) => {
                let challenge = [(header::WWW_AUTHENTICATE, authorization::BASIC_CHALLENGE)];
                let message = "Give Admin.token as a bearer token, or as the password with any user name.\n";
                Some((StatusCode::UNAUTHORIZED, challenge, message).into_response())
            }
            None if host_is_loopback(headers) => None,
            None => {
                let message =
                    "With no Admin.token, the Host header must be localhost or a loopback address.\n";
                Some((StatusCode::FORBIDDEN, message).into_response())
            }
        }
    }
}

pub(super) async fn authorize(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    let mut response = match guard.refusal(request.headers()) {
        Some(refusal) => refusal,
        None => next.run(request).await,
    };
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn offered_token(headers: &HeaderMap) -> Option<Vec<u8>> {
    if let Some(token) = authorization::bearer_token(headers) {
        return Some(token.into());
    }
    let pair = authorization::basic_login(headers)?;
    pair.splitn(2, |&byte| byte == b':').nth(1).map(Vec::from)
}

fn host_is_loopback(headers: &HeaderMap) -> bool {
    let authority = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    authority.is_some_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_loopback_port_can_lose_its_token() {
        let from_loopback = HeaderMap::from_iter([(header::HOST, HeaderValue::from_static("localhost"))]);
        for (address, is_open) in [("127.0.0.1:1", true), ("0.0.0.0:1", false)] {
            let guard = Guard::new(address.parse().unwrap(), Some("token".into()));
            guard.set_token(None);
            assert_eq!(guard.refusal(&from_loopback).is_none(), is_open, "{address}");
        }
    }
}
