//! Follows a film step by step: the media server, its path, a backend, the bytes, and the running frontend.

use std::io;
use std::time::Duration;

use frontend::mapping::{Destination, Locator, PassReason, configured_nodes, possible_actions};
use http::StatusCode;
use shared::discovery::Discovery;
use shared::link::{Keyring, Target};
use shared::media_server::Client;
use shared::settings::{BaseUrl, LinkFormat, Role, RuleAction, Secret, Settings};
use shared::strm::{self, StrmTarget};
use shared::{client, media_type};

use super::addresses::{self, FrontendAddress};
use super::node::Node;
use super::report::Report;
use super::samples::{self, Sample};
use super::{host, offline, redirect, trial};

/// For the first bytes from a sleeping disk or a slow provider.
const TIMEOUT: Duration = Duration::from_secs(70);
const API_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Options {
    pub token: Option<Secret>,
    pub item: Option<String>,
    pub frontend: Option<BaseUrl>,
}

struct Chain<'a> {
    report: &'a mut Report,
    settings: &'a Settings,
    keys: Keyring,
    client: reqwest::Client,
    api_client: reqwest::Client,
    /// This host's process, or a trial backend that replaces it.
    local: Node,
    is_running: bool,
}

pub async fn check(
    report: &mut Report,
    settings: &Settings,
    role: Role,
    options: &Options,
) -> anyhow::Result<()> {
    let builder = || client::builder().timeout(TIMEOUT);
    let mut local = Node {
        // A certificate names the public host, not this address.
        client: builder().tls_danger_accept_invalid_certs(true).build()?,
        url: settings.server.local_url(role),
        format: LinkFormat::Reelgate,
    };
    let is_running = local.health().await.is_ok();
    if !is_running {
        let finding = format!("Reelgate is not running on {}", settings.server.address(role));
        report.warn("process", finding, "The settings are tried without it. Check again once it runs.");
    }
    let _state_dir;
    if !is_running && role.has_backend() {
        match trial::start(settings).await {
            Ok(started) => (local.url, _state_dir) = started,
            Err(error) => {
                report.fail("backend", format!("it cannot start: {error:#}"), "");
                return Ok(());
            }
        }
    }
    let client = builder().build()?;
    let api_client = builder().timeout(API_TIMEOUT).build()?;
    let mut chain =
        Chain { report, settings, keys: settings.keyring(), client, api_client, local, is_running };
    let has_backend =
        role.has_backend() && (!is_running || chain.local.check(chain.report, &chain.keys).await);
    if has_backend {
        chain.sources().await?;
    }
    let followed_items = role.has_frontend() && chain.items(role, has_backend, options).await;
    if has_backend && !followed_items {
        chain.files().await;
    }
    Ok(())
}

