//! A token is found whatever carries it and whatever stands beside it, and none is made up.

use frontend::fuzzing::{Query, find_token, unwrap_query};
use http::{HeaderMap, HeaderValue};
use shared::text::escape;

use super::fields;

fn found(headers: &[(&'static str, &[u8])], query: &str) -> Option<String> {
    let valid =
        |&(name, value)| Some((http::HeaderName::from_static(name), HeaderValue::from_bytes(value).ok()?));
    let headers: HeaderMap = headers.iter().filter_map(valid).collect();
    find_token(&headers, &Query::parse(&unwrap_query(query))).map(String::from)
}

pub fn check(input: &[u8]) {
    let [header, query, token, device] = fields(input);
    let (query, token) = (String::from_utf8_lossy(query), String::from_utf8_lossy(token));
    if let Some(token) = found(&[("authorization", header)], "") {
        assert!(!token.is_empty() && header.windows(5).any(|word| word == b"Token"));
    }
    let in_query = found(&[], &query);
    assert_ne!(in_query.as_deref(), Some(""));
    if token.is_empty() {
        return;
    }

    let (wanted, escaped) = (Some(token.to_string()), escape(token.as_bytes()).to_string());
    let device: Vec<u8> =
        device.iter().copied().filter(|&byte| byte != b'"' && !byte.is_ascii_control()).collect();
    let paired =
        [b"MediaBrowser Device=\"", &device[..], b"\", Token=\"", escaped.as_bytes(), b"\""].concat();
    for name in ["authorization", "x-emby-authorization"] {
        assert_eq!(found(&[(name, &paired), ("x-emby-token", b"lesser")], &query), wanted, "{name}");
    }
    for name in ["x-emby-token", "x-mediabrowser-token"] {
        assert_eq!(found(&[(name, escaped.as_bytes())], &query).as_ref(), Some(&escaped), "{name}");
    }
    assert_eq!(found(&[], &format!("ApiKey={escaped}&{query}")), wanted);
    // A value that is escaped cannot pass for a parameter.
    assert_eq!(found(&[], &format!("Device={}&api_key={escaped}", escape(query.as_bytes()))), wanted);
}
