//! Settings that both roles read.

use std::net::{Ipv4Addr, SocketAddr};

use serde::Deserialize;

use super::{Findings, Host, Listen, LocalPath, Rate, Role, Seconds, Secret, Settings, SettingsError};
use crate::net::Networks;

const MIN_SECRET_BYTES: usize = 16;

/// Printed in PiliPili's documentation, so anyone can sign with it.
const PUBLISHED_SECRET: &str = "vPQC5LWCN2CW2opz";

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum LogLevel {
    Debug,
    #[default]
    Info,
    #[serde(alias = "WARNING")]
    Warn,
    Error,
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ServerSettings {
    pub host: Host,
    pub port: Option<u16>,
    pub trusted_proxies: Networks,
    pub tls: Option<TlsSettings>,
    pub sendfile: bool,
    /// The internal nginx location that verified local files are handed to.
    pub accel_redirect: Option<String>,
    /// How long a client may read nothing before it is taken to be gone.
    pub send_timeout: Seconds,
    /// How long running responses may go on after SIGTERM.
    pub drain_timeout: Seconds,
}

impl Default for ServerSettings {
    fn default() -> Self {
        Self {
            host: Host(Ipv4Addr::UNSPECIFIED.into()),
            port: None,
            trusted_proxies: Networks::loopback(),
            tls: None,
            sendfile: true,
            accel_redirect: None,
            send_timeout: Seconds::new(3600),
            drain_timeout: Seconds::new(30),
        }
    }
}

impl ServerSettings {
    pub fn address(&self, role: Role) -> SocketAddr {
        SocketAddr::new(self.host.0, self.port.unwrap_or(role.default_port()))
    }
}

/// PEM files.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
pub struct TlsSettings {
    pub cert: LocalPath,
    pub key: LocalPath,
}

#[derive(Debug, Default, Clone, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct AdminSettings {
    pub listen: Option<Listen>,
    pub token: Option<Secret>,
}

#[derive(Debug, Default, Clone, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct RedisSettings {
    pub url: Option<Secret>,
}

#[derive(Debug, Default, Clone, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct DnsSettings {
    /// Who answers SRV questions. Empty means the system's resolvers.
    pub servers: Vec<Listen>,
}

/// Per viewer. The backend enforces them.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct LimitSettings {
    /// Films playing at once.
    pub streams: Option<u32>,
    pub bandwidth: Option<Rate>,
}

pub(super) fn validate(settings: &Settings, findings: &Findings) -> Result<(), SettingsError> {
    validate_secret("Encipher", &settings.encipher, findings)?;
    for (index, secret) in settings.previous_enciphers.iter().enumerate() {
        validate_secret(&format!("PreviousEnciphers[{index}]"), secret, findings)?;
    }
    findings.require(
        settings.link_life.0.as_secs() > 0,
        "PlayURLMaxAliveTime",
        "must be at least 1 second",
    )?;
    findings.require(
        !settings.server.send_timeout.0.is_zero(),
        "Server.sendTimeout",
        "must be more than 0",
    )?;
    findings.require(
        settings.limits.streams != Some(0),
        "Limits.streams",
        "must be at least 1; remove it for no limit",
    )?;
    let location = settings.server.accel_redirect.as_deref().unwrap_or("/");
    let plain = location.starts_with('/') && location.bytes().all(|byte| byte.is_ascii_graphic());
    findings.require(
        plain,
        "Server.accelRedirect",
        "must be the path of an nginx location, such as /_reelgate/file",
    )?;
    let exposed = settings.admin.listen.is_some_and(|listen| !listen.0.ip().is_loopback());
    let problem = "is needed unless Admin.listen is a loopback address; set one";
    findings.require(!exposed || settings.admin.token.is_some(), "Admin.token", problem)?;
    let redis = settings.redis.url.as_ref().is_none_or(|url| redis::Client::open(url.expose()).is_ok());
    findings.require(redis, "Redis.url", "is not a Redis URL; write one like redis://:password@host:6379/0")
}

fn validate_secret(key: &str, secret: &Secret, findings: &Findings) -> Result<(), SettingsError> {
    let fault = match secret.expose() {
        "" => "is not set".to_owned(),
        PUBLISHED_SECRET => {
            "is PiliPili's published sample secret, with which anyone can forge links".to_owned()
        }
        short if short.len() < MIN_SECRET_BYTES => format!("is shorter than {MIN_SECRET_BYTES} bytes"),
        _ => return Ok(()),
    };
    findings.require(
        false,
        key,
        format!("{fault}; make one with `openssl rand -hex 32` and use it on every host"),
    )
}
