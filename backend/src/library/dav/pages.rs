//! WebDAV's XML and the index page. The templates escape every name.

use std::time::SystemTime;

use askama::Template;
use http::StatusCode;
use http::header::{self, HeaderValue};
use shared::paths::TargetPath;
use shared::serve::{self, Response};
use shared::settings::Size;
use shared::time::UnixTime;
use shared::{media_type, text};

use super::href_of;
use crate::listing::Entry;

const XML: &str = "application/xml; charset=utf-8";

/// The end of the year 9999, beyond which no HTTP date goes.
const LATEST: UnixTime = UnixTime::from_secs(253_402_300_799);

struct Row {
    href: String,
    name: String,
    is_file: bool,
    size: Size,
    modified: String,
}

impl Row {
    fn new(href: String, path: &TargetPath, entry: &Entry) -> Self {
        // XML has no way to write these, not even escaped.
        let is_unwritable = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
        Self {
            href: href + if entry.is_file() { "" } else { "/" },
            name: path.file_name().replace(is_unwritable, "\u{fffd}"),
            is_file: entry.is_file(),
            size: Size(entry.size),
            modified: httpdate::fmt_http_date(SystemTime::from(entry.modified.min(LATEST))),
        }
    }

    fn content_type(&self) -> &'static str {
        media_type::content_type(&self.name)
    }
}

#[derive(Template)]
#[template(path = "multistatus.xml")]
struct Multistatus {
    rows: Vec<Row>,
}

#[derive(Template)]
#[template(path = "index.html")]
struct Index<'a> {
    path: &'a TargetPath,
    rows: Vec<Row>,
}

pub fn multistatus(root: &str, entries: &[(TargetPath, Entry)]) -> askama::Result<Response> {
    let rows =
        entries.iter().map(|(path, entry)| Row::new(root.to_owned() + &href_of(path), path, entry)).collect();
    Ok(page(StatusCode::MULTI_STATUS, XML, Multistatus { rows }.render()?))
}

pub fn index(path: &TargetPath, children: &[(TargetPath, Entry)]) -> askama::Result<Response> {
    let href =
        |child: &TargetPath| format!("./{}", text::escape(child.segments().next_back().unwrap_or_default()));
    let mut rows: Vec<_> =
        children.iter().map(|(child, entry)| Row::new(href(child), child, entry)).collect();
    rows.sort_by_cached_key(|row| (row.is_file, row.name.to_lowercase()));
    Ok(page(StatusCode::OK, "text/html; charset=utf-8", Index { path, rows }.render()?))
}

pub fn finite_depth_only() -> Response {
    let body =
        r#"<?xml version="1.0" encoding="utf-8"?><error xmlns="DAV:"><propfind-finite-depth/></error>"#;
    page(StatusCode::FORBIDDEN, XML, body.to_owned())
}

fn page(status: StatusCode, content_type: &'static str, body: String) -> Response {
    let mut response = serve::empty(status).map(|_| body.into());
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
