//! Asking a backend to cache the head and tail of the episode after the one that has just started.

use std::sync::Arc;

use shared::link::ViewerId;
use shared::media_server::{Item, ItemId, List};
use shared::text;
use tokio::sync::Semaphore;

use super::{Links, PlayRequest};
use crate::access::{Media, Permission};
use crate::server::{Api, MediaServer};

/// The current episode, and room for a few missing ones before the next.
const EPISODES_LISTED: usize = 5;
/// Beyond this many at once, a next episode is not warmed.
static RUNNING: Semaphore = Semaphore::const_new(4);

/// Returns at once. The work is done in a background task, or not at all.
pub fn warm(
    server: Arc<MediaServer>,
    links: Arc<Links>,
    play: &PlayRequest<'_>,
    permission: &Permission,
    viewer: ViewerId,
) {
    let Some(series) = permission.media.as_ref().and_then(|media| media.series) else { return };
    let Ok(permit) = RUNNING.try_acquire() else { return };
    let episode = play.key.item;
    let mut route = format!(
        "/Shows/{series}/Episodes?StartItemId={episode}&Limit={EPISODES_LISTED}&Fields=Path,MediaSources"
    );
    if let Some(account) = permission.viewer.value.accounts.first() {
        route += &format!("&UserId={}", text::escape(&account.id));
    }
    let token = play.key.caller.token.clone();
    let client = play.client.address;
    let warming = async move {
        let listing = async { Api::new(&server, &token, client).await?.get::<List<Item>>(&route).await };
        let list = listing.await.map_err(|refusal| refusal.to_string())?;
        let next = list.and_then(|list| next_after(episode, &list.items)).ok_or("there is none")?;
        links.warm(&next, client, viewer).await
    };
    tokio::spawn(async move {
        if let Err(cause) = warming.await {
            tracing::debug!(%episode, cause, "the next episode is not warmed");
        }
        drop(permit);
    });
}

/// A server that does not find the current episode starts its list at another one, which is ignored.
fn next_after(current: ItemId, episodes: &[Item]) -> Option<Media> {
    let (_, later) = episodes.split_first().filter(|(first, _)| first.is(current))?;
    let next = later.iter().find(|episode| episode.path.is_some())?;
    let media = Media::new(next, next.media_sources.first()?.clone());
    media.is_one_file().then_some(media)
}
