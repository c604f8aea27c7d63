//! Reading the `Authorization` header of a request to WebDAV or the admin port.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderValue, header};

/// The `WWW-Authenticate` value that makes a browser ask for a user name and a password.
pub const BASIC_CHALLENGE: HeaderValue =
    HeaderValue::from_static(r#"Basic realm="Reelgate", charset="UTF-8""#);

/// The `user:password` of a Basic login.
pub fn basic_login(headers: &HeaderMap) -> Option<Vec<u8>> {
    STANDARD.decode(credentials(headers, "basic")?).ok()
}

pub fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    credentials(headers, "bearer")
}

fn credentials<'a>(headers: &'a HeaderMap, wanted_scheme: &str) -> Option<&'a str> {
    let value = str::from_utf8(headers.get(header::AUTHORIZATION)?.as_bytes()).ok()?;
    let (scheme, credentials) = value.split_once(' ')?;
    scheme.eq_ignore_ascii_case(wanted_scheme).then(|| credentials.trim())
}
