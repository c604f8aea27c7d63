//! Asking providers for bytes over HTTP, and checking their responses.

mod address;
mod backoff;
mod hosts;
mod judge;
mod remote_file;
mod response;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::header::{self, HeaderValue};
use shared::client;
use shared::monitor::Monitor;
use shared::remote::RemoteUrl;
use shared::settings::{Hosts, UpstreamSettings};
use url::Url;

use self::address::{AddressRefusal, Reach};
pub use self::backoff::Backoff;
use self::hosts::Host;
pub use self::judge::{Ask, Validators};
pub use self::remote_file::{Locator, Occupied, RemoteFile};
pub use self::response::UpstreamResponse;
use crate::error::{Error, Kind, Result};

const MAX_HOSTS: u64 = 1024;

pub struct Upstreams {
    settings: ArcSwap<UpstreamSettings>,
    /// One for each [`Reach`], so that none finds a connection in its pool that it could not have made.
    clients: [reqwest::Client; 3],
    hosts: moka::sync::Cache<String, Arc<Host>>,
    monitor: Arc<Monitor>,
}

impl Upstreams {
    pub fn new(settings: &UpstreamSettings, monitor: Arc<Monitor>) -> io::Result<Arc<Self>> {
        // HTTP/2 would put every range on one connection, and providers throttle by connection.
        let client = |reach: Reach| {
            client::builder().http1_only().dns_resolver(reach).build().map_err(io::Error::other)
        };
        let clients = [client(Reach::Public)?, client(Reach::Private)?, client(Reach::Anything)?];
        let settings = ArcSwap::from_pointee(settings.clone());
        let hosts = moka::sync::Cache::new(MAX_HOSTS);
        Ok(Arc::new(Self { settings, clients, hosts, monitor }))
    }

    pub fn reload(&self, settings: &UpstreamSettings) {
        self.settings.store(settings.clone().into());
    }

    /// How long a reader waits for its next bytes.
    pub fn patience(&self) -> Duration {
        self.settings.load().wait_timeout.0
    }

    /// The lowest that is set for any host on the way to a file, or else the general one.
    fn configured_limit(&self, way: &[Url]) -> usize {
        let settings = self.settings.load();
        let on_the_way = settings.hosts.iter().filter(|set| {
            way.iter().filter_map(host_and_port).any(|(host, port)| set.host.matches(host, port))
        });
        on_the_way.map(|set| set.max_connections).min().unwrap_or(settings.max_connections).into()
    }

    fn host(&self, url: &Url) -> Arc<Host> {
        self.hosts.get_with_by_ref(url.authority(), Arc::default)
    }

    /// One request, with no redirect followed.
    async fn send(&self, remote: &RemoteUrl, reach: Reach, ask: &Ask) -> Result<reqwest::Response> {
        let settings = self.settings.load_full();
        let reach = if is_named(&settings.allowed_hosts, &remote.url) { Reach::Anything } else { reach };
        let forbidden = |refusal: AddressRefusal| Error::new(Kind::Forbidden, refusal);
        // A literal address never meets the resolver.
        match remote.url.host() {
            Some(url::Host::Ipv4(address)) => reach.judge(address.into()).map_err(forbidden)?,
            Some(url::Host::Ipv6(address)) => reach.judge(address.into()).map_err(forbidden)?,
            _ => {}
        }
        let mut headers = remote.headers.clone();
        if let Some(agent) = settings.user_agent.as_ref().and_then(|agent| agent.try_into().ok()) {
            headers.entry(header::USER_AGENT).or_insert(agent);
        }
        headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let request = self.clients[reach as usize].get(remote.url.clone()).headers(headers);
        let request = match ask {
            Ask::Range(range) => {
                request.header(header::RANGE, format!("bytes={}-{}", range.start, range.end - 1))
            }
            Ask::Last(count) => request.header(header::RANGE, format!("bytes=-{count}")),
            Ask::Whole => request,
        };
        request.send().await.map_err(|error| {
            let mut causes =
                std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
            match causes.find_map(|cause| cause.downcast_ref::<AddressRefusal>()) {
                Some(&refusal) => forbidden(refusal),
                None => Error::temporary(format_args!(
                    "the provider cannot be reached: {}",
                    client::describe(error)
                )),
            }
        })
    }
}

pub fn is_named(hosts: &Hosts, url: &Url) -> bool {
    host_and_port(url).is_some_and(|(host, port)| hosts.contains(host, port))
}

fn host_and_port(url: &Url) -> Option<(&str, u16)> {
    url.host_str().zip(url.port_or_known_default())
}
