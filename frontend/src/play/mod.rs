//! A request for media, from its token to its redirect.
//!
//! A seek takes the short way through here: one cache read, one signature, and nothing to wait for. The
//! long ways are boxed, so that they add nothing to the size of its future.

mod next_episode;
mod place;
mod prepare;
mod rules;
mod universal;
mod viewings;

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderValue, Method, header};
use shared::link::{Claims, pilipili};
use shared::media_type;
use shared::settings::RuleAction;

pub use self::prepare::Prepared;
use self::prepare::{Delivery, Signable};
pub use self::viewings::Viewings;
use crate::access::{Admission, Caller, Intent, Media, Question};
use crate::backends::{Candidate, pick};
use crate::gate::Gate;
use crate::grants::Grant;
use crate::refusal::Refusal;
use crate::request::{self, Client, Form, MediaRoute, Query};
use crate::server::Flavour;

/// For a token, a source id and a play session id. Real ones have about 32.
const MAX_ID_BYTES: usize = 256;

pub enum Verdict {
    Redirect {
        location: HeaderValue,
        is_clip: bool,
    },
    /// The media server is to answer.
    Pass,
}

/// A media request, read.
struct Wish<'a> {
    request: &'a Parts,
    client: &'a Client,
    question: Question,
    session: Option<&'a str>,
    /// A video that somebody is about to see. Nothing else is replaced by a clip.
    is_watched: bool,
}

impl Wish<'_> {
    /// The same for all requests of one viewing, on every frontend.
    fn viewing_key(&self) -> String {
        let Question { caller, item, source, .. } = &self.question;
        let [source, session] = [source.as_deref(), self.session].map(Option::unwrap_or_default);
        crate::digest(&[&caller.token, &item.to_string(), source, session])
    }
}

