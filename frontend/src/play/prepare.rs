//! All the work for a redirect that can be done once and kept for the seeks that follow.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::HeaderValue;
use shared::link::{Claims, EncodedTarget, Fallbacks, Purpose, Target, ViewerId};
use shared::media_type;
use shared::paths::TargetPath;
use shared::settings::LinkFormat;

use super::Wish;
use super::place::{Place, Places, media_name};
use crate::access::{Admission, Intent, Media};
use crate::backends::{Candidate, Inspection, Nodes, pick};
use crate::gate::Gate;
use crate::special::Visit;

/// While clips are set, the store is asked this often whether another frontend has seen a new viewing start.
const CLIP_RECHECK: Duration = Duration::from_secs(1);

/// The life of a link that the frontend itself follows. It leaves room for clocks that differ.
pub const OWN_LINK_LIFE: Duration = Duration::from_secs(600);

pub struct Prepared {
    /// New settings bring a new list too.
    nodes: Nodes,
    session: Option<Box<str>>,
    is_watched: bool,
    until: Option<Instant>,
    pub viewer: ViewerId,
    pub purpose: Purpose,
    pub fallbacks: Fallbacks,
    pub is_clip: bool,
    /// For the log.
    pub name: String,
    pub delivery: Delivery,
}

pub enum Delivery {
    Missing,
    Server(&'static str),
    Upstream(HeaderValue),
    Backend(Vec<Candidate<Signable>>),
}

pub enum Signable {
    Reelgate(EncodedTarget),
    PiliPili(TargetPath),
}

impl Prepared {
    pub(super) fn serves(&self, wish: &Wish<'_>, nodes: &Nodes) -> bool {
        Arc::ptr_eq(&self.nodes, nodes)
            && (self.session.as_deref(), self.is_watched) == (wish.session, wish.is_watched)
            // A seek in something missing is refused, but a new start may get a clip.
            && !matches!(self.delivery, Delivery::Missing)
            && self.until.is_none_or(|until| Instant::now() < until)
    }
}

impl Gate {
    pub(super) async fn prepare(&self, wish: &Wish<'_>, admission: &Admission) -> Prepared {
        let (nodes, question) = (self.backends.located().await, &wish.question);
        let places = Places { settings: &self.settings, keys: &self.keys, nodes: &nodes };
        let clip = if wish.is_watched { self.specials.clip_for(&visit(wish, admission)).await } else { None };
        let is_clip = clip.is_some();
        let place = match (clip, &admission.media) {
            (Some(clip), _) => Some(places.of_clip(clip)),
            (None, Some(media)) => Some(self.look_into_strm(places.of_media(media), media, wish).await),
            (None, None) => None,
        };
        let (delivery, name) = match place {
            None => (Delivery::Missing, String::new()),
            Some(Place::Server(reason)) => (Delivery::Server(reason), String::new()),
            Some(Place::Upstream(location)) => (Delivery::Upstream(location), String::new()),
            Some(Place::Backend { ranked, name }) => (self.encode(ranked, &name, question.intent), name),
        };
        let user = admission.viewer.value.account().map(|account| &*account.id);
        Prepared {
            nodes,
            session: wish.session.map(Box::from),
            is_watched: wish.is_watched,
            until: (is_clip || self.specials.has_clips()).then(|| Instant::now() + CLIP_RECHECK),
            viewer: self.keys.viewer_id(user.unwrap_or(&question.caller.token)),
            purpose: if question.intent == Intent::Download { Purpose::Download } else { Purpose::Play },
            fallbacks: if wish.is_watched && !is_clip {
                self.specials.fallbacks.clone()
            } else {
                Fallbacks::default()
            },
            is_clip,
            name,
            delivery,
        }
    }

    /// Where the server names the `.strm` file itself, only a backend can tell what it holds.
    async fn look_into_strm(&self, place: Place, media: &Media, wish: &Wish<'_>) -> Place {
        let Place::Backend { ranked, name } = place else { return place };
        let Some(Candidate { node, target: target @ Target::Path(path), .. }) =
            pick(&ranked, wish.client.address)
        else {
            return Place::Backend { ranked, name };
        };
        if !media_type::is_strm(&path.file_name()) {
            return Place::Backend { ranked, name };
        }
        let claims = Claims::new(Purpose::Inspect, ViewerId::nobody(), OWN_LINK_LIFE);
        let link = self.keys.sign(&node.internal_url, &claims, &self.keys.encode(target, &name));
        let key = (node.name.clone(), path.clone());
        let extension =
            match self.inspections.optionally_get_with(key, self.backends.inspect(node, link)).await {
                Some(Inspection::Foreign) => {
                    return Place::Server("its strm names a playlist or another protocol");
                }
                Some(Inspection::Playable { extension }) => extension,
                None => None,
            };
        Place::Backend { ranked, name: media_name(media, extension.as_deref()) }
    }

    fn encode(&self, mut ranked: Vec<Candidate<Target>>, name: &str, intent: Intent) -> Delivery {
        ranked.retain(|choice| {
            intent != Intent::Download || choice.node.entry.link_format == LinkFormat::Reelgate
        });
        if ranked.is_empty() {
            return Delivery::Server("a PiliPili backend cannot name a download");
        }
        let encode = |candidate: Candidate<Target>| {
            candidate.map(|node, target| match (node.entry.link_format, target) {
                (LinkFormat::PiliPili, Target::Path(path)) => Signable::PiliPili(path),
                (_, target) => Signable::Reelgate(self.keys.encode(&target, name)),
            })
        };
        Delivery::Backend(ranked.into_iter().map(encode).collect())
    }
}

fn visit(wish: &Wish<'_>, admission: &Admission) -> Visit {
    let range = wish.request.headers.get(http::header::RANGE).and_then(|range| range.to_str().ok());
    let first_byte =
        range.and_then(|range| range.split_once('=')?.1.split_once('-')).map(|(first, _)| first.trim());
    Visit {
        viewing: wish.viewing_key(),
        has_session: wish.session.is_some(),
        is_from_start: first_byte.is_none_or(|first| first.parse() == Ok(0u64)),
        is_missing: admission.media.is_none(),
    }
}
