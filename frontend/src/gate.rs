//! The frontend under one version of the settings, and the way that each request takes through it.

use std::borrow::Cow;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::header::{self, HeaderValue};
use http::request::Parts;
use http::{StatusCode, Uri};
use hyper::body::Incoming;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use prometheus_client::metrics::counter::Counter;
use shared::link::Keyring;
use shared::monitor::Monitor;
use shared::paths::TargetPath;
use shared::serve::{self, Body, Peer, Request, Response};
use shared::settings::Settings;
use shared::store::Store;
use tokio::sync::Semaphore;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::access::Access;
use crate::answers;
use crate::backends::{Backends, Inspection};
use crate::play::{Verdict, Viewings};
use crate::refusal::Refusal;
use crate::request::{self, Client, Form, Route};
use crate::server::MediaServer;
use crate::special::Specials;

const INSPECTION_LIFE: Duration = Duration::from_secs(60);
const MAX_INSPECTIONS: u64 = 10_000;
const NOT_IN_QUERY: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>');

pub struct Gate {
    pub settings: Settings,
    pub keys: Keyring,
    pub server: Arc<MediaServer>,
    pub access: Access,
    pub backends: Arc<Backends>,
    pub specials: Specials,
    pub viewings: Arc<Viewings>,
    /// By node and `.strm` file.
    pub inspections: moka::future::Cache<(String, TargetPath), Inspection>,
    pub edits: Semaphore,
    pub store: Arc<Store>,
    pub monitor: Arc<Monitor>,
    redirects: Counter,
    background: DropGuard,
}

impl Gate {
    /// `earlier` is the gate that this one replaces.
    pub fn start(
        settings: &Settings,
        monitor: Arc<Monitor>,
        store: Arc<Store>,
        earlier: Option<&Self>,
    ) -> io::Result<Self> {
        let background = CancellationToken::new().drop_guard();
        let server = MediaServer::start(settings, monitor.clone(), background.token())?;
        let known_backends = earlier.map(|earlier| &*earlier.backends);
        let same_server = earlier.filter(|earlier| earlier.settings.emby == settings.emby);
        let inspections = moka::future::Cache::builder().max_capacity(MAX_INSPECTIONS);
        Ok(Self {
            settings: settings.clone(),
            keys: settings.keyring(),
            access: Access::new(settings, server.clone(), same_server.map(|earlier| &earlier.access)),
            server,
            backends: Backends::start(settings, monitor.clone(), known_backends, background.token())?,
            specials: Specials::new(settings, store.clone()),
            viewings: earlier.map_or_else(|| Arc::new(Viewings::new()), |earlier| earlier.viewings.clone()),
            inspections: inspections.time_to_live(INSPECTION_LIFE).build(),
            edits: Semaphore::new(answers::MAX_EDITS_AT_ONCE),
            redirects: monitor.frontend_requests.counter("redirected"),
            store,
            monitor,
            background,
        })
    }

    /// Ends its background work. Requests that it has begun still finish.
    pub fn retire(&self) {
        self.background.token().cancel();
    }

    pub async fn answer(self: &Arc<Self>, request: Request, peer: &Peer) -> Response {
        let (mut request, body) = request.into_parts();
        let client = Client::of(&request, peer, &self.settings.server.trusted_proxies);
        let route = route_of(&mut request);
        let verdict = match route {
            Route::Media(route) => self.judge(route, &request, &client).await,
            Route::Malformed => Err(Refusal::Malformed("its path has an invalid item id or a hidden `..`")),
            _ => Ok(Verdict::Pass),
        };
        let passed = match verdict {
            Ok(Verdict::Redirect { location, is_clip }) => return self.redirect_to(location, is_clip),
            Ok(Verdict::Pass) => Box::pin(self.pass(route, request, body, &client)).await,
            Err(refusal) => Err(refusal),
        };
        self.monitor.frontend_requests.count(match &passed {
            Ok(_) => "passed",
            Err(refusal) if refusal.is_failure() => "failed",
            Err(_) => "refused",
        });
        passed.unwrap_or_else(|refusal| {
            tracing::debug!(client = %client.address, ?route, ?refusal, "turned down");
            refusal.to_response()
        })
    }

    /// 302, because old players do not follow 308 and would keep a 301 beyond the link's life.
    fn redirect_to(&self, location: HeaderValue, is_clip: bool) -> Response {
        if is_clip {
            self.monitor.frontend_requests.count("clip");
        } else {
            self.redirects.inc();
        }
        let mut response = serve::empty(StatusCode::FOUND);
        let headers = response.headers_mut();
        headers.insert(header::LOCATION, location);
        headers.insert(header::CACHE_CONTROL, const { HeaderValue::from_static("no-store") });
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, const { HeaderValue::from_static("*") });
        response
    }

    async fn pass(
        &self,
        route: Route,
        mut request: Parts,
        body: Incoming,
        client: &Client,
    ) -> Result<Response, Refusal> {
        let query = request.uri.query().unwrap_or_default();
        match route {
            Route::PlaybackInfo(item) => return self.pass_edited(request, body, client, Some(item)).await,
            Route::Items => return self.pass_edited(request, body, client, None).await,
            Route::Other if answers::asks_for_sources(query) => {
                return self.pass_edited(request, body, client, None).await;
            }
            Route::Media(route) => request.uri = as_judged(&request.uri, route.form)?,
            _ => {}
        }
        Ok(self.server.pass(request, body, client).await?.map(Body::Relayed))
    }
}

/// Leaves the request with the path that was classified.
fn route_of(request: &mut Parts) -> Route {
    if !request.uri.path().starts_with('/') {
        return Route::Malformed;
    }
    if let Cow::Owned(path) = request::tidy(request.uri.path()) {
        let Some(tidy) = uri(&path, request.uri.query()) else { return Route::Malformed };
        request.uri = tidy;
    }
    request::classify(request.uri.path())
}

/// A media request's URL with a query that the server can only read as we have.
fn as_judged(asked: &Uri, form: Form) -> Result<Uri, Refusal> {
    let mut query = request::unwrap_query(asked.query().unwrap_or_default());
    if form == Form::Universal {
        // With this parameter Jellyfin would redirect to a strm's upstream URL.
        query = request::without(&query, "EnableRemoteMedia").into();
    }
    match query {
        _ if request::is_wrapped(&query) => Err(Refusal::Malformed("its query is encoded more than once")),
        Cow::Borrowed(_) => Ok(asked.clone()),
        Cow::Owned(query) => uri(asked.path(), Some(&utf8_percent_encode(&query, NOT_IN_QUERY).to_string()))
            .ok_or(Refusal::Malformed("its URL is not valid")),
    }
}

fn uri(path: &str, query: Option<&str>) -> Option<Uri> {
    query.map_or_else(|| path.parse(), |query| format!("{path}?{query}").parse()).ok()
}
