//! The way of a film: the media server, its path, a backend, the bytes, and the running frontend.

use std::io;
use std::time::Duration;

use shared::discovery::Discovery;
use shared::link::{Keyring, Target};
use shared::settings::{BaseUrl, LinkFormat, Role, Secret, Settings};
use shared::strm::{self, StrmTarget};
use shared::{client, remote};

use super::node::Node;
use super::report::Report;
use super::route::{self, Route};
use super::{host, redirect, samples, trial, written};
use crate::catalogue::{Catalogue, Item};
use crate::service::listening_at;

/// For the first bytes from a sleeping disk or a slow provider.
const TIMEOUT: Duration = Duration::from_secs(70);

pub struct Wishes {
    pub token: Option<Secret>,
    pub item: Option<String>,
    pub frontend: Option<BaseUrl>,
}

struct Chain<'a> {
    report: &'a mut Report,
    settings: &'a Settings,
    keys: Keyring,
    client: reqwest::Client,
    /// This host's process, or a trial backend in its place.
    local: Node,
    is_running: bool,
}

pub async fn check(
    report: &mut Report,
    settings: &Settings,
    role: Role,
    wishes: &Wishes,
) -> anyhow::Result<()> {
    let builder = || client::builder().timeout(TIMEOUT);
    let mut local = Node {
        // A certificate names the public host, not this address.
        client: builder().tls_danger_accept_invalid_certs(true).build()?,
        url: listening_at(settings.server.address(role), settings.clone()).local_url(),
        format: LinkFormat::Reelgate,
    };
    let is_running = local.health().await.is_ok();
    if !is_running {
        let finding = format!("Reelgate is not running on {}", settings.server.address(role));
        report.warn("process", finding, "The settings are tried without it. Check again once it runs.");
    }
    let _scratch;
    if !is_running && role.has_backend() {
        match trial::start(settings).await {
            Ok(started) => (local.url, _scratch) = started,
            Err(error) => {
                report.fail("backend", format!("it cannot start: {error:#}"), "");
                return Ok(());
            }
        }
    }
    let mut chain =
        Chain { report, settings, keys: settings.keyring(), client: builder().build()?, local, is_running };
    let has_own = role.has_backend() && (!is_running || chain.local.check(chain.report, &chain.keys).await);
    if has_own {
        chain.sources().await?;
    }
    let followed_items = role.has_frontend() && chain.items(role, has_own, wishes).await;
    if has_own && !followed_items {
        chain.files().await;
    }
    Ok(())
}

impl<'a> Chain<'a> {
    async fn sources(&mut self) -> io::Result<()> {
        for (name, outcome) in backend::library::check_sources(self.settings).await? {
            match outcome {
                Ok(()) => self.report.ok("source", format!("{name} answers")),
                Err(cause) => self.report.fail(
                    "source",
                    format!("for {name}, {cause}"),
                    "Correct the source's url and credentials, or see that its server is up.",
                ),
            }
        }
        Ok(())
    }

    async fn files(&mut self) {
        for folder in host::folders(self.settings) {
            if let Ok(Some(path)) = host::on_disk(move || Ok(samples::video(&folder))).await {
                self.read(&self.local.clone(), &Target::Path(path)).await;
            }
        }
    }

    /// Tells whether there was any to follow.
    async fn items(&mut self, role: Role, has_own: bool, wishes: &Wishes) -> bool {
        let catalogue = self.media_server().await;
        let items = match (&catalogue, &wishes.token) {
            (Some(catalogue), Some(token)) => {
                samples::items(self.report, catalogue, token, wishes.item.as_deref()).await
            }
            (Some(_), None) => {
                self.report.warn(
                    "API key",
                    "there is none, so no item is followed",
                    "Set Emby.apiKey, or pass --token.",
                );
                Vec::new()
            }
            (None, _) => Vec::new(),
        };
        let routes = self.routes(role, has_own).await;
        let (mut unmapped, mut played) = (Vec::new(), None);
        for item in &items {
            match self.follow(item, &routes).await {
                Outcome::Unmapped(path) => unmapped.push(path),
                Outcome::Played => played = played.or(Some(item)),
                Outcome::Reported => {}
            }
        }
        self.unmapped(&unmapped, unmapped.len() == items.len());
        if let (Some(catalogue), Some(token), Some(item)) = (&catalogue, &wishes.token, played) {
            let own = || (&self.local.client, self.local.url.trim_end_matches("/stream"));
            let public = wishes.frontend.as_ref().map(|url| (&self.client, url.as_str()));
            if let Some((client, base)) = public.or(self.is_running.then(own)) {
                let request = catalogue.with_token(client.get(item.stream_url(base)), token);
                redirect::check(self.report, request, &self.keys, base, &item.name).await;
            }
        }
        !items.is_empty()
    }

