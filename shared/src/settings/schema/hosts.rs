//! Patterns that match upstream hosts.

use std::str::FromStr;

use serde::Deserialize;

use super::values::read_from_text;
use crate::net::Network;

/// A host name, `*.domain`, an address or a network. A name or address may carry a port.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HostPattern {
    host: HostMatch,
    port: Option<u16>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum HostMatch {
    Name(String),
    /// With its leading dot.
    Domain(String),
    Network(Network),
}

read_from_text!(HostPattern);

impl HostPattern {
    /// `host` is as a URL has it: a name in lower case, or an address.
    pub fn matches(&self, host: &str, port: u16) -> bool {
        let host = host.trim_end_matches('.');
        let host_matches = match &self.host {
            HostMatch::Name(name) => host == name,
            HostMatch::Domain(domain) => host.ends_with(domain),
            HostMatch::Network(network) => {
                host.trim_matches(['[', ']']).parse().is_ok_and(|ip| network.contains(ip))
            }
        };
        host_matches && self.port.is_none_or(|own| own == port)
    }
}

impl FromStr for HostPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const PROBLEM: &str =
            "is not a host; write one like cdn.example, *.example, 10.0.0.2:5244 or 10.0.0.0/8";
        let text = text.trim();
        if let Ok(network) = text.parse() {
            return Ok(Self { host: HostMatch::Network(network), port: None });
        }
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') => (host, Some(port.parse().map_err(|_| PROBLEM)?)),
            _ => (text, None),
        };
        let domain = host.strip_prefix("*.").or_else(|| host.strip_prefix('.'));
        let host = match url::Host::parse(domain.unwrap_or(host)).map_err(|_| PROBLEM)? {
            url::Host::Domain(name) if name.contains(['*', ',']) => return Err(PROBLEM),
            url::Host::Domain(name) if domain.is_some() => HostMatch::Domain(format!(".{name}")),
            url::Host::Domain(name) => HostMatch::Name(name),
            address => HostMatch::Network(address.to_string().trim_matches(['[', ']']).parse()?),
        };
        Ok(Self { host, port })
    }
}

/// Hosts in a list, or in one value with commas or spaces between them.
#[derive(Debug, Default, Clone, PartialEq, Eq, Deserialize)]
#[serde(from = "Vec<HostList>")]
pub struct Hosts(Vec<HostPattern>);

struct HostList(Vec<HostPattern>);

read_from_text!(HostList);

impl FromStr for HostList {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let hosts = text.split([',', ' ']).filter(|host| !host.is_empty());
        hosts.map(str::parse).collect::<Result<_, _>>().map(Self)
    }
}

impl From<Vec<HostList>> for Hosts {
    fn from(lists: Vec<HostList>) -> Self {
        Self(lists.into_iter().flat_map(|list| list.0).collect())
    }
}

impl FromStr for Hosts {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(|HostList(hosts)| Self(hosts))
    }
}

impl Hosts {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, host: &str, port: u16) -> bool {
        self.0.iter().any(|pattern| pattern.matches(host, port))
    }
}
