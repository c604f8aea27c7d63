//! A scriptable HTTP file provider: slow, stingy with connections, forgetful of its links, and sometimes lying.
//!
//! ```ignore
//! let (up, film) = (Upstream::start(), Content::seeded(1, 64 << 20));
//! let url = up.put("/film.mkv", film.clone());
//! up.set_latency(Duration::from_millis(100));
//! up.set_rate(16 << 20);
//! up.limit_connections(1, Excess::Refuse(503));
//! up.queue(Fault::CutAfter(1 << 20));
//! film.assert_whole(&play(&url).await);
//! assert_eq!(up.bytes_sent(), film.len());
//! ```

mod fault;
mod line;
mod provider;
mod respond;
mod transfer;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::names::encode_path;
use crate::port::ANY_LOOPBACK;
use crate::server::deref_to_server;
use crate::{Content, Server};
pub use fault::{Excess, Fault, LinkTerms, Validators};
pub use line::Line;
pub(crate) use provider::Provider;
use provider::Redirect;
use transfer::Limit;
pub use transfer::Transfer;

/// A running provider. Paths begin with a slash and are literal text; the query of a request for a file is ignored.
///
/// Latency, stopping and the record of requests come from its [`Server`].
pub struct Upstream {
    server: Server,
    pub(crate) provider: Arc<Provider>,
}

deref_to_server!(Upstream);

impl Upstream {
    /// Starts on a free loopback port with no files.
    pub fn start() -> Self {
        Self::start_at(ANY_LOOPBACK).expect("the stand-in upstream cannot listen")
    }

    /// Starts on the given address.
    pub fn start_at(addr: SocketAddr) -> io::Result<Self> {
        let provider = Arc::new(Provider::default());
        let shared = provider.clone();
        Ok(Self { server: Server::start(addr, move |call| shared.clone().answer(call))?, provider })
    }

    /// The URL of a path, percent-encoded.
    pub fn url_of(&self, path: &str) -> String {
        self.url() + &encode_path(path)
    }

    /// Adds a file, or replaces it with a new version, and returns its URL. Running transfers keep the old bytes.
    pub fn put(&self, path: &str, content: impl Into<Content>) -> String {
        self.provider.put(path, content.into());
        self.url_of(path)
    }

    /// Makes a file or a redirect answer 404.
    pub fn remove(&self, path: &str) {
        let mut script = self.provider.script.lock();
        script.files.remove(path);
        script.redirects.remove(path);
    }

    /// Chooses which validators all files are served with.
    pub fn set_validators(&self, validators: Validators) {
        self.provider.script.lock().validators = validators;
    }

    /// Throttles each connection to this many bytes a second, from its next request on. `None` lifts that.
    pub fn set_rate(&self, bytes_per_second: impl Into<Option<u64>>) {
        self.provider.script.lock().bytes_per_second = bytes_per_second.into();
    }

    /// Sends all later transfers over a line, which other upstreams may use too.
    pub fn set_line(&self, line: &Line) {
        self.provider.script.lock().line = Some(line.clone());
    }

    /// Allows only `most` transfers at once, over all files. A transfer ends when the socket has taken its last
    /// byte, so it takes a throttle, a stall or some megabytes for two to overlap.
    pub fn limit_connections(&self, most: usize, excess: Excess) {
        self.set_limit(Limit { most, per_file: false, excess });
    }

    /// Allows only `most` transfers of each file at once.
    pub fn limit_connections_per_file(&self, most: usize, excess: Excess) {
        self.set_limit(Limit { most, per_file: true, excess });
    }

    fn set_limit(&self, limit: Limit) {
        self.provider.transfers.ledger.lock().limit = Some(limit);
        self.provider.transfers.room.notify_waiters();
    }

    /// Redirects `path` to a URL or path, and returns its own URL. Redirecting it to itself makes a loop.
    pub fn redirect(&self, path: &str, to: &str) -> String {
        self.redirect_in_turn(path, &[to])
    }

    /// Redirects each request for `path` to the next of `targets`, round and round, and returns its URL.
    pub fn redirect_in_turn(&self, path: &str, targets: &[&str]) -> String {
        self.add_redirect(path, Redirect::InTurn(targets.iter().map(|&target| target.to_owned()).collect()))
    }

