//! Finding a service by its DNS SRV records, as Consul and Kubernetes publish them.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use futures_util::future::join_all;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{RData, Record};
use url::Url;

use crate::settings::{DnsSettings, Listen};

const QUESTION_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_ENDPOINTS: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Endpoint {
    /// With no closing dot.
    pub host: String,
    /// What the same servers say of `host`. Consul's names resolve nowhere else.
    pub address: Option<IpAddr>,
    pub port: u16,
    pub priority: u16,
    pub weight: u16,
}

impl Endpoint {
    /// `url` with this host and port. Plain http goes to the address, since Consul's names resolve nowhere
    /// else; https needs the name for its certificate.
    pub fn in_url(&self, url: &Url) -> Option<Url> {
        let mut url = url.clone();
        match self.address.filter(|_| url.scheme() == "http") {
            Some(address) => url.set_ip_host(address).ok()?,
            None => url.set_host(Some(&self.host)).ok()?,
        }
        url.set_port(Some(self.port)).ok()?;
        Some(url)
    }
}

#[derive(Clone)]
pub struct Discovery(TokioResolver);

impl Discovery {
    /// Fails if no servers are set and the system names none.
    pub fn new(settings: &DnsSettings) -> io::Result<Self> {
        let mut builder = if settings.servers.is_empty() {
            TokioResolver::builder_tokio().map_err(|error| {
                io::Error::other(format!(
                    "the system's DNS settings cannot be used ({error}); set Dns.servers"
                ))
            })?
        } else {
            let config = ResolverConfig::from_name_servers(settings.servers.iter().map(server).collect());
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        };
        let options = builder.options_mut();
        options.timeout = QUESTION_TIMEOUT;
        options.attempts = 1;
        options.cache_size = 0;
        options.ip_strategy = LookupIpStrategy::Ipv4thenIpv6;
        builder.build().map(Self).map_err(io::Error::other)
    }

    /// Asks afresh each time. The list is never empty, has the best priority first, and is in the
    /// same order however the server shuffles it. A name with no records is `NotFound`.
    pub async fn lookup(&self, srv_name: &str) -> io::Result<Vec<Endpoint>> {
        let none = || io::Error::new(io::ErrorKind::NotFound, format!("{srv_name} has no SRV records"));
        let found = self.0.srv_lookup(srv_name).await.map_err(|error| match error.is_no_records_found() {
            true => none(),
            false => io::Error::other(format!("the DNS lookup of {srv_name} failed: {error}")),
        })?;
        let services = found.answers().iter().filter_map(|record| match &record.data {
            // A target of "." says that the service is not offered (RFC 2782).
            RData::SRV(service) if !service.target.is_root() => {
                Some(self.endpoint(service, found.additionals()))
            }
            _ => None,
        });
        let mut endpoints = join_all(services.take(MAX_ENDPOINTS)).await;
        endpoints.sort_by(|a, b| (a.priority, a).cmp(&(b.priority, b)));
        if endpoints.is_empty() { Err(none()) } else { Ok(endpoints) }
    }

    async fn endpoint(&self, service: &SRV, attached: &[Record]) -> Endpoint {
        let host = service.target.to_ascii().trim_end_matches('.').to_owned();
        let attached = attached.iter().filter(|record| record.name == service.target);
        // The least, so that a server that rotates addresses does not seem to move the service.
        let mut address = host.parse().ok().or(attached.filter_map(|record| record.data.ip_addr()).min());
        if address.is_none() {
            address =
                self.0.lookup_ip(service.target.clone()).await.ok().and_then(|found| found.iter().min());
        }
        Endpoint { host, address, port: service.port, priority: service.priority, weight: service.weight }
    }
}

fn server(Listen(address): &Listen) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }
    server
}
