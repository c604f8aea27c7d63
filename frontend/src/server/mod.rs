//! The media server: where it is, which kind it is, and whether it answers.

mod api;
mod model;
mod proxy;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use http::header;
use serde::Deserialize;
use shared::client;
use shared::discovery::Discovery;
use shared::monitor::Monitor;
use shared::settings::Settings;
use tokio_util::sync::CancellationToken;
use url::Url;

pub use self::api::Api;
pub use self::model::{Account, Item, List, Schedule, Source};
use crate::refusal::Refusal;
use crate::srv;

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const PROBE_INTERVAL: Duration = Duration::from_secs(15);
const PROBE_INTERVAL_WHILE_DOWN: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flavour {
    Emby,
    Jellyfin,
}

/// What the server says of itself.
#[derive(PartialEq)]
struct Profile {
    flavour: Flavour,
    /// The base URL's path, with no closing slash.
    base: String,
}

pub struct MediaServer {
    url: ArcSwap<Url>,
    /// Cancelled once `url` is as good as it gets for now.
    located: CancellationToken,
    profile: ArcSwapOption<Profile>,
    is_down: AtomicBool,
    calls: reqwest::Client,
    relay: proxy::Relay,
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
            calls: crate::client_builder(is_https).timeout(CALL_TIMEOUT).build().map_err(io::Error::other)?,
            relay: proxy::relay(is_https)?,
            url: ArcSwap::from_pointee(url.clone()),
            located: stop.child_token(),
            profile: ArcSwapOption::empty(),
            is_down: false.into(),
            monitor,
        });
        match settings.emby.srv.clone() {
            Some(name) => {
                let following = server.clone().follow_srv(Discovery::new(&settings.dns)?, name, url);
                tokio::spawn(stop.clone().run_until_cancelled_owned(following));
            }
            None => server.located.cancel(),
        }
        tokio::spawn(stop.clone().run_until_cancelled_owned(server.clone().keep_probing()));
        Ok(server)
    }

    pub fn is_down(&self) -> bool {
        self.is_down.load(Ordering::Relaxed)
    }

    pub async fn flavour(&self) -> Result<Flavour, Refusal> {
        Ok(self.profile().await?.flavour)
    }

    async fn url(&self) -> Arc<Url> {
        self.located.cancelled().await;
        self.url.load_full()
    }

    async fn follow_srv(self: Arc<Self>, discovery: Discovery, name: String, written: Url) {
        srv::follow(&discovery, &name, &self.monitor, &self.located, |endpoints| {
            if let Some(url) = endpoints.iter().find_map(|endpoint| endpoint.in_url(&written)) {
                self.url.store(url.into());
            }
        })
        .await;
    }

    async fn keep_probing(self: Arc<Self>) {
        loop {
            let pause = if self.probe().await.is_ok() { PROBE_INTERVAL } else { PROBE_INTERVAL_WHILE_DOWN };
            tokio::time::sleep(pause).await;
        }
    }

    /// After an outage it is asked afresh: another kind of server may have taken the address.
    async fn profile(&self) -> Result<Arc<Profile>, Refusal> {
        match self.profile.load_full().filter(|_| !self.is_down()) {
            Some(profile) => Ok(profile),
            None => self.probe().await,
        }
    }

    async fn probe(&self) -> Result<Arc<Profile>, Refusal> {
        let profile = Arc::new(self.ask_for_profile().await.map_err(|cause| self.went_down(cause))?);
        if self.profile.swap(Some(profile.clone())).as_ref() != Some(&profile) {
            tracing::info!(kind = ?profile.flavour, "found the media server");
        }
        self.is_down.store(false, Ordering::Relaxed);
        self.monitor.set_health("media_server", "Emby.url", None);
        Ok(profile)
    }

    fn went_down(&self, cause: String) -> Refusal {
        self.is_down.store(true, Ordering::Relaxed);
        self.monitor.set_health("media_server", "Emby.url", Some(cause.clone()));
        Refusal::ServerDown(cause)
    }

    async fn ask_for_profile(&self) -> Result<Profile, String> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct PublicInfo {
            product_name: Option<String>,
            version: String,
        }
        let url = self.url().await;
        let ask = async |base: &str| {
            let url = format!("{}{base}/System/Info/Public", origin(&url));
            self.calls
                .get(url)
                .header(header::ACCEPT, "application/json")
                .send()
                .await
                .map_err(client::describe)
        };
        let mut base = url.path().trim_end_matches('/').to_owned();
        let mut response = ask(&base).await?;
        if let Some(own_base) = client::base_in_redirect(&response) {
            base = own_base;
            response = ask(&base).await?;
        }
        if !response.status().is_success() {
            return Err(format!("/System/Info/Public answered {}; check Emby.url", response.status()));
        }
        let body = client::read_reply(response).await.map_err(|error| error.to_string())?;
        let info: PublicInfo = serde_json::from_slice(&body)
            .map_err(|_| "what answers is neither Emby nor Jellyfin; check Emby.url".to_owned())?;
        // Emby names no product and has versions of four parts.
        let is_jellyfin = info.product_name.is_some_and(|name| name.contains("Jellyfin"))
            || info.version.split('.').count() == 3;
        Ok(Profile { flavour: if is_jellyfin { Flavour::Jellyfin } else { Flavour::Emby }, base })
    }
}

fn origin(url: &Url) -> &str {
    &url[..url::Position::BeforePath]
}
