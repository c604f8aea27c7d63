//! Answering a link that was admitted, by its purpose.

use std::net::IpAddr;

use http::header::{self, HeaderValue};
use http::{Method, StatusCode};
use shared::link::{EXTENSION_HEADER, Fallbacks, Link, Purpose, Target};
use shared::media_type;
use shared::paths::TargetPath;
use shared::serve::{self, Peer, Request, Response};

use crate::error::{Error, Kind, Result};
use crate::respond::{self, Asked, Outlet, Wanted};
use crate::source::{FirstBytes, Intent};
use crate::viewings::{Showing, Ticket, Turnaway};
use crate::{Backend, InForce};

/// A response, and its outcome as a metric's label.
pub type Answer = (Response, &'static str);

pub struct Playback<'a> {
    pub backend: &'a Backend,
    pub in_force: &'a InForce,
    pub request: &'a Request,
    pub peer: &'a Peer,
    pub client: IpAddr,
    pub link: Link,
}

impl Playback<'_> {
    pub async fn answer(self) -> Answer {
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
        // Being left to the media server is how those are meant to play.
        if error.kind != Kind::Foreign {
            match &self.link.target {
                Target::Path(path) => self.backend.monitor.failure(path, error),
                Target::Remote(_) => self.backend.monitor.failure(&self.link.name, error),
            }
        }
    }

    fn warm(&self) -> Answer {
        match self.backend.warmer.warm(&self.in_force.storage, &self.link.target) {
            true => (serve::empty(StatusCode::ACCEPTED), "warmed"),
            false => (
                serve::error(StatusCode::SERVICE_UNAVAILABLE, "too many files wait to be warmed"),
                Kind::Busy.as_str(),
            ),
        }
    }

    async fn inspect(&self) -> Result<Answer> {
        let name = self.in_force.storage.follow(&self.link.target).await?.file_name();
        let mut response = serve::empty(StatusCode::NO_CONTENT);
        let extension = media_type::kind(&name).and_then(|_| media_type::extension(&name));
        if let Some(extension) = extension.and_then(|extension| HeaderValue::try_from(extension).ok()) {
            response.headers_mut().insert(EXTENSION_HEADER, extension);
        }
        Ok((response, "inspected"))
    }

    async fn stream(&self) -> Result<Answer> {
        let (backend, link) = (self.backend, &self.link);
        let ticket = match backend.viewings.admit(link, self.client, self.in_force.limits).await {
            Ok(ticket) => ticket,
            Err(why) => return Ok(self.turn_away(why)),
        };
        let outlet = Outlet::new(backend.monitor.clone(), self.peer, Some(ticket));
        let wanted = Wanted::of(self.request.method(), self.request.headers());
        let takes_clips =
            link.claims.purpose == Purpose::Play && link.claims.fallbacks != Fallbacks::default();
        let is_from_first_byte = matches!(wanted.first, FirstBytes::Between { start: 0, .. });
        let ticket = outlet.ticket().filter(|_| takes_clips);
        match ticket.map(|ticket| (ticket, ticket.showing(is_from_first_byte))) {
            Some((ticket, None)) => Box::pin(self.start(ticket, &wanted, &outlet)).await,
            Some((_, Some(Showing::Clip(clip)))) => Box::pin(self.play_clip(clip, &wanted, &outlet)).await,
            _ => self.play_film(&wanted, &outlet).await,
        }
    }

    /// The film, or the link's clip for the way in which that failed.
    async fn start(&self, ticket: &Ticket, wanted: &Wanted, outlet: &Outlet) -> Result<Answer> {
        let error = match self.play_film(wanted, outlet).await {
            Ok(answer) => {
                // A HEAD may be answered from the cache, and the first bytes still fail.
                if self.request.method() == Method::GET {
                    ticket.note_start(Showing::Film);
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
                ticket.note_start(Showing::Clip(clip));
                Ok(answer)
            }
            Err(clip_error) => {
                self.backend.monitor.failure(clip, clip_error);
                Err(error)
            }
        }
    }

    async fn play_film(&self, wanted: &Wanted, outlet: &Outlet) -> Result<Answer> {
        let link = &self.link;
        let mut response = self.respond(&link.target, &link.name, wanted, outlet).await?;
        if link.claims.purpose == Purpose::Download {
            response.headers_mut().insert(header::CONTENT_DISPOSITION, respond::attachment(&link.name));
        }
        Ok((response, "served"))
    }

    /// Under the film's own link, so nothing may keep it.
    async fn play_clip(&self, clip: TargetPath, wanted: &Wanted, outlet: &Outlet) -> Result<Answer> {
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
        let in_force = self.in_force;
        // nginx cannot keep to a viewer's limits, and anyone else would only learn our paths.
        let accel_redirect = in_force.accel_redirect.as_deref().filter(|_| {
            in_force.limits == Default::default() && in_force.trusted_proxies.contains(self.peer.address.ip())
        });
        let (method, headers) = (self.request.method(), self.request.headers());
        let asked = Asked { method, headers, wanted, name, intent: Intent::Viewing, accel_redirect };
        respond::respond(&in_force.storage, target, &asked, outlet).await
    }

    fn turn_away(&self, why: Turnaway) -> Answer {
        self.backend.monitor.failure(&self.link.name, why);
        match why {
            Turnaway::TooManyStreams => (serve::error(StatusCode::TOO_MANY_REQUESTS, why), "limited"),
            Turnaway::Full => (serve::error(StatusCode::SERVICE_UNAVAILABLE, why), Kind::Busy.as_str()),
        }
    }
}

fn wrong_method() -> Answer {
    let mut response = serve::error(StatusCode::METHOD_NOT_ALLOWED, "a link takes GET and HEAD");
    response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(crate::cors::METHODS));
    (response, "denied")
}
