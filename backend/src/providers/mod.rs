//! Named remote sources: what they hold, and where a file's bytes can be fetched.

use std::net::IpAddr;
use std::time::Duration;

use async_trait::async_trait;
use shared::paths::TargetPath;
use shared::remote::RemoteUrl;

use crate::error::Result;

/// Fetching, retrying, renewing a dead link and caching are not a provider's business.
#[async_trait]
pub trait Provider: Send + Sync {
    /// Names the file at `path` for the cache: the same text for the same file after a restart, and
    /// another for any other. It is only ever hashed. It is on every request's path, so it calls nobody
    /// where it can help it.
    async fn identity(&self, path: &TargetPath) -> Result<String>;

    /// Makes one try for a fresh link. The error says whether another may help.
    async fn link(&self, path: &TargetPath) -> Result<Lease>;
}

/// A link to a file's bytes.
pub struct Lease {
    pub remote: RemoteUrl,
    /// How long it may be reused, if not until it is refused.
    pub life: Option<Duration>,
    /// The server that named it, if it is not the operator's own word. It is judged as a redirect from there.
    pub named_by: Option<IpAddr>,
}