    async fn media_server(&mut self) -> Option<Catalogue> {
        let (written, srv) = (self.settings.emby.base_url()?, self.settings.emby.srv.as_deref());
        let url = self.addresses("media server", &written, srv).await.into_iter().next()?;
        let opened = Catalogue::open(&url).await;
        match &opened {
            Ok(catalogue) => self.report.ok("media server", format!("{} at {url}", catalogue.product())),
            Err(fault) => self.report.fail(
                "media server",
                format!("{url} {fault}"),
                "Start the media server, or correct Emby.url and Emby.port. In a container, 127.0.0.1 is the container.",
            ),
        }
        opened.ok()
    }

    async fn routes(&mut self, role: Role, has_own: bool) -> Vec<Route<'a>> {
        // With one backend and `reelgate run`, its URL leads to this very process.
        let is_only_own = role.has_backend() && self.settings.backends.is_empty();
        let mut routes = Vec::new();
        for written in self.settings.backend_nodes() {
            let mut working = Vec::new();
            match written.url.as_ref().filter(|_| self.is_running || !is_only_own) {
                None => working.extend(has_own.then(|| self.local.clone())),
                Some(base) => {
                    for url in self
                        .addresses(
                            "backend",
                            written.internal_url.as_ref().unwrap_or(base),
                            written.srv.as_deref(),
                        )
                        .await
                    {
                        let node = Node { client: self.client.clone(), url, format: written.link_format };
                        working.extend(node.check(self.report, &self.keys).await.then_some(node));
                    }
                }
            }
            routes.push(Route { written, working });
        }
        routes
    }

    /// `base`, or what its SRV name stands for.
    async fn addresses(&mut self, step: &'static str, base: &BaseUrl, srv: Option<&str>) -> Vec<String> {
        let Some(name) = srv else { return vec![base.to_string()] };
        let found: io::Result<_> = async { Discovery::new(&self.settings.dns)?.lookup(name).await }.await;
        let endpoints =
            found.inspect_err(|error| self.report.fail(step, error, "Correct the srv name, or Dns.servers."));
        let urls = endpoints.iter().flatten().filter_map(|endpoint| endpoint.in_url(base.url()));
        urls.map(|url| url.as_str().trim_end_matches('/').to_owned()).collect()
    }

    async fn follow(&mut self, item: &Item, routes: &[Route<'_>]) -> Outcome {
        let (name, path) = (&item.name, &item.media_sources[0].path);
        let targets = match strm::parse_reported(path) {
            Ok(StrmTarget::Local(path)) => {
                let targets = route::for_path(routes, self.settings, &path);
                if targets.is_empty() {
                    return Outcome::Unmapped(path);
                }
                self.report.ok("item", format!("{name} is {path}"));
                targets
            }
            Ok(StrmTarget::Remote(url)) => {
                self.report.ok("item", format!("{name} is a URL"));
                route::for_url(routes, &self.keys, url)
            }
            // `smb://` and the like can be mapped. They can also hold a password, so they are not shown.
            Ok(StrmTarget::Foreign) => {
                let is_share = !remote::is_http(path);
                let targets =
                    if is_share { route::for_path(routes, self.settings, path) } else { Vec::new() };
                let kind = match targets.is_empty() {
                    true => "a stream that the media server plays itself",
                    false => "on a mapped share",
                };
                self.report.ok("item", format!("{name} is {kind}"));
                targets
            }
            Err(error) => {
                self.report.fail("item", format!("{name}: {error}"), "Put one URL or path in the strm file.");
                Vec::new()
            }
        };
        let mut outcome = Outcome::Reported;
        for (route, target) in targets {
            for node in &route.working {
                if self.read(node, &target).await {
                    outcome = Outcome::Played;
                }
            }
        }
        outcome
    }

    /// Leaving one library to the media server can be meant. Leaving them all is not.
    fn unmapped(&mut self, paths: &[String], is_all: bool) {
        let prefixes = written::prefixes(self.settings).join(", ");
        for path in paths {
            let finding = format!("no prefix matches {path}, so the media server plays it itself");
            let cure = format!(
                "Name its library's folder in Backend.storageBasePath or Frontend.pathMap. Mapped now: [{prefixes}]."
            );
            if is_all {
                self.report.fail("path", finding, cure)
            } else {
                self.report.warn("path", finding, cure)
            }
        }
    }

    async fn read(&mut self, node: &Node, target: &Target) -> bool {
        let name = match target {
            Target::Path(path) => path.to_string(),
            Target::Remote(_) => target.file_name(),
        };
        let place = if node.url == self.local.url { "this host's backend" } else { &node.url };
        let read = node.fetch(&node.link(&self.keys, target, self.settings.link_life.0)).await;
        match &read {
            Ok(length) => self.report.ok("file", format!("{name} ({length}) streams from {place}")),
            Err(refusal) => self.report.fail(
                "file",
                format!("{name} cannot be read: {place} {}", refusal.cause),
                refusal.cure(target),
            ),
        }
        read.is_ok()
    }
}

enum Outcome {
    Played,
    /// With the media server's path.
    Unmapped(String),
    Reported,
}
