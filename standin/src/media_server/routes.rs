//! From a request to its route: base URL, prefixes, letter case, and what every answer carries.

use std::io::Write;

use axum::response::Response;
use flate2::Compression;
use flate2::write::GzEncoder;
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use super::catalogue::{Catalogue, Entry};
use super::websocket::Sockets;
use super::{Flavour, Quirks, SERVED_HEADER};
use crate::Request;
use crate::server::{Call, WithHeader, json, redirect, reply, text};

/// A status and its plain-text body.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Refusal(pub u16, pub &'static str);

impl Refusal {
    pub const BAD_REQUEST: Self = Self(400, "Bad request.");
    pub const FORBIDDEN: Self = Self(403, "Forbidden.");
    pub const NOT_FOUND: Self = Self(404, "Not found.");
    pub const PARENTAL_CONTROL: Self = Self(401, "This user account is not allowed access at this time.");
    pub const WRONG_METHOD: Self = Self(405, "");
}

pub(super) type Answer = Result<Response, Refusal>;

/// One request and the server's state. The sibling modules each add the methods for their routes.
pub(super) struct Exchange<'a> {
    pub catalogue: &'a mut Catalogue,
    pub flavour: Flavour,
    pub quirks: Quirks,
    pub request: &'a Request,
    params: Vec<(String, String)>,
}

pub(super) fn answer(catalogue: &mut Catalogue, sockets: &std::sync::Arc<Sockets>, call: Call) -> Response {
    let (flavour, quirks) = (catalogue.flavour, catalogue.quirks);
    let params = parse_query(&call.request.query, flavour);
    let mut exchange = Exchange { catalogue, flavour, quirks, request: &call.request, params };
    let answer = match exchange.local_path() {
        Some(path) => {
            let segments: Vec<&str> = path.split_terminator('/').skip(1).collect();
            match call.websocket {
                Some(upgrade) => exchange.websocket(&segments, upgrade, sockets),
                None => exchange.route(&segments),
            }
        }
        None if flavour.is_jellyfin() => Ok(exchange.to_web_app()),
        None => Err(Refusal::NOT_FOUND),
    };
    let mut response = answer.unwrap_or_else(|refusal| match text(refusal.0, refusal.1) {
        response if refusal == Refusal::PARENTAL_CONTROL => {
            response.with("x-application-error-code", "ParentalControl")
        }
        response => response,
    });
    if !response.headers().contains_key(SERVED_HEADER) {
        response = response.with(SERVED_HEADER, "api");
    }
    if flavour.is_emby() {
        response.with("server", "UPnP/1.0 DLNADOC/1.50").with("access-control-allow-origin", "*")
    } else {
        let response = response.with("server", "Kestrel").with("x-response-time-ms", 1);
        match call.request.header("origin") {
            Some(_) => response.with("access-control-allow-origin", "*"),
            None => response,
        }
    }
}

/// Jellyfin decodes a query again if it was percent-encoded as a whole.
fn parse_query(query: &str, flavour: Flavour) -> Vec<(String, String)> {
    let parse = |query: &str| url::form_urlencoded::parse(query.as_bytes()).into_owned().collect::<Vec<_>>();
    let params = parse(query);
    let mut distinct = params.clone();
    distinct.dedup();
    match &distinct[..] {
        [(key, value)] if flavour.is_jellyfin() && value.is_empty() && key.contains('=') => parse(key),
        _ => params,
    }
}

