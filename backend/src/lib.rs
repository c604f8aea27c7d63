//! The backend: verify a link, open its source, respond.

pub mod status;

use std::io;
use std::sync::Arc;

use shared::monitor::Monitor;
use shared::serve::{self, Handler, Peer, Request, Response};
use shared::settings::Settings;
use shared::store::Store;

pub struct Backend;

impl Backend {
    pub async fn start(_: &Settings, _: Arc<Monitor>, _: Arc<Store>) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self))
    }

    /// Puts new settings in force. After an error the old ones still are.
    pub async fn reload(&self, _: &Settings) -> io::Result<()> {
        Ok(())
    }

    /// Stops background work, unmounts and saves the cache's records.
    pub async fn shut_down(&self) {}

    /// Whether a request is the backend's, where both roles share a port.
    pub fn claims(&self, _: &Request) -> bool {
        false
    }

    pub fn viewings(&self) -> Vec<status::ViewingStatus> {
        Vec::new()
    }

    /// The most recently used first.
    pub fn cached_films(&self) -> Vec<status::FilmStatus> {
        Vec::new()
    }

    /// Drops a film from the cache. False if there is none with that id.
    pub async fn purge(&self, _: &str) -> bool {
        false
    }
}

impl Handler for Backend {
    async fn handle(&self, _: Request, _: &Peer) -> Response {
        serve::empty(http::StatusCode::NOT_IMPLEMENTED)
    }
}
