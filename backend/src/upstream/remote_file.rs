//! One remote file: finding its link, following it, keeping where it led, and renewing it when it dies.

use std::sync::Arc;
use std::time::Instant;

use http::header;
use parking_lot::Mutex;
use shared::paths::TargetPath;
use shared::remote::RemoteUrl;
use tokio::sync::watch;
use url::Url;

use super::address::Reach;
use super::hosts::Host;
use super::{Ask, UpstreamResponse, Upstreams, judge};
use crate::error::{Error, Kind, Result, Retry};
use crate::providers::{DownloadLink, Provider};

const MAX_REDIRECTS: usize = 10;

/// What goes along to another origin. Any other header may be a credential.
const HARMLESS: [header::HeaderName; 5] =
    [header::USER_AGENT, header::REFERER, header::ORIGIN, header::ACCEPT, header::ACCEPT_LANGUAGE];

/// How to come by a link.
#[derive(Clone)]
pub enum Locator {
    Url(Box<RemoteUrl>),
    Provided(Arc<dyn Provider>, TargetPath),
}

impl Locator {
    /// A secret, only to be hashed.
    pub async fn identity(&self) -> Result<String> {
        match self {
            Self::Url(remote) => Ok(format!("url\n{}", remote.to_line())),
            Self::Provided(provider, path) => Ok(format!("source\n{}", provider.identity(path).await?)),
        }
    }

    async fn download_link(self) -> Result<DownloadLink> {
        match self {
            Self::Url(remote) => Ok(DownloadLink { remote: *remote, life: None, named_by: None }),
            Self::Provided(provider, path) => provider.link(&path).await,
        }
    }
}

/// A link, as far as it has been followed.
#[derive(Clone)]
struct Route {
    remote: RemoteUrl,
    reach: Reach,
    /// Every URL so far, of which only the hosts matter.
    way: Vec<Url>,
    expires: Option<Instant>,
}

struct State {
    locator: Locator,
    /// Where the last good answer came from. Some providers redirect to another file each time.
    kept: Option<Route>,
    /// The host that was asked last.
    host: Option<Arc<Host>>,
    /// The provider asked not to be called until then.
    quiet: Option<(Instant, Error)>,
    changes: u32,
}

pub struct RemoteFile {
    id: u64,
    pub name: String,
    pub upstreams: Arc<Upstreams>,
    /// Held by whoever opens the file, with the time and cause of the last failure to.
    pub opening: tokio::sync::Mutex<Option<(Instant, Error)>>,
    state: Mutex<State>,
    occupied: watch::Sender<usize>,
}

/// One of a file's connections, kept from its fetches: for a revalidation, or for a stream with no length.
pub struct Occupied(watch::Sender<usize>);

impl Drop for Occupied {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

impl RemoteFile {
    pub fn new(upstreams: Arc<Upstreams>, locator: Locator, name: String) -> Arc<Self> {
        let state = Mutex::new(State { locator, kept: None, host: None, quiet: None, changes: 0 });
        let (opening, occupied) = Default::default();
        Arc::new(Self { id: fastrand::u64(..), name, upstreams, opening, state, occupied })
    }

    /// A reload may have brought new credentials.
    pub fn set_locator(&self, locator: Locator) {
        self.state.lock().locator = locator;
    }

    /// One try. With `may_renew`, a kept link that is refused is replaced and the request made again.
    pub async fn get(
        &self,
        ask: &Ask,
        known_length: Option<u64>,
        may_renew: bool,
    ) -> Result<UpstreamResponse> {
        let response = self.get_by_any_link(ask, known_length, may_renew).await;
        self.upstreams.monitor.upstream_requests.count(if response.is_ok() { "answered" } else { "failed" });
        response
    }

    async fn get_by_any_link(
        &self,
        ask: &Ask,
        known_length: Option<u64>,
        may_renew: bool,
    ) -> Result<UpstreamResponse> {
        let (kept, locator) = {
            let state = self.state.lock();
            let now = Instant::now();
            if let Some((until, error)) = state.quiet.as_ref().filter(|(until, _)| *until > now) {
                let mut error = error.clone();
                error.retry_after = Some(*until - now);
                return Err(error);
            }
            (state.kept.clone().filter(|kept| kept.expires.is_none_or(|at| at > now)), state.locator.clone())
        };
        let had_link = kept.is_some();
        if let Some(kept) = kept {
            let is_final = matches!(&locator, Locator::Url(remote) if **remote == kept.remote);
            match self.follow(kept, ask, known_length).await {
                Err(error) if may_renew && !is_final && looks_dead(&error) => self.forget_link(),
                response => return response,
            }
        }
        let fresh = || async {
            let DownloadLink { remote, life, named_by } = locator.clone().download_link().await?;
            let reach = Reach::after(named_by);
            let expires = life.map(|life| Instant::now() + life);
            Result::<Route>::Ok(Route { remote, reach, way: Vec::new(), expires })
        };
        let response = match self.follow(fresh().await?, ask, known_length).await {
            // A provider's link can be old on arrival, and its death says nothing of the file.
            Err(error)
                if error.kind == Kind::Missing && matches!(locator, Locator::Provided(..)) && !had_link =>
            {
                self.follow(fresh().await?, ask, known_length).await
            }
            response => response,
        }?;
        if had_link {
            // It was the link's death, then, that looked like one connection too many.
            self.with_host(|host| host.learn_limit(None));
        }
        Ok(response)
    }

