//! Checking a request's link: a signed link, an old PiliPili link, or streamcache's `/u/`.

use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::{StatusCode, Uri};
use percent_encoding::percent_decode_str;
use shared::link::{Claims, Keyring, Link, LinkError, Purpose, Target, Unverified, ViewingId, pilipili};
use shared::net::Networks;
use shared::remote::RemoteUrl;
use shared::settings::{Hosts, Settings};
use shared::store::Store;
use shared::time::UnixTime;

const OPEN_PREFIX: &str = "/u/";

pub struct Admission {
    keys: Keyring,
    accepts_pilipili: bool,
    library_clients: Networks,
    allowed_hosts: Hosts,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum LinkRefusal {
    #[error("this is not a signed link")]
    NoLink,
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error("the link was revoked")]
    Revoked,
    #[error("this is a PiliPili link, and AcceptPiliPiliLinks is off")]
    PiliPiliOff,
    #[error("this address is not in Library.clients")]
    NotLibraryClient,
    #[error("/u/ is shut until Upstreams.allowedHosts is set")]
    OpenRouteOff,
    #[error("the URL's host is not in Upstreams.allowedHosts")]
    HostNotAllowed,
    #[error("what follows /u/ is not the base64 of an http(s) URL")]
    NotAUrl,
}

impl LinkRefusal {
    pub fn status(self) -> StatusCode {
        match self {
            Self::NoLink | Self::Link(_) | Self::Revoked | Self::PiliPiliOff => StatusCode::UNAUTHORIZED,
            Self::NotLibraryClient | Self::OpenRouteOff | Self::HostNotAllowed => StatusCode::FORBIDDEN,
            Self::NotAUrl => StatusCode::BAD_REQUEST,
        }
    }

    /// As a metric's label.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Link(LinkError::Expired) => "expired",
            Self::Revoked => "revoked",
            _ => "denied",
        }
    }
}

impl Admission {
    pub fn new(settings: &Settings) -> Self {
        Self {
            keys: settings.keyring(),
            accepts_pilipili: settings.accept_pili_pili_links,
            library_clients: settings.library.clients.clone(),
            allowed_hosts: settings.upstreams.allowed_hosts.clone(),
        }
    }

    /// Whether it has the shape of something that [`Self::admit`] checks.
    pub fn recognises(uri: &Uri) -> bool {
        Unverified::find(uri.path()).is_some()
            || uri.path().starts_with(OPEN_PREFIX)
            || uri.query().is_some_and(pilipili::is_link)
    }

    pub fn admit(&self, uri: &Uri, client: IpAddr, store: &Store) -> Result<Link, LinkRefusal> {
        let link = if let Some(link) = Unverified::find(uri.path()) {
            link.verify(&self.keys, UnixTime::now())?
        } else if uri.path().starts_with(OPEN_PREFIX) {
            if !self.library_clients.contains(client) {
                return Err(LinkRefusal::NotLibraryClient);
            }
            self.open_link(uri.path())?
        } else {
            let query = uri.query().filter(|query| pilipili::is_link(query)).ok_or(LinkRefusal::NoLink)?;
            if !self.accepts_pilipili {
                return Err(LinkRefusal::PiliPiliOff);
            }
            pilipili::verify(&self.keys, query, UnixTime::now())?
        };
        if link.claims.purpose == Purpose::Library && !self.library_clients.contains(client) {
            return Err(LinkRefusal::NotLibraryClient);
        }
        if store.is_revoked(&link.claims.viewer, link.claims.issued) {
            Err(LinkRefusal::Revoked)
        } else {
            Ok(link)
        }
    }

    fn open_link(&self, path: &str) -> Result<Link, LinkRefusal> {
        if self.allowed_hosts.is_empty() {
            return Err(LinkRefusal::OpenRouteOff);
        }
        let remote = url_in_open_path(path).ok_or(LinkRefusal::NotAUrl)?;
        if !crate::upstream::is_named(&self.allowed_hosts, &remote.url) {
            return Err(LinkRefusal::HostNotAllowed);
        }
        let claims = Claims::library();
        let viewing = ViewingId::new(&claims.viewer, remote.to_line());
        let target = Target::Remote(remote.into());
        Ok(Link { claims, name: target.file_name(), target, viewing })
    }
}

/// Whether an admitted request came by streamcache's `/u/`.
pub fn is_open_route(uri: &Uri) -> bool {
    uri.path().starts_with(OPEN_PREFIX) && Unverified::find(uri.path()).is_none()
}

/// The URL in `/u/<base64>`: either alphabet, padded or not.
pub fn url_in_open_path(path: &str) -> Option<RemoteUrl> {
    let encoded = percent_decode_str(path.strip_prefix(OPEN_PREFIX)?).decode_utf8().ok()?;
    let url =
        URL_SAFE_NO_PAD.decode(encoded.trim_end_matches('=').replace('+', "-").replace('/', "_")).ok()?;
    // `echo URL | base64` encodes the line's end too.
    RemoteUrl::parse(str::from_utf8(&url).ok()?.trim()).ok()
}