impl Gate {
    /// Nothing that the server might answer with media is passed to it before its viewer is admitted.
    pub async fn judge(
        self: &Arc<Self>,
        route: MediaRoute,
        request: &Parts,
        client: &Client,
    ) -> Result<Verdict, Refusal> {
        let text = request::unwrap_query(request.uri.query().unwrap_or_default());
        let query = Query::parse(&text);
        let is_read = matches!(request.method, Method::GET | Method::HEAD);
        let is_other_route = matches!(route.form, Form::AnyName { is_media: false })
            && query.is_static.is_none()
            && !query.needs_server;
        if request.method == Method::OPTIONS || is_other_route {
            return Ok(Verdict::Pass);
        } else if !is_read {
            return Err(Refusal::WrongMethod);
        }
        check_ids(&query)?;
        let intent = match route.form {
            Form::Download => Intent::Download,
            Form::File => Intent::Fetch,
            _ => Intent::Play,
        };
        let session = query.session.as_deref();
        let (token, grant) = match request::find_token(&request.headers, &query) {
            Some(token) => (token, None),
            None => {
                let grant =
                    Grant::new(route.item, session, client, request).filter(|_| intent == Intent::Play);
                let grant = grant.ok_or(Refusal::NoToken)?;
                (Box::pin(self.granted_token(&grant)).await.ok_or(Refusal::NoToken)?.into(), Some(grant))
            }
        };
        if token.len() > MAX_ID_BYTES || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Refusal::BadToken);
        }
        let is_local = self.settings.frontend.local_networks.contains(client.address);
        let caller = Caller { token: token.into(), is_local };
        let question =
            Question { caller, intent, item: route.item, source: query.source.as_deref().map(Box::from) };
        let known = match self.access.cached(&question) {
            Some(known) => known,
            None => Box::pin(self.access.admit(&question, client.address)).await?,
        };
        let admission = &known.value;
        if let Some(grant) = &grant {
            Box::pin(self.hold_grant(grant, &question.caller.token)).await;
        }

        let wants_original = match route.form {
            _ if query.needs_server || matches!(text, Cow::Owned(_)) => false,
            Form::Stream | Form::AnyName { .. } => query.is_static == Some(true),
            Form::Universal => {
                admission.media.as_ref().is_some_and(|media| universal::wants_original(&text, &media.source))
            }
            Form::Original | Form::Download | Form::File => true,
        };
        let is_one_file =
            admission.media.as_ref().is_none_or(|media| !media.is_live && !media.source.is_disc_folder());
        let is_watched = route.is_video && !is_unwatched_read(request);
        let wish = Wish { request, client, question, session, is_watched };
        let is_strm_file = || intent != Intent::Play && admission.media.as_ref().is_some_and(Media::is_strm);
        let redirect =
            match rules::action(&self.settings.frontend.rules, &request.headers, client.address, admission) {
                RuleAction::Refuse => {
                    return Err(Refusal::Forbidden("a rule of this server refuses this request"));
                }
                RuleAction::Pass if !is_strm_file() => None,
                _ if wants_original && is_one_file => self.redirect(&wish, admission).await,
                _ => None,
            };
        match redirect {
            Some(verdict) => Ok(verdict),
            None => Box::pin(self.leave_to_server(&wish.question, admission)).await,
        }
    }

    /// `None` if no link can be made for it.
    async fn redirect(self: &Arc<Self>, wish: &Wish<'_>, admission: &Admission) -> Option<Verdict> {
        let kept = admission.prepared.load_full().filter(|kept| kept.serves(wish, &self.backends.current()));
        let prepared = match kept {
            Some(kept) => kept,
            None => {
                Box::pin(async {
                    let prepared = Arc::new(self.prepare(wish, admission).await);
                    admission.prepared.store(Some(prepared.clone()));
                    self.note_viewing(wish, admission, &prepared).await;
                    prepared
                })
                .await
            }
        };
        let location = match &prepared.delivery {
            Delivery::Missing | Delivery::Server(_) => return None,
            Delivery::Upstream(location) => location.clone(),
            Delivery::Backend(ranked) => {
                let link = self.sign(wish, &prepared, pick(ranked, wish.client.address)?);
                HeaderValue::from_maybe_shared(bytes::Bytes::from(link)).expect("a link is ASCII")
            }
        };
        Some(Verdict::Redirect { location, is_clip: prepared.is_clip })
    }

    fn sign(&self, wish: &Wish<'_>, prepared: &Prepared, choice: &Candidate<Signable>) -> String {
        let base: Cow<str> = match choice.node.is_own_port() {
            true => (request::own_origin(wish.request, wish.client) + &choice.node.url).into(),
            false => choice.node.url.as_str().into(),
        };
        let mut claims = Claims::new(prepared.purpose, prepared.viewer.clone(), self.settings.link_life.0);
        claims.fallbacks.clone_from(&prepared.fallbacks);
        // A revocation covers its whole millisecond, and this link comes after it.
        if self.store.is_revoked(&claims.viewer, claims.issued) {
            claims.issued = claims.issued + Duration::from_millis(1);
        }
        match &choice.target {
            Signable::Reelgate(target) => self.keys.sign(&base, &claims, target),
            Signable::PiliPili(path) => {
                let item = wish.question.item.to_string();
                let source = wish.question.source.as_deref().unwrap_or(&item);
                pilipili::sign(&self.keys, &base, path, &item, source, claims.expires)
            }
        }
    }

    async fn leave_to_server(&self, question: &Question, admission: &Admission) -> Result<Verdict, Refusal> {
        let media = admission.media.as_ref().ok_or(Refusal::NoItem)?;
        if question.intent == Intent::Play {
            return Ok(Verdict::Pass);
        }
        let is_jellyfin = self.server.flavour().await? == Flavour::Jellyfin;
        let names_a_file = |path: &str| !path.contains("://") && !media_type::is_strm(path);
        // Jellyfin would send the strm's text, and with it the upstream URL. Emby may.
        if media.is_strm() && (is_jellyfin || !media.source.path.as_deref().is_some_and(names_a_file)) {
            return Err(Refusal::StrmText);
        }
        // Jellyfin would send the item's own file, which may be a strm, whichever version is asked for.
        if is_jellyfin && media.source.owner().is_some_and(|owner| owner != question.item) {
            return Err(Refusal::NoSource);
        }
        Ok(Verdict::Pass)
    }
}

/// Infuse downloads and scans by the stream route.
fn is_unwatched_read(request: &Parts) -> bool {
    let agent = request.headers.get(header::USER_AGENT).map_or(&[][..], HeaderValue::as_bytes);
    agent.starts_with(b"Infuse-Download") || agent.starts_with(b"Infuse-Library")
}

fn check_ids(query: &Query<'_>) -> Result<(), Refusal> {
    if query.is_ambiguous {
        return Err(Refusal::Malformed("it does not name one media source plainly"));
    }
    if [&query.source, &query.session].into_iter().flatten().any(|id| id.len() > MAX_ID_BYTES) {
        return Err(Refusal::Malformed("an id in it is longer than 256 bytes"));
    }
    Ok(())
}
