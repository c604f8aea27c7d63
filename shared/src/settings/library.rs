//! The library's settings, and TorBox Media Center's environment variables.

use std::path::PathBuf;

use serde::Deserialize;

use super::{BaseUrl, Environment, Findings, LocalPath, Place, Seconds, Secret, Settings, SettingsError};
use super::{SourceKind, SourceSettings};
use crate::net::Networks;

/// How a TorBox source arranges its files.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Layout {
    #[default]
    Sorted,
    Flat,
    Raw,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct LibrarySettings {
    url: Option<BaseUrl>,
    /// Who may use library links and `/u/`.
    pub clients: Networks,
    pub strm_dir: Option<LocalPath>,
    pub mount: Option<LocalPath>,
    pub webdav: Option<WebdavSettings>,
    pub refresh_interval: Seconds,
    state_dir: Option<LocalPath>,
}

impl Default for LibrarySettings {
    fn default() -> Self {
        Self {
            url: None,
            clients: Networks::loopback_and_private(),
            strm_dir: None,
            mount: None,
            webdav: None,
            refresh_interval: Seconds::new(3 * 3600),
            state_dir: None,
        }
    }
}

#[derive(Debug, Default, Clone, PartialEq, Deserialize)]
#[serde(default)]
pub struct WebdavSettings {
    pub username: String,
    /// The export is off without one.
    pub password: Option<Secret>,
}

impl LibrarySettings {
    /// Where what must outlast the cache is kept.
    pub fn state_dir(&self) -> Result<PathBuf, SettingsError> {
        let default = || Some(dirs::state_dir().or_else(dirs::data_local_dir)?.join("reelgate"));
        self.state_dir.as_deref().map(PathBuf::from).or_else(default).ok_or_else(|| {
            SettingsError::new("is not set and there is no home folder; set it")
                .about("Library.stateDir", &Place::Nowhere)
        })
    }
}

impl Settings {
    /// The backend as the media server reaches it: `Library.url`, else `Backend.url`, else this host.
    pub fn library_url(&self) -> String {
        let named = self.library.url.as_ref().or(self.backend_nodes()[0].url.as_ref());
        named.map_or_else(|| self.local_url(), BaseUrl::to_string)
    }

    /// This host's own `/stream`, for settings that name no URL.
    pub fn local_url(&self) -> String {
        let role = if self.emby.base_url().is_some() { super::Role::Both } else { super::Role::Backend };
        let mut address = self.server.address(role);
        if address.ip().is_unspecified() {
            address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
        }
        format!("{}://{address}/stream", if self.server.tls.is_some() { "https" } else { "http" })
    }
}

pub(super) fn adopt_torbox_media_center(
    settings: &mut Settings,
    environment: &Environment,
) -> Result<(), SettingsError> {
    let Some(api_key) = environment.get("TORBOX_API_KEY") else { return Ok(()) };
    if settings.sources.iter().all(|source| source.kind != SourceKind::Torbox) {
        settings.sources.push(SourceSettings {
            name: "torbox".to_owned(),
            kind: SourceKind::Torbox,
            api_key: Some(api_key.into()),
            layout: Some(Layout::Flat),
            path: None,
            url: None,
            token: None,
            username: None,
            password: None,
            metadata: None,
            metadata_url: None,
            allow_delete: None,
        });
    }
    Ok(())
}

pub(super) fn validate(settings: &Settings, findings: &Findings) -> Result<(), SettingsError> {
    findings.require(
        settings.library.refresh_interval.0.as_secs() > 0,
        "Library.refreshInterval",
        "must be at least 1 second",
    )
}
