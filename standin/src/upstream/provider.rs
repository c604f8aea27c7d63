//! An upstream's state, and the way from a request to a file: credentials, redirects and links.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant, SystemTime};

use axum::response::Response;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::transfer::Transfers;
use super::{Fault, Line, LinkTerms, Validators};
use crate::names::dashed;
use crate::server::{Call, WithHeader, html, redirect};
use crate::{Content, Request};

const LINK_PREFIX: &str = "/dld/";
/// Beyond this many, all links die, as they may at any provider.
const MAX_LINKS: usize = 100_000;
const FIRST_MODIFIED: Duration = Duration::from_secs(1_750_000_000);

#[derive(Clone)]
pub(crate) struct File {
    pub content: Content,
    pub tag: u64,
    pub modified: SystemTime,
}

pub(super) enum Redirect {
    /// To each target in turn, round and round.
    InTurn(VecDeque<String>),
    ToFreshLink(String, LinkTerms),
}

pub(super) struct Link {
    file: String,
    query: String,
    expires: Option<Instant>,
    uses_left: Option<usize>,
    agent: Option<String>,
}

#[derive(Default)]
pub(super) struct Script {
    pub files: HashMap<String, File>,
    pub versions: u64,
    pub validators: Validators,
    pub redirects: HashMap<String, Redirect>,
    pub redirect_status: Option<u16>,
    pub links: HashMap<String, Link>,
    pub links_issued: usize,
    pub dead_link_status: Option<u16>,
    pub authorization: Option<String>,
    pub required_headers: Vec<(String, String)>,
    pub bytes_per_second: Option<u64>,
    pub line: Option<Line>,
    pub queued_faults: VecDeque<Fault>,
    pub lasting_fault: Option<Fault>,
    pub file_faults: HashMap<String, Fault>,
}

#[derive(Default)]
pub(crate) struct Provider {
    pub(super) script: Mutex<Script>,
    pub(super) transfers: Arc<Transfers>,
    pub(super) responses: AtomicU64,
    /// Each send ends the stalls that began before it.
    pub(super) releases: watch::Sender<()>,
}

impl Provider {
    pub(super) async fn answer(self: Arc<Self>, call: Call) -> Response {
        let destination = self.script.lock().resolve(&call.request);
        match destination {
            Destination::File(path) => self.serve(&path, &call).await,
            Destination::Elsewhere(response) => response,
        }
    }

    pub fn put(&self, path: &str, content: Content) {
        let mut script = self.script.lock();
        script.versions += 1;
        let modified = SystemTime::UNIX_EPOCH + FIRST_MODIFIED + Duration::from_secs(script.versions);
        script.files.insert(path.to_owned(), File { content, tag: fastrand::u64(..), modified });
    }

    pub fn file(&self, path: &str) -> Option<File> {
        self.script.lock().files.get(path).cloned()
    }

    /// The path and query of a new link, which names no file and works only with this query.
    pub fn issue_link(&self, file: &str, query: &str, terms: &LinkTerms, agent: &str) -> String {
        self.script.lock().issue_link(file, query, terms, agent)
    }
}

enum Destination {
    File(String),
    Elsewhere(Response),
}

impl Script {
    fn resolve(&mut self, request: &Request) -> Destination {
        let path = request.decoded_path();
        if let Some(response) = self.refusal(request).or_else(|| self.redirection(&path, request)) {
            return Destination::Elsewhere(response);
        }
        if !path.starts_with(LINK_PREFIX) {
            return Destination::File(path);
        }
        match self.links.get_mut(&path).and_then(|link| link.follow(request)) {
            Some(file) => Destination::File(file),
            None => {
                Destination::Elsewhere(html(self.dead_link_status.unwrap_or(403), "Invalid presigned token"))
            }
        }
    }

    fn refusal(&self, request: &Request) -> Option<Response> {
        if !matches!(request.method.as_str(), "GET" | "HEAD") {
            return Some(html(405, "Method not allowed"));
        }
        if self.authorization.as_deref().is_some_and(|wanted| request.header("authorization") != Some(wanted))
        {
            return Some(html(401, "Unauthorized").with("www-authenticate", "Basic realm=\"files\""));
        }
        let lacks = |(name, value): &(String, String)| request.header(name) != Some(value);
        self.required_headers.iter().any(lacks).then(|| html(403, "Forbidden"))
    }

    fn redirection(&mut self, path: &str, request: &Request) -> Option<Response> {
        let target = match self.redirects.get_mut(path)? {
            Redirect::InTurn(targets) => {
                let target = targets.front()?.clone();
                targets.rotate_left(1);
                target
            }
            Redirect::ToFreshLink(file, terms) => {
                let (file, terms) = (file.clone(), terms.clone());
                let query = format!("signature={:016x}", fastrand::u64(..));
                self.issue_link(&file, &query, &terms, request.header("user-agent").unwrap_or_default())
            }
        };
        Some(redirect(self.redirect_status.unwrap_or(302), &target))
    }

    fn issue_link(&mut self, file: &str, query: &str, terms: &LinkTerms, agent: &str) -> String {
        if self.links.len() == MAX_LINKS {
            self.links.clear();
        }
        let path = format!("{LINK_PREFIX}{}", dashed(&format!("{:032x}", fastrand::u128(..))));
        let link = Link {
            file: file.to_owned(),
            query: query.to_owned(),
            expires: terms.lifetime.map(|lifetime| Instant::now() + lifetime),
            uses_left: terms.uses,
            agent: terms.bound_to_agent.then(|| agent.to_owned()),
        };
        self.links.insert(path.clone(), link);
        self.links_issued += 1;
        format!("{path}?{query}")
    }

    /// The faults for the next request for this file: a queued one, else the file's own, else the lasting one.
    pub fn take_faults(&mut self, path: &str) -> Vec<Fault> {
        let lasting = || self.file_faults.get(path).or(self.lasting_fault.as_ref()).cloned();
        self.queued_faults.pop_front().or_else(lasting).map(Fault::flatten).unwrap_or_default()
    }
}

impl Link {
    fn follow(&mut self, request: &Request) -> Option<String> {
        let agent = request.header("user-agent").unwrap_or_default();
        let valid = request.query == self.query
            && self.expires.is_none_or(|expires| Instant::now() < expires)
            && self.agent.as_ref().is_none_or(|bound| bound == agent);
        if valid && let Some(left) = &mut self.uses_left {
            *left = left.checked_sub(1)?;
        }
        valid.then(|| self.file.clone())
    }
}
