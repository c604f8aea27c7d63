//! A file that its provider streams with no length: passed on as it comes, and kept only if it ends cleanly.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream;
use parking_lot::Mutex;

use super::film::Film;
use crate::error::{Error, Kind, Result};
use crate::source::{ByteSource, CacheOutcome, Delivery, Meta, Part, Parts};
use crate::upstream::{Occupied, RemoteFile, UpstreamResponse};

pub struct UnknownLength {
    meta: Meta,
    declared_type: Option<String>,
    stream: Mutex<Option<Tee>>,
}

struct Tee {
    response: UpstreamResponse,
    /// Not listed, so nobody else sees it and its pieces go when it is dropped.
    film: Option<Arc<Film>>,
    length: u64,
    patience: Duration,
    _connection: Occupied,
}

impl UnknownLength {
    pub fn new(film: Arc<Film>, response: UpstreamResponse, remote: &RemoteFile) -> Arc<Self> {
        let (meta, declared_type) =
            (Meta { length: None, etag: None, modified: None }, response.declared_type.clone());
        let (patience, _connection) = (remote.upstreams.patience(), remote.occupy());
        let tee =
            Tee { film: response.is_framed.then_some(film), response, length: 0, patience, _connection };
        Arc::new(Self { meta, declared_type, stream: Mutex::new(Some(tee)) })
    }
}

impl ByteSource for UnknownLength {
    fn meta(&self) -> &Meta {
        &self.meta
    }

    fn read(self: Arc<Self>, range: Range<u64>, _: Delivery) -> Parts {
        match self.stream.lock().take().filter(|_| range.start == 0) {
            Some(tee) => Box::pin(stream::try_unfold(tee, Tee::next)),
            None => Box::pin(stream::iter([Err(Error::new(
                Kind::Upstream,
                "the provider gives the file no length",
            ))])),
        }
    }

    fn cache_outcome(&self, _: Range<u64>) -> Option<CacheOutcome> {
        Some(CacheOutcome::Miss)
    }

    fn declared_type(&self) -> Option<http::HeaderValue> {
        self.declared_type.as_ref()?.parse().ok()
    }
}

impl Tee {
    async fn next(mut self) -> Result<Option<(Part, Self)>> {
        let next = tokio::time::timeout(self.patience, self.response.next()).await;
        let stalled =
            |_| Error::new(Kind::TimedOut, "the provider sent nothing within Upstreams.waitTimeout");
        let Some((offset, bytes)) = next.map_err(stalled)?? else {
            self.keep();
            return Ok(None);
        };
        self.length = offset + bytes.len() as u64;
        // It may be a broadcast that never ends, which must not push everything else out.
        self.film =
            self.film.filter(|film| film.cache.is_writable() && film.cache.quota.fits(self.length * 4));
        if let Some(film) = &self.film {
            film.offer(&mut film.state(), offset, &bytes);
        }
        Ok(Some((Part::Bytes(bytes), self)))
    }

    fn keep(self) {
        let is_whole = |film: &Arc<Film>| film.state().contents.frontier(0) == self.length;
        // Another viewer's copy may have been kept first, and have readers by now.
        let is_first = |film: &Arc<Film>| film.cache.film(film.id).is_none();
        let Some(film) = self.film.filter(is_whole).filter(is_first) else { return };
        // Nothing but its bytes says which version this is.
        let salt = fastrand::u32(..);
        film.state().version = super::version::Version::of(film.id, self.length, &self.response, salt);
        film.cache.list(&film);
    }
}
