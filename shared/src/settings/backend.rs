//! The backend's settings for sources, providers and the cache.

use std::net::IpAddr;
use std::str::FromStr;

use serde::Deserialize;

use super::values::read_from_text;
use super::{
    BaseUrl, Findings, Layout, LocalPath, Pattern, Role, Seconds, Secret, Settings, SettingsError, Size,
};
use crate::net::Network;

/// A named place that media comes from. Which keys apply depends on its type.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SourceSettings {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: SourceKind,
    /// A disk's folder, or the folder within an OpenList.
    pub path: Option<String>,
    pub url: Option<BaseUrl>,
    pub token: Option<Secret>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    /// The password of an OpenList folder.
    pub folder_password: Option<Secret>,
    pub api_key: Option<Secret>,
    pub layout: Option<Layout>,
    /// Whether TorBox's metadata search names the files.
    pub metadata: Option<bool>,
    pub metadata_url: Option<BaseUrl>,
    /// Whether a delete in the mount deletes the disk's file.
    pub allow_delete: Option<bool>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SourceKind {
    Disk,
    Openlist,
    Webdav,
    Torbox,
}

impl SourceSettings {
    /// A disk source's folder.
    pub fn folder(&self) -> Option<LocalPath> {
        self.path.as_ref().filter(|_| self.kind == SourceKind::Disk)?.parse().ok()
    }

    fn validate(&self, key: &str, findings: &Findings) -> Result<(), SettingsError> {
        let (needed, optional): (&str, &[&str]) = match self.kind {
            SourceKind::Disk => ("path", &["allowDelete"]),
            SourceKind::Openlist => ("url", &["path", "token", "username", "password", "folderPassword"]),
            SourceKind::Webdav => ("url", &["username", "password"]),
            SourceKind::Torbox => ("apiKey", &["url", "layout", "metadata", "metadataUrl"]),
        };
        for (name, set) in [
            ("path", self.path.is_some()),
            ("url", self.url.is_some()),
            ("token", self.token.is_some()),
            ("username", self.username.is_some()),
            ("password", self.password.is_some()),
            ("folderPassword", self.folder_password.is_some()),
            ("apiKey", self.api_key.is_some()),
            ("layout", self.layout.is_some()),
            ("metadata", self.metadata.is_some()),
            ("metadataUrl", self.metadata_url.is_some()),
            ("allowDelete", self.allow_delete.is_some()),
        ] {
            let key = format!("{key}.{name}");
            findings.require(set || name != needed, &key, "is needed for this type of source; add it")?;
            let applies = name == needed || optional.contains(&name);
            findings.require(!set || applies, &key, "does not apply to this type of source; remove it")?;
        }
        let one_segment = !self.name.contains(['/', '\0']) && !matches!(&*self.name, "." | "..");
        findings.require(one_segment, &format!("{key}.name"), "must be one folder name, with no `/`")
    }
}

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
        self.port.is_none_or(|own| own == port)
            && match &self.host {
                HostMatch::Name(name) => host == name,
                HostMatch::Domain(domain) => host.ends_with(domain),
                HostMatch::Network(network) => host
                    .trim_matches(['[', ']'])
                    .parse::<IpAddr>()
                    .is_ok_and(|address| network.contains(address)),
            }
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
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => (host, Some(port.parse().map_err(|_| PROBLEM)?)),
            None => (text, None),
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
        text.split([',', ' '])
            .filter(|host| !host.is_empty())
            .map(str::parse)
            .collect::<Result<_, _>>()
            .map(Self)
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

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct UpstreamSettings {
    /// Connections for one file.
    pub max_connections: u16,
    pub hosts: Vec<HostSettings>,
    pub allowed_hosts: Hosts,
    pub user_agent: Option<String>,
    /// How long a reader waits for its next bytes.
    pub wait_timeout: Seconds,
}

