//! Answering a link that was admitted, by its purpose.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{self, HeaderValue};
use http::{Method, StatusCode};
use shared::link::{EXTENSION_HEADER, Fallbacks, Link, Purpose, Target};
use shared::media_type;
use shared::monitor::Monitor;
use shared::net::Networks;
use shared::paths::TargetPath;
use shared::serve::{self, Peer, Request, Response};
use shared::settings::LimitSettings;

use crate::admission::is_open_route;
use crate::error::{Error, Kind, Result};
use crate::preload::Warmer;
use crate::respond::{self, Asked, LabelledResponse, Outlet, Wanted};
use crate::source::Intent;
use crate::storage::Storage;
use crate::viewings::{Content, LimitRefusal, ViewingGuard, Viewings};

/// What answering a link needs. It is made again for each reload of the settings.
pub struct Playback {
    pub storage: Arc<Storage>,
    pub viewings: Arc<Viewings>,
    pub warmer: Arc<Warmer>,
    pub monitor: Arc<Monitor>,
    pub limits: LimitSettings,
    pub trusted_proxies: Networks,
    pub accel_redirect: Option<String>,
}

pub struct LinkRequest<'a> {
    pub playback: &'a Playback,
    pub request: &'a Request,
    pub peer: &'a Peer,
    pub client: IpAddr,
    pub link: Link,
}

