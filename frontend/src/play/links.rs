//! Making links: the work that is done once for a viewing, and the signature for each seek.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shared::link::{Claims, Fallbacks, Keyring, Purpose, Target, ViewerId, pilipili};
use shared::media_type;
use shared::paths::TargetPath;
use shared::settings::{LinkFormat, Settings};
use shared::store::Store;

use super::PlayRequest;
use crate::access::{Intent, Media, Permission};
use crate::backends::{Backends, Candidate, Inspection, pick};
use crate::locate::{Locator, media_name};
use crate::prepared::{Destination, PassReason, Prepared, Signable};
use crate::request;
use crate::special::Clips;

/// While clips are set, the store is asked this often whether another frontend has seen a new viewing start.
const CLIP_RECHECK: Duration = Duration::from_secs(1);
/// The life of a link that the frontend itself follows. It leaves room for clocks that differ.
const INTERNAL_LINK_LIFE: Duration = Duration::from_secs(600);
const INSPECTION_LIFE: Duration = Duration::from_secs(60);
const MAX_INSPECTIONS: u64 = 10_000;

pub struct Links {
    settings: Settings,
    keys: Keyring,
    backends: Arc<Backends>,
    clips: Clips,
    /// By node name and `.strm` file.
    inspections: moka::future::Cache<(String, TargetPath), Inspection>,
    store: Arc<Store>,
}

impl Links {
    pub fn new(settings: &Settings, backends: Arc<Backends>, store: Arc<Store>) -> Self {
        let inspections = moka::future::Cache::builder().max_capacity(MAX_INSPECTIONS);
        Self {
            settings: settings.clone(),
            keys: settings.keyring(),
            backends,
            clips: Clips::new(settings, store.clone()),
            inspections: inspections.time_to_live(INSPECTION_LIFE).build(),
            store,
        }
    }

    /// What an earlier request prepared, if this request can use it.
    pub fn cached(&self, play: &PlayRequest<'_>, permission: &Permission) -> Option<Arc<Prepared>> {
        let prepared = permission.prepared.load_full()?;
        prepared.is_valid_for(play.session, play.is_watched, &self.backends.current()).then_some(prepared)
    }

    pub async fn prepare(&self, play: &PlayRequest<'_>, permission: &Permission) -> Prepared {
        let nodes = self.backends.resolved().await;
        let locator = Locator { settings: &self.settings, keys: &self.keys, nodes: &nodes };
        let clip =
            if play.is_watched { self.clips.choose(&play.to_video_request(permission)).await } else { None };
        let is_clip = clip.is_some();
        let purpose = if play.key.intent == Intent::Download { Purpose::Download } else { Purpose::Play };
        let destination = match (clip, &permission.media) {
            (Some(clip), _) => Some(locator.locate_clip(clip)),
            (None, Some(media)) => {
                Some(self.inspect_strm(locator.locate(media), media, play.client.address).await)
            }
            (None, None) => None,
        };
        let user = permission.viewer.value.account().map(|account| &*account.id);
        let has_fallbacks = play.is_watched && !is_clip;
        Prepared {
            nodes,
            session: play.session.map(Box::from),
            is_watched: play.is_watched,
            expires: (is_clip || self.clips.can_change()).then(|| Instant::now() + CLIP_RECHECK),
            viewer: self.keys.viewer_id(user.unwrap_or(&play.key.caller.token)),
            purpose,
            fallbacks: if has_fallbacks { self.clips.fallbacks.clone() } else { Fallbacks::default() },
            is_clip,
            destination: destination.map(|destination| self.encode(destination, purpose)),
        }
    }

    pub fn sign(&self, play: &PlayRequest<'_>, prepared: &Prepared, choice: &Candidate<Signable>) -> String {
        let mut base = Cow::from(&choice.node.url);
        if choice.node.is_own_port() {
            base = (request::own_origin(play.request, play.client) + &base).into();
        }
        let mut claims = Claims::new(prepared.purpose, prepared.viewer.clone(), self.settings.link_life.0);
        claims.fallbacks.clone_from(&prepared.fallbacks);
        claims.issued = self.store.issue_time(&claims.viewer, claims.issued);
        match &choice.target {
            Signable::Reelgate(target) => self.keys.sign(&base, &claims, target),
            Signable::PiliPili(path) => {
                let item = play.key.item.to_string();
                let source = play.key.source.as_deref().unwrap_or(&item);
                pilipili::sign(&self.keys, &base, path, &item, source, claims.expires)
            }
        }
    }

    /// Asks the backend that would play `media` for this client to cache its head and tail.
    pub async fn warm(&self, media: &Media, client: IpAddr, viewer: ViewerId) -> Result<(), String> {
        let nodes = self.backends.resolved().await;
        let locator = Locator { settings: &self.settings, keys: &self.keys, nodes: &nodes };
        let Destination::Backend { ranked, name } = locator.locate(media) else {
            return Err("no backend plays it".into());
        };
        let choice = pick(&ranked, client).filter(|choice| choice.node.reads_reelgate_links());
        let choice = choice.ok_or("its backend has no cache")?;
        self.backends.warm(&choice.node, self.internal_link(Purpose::Warm, viewer, choice, &name)).await
    }

    fn internal_link(
        &self,
        purpose: Purpose,
        viewer: ViewerId,
        to: &Candidate<Target>,
        name: &str,
    ) -> String {
        let claims = Claims::new(purpose, viewer, INTERNAL_LINK_LIFE);
        self.keys.sign(&to.node.internal_url, &claims, &self.keys.encode(&to.target, name))
    }

    /// If the media server names the `.strm` file itself, only a backend can tell what is in it.
    async fn inspect_strm(&self, mut destination: Destination, media: &Media, client: IpAddr) -> Destination {
        if let Destination::Backend { ranked, name } = &mut destination
            && let Some(choice) = pick(ranked, client)
            && let Target::Path(path) = &choice.target
            && media_type::is_strm(&path.file_name())
        {
            let link = self.internal_link(Purpose::Inspect, ViewerId::nobody(), choice, name);
            let key = (choice.node.name.clone(), path.clone());
            let inspecting = self.backends.inspect(&choice.node, link);
            let extension = match self.inspections.optionally_get_with(key, inspecting).await {
                Some(Inspection::Unsupported) => {
                    return Destination::MediaServer(PassReason::UnsupportedStrm);
                }
                Some(Inspection::Playable { extension }) => extension,
                None => None,
            };
            *name = media_name(media, extension.as_deref());
        }
        destination
    }

    fn encode(&self, destination: Destination, purpose: Purpose) -> Destination<Signable> {
        let (mut ranked, name) = match destination {
            Destination::MediaServer(reason) => return Destination::MediaServer(reason),
            Destination::Upstream(location) => return Destination::Upstream(location),
            Destination::Backend { ranked, name } => (ranked, name),
        };
        if purpose == Purpose::Download {
            ranked.retain(|choice| choice.node.reads_reelgate_links());
        }
        if ranked.is_empty() {
            return Destination::MediaServer(PassReason::PiliPiliDownload);
        }
        let encode = |Candidate { node, closeness, target }: Candidate<Target>| {
            let target = match (node.entry.link_format, target) {
                (LinkFormat::PiliPili, Target::Path(path)) => Signable::PiliPili(path),
                (_, target) => Signable::Reelgate(self.keys.encode(&target, &name)),
            };
            Candidate { node, closeness, target }
        };
        Destination::Backend { ranked: ranked.into_iter().map(encode).collect(), name }
    }
}
