//! The settings: one YAML file, with the environment laid over it. `docs/settings.md` lists every key.

mod backend;
mod common;
mod environment;
mod error;
mod frontend;
mod library;
mod reader;
mod special;
#[cfg(test)]
mod tests;
mod tree;
mod values;

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

pub use self::backend::*;
pub use self::common::*;
pub use self::environment::Environment;
pub use self::error::SettingsError;
use self::error::{Findings, Place};
pub use self::frontend::*;
pub use self::library::*;
pub use self::special::*;
pub use self::values::*;
use crate::link::Keyring;
use crate::{files, text};

pub const MAX_SETTINGS_BYTES: usize = 1024 * 1024;

/// What the settings are read for, which decides what they must hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Frontend,
    Backend,
    Both,
    /// A command that works with either role's file.
    Tool,
}

impl Role {
    pub fn has_frontend(self) -> bool {
        matches!(self, Self::Frontend | Self::Both)
    }

    pub fn has_backend(self) -> bool {
        matches!(self, Self::Backend | Self::Both)
    }

    pub fn default_port(self) -> u16 {
        if self == Self::Backend { 60002 } else { 60001 }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Settings {
    pub log_level: LogLevel,
    pub log_format: LogFormat,
    pub encipher: Secret,
    pub previous_enciphers: Vec<Secret>,
    #[serde(rename = "PlayURLMaxAliveTime")]
    pub link_life: Seconds,
    pub server: ServerSettings,
    pub admin: AdminSettings,
    pub redis: RedisSettings,
    pub dns: DnsSettings,
    pub limits: LimitSettings,

    pub stream_source_type: StreamSourceType,
    pub time_zone: Zone,
    pub emby: EmbySettings,
    pub frontend: FrontendSettings,
    pub backend: BackendNode,
    pub backends: Vec<BackendNode>,
    pub special_medias: Vec<SpecialMedia>,

    pub storage_base_path: Option<LocalPath>,
    pub symlink_targets: Vec<LocalPath>,
    pub accept_pili_pili_links: bool,
    pub sources: Vec<SourceSettings>,
    pub upstreams: UpstreamSettings,
    pub cache: CacheSettings,
    pub preload: Vec<PreloadSettings>,
    pub library: LibrarySettings,

    /// What deserves a word at start, though it does not stop it.
    #[serde(skip)]
    pub warnings: Vec<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            log_level: LogLevel::default(),
            log_format: LogFormat::default(),
            encipher: Secret::default(),
            previous_enciphers: Vec::new(),
            // Outlasts a long film and a pause, since some players never ask for a fresh link.
            link_life: Seconds(Duration::from_secs(6 * 3600)),
            server: ServerSettings::default(),
            admin: AdminSettings::default(),
            redis: RedisSettings::default(),
            dns: DnsSettings::default(),
            limits: LimitSettings::default(),
            stream_source_type: StreamSourceType::default(),
            time_zone: Zone::default(),
            emby: EmbySettings::default(),
            frontend: FrontendSettings::default(),
            backend: BackendNode::default(),
            backends: Vec::new(),
            special_medias: Vec::new(),
            storage_base_path: None,
            symlink_targets: Vec::new(),
            accept_pili_pili_links: false,
            sources: Vec::new(),
            upstreams: UpstreamSettings::default(),
            cache: CacheSettings::default(),
            preload: Vec::new(),
            library: LibrarySettings::default(),
            warnings: Vec::new(),
        }
    }
}

impl Settings {
    /// Reads `file`, or the process's environment alone if there is none.
    pub fn load(file: Option<&Path>, role: Role) -> Result<Self, SettingsError> {
        let environment = Environment::of_process();
        let Some(file) = file else { return Self::build(None, &environment, role) };
        let in_file = |error: SettingsError| error.in_file(file);
        let bytes = files::read_limited(file, MAX_SETTINGS_BYTES)
            .map_err(|error| in_file(SettingsError::new(format!("cannot be read: {error}"))))?;
        Self::parse(&bytes, &environment, role).map_err(in_file)
    }

    pub fn parse(bytes: &[u8], environment: &Environment, role: Role) -> Result<Self, SettingsError> {
        let mut settings = Self::build(Some(&text::decode(bytes)), environment, role)?;
        settings.warnings.extend(text::first_guess(bytes).map(|(line, code_page)| {
            format!("line {line} is not UTF-8 and was read as {code_page}, which may be wrong; save the file as UTF-8")
        }));
        Ok(settings)
    }

    fn build(yaml: Option<&str>, environment: &Environment, role: Role) -> Result<Self, SettingsError> {
        let root = tree::parse(yaml.unwrap_or_default())?;
        let findings = Findings::default();
        let mut settings: Self = reader::read(root, environment.overrides(), &findings)?;
        library::adopt_torbox_media_center(&mut settings, environment)?;
        if yaml.is_none() && !role.has_frontend() && settings.encipher.is_empty() {
            settings.encipher = kept_secret(&settings.library.state_dir()?)?;
        }
        if role == Role::Both {
            settings.join_roles();
        }
        common::validate(&settings, &findings)?;
        frontend::validate(&settings, role, &findings)?;
        backend::validate(&settings, role, &findings)?;
        library::validate(&settings, &findings)?;
        settings.warnings = findings.into_warnings();
        Ok(settings)
    }

    /// On one host the media server and the backend mostly see the same folder, so naming it once is enough.
    fn join_roles(&mut self) {
        let mapped = !self.frontend.path_map.is_empty() || !self.backends.is_empty();
        match (&self.storage_base_path, &self.backend.storage_base_path) {
            (Some(root), None) if !mapped => {
                self.backend.storage_base_path = root.to_string_lossy().parse().ok()
            }
            (None, Some(prefix)) if prefix.as_str().starts_with('/') && self.sources.is_empty() => {
                self.storage_base_path = prefix.as_str().parse().ok();
            }
            _ => {}
        }
    }

    pub fn keyring(&self) -> Keyring {
        Keyring::new(self.encipher.expose(), self.previous_enciphers.iter().map(Secret::expose))
    }
}

/// The replaced tools that run on environment variables alone have no secret, so one is made and kept.
fn kept_secret(state_dir: &Path) -> Result<Secret, SettingsError> {
    let file: PathBuf = state_dir.join("secret-v1");
    let kept = std::fs::read_to_string(&file).or_else(|error| {
        if error.kind() != std::io::ErrorKind::NotFound {
            return Err(error);
        }
        let secret = files::random_hex(32);
        std::fs::create_dir_all(state_dir)?;
        files::replace(&file, secret.as_bytes(), 0o600).and_then(|()| files::sync_folder(state_dir))?;
        Ok(secret)
    });
    kept.map(|secret| Secret::from(secret.trim())).map_err(|error| {
        let problem =
            format!("is not set, and {} cannot keep one ({error}); set REELGATE_ENCIPHER", file.display());
        SettingsError::new(problem).about("Encipher", &Place::Nowhere)
    })
}
