//! The query parameters that decide how a stream request is handled. Their keys match in any letter case.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use url::form_urlencoded;

use super::fold;

/// In the order in which they are believed.
const TOKEN_KEYS: [&str; 3] = ["ApiKey", "api_key", "X-Emby-Token"];

/// The field of Jellyfin's `Params=a;b;c;d` that overrides `MediaSourceId`.
const PACKED_SOURCE: usize = 2;

#[derive(Debug, Default)]
pub struct Query<'a> {
    /// `None` without the parameter, and true only if each of its values is.
    pub is_static: Option<bool>,
    pub source: Option<Cow<'a, str>>,
    /// It names two different sources, and the server might take either.
    pub is_ambiguous: bool,
    pub session: Option<Cow<'a, str>>,
    /// It asks for a live stream, or has parameters that only the server reads in full.
    pub needs_server: bool,
    tokens: [Option<Cow<'a, str>>; TOKEN_KEYS.len()],
}

impl<'a> Query<'a> {
    pub fn parse(text: &'a str) -> Self {
        let mut query = Self::default();
        for (key, value) in pairs(text).filter(|(_, value)| !value.is_empty()) {
            let is = |name| key.eq_ignore_ascii_case(name);
            if is("Static") {
                query.is_static = Some(query.is_static != Some(false) && value.eq_ignore_ascii_case("true"));
            } else if is("MediaSourceId") {
                query.name_source(value);
            } else if is("PlaySessionId") {
                query.session.get_or_insert(value);
            } else if is("LiveStreamId") {
                query.needs_server = true;
            } else if is("Params") {
                query.needs_server = true;
                if let Some(source) = value.split(';').nth(PACKED_SOURCE).filter(|id| !id.is_empty()) {
                    query.name_source(source.to_owned().into());
                }
            } else if let Some(rank) = TOKEN_KEYS.into_iter().position(is) {
                query.tokens[rank].get_or_insert(value);
            }
        }
        query
    }

    pub fn token(&self) -> Option<&str> {
        self.tokens.iter().find_map(Option::as_deref)
    }

    fn name_source(&mut self, source: Cow<'a, str>) {
        match &self.source {
            Some(first) => self.is_ambiguous |= !super::same_source(first, &source),
            None => self.source = Some(source),
        }
    }
}

/// Jellyfin decodes a query once more if it was percent-encoded as a whole. Only that gives an owned text.
pub fn unwrap_query(text: &str) -> Cow<'_, str> {
    let key = text.trim_matches('&');
    let key = key.strip_suffix('=').unwrap_or(key);
    if key.contains(['&', '=']) { text.into() } else { percent_decode_str(key).decode_utf8_lossy() }
}

fn pairs(text: &str) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    let is_plain = text.is_ascii() && !text.contains('%') && !text.contains('+');
    text.split('&').filter_map(move |pair| match is_plain {
        true => pair.split_once('=').map(|(key, value)| (key.into(), value.into())),
        false => form_urlencoded::parse(pair.as_bytes()).next().map(|(key, value)| (fold(key), value)),
    })
}

/// Each value of one parameter that is not empty.
pub fn values<'a>(text: &'a str, name: &str) -> impl Iterator<Item = Cow<'a, str>> {
    let named = pairs(text).filter(move |(key, value)| key.eq_ignore_ascii_case(name) && !value.is_empty());
    named.map(|(_, value)| value)
}

/// The query as it was written, less one parameter.
pub fn without(text: &str, name: &str) -> String {
    text.split('&').filter(|pair| values(pair, name).next().is_none()).collect::<Vec<_>>().join("&")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_match_however_they_are_spelt() {
        let query = Query::parse("STATIC=True&media%53ourceid=a%5F1&api_key=old&apikey=new&Film.mkv");
        assert_eq!(query.is_static, Some(true));
        assert_eq!((query.source.as_deref(), query.token()), (Some("a_1"), Some("new")));
        assert_eq!(Query::parse(&unwrap_query("Static%3Dtrue%26ApiKey%3Dk")).token(), Some("k"));
    }

    #[test]
    fn repeated_keys_are_not_settled_by_guessing() {
        assert_eq!(Query::parse("Static=false&Static=true").is_static, Some(false));
        assert!(Query::parse("MediaSourceId=1&mediaSourceId=2").is_ambiguous);
        assert!(Query::parse("MediaSourceId=1&Params=;;2;true").is_ambiguous);
        assert!(!Query::parse("MediaSourceId=1&mediaSourceId=1").is_ambiguous);
    }
}
