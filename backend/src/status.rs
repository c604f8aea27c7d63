//! What the backend tells the status page. Nothing here holds a secret.

use std::ops::Range;

use shared::link::{ViewerId, ViewingId};
use shared::time::UnixTime;

#[derive(Debug, Clone)]
pub struct ViewingStatus {
    pub id: ViewingId,
    pub viewer: ViewerId,
    pub name: String,
    pub client: std::net::IpAddr,
    pub started: UnixTime,
    pub sent_bytes: u64,
    /// Over the last few seconds.
    pub bytes_per_second: u64,
    pub open_responses: usize,
}

#[derive(Debug, Clone)]
pub struct FilmStatus {
    /// What [`crate::Backend::purge`] takes.
    pub id: String,
    pub name: String,
    pub length: u64,
    /// The cached bytes: in order, with neighbours merged.
    pub spans: Vec<Range<u64>>,
    pub last_access: UnixTime,
    pub preloaded: bool,
}