fn strip_segments<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    path.strip_prefix(prefix).filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Exchange<'_> {
    /// The decoded, lower-case path without base URL and prefix, or `None` outside the base URL.
    fn local_path(&self) -> Option<String> {
        let path = percent_decode_str(&self.request.path).decode_utf8_lossy().to_ascii_lowercase();
        let path = strip_segments(&path, &self.catalogue.base_url.to_ascii_lowercase())?;
        let prefixes: &[&str] = match self.flavour {
            Flavour::Jellyfin12 => &[],
            _ if self.jellyfin_or(self.quirks.mediabrowser_prefix) => &["/emby", "/mediabrowser"],
            _ => &["/emby"],
        };
        Some(prefixes.iter().find_map(|prefix| strip_segments(path, prefix)).unwrap_or(path).to_owned())
    }

    fn route(&mut self, segments: &[&str]) -> Answer {
        let (emby, request) = (self.flavour.is_emby(), self.request);
        if emby && request.headers.contains_key("transfer-encoding") && request.path_has("playbackinfo") {
            return Err(Refusal::BAD_REQUEST);
        }
        match (request.method.as_str(), segments) {
            ("OPTIONS", _) => Ok(preflight()),
            ("GET" | "HEAD", []) => Ok(self.to_web_app()),
            ("GET" | "HEAD", ["web", ..]) => {
                Ok(reply(200, "text/html", "<!doctype html><title>Web app</title>"))
            }
            ("GET", ["health"]) if !emby => Ok(text(200, "Healthy")),
            ("GET" | "POST" | "HEAD", ["system", "ping"]) if emby => Ok(text(200, "Emby Server")),
            ("GET" | "POST", ["system", "ping"]) => self.json(json!("Jellyfin Server")),
            ("GET", ["system", "info", "public"]) => self.system_info(true),
            ("GET", ["system", "info"]) => self.caller().and_then(|_| self.system_info(false)),

            ("POST", ["users", "authenticatebyname"]) => self.log_in(),
            ("GET", ["users"]) => self.users(),
            ("GET", ["users", "public"]) => self.json(json!([])),
            ("GET", ["users", "me"]) if !emby => self.me(),
            ("GET", ["users", user]) => self.user(user),
            ("GET", ["sessions"]) => self.sessions(),
            ("POST", ["sessions", "logout"]) => self.log_out(),
            ("POST", ["sessions", "playing", ..]) => self.playback_report(),
            ("POST", ["sessions", "capabilities", ..]) | ("DELETE", ["videos", "activeencodings"]) => {
                self.caller().map(|_| no_content())
            }
            ("GET", ["auth", "keys"]) => self.api_keys(),

            ("GET", ["items"]) => self.list(None),
            ("GET", ["users", user, "items"]) => self.list(Some(user)),
            ("GET", ["users", user, "items", "latest"]) => self.latest(Some(user)),
            ("GET", ["users", user, "items", "resume"]) => self.list(Some(user)),
            ("GET", ["users", user, "suggestions"]) if !emby => self.suggestions(user),
            ("GET", ["livetv", "recordings" | "channels", id]) if !emby => self.single(None, id),
            ("GET", ["users", user, "items", id]) => self.single(Some(user), id),
            ("GET", ["items", _]) if self.flavour == Flavour::Jellyfin108 => Err(Refusal::WRONG_METHOD),
            ("GET", ["items", "latest"]) if !emby => self.latest(None),
            ("GET", ["items", id]) if !emby => self.single(None, id),
            ("GET" | "POST", ["items", id, "playbackinfo"]) => self.playback_info(id),
            ("GET", ["shows", series, "episodes"]) => self.episodes(series),
            ("GET", ["library", "virtualfolders"]) => self.virtual_folders(false),
            ("GET", ["library", "virtualfolders", "query"]) if emby => self.virtual_folders(true),
            ("POST", ["library", "refresh"]) => self.refresh(),
            ("POST", ["library", "media", "updated"]) => self.media_updated(),

            ("GET" | "HEAD", ["items", id, "images", _, ..]) => self.poster(id),
            ("GET", ["items", id, "download"]) => self.download(id, true),
            ("GET", ["items", id, "file"]) => self.download(id, false),
            (_, ["items", _, "download" | "file"]) => Err(Refusal::WRONG_METHOD),
            ("GET" | "HEAD", [kind @ ("videos" | "audio"), id, rest @ ..]) => self.media(kind, id, rest),
            ("GET" | "HEAD", ["livetv", ..]) => self.generated("live"),
            ("GET", ["sync", "jobitems", _, "file" | "additionalfiles"]) if emby => self.generated("other"),
            ("GET" | "POST", ["items", _, "remoteimages", "download"]) => self.generated("other"),
            _ => Err(Refusal::NOT_FOUND),
        }
    }

    fn to_web_app(&self) -> Response {
        let page = if self.flavour.is_emby() { "index.html" } else { "" };
        redirect(302, &format!("{}/web/{page}", self.catalogue.base_url))
    }

    /// Names the server's own address, whichever address the request came to.
    fn system_info(&self, is_public: bool) -> Answer {
        let address = &self.catalogue.published_url;
        let emby = self.flavour.is_emby();
        let shown = Some(address).filter(|_| !emby || !is_public);
        self.json(json!({
            "LocalAddress": shown,
            "LocalAddresses": emby.then(|| Vec::from_iter(shown)),
            "WanAddress": shown.filter(|_| emby),
            "RemoteAddresses": emby.then(|| Vec::from_iter(shown)),
            "ServerName": "stand-in",
            "Version": self.flavour.version(),
            "ProductName": (!emby).then_some("Jellyfin Server"),
            "Id": self.catalogue.server_id(),
            "StartupWizardCompleted": (!emby).then_some(true),
        }))
    }

    /// The first value of a query parameter, whose name may come in any letter case.
    pub fn param(&self, name: &str) -> Option<&str> {
        let (_, value) = self.params.iter().find(|(key, _)| key.eq_ignore_ascii_case(name))?;
        Some(value.as_str()).filter(|value| !value.is_empty())
    }

    /// The members of a comma-separated query parameter, whose key may be repeated.
    pub fn list_param(&self, name: &str) -> impl Iterator<Item = &str> {
        let lists =
            self.params.iter().filter(move |(key, list)| key.eq_ignore_ascii_case(name) && !list.is_empty());
        lists.flat_map(|(_, list)| list.split(',')).map(str::trim)
    }

    /// The JSON body, which may be absent but not mislabelled or malformed.
    pub fn body(&self) -> Result<Value, Refusal> {
        if self.request.body.is_empty() {
            return Ok(Value::Null);
        }
        if self.flavour.is_jellyfin()
            && !self.request.header("content-type").is_some_and(|kind| kind.contains("json"))
        {
            return Err(Refusal(415, ""));
        }
        serde_json::from_slice(&self.request.body).map_err(|_| Refusal::BAD_REQUEST)
    }

    /// For what Jellyfin is known to do and Emby may do.
    pub fn jellyfin_or(&self, quirk: bool) -> bool {
        self.flavour.is_jellyfin() || quirk
    }

    pub fn malformed_id(&self) -> Refusal {
        if self.flavour.is_emby() { Refusal(500, "Unrecognized Guid format.") } else { Refusal::BAD_REQUEST }
    }

    pub fn unknown_item(&self) -> Refusal {
        if self.flavour.is_emby() && self.quirks.unknown_item_is_500 {
            Refusal(500, "Object reference not set to an instance of an object.")
        } else {
            Refusal::NOT_FOUND
        }
    }

    /// The item with this id. One that `viewer` may not see counts as unknown.
    pub fn find(&self, id: &str, viewer: Option<&super::user::Account>) -> Result<&Entry, Refusal> {
        self.catalogue.parse_id(id).ok_or(self.malformed_id())?;
        let entry = self.catalogue.entry(id);
        entry
            .filter(|entry| viewer.is_none_or(|viewer| viewer.sees(&entry.item.library)))
            .ok_or(self.unknown_item())
    }

    /// Answers with JSON that has no nulls, in camelCase if a client of Jellyfin asks for that profile.
    pub fn json(&self, mut value: Value) -> Answer {
        let accept = self.request.header("accept").unwrap_or_default().to_ascii_lowercase();
        let camel_case = self.flavour.is_jellyfin() && accept.replace('"', "").contains("profile=camelcase");
        remove_nulls(&mut value);
        if camel_case {
            value = in_camel_case(value);
        }
        let response = match self.request.header("accept-encoding") {
            Some(codings) if self.catalogue.compresses && codings.contains("gzip") => gzipped_json(&value),
            _ => json(200, &value),
        };
        Ok(match camel_case {
            true => response.with("content-type", "application/json; profile=\"CamelCase\"; charset=utf-8"),
            false => response,
        })
    }
}