impl Chain<'_> {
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

    /// False if there was no item to follow.
    async fn items(&mut self, role: Role, has_backend: bool, options: &Options) -> bool {
        let server = self.media_server().await;
        let token = options.token.as_ref().map(Secret::expose);
        if let Some(server) = &server {
            let public_url = options.frontend.as_ref().map(BaseUrl::url);
            let frontend = FrontendAddress { public_url, port: self.settings.server.address(role).port() };
            addresses::check(self.report, server, token, frontend).await;
        }
        let mut samples = Vec::new();
        match (&server, token) {
            (Some(server), Some(token)) => {
                samples = samples::items(self.report, server, token, options.item.as_deref()).await;
            }
            (Some(_), None) => {
                let advice = "Set Emby.apiKey, or pass --token.";
                self.report.warn("API key", "there is none, so no item is followed", advice);
            }
            (None, _) => {}
        }
        let backends = self.working_backends(role, has_backend).await;
        let mut unmapped = Vec::new();
        let mut played = None;
        for sample in &samples {
            match self.follow(sample, &backends).await {
                Outcome::Unmapped(path) => unmapped.push(path),
                Outcome::Played => played = played.or(Some(sample)),
                Outcome::Reported => {}
            }
        }
        self.report_unmapped(&unmapped, unmapped.len() == samples.len());
        if let (Some(server), Some(token), Some(sample)) = (&server, token, played) {
            let (http, frontend) = match &options.frontend {
                Some(url) => (&self.client, url.as_str()),
                None if self.is_running => (&self.local.client, self.local.url.trim_end_matches("/stream")),
                None => return true,
            };
            let request = server.with_token(http.get(format!("{frontend}{}", sample.stream_route)), token);
            let actions =
                possible_actions(&self.settings.frontend.rules, &sample.media, Some(client::USER_AGENT));
            redirect::check(self.report, &self.keys, request, &actions, frontend, &sample.name).await;
        }
        !samples.is_empty()
    }

    async fn media_server(&mut self) -> Option<Client> {
        let emby = &self.settings.emby;
        let urls = self.addresses("media server", &emby.base_url()?, emby.srv.as_deref()).await;
        let url = urls.first()?;
        let connected = Client::connect(self.api_client.clone(), &url.parse().ok()?).await;
        let advice = "Start the media server, or correct Emby.url and Emby.port. \
                      In a container, 127.0.0.1 is the container.";
        match &connected {
            Ok(api) => self.report.ok("media server", format!("{:?} {} at {url}", api.flavour, api.version)),
            Err(error) => self.report.fail("media server", format!("{url} {error}"), advice),
        }
        connected.ok()
    }

    /// For each backend in the settings, the addresses at which its links work.
    async fn working_backends(&mut self, role: Role, has_backend: bool) -> Vec<Vec<Node>> {
        // With one backend and `reelgate run`, its URL leads to this process, which a trial backend replaces.
        let uses_trial = !self.is_running && role.has_backend() && self.settings.backends.is_empty();
        let mut backends = Vec::new();
        for entry in self.settings.backend_nodes() {
            let mut working = Vec::new();
            if !uses_trial && let Some(public_url) = &entry.url {
                let base = entry.internal_url.as_ref().unwrap_or(public_url);
                for url in self.addresses("backend", base, entry.srv.as_deref()).await {
                    let node = Node { client: self.client.clone(), url, format: entry.link_format };
                    if node.check(self.report, &self.keys).await {
                        working.push(node);
                    }
                }
            } else if has_backend {
                working.push(self.local.clone());
            }
            backends.push(working);
        }
        backends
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

    /// Maps an item as the frontend does, and reads it from each backend that should have it.
    async fn follow(&mut self, sample: &Sample, backends: &[Vec<Node>]) -> Outcome {
        let Sample { name, media, .. } = sample;
        if !possible_actions(&self.settings.frontend.rules, media, None).contains(&RuleAction::Redirect) {
            self.report.ok("item", format!("{name} is never redirected, because of Frontend.rules"));
            return Outcome::Reported;
        }
        let nodes = configured_nodes(self.settings);
        let locator = Locator { settings: self.settings, keys: &self.keys, nodes: &nodes };
        let destination = self.choose_spelling(locator.alternatives(media), backends).await;
        // Only a local path is printed. A URL, or the address of a share, can hold a password.
        let description = match (&destination, strm::parse_reported(media.source_path())) {
            (_, Err(error)) => {
                self.report.fail("item", format!("{name}: {error}"), "Put one URL or path in the strm file.");
                return Outcome::Reported;
            }
            (Destination::MediaServer(PassReason::Unmapped), Ok(StrmTarget::Local(path))) => {
                return Outcome::Unmapped(path);
            }
            (Destination::MediaServer(reason), _) => format!("left to the media server: {reason}"),
            (Destination::Upstream(_), _) => "a URL that viewers are sent straight to".to_owned(),
            (_, Ok(StrmTarget::Local(path))) => path,
            (_, Ok(StrmTarget::Remote(_))) => "a URL".to_owned(),
            (_, Ok(StrmTarget::Foreign)) => "on a mapped share".to_owned(),
        };
        self.report.ok("item", format!("{name} is {description}"));
        let ranked = match destination {
            Destination::MediaServer(_) => return Outcome::Reported,
            Destination::Upstream(_) => return Outcome::Played,
            Destination::Backend { ranked, .. } => ranked,
        };
        // Only the backends that match the path best are expected to have the file.
        let best = ranked.iter().map(|candidate| candidate.closeness).max();
        let mut outcome = Outcome::Reported;
        for candidate in ranked.iter().filter(|candidate| Some(candidate.closeness) == best) {
            for node in &backends[candidate.node.index] {
                if self.read(node, &candidate.target).await {
                    outcome = Outcome::Played;
                }
            }
        }
        outcome
    }

    /// The first that a backend does not miss, or else the last.
    async fn choose_spelling(
        &self,
        mut alternatives: Vec<Destination>,
        backends: &[Vec<Node>],
    ) -> Destination {
        let last = alternatives.pop().expect("there is at least one");
        for alternative in alternatives {
            let Destination::Backend { ranked, .. } = &alternative else { return alternative };
            let Some(node) = backends[ranked[0].node.index].first() else { return alternative };
            let read = node.fetch(&node.link(&self.keys, &ranked[0].target, self.settings.link_life.0)).await;
            if !read.is_err_and(|error| error.status == Some(StatusCode::NOT_FOUND)) {
                return alternative;
            }
        }
        last
    }

    /// One unmapped library can be intended, and is a warning. If all are unmapped, the check fails.
    fn report_unmapped(&mut self, paths: &[String], is_all: bool) {
        let prefixes = offline::prefixes(self.settings).join(", ");
        for path in paths {
            let finding = format!("no prefix matches {path}, so the media server plays it itself");
            let advice = format!(
                "Name its library's folder in Backend.storageBasePath or Frontend.pathMap. Mapped now: [{prefixes}]."
            );
            if is_all {
                self.report.fail("path", finding, advice)
            } else {
                self.report.warn("path", finding, advice)
            }
        }
    }

    async fn read(&mut self, node: &Node, target: &Target) -> bool {
        let name = match target {
            Target::Path(path) => path.to_string(),
            Target::Remote(_) => target.file_name(),
        };
        let backend = if node.url == self.local.url { "this host's backend" } else { &node.url };
        let read = node.fetch(&node.link(&self.keys, target, self.settings.link_life.0)).await;
        let is_strm = matches!(target, Target::Remote(_)) || media_type::is_strm(&name);
        match &read {
            Ok(Some(length)) => self.report.ok("file", format!("{name} ({length}) streams from {backend}")),
            Ok(None) => self.report.ok("file", format!("{name} (unknown length) streams from {backend}")),
            Err(error) if is_strm && error.status == Some(StatusCode::UNSUPPORTED_MEDIA_TYPE) => {
                let reason = PassReason::UnsupportedStrm;
                self.report.ok("file", format!("{name} is left to the media server: {reason}"));
            }
            Err(error) => {
                let finding = format!("{name} cannot be read: {backend} {}", error.cause);
                self.report.fail("file", finding, error.advice(target));
            }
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
