//! The backend: verify a link, open its source, respond.

#![cfg_attr(not(test), warn(unused_crate_dependencies))]

mod admission;
mod cache;
mod cors;
mod disk;
mod error;
pub mod library;
mod listing;
mod playback;
pub mod preload;
mod providers;
mod respond;
mod source;
pub mod status;
mod storage;
mod upstream;
mod viewings;
pub mod wrap;

/// Private parsers, for the targets in `.fuzz`, which clippy checks too.
#[cfg(any(fuzzing, clippy))]
pub mod fuzzing {
    pub use crate::cache::record::{Record, with_heading};
    pub use crate::preload::index::{MAX_INDEX_BYTES, MAX_READS, WINDOW_BYTES, find};
}

use std::io;
use std::sync::Arc;

use arc_swap::ArcSwap;
use shared::monitor::Monitor;
use shared::net::Networks;
use shared::serve::{self, Handler, Peer, Request, Response};
use shared::settings::{LimitSettings, Settings};
use shared::store::Store;

use self::admission::Admission;
use self::library::Library;
use self::library::dav::Dav;
use self::playback::{Answer, Playback};
use self::preload::{Preloader, Warmer};
use self::storage::{Plant, Storage};
use self::viewings::Viewings;

pub struct Backend {
    in_force: ArcSwap<InForce>,
    plant: Arc<Plant>,
    library: Library,
    preloader: Preloader,
    warmer: Warmer,
    viewings: Arc<Viewings>,
    monitor: Arc<Monitor>,
    store: Arc<Store>,
}

/// What a reload replaces. A request keeps the one that it began with.
struct InForce {
    admission: Admission,
    storage: Arc<Storage>,
    dav: Option<Dav>,
    trusted_proxies: Networks,
    limits: LimitSettings,
    accel_redirect: Option<String>,
}

impl InForce {
    fn new(settings: &Settings, plant: &Arc<Plant>) -> io::Result<Self> {
        Ok(Self {
            admission: Admission::new(settings),
            storage: Storage::new(settings, plant.clone())?.into(),
            dav: Dav::new(settings),
            trusted_proxies: settings.server.trusted_proxies.clone(),
            limits: settings.limits,
            accel_redirect: settings.server.accel_redirect.clone(),
        })
    }
}

impl Backend {
    pub async fn start(
        settings: &Settings,
        monitor: Arc<Monitor>,
        store: Arc<Store>,
    ) -> io::Result<Arc<Self>> {
        let plant = Plant::start(settings, monitor.clone()).await?;
        let in_force = InForce::new(settings, &plant)?;
        let library = Library::start(settings, &in_force.storage).await?;
        let (preloader, warmer) = (Preloader::default(), Warmer::default());
        preloader.follow(&in_force.storage);
        let in_force = ArcSwap::from_pointee(in_force);
        let viewings = Viewings::start(store.clone(), monitor.clone());
        Ok(Arc::new(Self { in_force, plant, library, preloader, warmer, viewings, monitor, store }))
    }

    /// Puts new settings in force. After an error the old ones still are.
    pub async fn reload(&self, settings: &Settings) -> io::Result<()> {
        let in_force = InForce::new(settings, &self.plant)?;
        self.library.reload(settings, &in_force.storage).await?;
        self.plant.upstreams.reload(&settings.upstreams);
        self.plant.cache.reload(&settings.cache);
        self.preloader.follow(&in_force.storage);
        self.in_force.store(in_force.into());
        Ok(())
    }

    /// Stops background work, unmounts and saves the cache's records.
    pub async fn shut_down(&self) {
        self.preloader.stop();
        self.library.shut_down().await;
        self.plant.cache.shut_down().await;
    }

    /// Whether a request is the backend's, where both roles share a port.
    pub fn claims(&self, request: &Request) -> bool {
        Admission::recognises(request.uri())
            || self.in_force.load().dav.as_ref().is_some_and(|dav| dav.claims(request))
    }

    pub fn viewings(&self) -> Vec<status::ViewingStatus> {
        self.viewings.status()
    }

    /// The most recently used first.
    pub fn cached_films(&self) -> Vec<status::FilmStatus> {
        self.plant.cache.status()
    }

    /// Drops a film from the cache. False if there is none with that id.
    pub async fn purge(&self, id: &str) -> bool {
        match id.parse() {
            Ok(id) => self.plant.cache.purge(id).await,
            Err(_) => false,
        }
    }

    /// With no CORS headers, since a browser would add its stored password for any page that asked.
    async fn answer_dav(&self, request: Request, peer: &Peer) -> Response {
        let in_force = self.in_force.load_full();
        let Some(dav) = &in_force.dav else { return serve::empty(http::StatusCode::NOT_FOUND) };
        let (response, outcome) = dav.answer(&self.library, request, peer).await;
        self.monitor.backend_requests.count(outcome);
        response
    }

    async fn answer_link(&self, request: &Request, peer: &Peer) -> Answer {
        if request.method() == http::Method::OPTIONS {
            return (cors::preflight(request.headers()), "preflight");
        }
        let in_force = self.in_force.load_full();
        let client = peer.client(request.headers(), &in_force.trusted_proxies);
        match in_force.admission.admit(request.uri(), client, &self.store) {
            Ok(link) => {
                Playback { backend: self, in_force: &in_force, request, peer, client, link }.answer().await
            }
            Err(denial) => {
                // Scanners knock all day, and must not push real failures off the status page.
                if denial != admission::Denial::NoLink {
                    self.monitor.failure("a refused link", denial);
                }
                (serve::error(denial.status(), denial), denial.as_str())
            }
        }
    }
}

impl Handler for Backend {
    async fn handle(&self, request: Request, peer: &Peer) -> Response {
        if self.in_force.load().dav.as_ref().is_some_and(|dav| dav.takes(&request)) {
            return Box::pin(self.answer_dav(request, peer)).await;
        }
        let (mut response, outcome) = self.answer_link(&request, peer).await;
        self.monitor.backend_requests.count(outcome);
        cors::allow(response.headers_mut());
        response
    }
}