fn gzipped_json(value: &Value) -> Response {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    let written = encoder.write_all(value.to_string().as_bytes());
    let body = written.and_then(|()| encoder.finish()).expect("writing to memory cannot fail");
    let response = reply(200, "application/json; charset=utf-8", body);
    response.with("content-encoding", "gzip").with("vary", "Accept-Encoding")
}

fn remove_nulls(value: &mut Value) {
    match value {
        Value::Array(values) => values.iter_mut().for_each(remove_nulls),
        Value::Object(fields) => {
            fields.retain(|_, value| !value.is_null());
            fields.values_mut().for_each(remove_nulls);
        }
        _ => {}
    }
}

fn in_camel_case(value: Value) -> Value {
    match value {
        Value::Array(values) => values.into_iter().map(in_camel_case).collect(),
        Value::Object(fields) => {
            let fields = fields.into_iter().map(|(mut key, value)| {
                // The keys of a dictionary are data and keep their case.
                let value = if key == "RequiredHttpHeaders" { value } else { in_camel_case(value) };
                key[..1].make_ascii_lowercase();
                (key, value)
            });
            fields.collect::<Map<_, _>>().into()
        }
        other => other,
    }
}

/// A field of a JSON body, whose name may come in any letter case.
pub(super) fn field<'a>(body: &'a Value, name: &str) -> &'a Value {
    let mut fields = body.as_object().into_iter().flatten();
    fields.find(|(key, _)| key.eq_ignore_ascii_case(name)).map_or(&Value::Null, |(_, value)| value)
}

pub(super) fn no_content() -> Response {
    text(204, "")
}

fn preflight() -> Response {
    no_content().with("access-control-allow-methods", "GET, POST, PUT, DELETE, PATCH, OPTIONS").with(
        "access-control-allow-headers",
        "Authorization, Content-Type, Range, X-Emby-Authorization, X-Emby-Token",
    )
}
