//! The answer to a request for a file: conditions and ranges as RFC 9110 has them, bent by the faults in force.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use axum::body::Body;
use axum::response::Response;
use http::Method;
use tokio::sync::watch;

use super::provider::{File, Provider};
use super::transfer::Sending;
use super::{Fault, Validators};
use crate::Request;
use crate::names::media_type;
use crate::range::{self, Wanted};
use crate::server::{Call, WithHeader, html, json, reply, text};

/// A file's validators as they are sent.
struct Version {
    etag: Option<String>,
    modified: Option<SystemTime>,
}

impl Provider {
    pub async fn serve(&self, path: &str, call: &Call) -> Response {
        let mut release = self.releases.subscribe();
        let faults = self.script.lock().take_faults(path);
        if let Some(response) = interfere(&faults, call, &mut release).await {
            return response;
        }
        let Some(mut file) = self.file(path) else { return html(404, "Not found") };
        for fault in &faults {
            if let Fault::RotatingEtags(count) = fault {
                file.tag ^= self.responses.fetch_add(1, Relaxed) % count;
            }
        }
        let version = Version::of(&file, self.script.lock().validators);
        let heeds_conditions = !faults.contains(&Fault::IgnoreConditions);
        if let Some(status) = version.precondition(&call.request).filter(|_| heeds_conditions) {
            return version.label(text(status, ""));
        }
        let len = file.content.len();
        let ranged = !faults.contains(&Fault::IgnoreRange)
            && (!heeds_conditions || version.allows_range(&call.request));
        let (status, range) = match range::wanted(call.request.header("range").filter(|_| ranged), len) {
            Wanted::Whole => (200, 0..len),
            Wanted::Part(part) => (206, bend_range(part, len, &faults)),
            Wanted::Unsatisfiable => return text(416, "").with("content-range", format!("bytes */{len}")),
        };
        let body = if call.request.method == Method::HEAD {
            Body::from_stream(futures_util::stream::empty::<std::io::Result<Vec<u8>>>())
        } else {
            let slot = match self.transfers.admit(path, range.clone(), &call.connection).await {
                Ok(slot) => slot,
                Err(status) => return html(status, "Too many connections"),
            };
            let rate = self.script.lock().bytes_per_second;
            let line = self.script.lock().line.clone();
            Sending::new(file.content, range.clone(), slot, release).shaped(rate, line, &faults).into_body()
        };
        let mut response =
            version.label(reply(status, media_type(path), body)).with("accept-ranges", "bytes");
        if status == 206 {
            response = response.with("content-range", range::content_range(&range, len));
        }
        faults.iter().fold(response.with("content-length", range.end - range.start), bend_headers)
    }
}

/// Applies the faults that delay or replace the whole answer.
async fn interfere(faults: &[Fault], call: &Call, release: &mut watch::Receiver<()>) -> Option<Response> {
    for fault in faults {
        match *fault {
            Fault::Delay(delay) => tokio::time::sleep(delay).await,
            Fault::Hang => drop(release.changed().await),
            Fault::Reset => {
                call.connection.reset.cancel();
                return std::future::pending().await;
            }
            Fault::Status(status) => return Some(html(status, "Error")),
            Fault::RetryAfter(status, seconds) => {
                return Some(html(status, "Busy").with("retry-after", seconds));
            }
            Fault::HtmlPage => return Some(bend_page(html(200, "Please sign in"), faults)),
            Fault::JsonPage => {
                let error = serde_json::json!({"code": 500, "message": "quota exceeded", "data": null});
                return Some(bend_page(json(200, &error), faults));
            }
            Fault::RefuseHead if call.request.method == Method::HEAD => return Some(text(405, "")),
            _ => {}
        }
    }
    None
}

fn bend_page(page: Response, faults: &[Fault]) -> Response {
    faults.iter().fold(page, bend_headers)
}

fn bend_range(part: Range<u64>, len: u64, faults: &[Fault]) -> Range<u64> {
    faults.iter().fold(part, |part, fault| match *fault {
        Fault::WrongStart(start) => {
            let start = start.min(len - 1);
            start..len.min(start + (part.end - part.start))
        }
        Fault::ShortRange(most) => part.start..part.end.min(part.start.saturating_add(most.max(1))),
        _ => part,
    })
}

fn bend_headers(mut response: Response, fault: &Fault) -> Response {
    match fault {
        Fault::ContentRange(value) if response.status() == 206 => {
            return response.with("content-range", value);
        }
        Fault::Header(name, value) => return response.with(name, value),
        Fault::WithoutHeader(name) => drop(response.headers_mut().remove(*name)),
        Fault::BareRange => *response.status_mut() = http::StatusCode::OK,
        Fault::Chunked => drop(response.headers_mut().remove("content-length")),
        _ => {}
    }
    response
}

impl Version {
    fn of(file: &File, validators: Validators) -> Self {
        let etag = match validators {
            Validators::Both | Validators::EtagOnly => Some(format!("\"{:x}\"", file.tag)),
            Validators::WeakEtag => Some(format!("W/\"{:x}\"", file.tag)),
            Validators::LastModifiedOnly | Validators::None => None,
        };
        let dated = matches!(validators, Validators::Both | Validators::LastModifiedOnly);
        Self { etag, modified: dated.then_some(file.modified) }
    }

    fn label(&self, mut response: Response) -> Response {
        if let Some(etag) = &self.etag {
            response = response.with("etag", etag);
        }
        if let Some(modified) = self.modified {
            response = response.with("last-modified", httpdate::fmt_http_date(modified));
        }
        response
    }

    fn strong_etag(&self) -> Option<&str> {
        self.etag.as_deref().filter(|etag| !etag.starts_with("W/"))
    }

    /// 412 or 304, in the order of RFC 9110 section 13.2.2.
    fn precondition(&self, request: &Request) -> Option<u16> {
        let lists = |list: &str, etag: Option<&str>| {
            list.split(',').any(|tag| tag == "*" || Some(tag.trim()) == etag)
        };
        let changed_since =
            |name| Some(self.modified? > httpdate::parse_http_date(request.header(name)?).ok()?);
        let failed = match request.header("if-match") {
            Some(list) => !lists(list, self.strong_etag()),
            None => changed_since("if-unmodified-since") == Some(true),
        };
        let unchanged = match request.header("if-none-match") {
            Some(list) => lists(list, self.etag.as_deref()),
            None => changed_since("if-modified-since") == Some(false),
        };
        failed.then_some(412).or(unchanged.then_some(304))
    }

    fn allows_range(&self, request: &Request) -> bool {
        request.header("if-range").is_none_or(|validator| {
            let date = httpdate::parse_http_date(validator).ok();
            Some(validator) == self.strong_etag() || date.is_some() && date == self.modified
        })
    }
}
