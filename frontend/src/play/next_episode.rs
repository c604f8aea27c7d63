//! Asking a backend to cache the head and tail of the episode after the one that has just started.

use std::net::IpAddr;
use std::sync::Arc;

use shared::link::{Claims, Purpose, ViewerId};
use shared::settings::LinkFormat;
use shared::text;

use super::Wish;
use super::place::{Place, Places};
use super::prepare::OWN_LINK_LIFE;
use crate::access::{Admission, Media};
use crate::backends::pick;
use crate::gate::Gate;
use crate::request::ItemId;
use crate::server::{Item, List};

/// The current episode, and room for a few missing ones before the next.
const EPISODES_ASKED_FOR: usize = 5;

struct Warming {
    token: Box<str>,
    client: IpAddr,
    viewer: ViewerId,
    episode: ItemId,
    route: String,
}

impl Gate {
    /// Returns at once: the work is done by a task of its own, or not at all.
    pub(super) fn warm_next_episode(
        self: &Arc<Self>,
        wish: &Wish<'_>,
        admission: &Admission,
        viewer: &ViewerId,
    ) {
        let series = admission.media.as_ref().and_then(|media| media.series);
        let Some(series) = series.filter(|_| self.settings.frontend.warm_next_episode) else { return };
        let Ok(permit) = self.viewings.warmings.clone().try_acquire_owned() else { return };
        let episode = wish.question.item;
        let mut route = format!(
            "/Shows/{series}/Episodes?StartItemId={episode}&Limit={EPISODES_ASKED_FOR}&Fields=Path,MediaSources"
        );
        if let Some(account) = admission.viewer.value.accounts.first() {
            route += &format!("&UserId={}", text::escape(&account.id));
        }
        let (token, client) = (wish.question.caller.token.clone(), wish.client.address);
        let (gate, warming) =
            (self.clone(), Warming { token, client, viewer: viewer.clone(), episode, route });
        tokio::spawn(async move {
            if let Err(cause) = gate.warm(warming).await {
                tracing::debug!(%episode, cause, "the next episode is not warmed");
            }
            drop(permit);
        });
    }

    async fn warm(&self, warming: Warming) -> Result<(), String> {
        let Warming { token, client, viewer, episode, route } = warming;
        let listing = async { self.server.api(&token, client).await?.get::<List<Item>>(&route).await };
        let episodes = listing.await.map_err(|refusal| refusal.to_string())?.map(|list| list.items);
        let next = next_after(episode, &episodes.unwrap_or_default()).ok_or("there is none")?;
        let places =
            Places { settings: &self.settings, keys: &self.keys, nodes: &self.backends.located().await };
        let Place::Backend { ranked, name } = places.of_media(&next) else {
            return Err("no backend plays it".into());
        };
        let choice =
            pick(&ranked, client).filter(|choice| choice.node.entry.link_format == LinkFormat::Reelgate);
        let choice = choice.ok_or("its backend has no cache")?;
        let claims = Claims::new(Purpose::Warm, viewer, OWN_LINK_LIFE);
        let link =
            self.keys.sign(&choice.node.internal_url, &claims, &self.keys.encode(&choice.target, &name));
        self.backends.warm(&choice.node, link).await
    }
}

/// A server that does not know the start of the list begins it elsewhere.
fn next_after(current: ItemId, episodes: &[Item]) -> Option<Media> {
    let (_, later) = episodes.split_first().filter(|(first, _)| first.is(current))?;
    let next = later.iter().find(|episode| episode.path.is_some())?;
    let media = Media::new(next, next.media_sources.first()?.clone());
    (!media.is_live && !media.source.is_disc_folder()).then_some(media)
}
