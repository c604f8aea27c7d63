//! The frontend's settings.

use std::str::FromStr;

use serde::Deserialize;

use super::values::read_from_text;
use super::{BaseUrl, Findings, Role, Secret, Settings, SettingsError};
use crate::net::Networks;
use crate::paths::{ServerPrefix, TargetPath};

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StreamSourceType {
    #[default]
    Backend,
    /// Redirect straight to an http target that needs no headers.
    Link,
}

/// A time zone by its IANA name. The default is the host's.
#[derive(Debug, Clone)]
pub struct Zone(pub jiff::tz::TimeZone);

read_from_text!(Zone);

impl Default for Zone {
    fn default() -> Self {
        Self(jiff::tz::TimeZone::system())
    }
}

impl FromStr for Zone {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        jiff::tz::TimeZone::get(name.trim())
            .map(Self)
            .map_err(|_| "is not a time zone; write one like Asia/Shanghai")
    }
}

/// The media server, Emby or Jellyfin.
#[derive(Debug, Default, Clone, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct EmbySettings {
    url: Option<BaseUrl>,
    port: Option<u16>,
    pub api_key: Option<Secret>,
    /// An SRV name that gives the host and port in place of the URL's.
    pub srv: Option<String>,
}

impl EmbySettings {
    /// `url`, with `port` if it has none of its own.
    pub fn base_url(&self) -> Option<BaseUrl> {
        self.url.clone().map(|url| url.with_port_unless_written(self.port))
    }
}

#[derive(Debug, Default, Clone, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct FrontendSettings {
    pub symlink_base_path: Option<ServerPrefix>,
    pub path_map: Vec<PathMapping>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct PathMapping {
    pub from: ServerPrefix,
    #[serde(default)]
    pub to: TargetPath,
}

/// One backend, as the frontend knows it.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct BackendNode {
    pub name: Option<String>,
    pub url: Option<BaseUrl>,
    pub storage_base_path: Option<ServerPrefix>,
    pub weight: u32,
    /// The viewers that it serves. Empty means all.
    pub clients: Networks,
    /// An SRV name that gives hosts and ports in place of the URL's.
    pub srv: Option<String>,
}

impl Default for BackendNode {
    fn default() -> Self {
        Self {
            name: None,
            url: None,
            storage_base_path: None,
            weight: 1,
            clients: Networks::default(),
            srv: None,
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SpecialMedia {
    pub key: String,
    pub name: Option<String>,
    /// An entry without one is off.
    pub media_path: Option<TargetPath>,
    pub item_id: Option<String>,
    #[serde(rename = "mediaSourceID")]
    pub media_source_id: Option<String>,
}

impl Settings {
    /// `Backends`, or else the one `Backend`.
    pub fn backend_nodes(&self) -> &[BackendNode] {
        if self.backends.is_empty() { std::slice::from_ref(&self.backend) } else { &self.backends }
    }

    /// The target on `node` for one of the media server's paths: by the deepest `pathMap` entry
    /// that matches, else below `storageBasePath`, else below `symlinkBasePath`.
    pub fn map_path(&self, node: &BackendNode, path: &str) -> Option<TargetPath> {
        let mapped =
            self.frontend.path_map.iter().rev().filter_map(|rule| Some((rule, rule.from.strip(path)?)));
        if let Some((rule, rest)) = mapped.max_by_key(|(rule, _)| rule.from.depth()) {
            return rule.to.join(rest).ok();
        }
        [&node.storage_base_path, &self.frontend.symlink_base_path]
            .into_iter()
            .flatten()
            .find_map(|base| base.strip(path))
    }
}

pub(super) fn validate(settings: &Settings, role: Role, findings: &Findings) -> Result<(), SettingsError> {
    if !role.has_frontend() {
        return Ok(());
    }
    let problem = "is not set; give the media server's address, such as http://127.0.0.1:8096";
    findings.require(settings.emby.url.is_some(), "Emby.url", problem)?;
    let has_backend = role == Role::Both || settings.backend.url.is_some() || !settings.backends.is_empty();
    findings.require(has_backend, "Backend.url", "is not set; give the backend's address as viewers reach it")
}
