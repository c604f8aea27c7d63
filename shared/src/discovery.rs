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
use tokio_util::sync::CancellationToken;
use url::Url;

use crate::monitor::Monitor;
use crate::settings::{DnsSettings, Listen};

const QUERY_TIMEOUT: Duration = Duration::from_secs(1);
const FOLLOW_INTERVAL: Duration = Duration::from_secs(2);
const MAX_ENDPOINTS: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Endpoint {
    /// With no trailing dot.
    pub host: String,
    /// The address of `host`, from the same name servers. No other server knows Consul's names.
    pub address: Option<IpAddr>,
    pub port: u16,
    pub priority: u16,
    pub weight: u16,
}

impl Endpoint {
    /// `url` with this host and port. http uses the address. https uses the name, which its certificate needs.
    pub fn in_url(&self, url: &Url) -> Option<Url> {
        let mut url = url.clone();
        match self.address {
            Some(address) if url.scheme() == "http" => url.set_ip_host(address).ok()?,
            _ => url.set_host(Some(&self.host)).ok()?,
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
            let problem =
                |error| format!("the system's DNS settings cannot be used ({error}); set Dns.servers");
            TokioResolver::builder_tokio().map_err(|error| io::Error::other(problem(error)))?
        } else {
            let config = ResolverConfig::from_name_servers(settings.servers.iter().map(server).collect());
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        };
        let options = builder.options_mut();
        options.timeout = QUERY_TIMEOUT;
        options.attempts = 1;
        options.cache_size = 0;
        options.ip_strategy = LookupIpStrategy::Ipv4thenIpv6;
        builder.build().map(Self).map_err(io::Error::other)
    }

    /// Nothing is cached. The list is never empty, has the best priority first, and is in the
    /// same order however the server shuffles it. A name with no records is `NotFound`.
    pub async fn lookup(&self, srv_name: &str) -> io::Result<Vec<Endpoint>> {
        let none = || io::Error::new(io::ErrorKind::NotFound, format!("{srv_name} has no SRV records"));
        let found = match self.0.srv_lookup(srv_name).await {
            Ok(found) => found,
            Err(error) if error.is_no_records_found() => return Err(none()),
            Err(error) => {
                return Err(io::Error::other(format!("the DNS lookup of {srv_name} failed: {error}")));
            }
        };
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

    async fn endpoint(&self, service: &SRV, additionals: &[Record]) -> Endpoint {
        let host = service.target.to_ascii().trim_end_matches('.').to_owned();
        let additionals = additionals.iter().filter(|record| record.name == service.target);
        // The lowest address, so that a server that rotates addresses does not seem to move the service.
        let mut address = host.parse().ok().or(additionals.filter_map(|record| record.data.ip_addr()).min());
        if address.is_none() {
            address =
                self.0.lookup_ip(service.target.clone()).await.ok().and_then(|found| found.iter().min());
        }
        Endpoint { host, address, port: service.port, priority: service.priority, weight: service.weight }
    }

    /// Calls `on_change` with each new list of endpoints, for ever. The last list holds while DNS fails.
    /// `resolved` is cancelled when the first lookup has ended, even in failure.
    pub async fn follow(
        &self,
        name: &str,
        monitor: &Monitor,
        resolved: &CancellationToken,
        on_change: impl Fn(&[Endpoint]),
    ) {
        let mut known = Vec::new();
        loop {
            match self.lookup(name).await {
                Ok(found) if found != known => {
                    tracing::info!(name, endpoints = found.len(), "found by SRV");
                    on_change(&found);
                    known = found;
                }
                Ok(_) => {}
                Err(error) => monitor.failure("looking up an SRV name", error),
            }
            resolved.cancel();
            tokio::time::sleep(FOLLOW_INTERVAL).await;
        }
    }
}

fn server(Listen(address): &Listen) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }
    server
}