    /// Redirects each request for `path` to a new link for `file`, and returns its URL. A link names no file.
    pub fn redirect_to_links(&self, path: &str, file: &str, terms: LinkTerms) -> String {
        self.add_redirect(path, Redirect::ToFreshLink(file.to_owned(), terms))
    }

    fn add_redirect(&self, path: &str, redirect: Redirect) -> String {
        self.provider.script.lock().redirects.insert(path.to_owned(), redirect);
        self.url_of(path)
    }

    /// Sets the status of redirects (302).
    pub fn set_redirect_status(&self, status: u16) {
        self.provider.script.lock().redirect_status = Some(status);
    }

    /// Kills every link issued so far. Running transfers go on.
    pub fn expire_links(&self) {
        self.provider.script.lock().links.clear();
    }

    /// Sets the status (403) of the HTML page that a dead link answers with.
    pub fn set_dead_link_status(&self, status: u16) {
        self.provider.script.lock().dead_link_status = Some(status);
    }

    /// How many links have been issued.
    pub fn links_issued(&self) -> usize {
        self.provider.script.lock().links_issued
    }

    /// Answers 401 to any request without these credentials.
    pub fn require_basic_auth(&self, username: &str, password: &str) {
        let credentials = STANDARD.encode(format!("{username}:{password}"));
        self.provider.script.lock().authorization = Some(format!("Basic {credentials}"));
    }

    /// Answers 403 to any request without this header and value.
    pub fn require_header(&self, name: &str, value: &str) {
        self.provider.script.lock().required_headers.push((name.to_owned(), value.to_owned()));
    }

    /// Adds a fault for one request. Requests for files take the queued faults in order; redirects take none.
    pub fn queue(&self, fault: Fault) {
        self.provider.script.lock().queued_faults.push_back(fault);
    }

    /// Sets the fault of every request for a file, when none is queued.
    pub fn set_fault(&self, fault: Fault) {
        self.provider.script.lock().lasting_fault = Some(fault);
    }

    /// Sets a lasting fault for one file.
    pub fn set_fault_on(&self, path: &str, fault: Fault) {
        self.provider.script.lock().file_faults.insert(path.to_owned(), fault);
    }

    /// Removes all faults, and releases what is stalled.
    pub fn clear_faults(&self) {
        let mut script = self.provider.script.lock();
        script.queued_faults.clear();
        script.file_faults.clear();
        script.lasting_fault = None;
        self.release();
    }

    /// Lets every request that has arrived go on past its hang or stall.
    pub fn release(&self) {
        self.provider.releases.send_replace(());
    }

    /// Resets the connection of every running transfer.
    pub fn cut_transfers(&self) {
        self.provider.transfers.ledger.lock().reset_connections();
    }

    /// The bytes of files that were handed to sockets. That includes what a client left unread when it hung up.
    pub fn bytes_sent(&self) -> u64 {
        self.provider.transfers.ledger.lock().bytes_sent
    }

    /// How many bodies are being sent now.
    pub fn open_transfers(&self) -> usize {
        self.provider.transfers.ledger.lock().open()
    }

    /// The most that were being sent at once.
    pub fn peak_transfers(&self) -> usize {
        self.provider.transfers.ledger.lock().peak
    }

    /// How many requests ran into the connection limit.
    pub fn over_limit_count(&self) -> usize {
        self.provider.transfers.ledger.lock().over_limit
    }

    /// The latest 10,000 transfers, oldest first.
    pub fn transfers(&self) -> Vec<Transfer> {
        self.provider.transfers.ledger.lock().records.iter().map(|record| record.lock().clone()).collect()
    }

    /// Starts all counts and records afresh, those of requests too.
    pub fn reset_counts(&self) {
        self.clear_requests();
        self.provider.script.lock().links_issued = 0;
        let mut ledger = self.provider.transfers.ledger.lock();
        (ledger.bytes_sent, ledger.over_limit, ledger.peak) = (0, 0, ledger.open());
        ledger.records.clear();
    }
}