impl Default for UpstreamSettings {
    fn default() -> Self {
        let (hosts, allowed_hosts) = Default::default();
        Self { max_connections: 2, hosts, allowed_hosts, user_agent: None, wait_timeout: Seconds::new(60) }
    }
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct HostSettings {
    pub host: HostPattern,
    pub max_connections: u16,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct CacheSettings {
    pub enabled: bool,
    pub dir: Option<LocalPath>,
    pub max_bytes: Size,
    low_watermark_bytes: Option<Size>,
    /// A request that starts below this offset has the whole file downloaded.
    pub whole_file_threshold: Size,
    /// How long a cached file is trusted before its origin is asked again.
    pub revalidate_interval: Seconds,
    /// How often the size is checked, beside the check before every write.
    pub janitor_interval: Seconds,
    /// The most that is gathered in memory for one write.
    pub flush_bytes: Size,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            dir: None,
            max_bytes: Size::mib(10 * 1024),
            low_watermark_bytes: None,
            whole_file_threshold: Size::mib(20),
            revalidate_interval: Seconds::new(12 * 3600),
            janitor_interval: Seconds::new(60),
            flush_bytes: Size(256 * 1024),
        }
    }
}

impl CacheSettings {
    /// What eviction brings the size down to.
    pub fn low_watermark(&self) -> Size {
        self.low_watermark_bytes.unwrap_or(Size(self.max_bytes.0 / 10 * 9))
    }
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct PreloadSettings {
    /// A folder on this host, or a path that begins with a source's name.
    pub path: String,
    pub head_bytes: Size,
    pub tail_bytes: Size,
    pub max_files: u32,
    /// The default is every video.
    pub pattern: Option<Pattern>,
    pub scan_interval: Seconds,
}

impl Default for PreloadSettings {
    fn default() -> Self {
        Self {
            path: String::new(),
            head_bytes: Size::mib(65),
            tail_bytes: Size::mib(1),
            max_files: 2000,
            pattern: None,
            scan_interval: Seconds::new(24 * 3600),
        }
    }
}

pub(super) fn validate(settings: &Settings, role: Role, findings: &Findings) -> Result<(), SettingsError> {
    for (index, source) in settings.sources.iter().enumerate() {
        let key = format!("Sources[{index}]");
        source.validate(&key, findings)?;
        let unique = settings.sources[..index].iter().all(|earlier| earlier.name != source.name);
        findings.require(
            unique,
            &format!("{key}.name"),
            "is the name of an earlier source; choose another",
        )?;
    }
    let (upstreams, cache) = (&settings.upstreams, &settings.cache);
    let connections =
        |count: u16, key: &str| findings.require((1..=32).contains(&count), key, "must be from 1 to 32");
    connections(upstreams.max_connections, "Upstreams.maxConnections")?;
    for (index, host) in upstreams.hosts.iter().enumerate() {
        connections(host.max_connections, &format!("Upstreams.hosts[{index}].maxConnections"))?;
    }
    let agent = upstreams.user_agent.as_ref().is_none_or(|agent| http::HeaderValue::try_from(agent).is_ok());
    findings.require(agent, "Upstreams.userAgent", "must be one line of text")?;
    findings.require(!upstreams.wait_timeout.0.is_zero(), "Upstreams.waitTimeout", "must be more than 0")?;
    let problem = "must be at least 1MiB; to turn the cache off, set Cache.enabled to false";
    findings.require(cache.max_bytes >= Size::mib(1), "Cache.maxBytes", problem)?;
    let problem = format!("must not be above Cache.maxBytes ({})", cache.max_bytes);
    findings.require(cache.low_watermark() <= cache.max_bytes, "Cache.lowWatermarkBytes", problem)?;
    for (index, preload) in settings.preload.iter().enumerate() {
        let key = |name| format!("Preload[{index}].{name}");
        findings.require(!preload.path.is_empty(), &key("path"), "is not set; name a folder or a source")?;
        findings.require(preload.max_files > 0, &key("maxFiles"), "must be at least 1")?;
        findings.require(
            preload.scan_interval.0.as_secs() > 0,
            &key("scanInterval"),
            "must be at least 1 second",
        )?;
    }
    if role.has_backend() && settings.accept_pili_pili_links {
        findings.warn(
            "AcceptPiliPiliLinks is on: that signature does not cover the path, so any viewer can read every \
             file in StorageBasePath and Sources; turn it off once the frontend has moved",
        );
    }
    Ok(())
}