impl LinkRequest<'_> {
    pub async fn answer(self) -> LabelledResponse {
        let answered = match self.link.claims.purpose {
            Purpose::Warm => return self.warm(),
            _ if !matches!(*self.request.method(), Method::GET | Method::HEAD) => return wrong_method(),
            Purpose::Inspect => Box::pin(self.inspect()).await,
            Purpose::Play | Purpose::Download | Purpose::Library => self.stream().await,
        };
        answered.unwrap_or_else(|error| {
            self.report(&error);
            (respond::refusal(&error), error.kind.as_str())
        })
    }

    fn report(&self, error: &Error) {
        // It is no failure that a file is left to the media server.
        if error.kind != Kind::ServerOnly {
            match &self.link.target {
                Target::Path(path) => self.playback.monitor.failure(path, error),
                Target::Remote(_) => self.playback.monitor.failure(&self.link.name, error),
            }
        }
    }

    fn warm(&self) -> LabelledResponse {
        match self.playback.warmer.warm(&self.playback.storage, &self.link.target) {
            true => (serve::empty(StatusCode::ACCEPTED), "warmed"),
            false => (
                serve::error(StatusCode::SERVICE_UNAVAILABLE, "too many files wait to be warmed"),
                Kind::Busy.as_str(),
            ),
        }
    }

    async fn inspect(&self) -> Result<LabelledResponse> {
        let name = self.playback.storage.follow(&self.link.target).await?.file_name();
        let mut response = serve::empty(StatusCode::NO_CONTENT);
        let extension = media_type::kind(&name).and_then(|_| media_type::extension(&name));
        if let Some(extension) = extension.and_then(|extension| HeaderValue::try_from(extension).ok()) {
            response.headers_mut().insert(EXTENSION_HEADER, extension);
        }
        Ok((response, "inspected"))
    }

    async fn stream(&self) -> Result<LabelledResponse> {
        let Self { playback, link, .. } = self;
        // The frontend tries a link in this way before it sends a viewer here. That is no viewing.
        let is_for_nobody = link.claims.purpose == Purpose::Play && link.claims.viewer.is_nobody();
        if is_for_nobody && self.request.method() == Method::HEAD {
            let wanted = Wanted::of(self.request.method(), self.request.headers());
            let outlet = Outlet::new(playback.monitor.clone(), self.peer, None);
            return Box::pin(self.play_film(&wanted, &outlet)).await;
        }
        let guard = match playback.viewings.admit(link, self.client, self.playback.limits).await {
            Ok(guard) => guard,
            Err(why) => return Ok(self.refuse(why)),
        };
        let outlet = Outlet::new(playback.monitor.clone(), self.peer, Some(guard));
        let wanted = Wanted::of(self.request.method(), self.request.headers());
        let takes_clips =
            link.claims.purpose == Purpose::Play && link.claims.fallbacks != Fallbacks::default();
        let is_from_first_byte = wanted.first.start() == Some(0);
        if takes_clips && let Some(guard) = outlet.guard() {
            match guard.content(is_from_first_byte) {
                None => return Box::pin(self.start(guard, &wanted, &outlet)).await,
                Some(Content::Clip(clip)) => return Box::pin(self.play_clip(clip, &wanted, &outlet)).await,
                Some(Content::Film) => {}
            }
        }
        self.play_film(&wanted, &outlet).await
    }

    /// The film, or the link's clip for the way in which that failed.
    async fn start(
        &self,
        guard: &ViewingGuard,
        wanted: &Wanted,
        outlet: &Outlet,
    ) -> Result<LabelledResponse> {
        let error = match self.play_film(wanted, outlet).await {
            Ok(answer) => {
                // A HEAD may be answered from the cache, and the first bytes still fail.
                if self.request.method() == Method::GET {
                    guard.note_start(Content::Film);
                }
                return Ok(answer);
            }
            Err(error) => error,
        };
        let clip = match error.kind {
            Kind::Missing => self.link.claims.fallbacks.media_missing.clone(),
            Kind::Upstream | Kind::TimedOut => self.link.claims.fallbacks.upstream_failed.clone(),
            _ => None,
        };
        let Some(clip) = clip else { return Err(error) };
        match Box::pin(self.play_clip(clip.clone(), wanted, outlet)).await {
            Ok(answer) => {
                self.report(&error);
                guard.note_start(Content::Clip(clip));
                Ok(answer)
            }
            Err(clip_error) => {
                self.playback.monitor.failure(clip, clip_error);
                Err(error)
            }
        }
    }

    async fn play_film(&self, wanted: &Wanted, outlet: &Outlet) -> Result<LabelledResponse> {
        let link = &self.link;
        let mut response = self.respond(&link.target, &link.name, wanted, outlet).await?;
        if link.claims.purpose == Purpose::Download {
            response.headers_mut().insert(header::CONTENT_DISPOSITION, respond::attachment(&link.name));
        }
        Ok((response, "served"))
    }

    /// A clip is sent under the film's own link, so no cache may keep it.
    async fn play_clip(
        &self,
        clip: TargetPath,
        wanted: &Wanted,
        outlet: &Outlet,
    ) -> Result<LabelledResponse> {
        let clip = Target::Path(clip);
        let mut response = self.respond(&clip, &clip.file_name(), wanted, outlet).await?;
        response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        Ok((response, "clip"))
    }

    async fn respond(
        &self,
        target: &Target,
        name: &str,
        wanted: &Wanted,
        outlet: &Outlet,
    ) -> Result<Response> {
        let playback = self.playback;
        // nginx cannot enforce a viewer's limits, and any other client would only learn our paths.
        let may_use_nginx = playback.limits == Default::default()
            && playback.trusted_proxies.contains(self.peer.address.ip());
        let accel_redirect = if may_use_nginx { playback.accel_redirect.as_deref() } else { None };
        let method = self.request.method();
        let headers = self.request.headers();
        let intent = if is_open_route(self.request.uri()) { Intent::Streamcache } else { Intent::Viewing };
        let asked = Asked { method, headers, wanted, name, intent, accel_redirect };
        respond::respond(&playback.storage, target, &asked, outlet).await
    }

    fn refuse(&self, why: LimitRefusal) -> LabelledResponse {
        self.playback.monitor.failure(&self.link.name, why);
        match why {
            LimitRefusal::TooManyStreams => (serve::error(StatusCode::TOO_MANY_REQUESTS, why), "limited"),
            LimitRefusal::Full => (serve::error(StatusCode::SERVICE_UNAVAILABLE, why), Kind::Busy.as_str()),
        }
    }
}

fn wrong_method() -> LabelledResponse {
    let mut response = serve::error(StatusCode::METHOD_NOT_ALLOWED, "a link takes GET and HEAD");
    response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(crate::cors::METHODS));
    (response, "denied")
}