    async fn follow(
        &self,
        mut route: Route,
        ask: &Ask,
        known_length: Option<u64>,
    ) -> Result<UpstreamResponse> {
        let mut ask = ask;
        for _ in 0..=MAX_REDIRECTS {
            if route.way.iter().all(|passed| passed.origin() != route.remote.url.origin()) {
                route.way.push(route.remote.url.clone());
            }
            self.state.lock().host = Some(self.upstreams.host(&route.remote.url));
            let response = self.upstreams.send(&route.remote, route.reach, ask).await?;
            if matches!(response.status().as_u16(), 301..=303 | 307 | 308) {
                route.redirect(&response)?;
                continue;
            }
            let Some(extent) = judge::extent(ask, known_length, response.status(), response.headers())?
            else {
                if std::mem::replace(&mut ask, &Ask::Whole) == &Ask::Whole {
                    return Err(Error::new(
                        Kind::Upstream,
                        "the provider sends parts of a file of no known length",
                    ));
                }
                continue;
            };
            let response = UpstreamResponse::check(
                response,
                extent,
                &self.name,
                self.upstreams.monitor.fetched_bytes.clone(),
            )
            .await?;
            self.state.lock().kept = Some(route);
            return Ok(response);
        }
        Err(Error::new(
            Kind::Upstream,
            format_args!("the provider redirects more than {MAX_REDIRECTS} times"),
        ))
    }

    pub fn forget_link(&self) {
        self.state.lock().kept = None;
    }

    /// Keeps to an error's `Retry-After`, for later viewers too.
    pub fn obey_retry_after(&self, error: &Error) {
        if let Some(wait) = error.retry_after {
            self.state.lock().quiet = Some((Instant::now() + wait, error.clone()));
        }
    }

    /// How many fetches this file may have. It can be none.
    pub fn connections(&self) -> usize {
        let occupied = *self.occupied.borrow();
        self.limit().saturating_sub(occupied)
    }

    pub fn occupy(&self) -> Occupied {
        self.occupied.send_modify(|count| *count += 1);
        Occupied(self.occupied.clone())
    }

    pub async fn wait_for_connection(&self) {
        let mut changes = self.occupied.subscribe();
        while self.connections() == 0 && changes.changed().await.is_ok() {}
    }

    /// It is one until a link is known, so that only one is asked for.
    fn limit(&self) -> usize {
        let state = self.state.lock();
        let configured = state.kept.as_ref().map_or(1, |kept| self.upstreams.configured_limit(&kept.way));
        configured.min(state.host.as_ref().and_then(|host| host.learnt_limit()).unwrap_or(usize::MAX))
    }

    /// What the settings allow a file that has not been asked for yet.
    pub fn expected_limit(&self) -> usize {
        match &self.state.lock().locator {
            Locator::Url(remote) => {
                let learnt = self.upstreams.host(&remote.url).learnt_limit().unwrap_or(usize::MAX);
                self.upstreams.configured_limit(std::slice::from_ref(&remote.url)).min(learnt)
            }
            Locator::Provided(..) => self.upstreams.configured_limit(&[]),
        }
    }

    pub fn learn_limit(&self, limit: usize) {
        self.with_host(|host| host.learn_limit(Some(limit)));
    }

    /// Asks background work on the host's other files to give way.
    pub fn press(&self) {
        self.with_host(|host| host.press(self.id));
    }

    pub fn is_pressed(&self) -> bool {
        self.with_host(|host| host.is_pressed_by_other_than(self.id)).unwrap_or(false)
    }

    /// Counts a change that only the bytes showed, so that the new version gets a new tag.
    pub fn note_silent_change(&self) {
        self.state.lock().changes += 1;
    }

    pub fn silent_changes(&self) -> u32 {
        self.state.lock().changes
    }

    fn with_host<T>(&self, then: impl FnOnce(&Host) -> T) -> Option<T> {
        self.state.lock().host.as_deref().map(then)
    }
}

/// Dead links answer 400, 401, 403, 404 or 410, or with a page.
fn looks_dead(error: &Error) -> bool {
    error.kind == Kind::Missing || error.retry == Retry::Briefly
}

impl Route {
    fn redirect(&mut self, response: &reqwest::Response) -> Result<()> {
        let location =
            response.headers().get(header::LOCATION).map(|raw| String::from_utf8_lossy(raw.as_bytes()));
        let next = location.and_then(|location| self.remote.url.join(&location).ok());
        let next = next.filter(|next| matches!(next.scheme(), "http" | "https"));
        let mut next = RemoteUrl::from(
            next.ok_or(Error::new(Kind::Upstream, "the provider redirects to no http(s) URL"))?,
        );
        let from = &self.remote.url;
        let to = &next.url;
        let is_upgrade =
            from.host() == to.host() && to.scheme() == "https" && from.port().or(to.port()).is_none();
        let is_same_origin = is_upgrade || from.origin() == to.origin();
        for (name, value) in
            self.remote.headers.iter().filter(|(name, _)| is_same_origin || HARMLESS.contains(name))
        {
            next.headers.entry(name).or_insert(value.clone());
        }
        if self.reach != Reach::Public {
            self.reach = Reach::after(response.remote_addr().map(|server| server.ip()));
        }
        self.remote = next;
        Ok(())
    }
}
