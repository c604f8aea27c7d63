//! The media server: where it is, which kind it is, and whether it answers.

mod api;
mod proxy;
mod relay;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use shared::client;
use shared::discovery::{Discovery, Endpoint};
use shared::media_server::{Client, Error, Flavour, origin};
use shared::monitor::Monitor;
use shared::settings::Settings;
use shared::tasks::supervise;
use tokio_util::sync::CancellationToken;
use url::Url;

pub use self::api::Api;
use crate::refusal::Refusal;

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const PROBE_INTERVAL: Duration = Duration::from_secs(15);
const PROBE_INTERVAL_WHILE_DOWN: Duration = Duration::from_secs(2);

pub struct MediaServer {
    url: ArcSwap<Url>,
    /// Cancelled after the first SRV lookup, or at once if there is no SRV name.
    resolved: CancellationToken,
    /// From the last probe that succeeded.
    client: ArcSwapOption<Client>,
    is_down: AtomicBool,
    http: reqwest::Client,
    relay: relay::Relay,
    monitor: Arc<Monitor>,
}

impl MediaServer {
    /// Its background work runs until `stop`.
    pub fn start(
        settings: &Settings,
        monitor: Arc<Monitor>,
        stop: &CancellationToken,
    ) -> io::Result<Arc<Self>> {
        let url =
            settings.emby.base_url().ok_or_else(|| io::Error::other("Emby.url is not set"))?.url().clone();
        let is_https = url.scheme() == "https";
        let server = Arc::new(Self {
            http: client::builder_for(is_https).timeout(CALL_TIMEOUT).build().map_err(io::Error::other)?,
            relay: relay::Relay::new(is_https, monitor.clone())?,
            url: ArcSwap::from_pointee(url.clone()),
            resolved: stop.child_token(),
            client: ArcSwapOption::empty(),
            is_down: false.into(),
            monitor,
        });
        match settings.emby.srv.clone() {
            Some(name) => {
                let discovery = Discovery::new(&settings.dns)?;
                let follow =
                    move |server: Arc<Self>| server.follow_srv(discovery.clone(), name.clone(), url.clone());
                let following =
                    supervise(server.monitor.clone(), "finding the media server", server.clone(), follow);
                tokio::spawn(stop.clone().run_until_cancelled_owned(following));
            }
            None => server.resolved.cancel(),
        }
        let probing =
            supervise(server.monitor.clone(), "probing the media server", server.clone(), Self::keep_probing);
        tokio::spawn(stop.clone().run_until_cancelled_owned(probing));
        Ok(server)
    }

    pub fn is_down(&self) -> bool {
        self.is_down.load(Ordering::Relaxed)
    }

    pub async fn flavour(&self) -> Result<Flavour, Refusal> {
        Ok(self.client().await?.flavour)
    }

    /// What the last probe found, even if the server is down now.
    pub fn last_flavour(&self) -> Option<Flavour> {
        self.client.load().as_ref().map(|client| client.flavour)
    }

    /// [`Self::last_flavour`], or else what a new probe finds.
    pub async fn known_flavour(&self) -> Option<Flavour> {
        match self.last_flavour() {
            Some(flavour) => Some(flavour),
            None => self.flavour().await.ok(),
        }
    }

    async fn url(&self) -> Arc<Url> {
        self.resolved.cancelled().await;
        self.url.load_full()
    }

    async fn follow_srv(self: Arc<Self>, discovery: Discovery, name: String, configured: Url) {
        let on_change = |endpoints: &[Endpoint]| {
            if let Some(url) = endpoints.iter().find_map(|endpoint| endpoint.in_url(&configured)) {
                self.url.store(url.into());
            }
        };
        discovery.follow(&name, &self.monitor, &self.resolved, on_change).await;
    }

    async fn keep_probing(self: Arc<Self>) {
        loop {
            let pause = if self.probe().await.is_ok() { PROBE_INTERVAL } else { PROBE_INTERVAL_WHILE_DOWN };
            tokio::time::sleep(pause).await;
        }
    }

    /// After an outage or a move, the server is probed again: it may now be of the other flavour.
    async fn client(&self) -> Result<Arc<Client>, Refusal> {
        match self.client.load_full() {
            Some(client) if !self.is_down() && client.origin == origin(&self.url.load()) => Ok(client),
            _ => self.probe().await,
        }
    }

    async fn probe(&self) -> Result<Arc<Client>, Refusal> {
        let client = match Client::connect(self.http.clone(), &*self.url().await).await {
            Ok(client) => Arc::new(client),
            Err(Error::Unreachable(cause)) => return Err(self.mark_down(cause)),
            Err(error) => return Err(self.mark_down(format!("it {error}; check Emby.url"))),
        };
        let earlier = self.client.swap(Some(client.clone()));
        if earlier.is_none_or(|earlier| earlier.flavour != client.flavour) {
            tracing::info!(kind = ?client.flavour, "found the media server");
        }
        self.is_down.store(false, Ordering::Relaxed);
        self.monitor.set_health("media_server", "Emby.url", None);
        Ok(client)
    }

    fn mark_down(&self, cause: String) -> Refusal {
        self.is_down.store(true, Ordering::Relaxed);
        self.monitor.set_health("media_server", "Emby.url", Some(cause.clone()));
        Refusal::ServerDown(cause)
    }
}
