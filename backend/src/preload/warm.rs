//! Getting a file ready that a viewer is likely to play next.

use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use shared::link::Target;
use tokio::sync::Semaphore;

use super::door::film_id;
use super::fill::{Filling, IN_BACKGROUND, Sizes};
use super::rule::folder_of;
use crate::cache::{FilmId, Note};
use crate::error::{Error, Kind, Result};
use crate::source::Delivery;
use crate::storage::Storage;

/// For a file under no `Preload` entry: a few seconds of film, which is enough for a provider to answer.
const SIZES: Sizes = Sizes { head: 16 << 20, tail: 1 << 20 };
/// One file's head takes at most this part of the cache.
const ROOM_PARTS: u64 = 8;

const AT_ONCE: usize = 2;
const QUEUED: usize = 64;
const TIME_LIMIT: Duration = Duration::from_secs(300);

/// A file is not warmed twice within this time.
const REMEMBERED_FOR: Duration = Duration::from_secs(600);
const MAX_REMEMBERED: u64 = 4096;

pub struct Warmer {
    lately: moka::sync::Cache<FilmId, ()>,
    queue: Arc<Semaphore>,
    turns: Arc<Semaphore>,
}

impl Default for Warmer {
    fn default() -> Self {
        let lately = moka::sync::Cache::builder().max_capacity(MAX_REMEMBERED).time_to_live(REMEMBERED_FOR);
        Self {
            lately: lately.build(),
            queue: Semaphore::new(QUEUED).into(),
            turns: Semaphore::new(AT_ONCE).into(),
        }
    }
}

impl Warmer {
    /// Returns at once. False if too many wait.
    pub fn warm(&self, storage: &Arc<Storage>, target: &Target) -> bool {
        let key = match target {
            Target::Path(path) => FilmId::of([b"/", path.as_bytes()].concat()),
            Target::Remote(remote) => FilmId::of(remote.to_line()),
        };
        let Ok(place) = self.queue.clone().try_acquire_owned() else { return self.lately.contains_key(&key) };
        if self.lately.entry(key).or_insert(()).is_fresh() {
            let (storage, target) = (storage.clone(), target.clone());
            let (lately, turns) = (self.lately.clone(), self.turns.clone());
            tokio::spawn(async move {
                let _held = (place, turns.acquire().await);
                let (warmed, name) =
                    (tokio::time::timeout(TIME_LIMIT, warm(&storage, &target)), target.file_name());
                match warmed.await.unwrap_or_else(|_| Err(Error::new(Kind::TimedOut, "it took too long"))) {
                    Ok(()) => tracing::debug!(name, "warmed"),
                    // It is left to the media server, or cannot be cached.
                    Err(error) if error.kind == Kind::Foreign => {}
                    Err(error) => {
                        lately.invalidate(&key);
                        storage.plant.monitor.failure(format_args!("warming {name}"), error);
                    }
                }
            });
        }
        true
    }
}

async fn warm(storage: &Storage, target: &Target) -> Result<()> {
    let (rules, cache, target) = (&storage.preloads, &storage.plant.cache, storage.follow(target).await?);
    let address = match &target {
        Target::Path(whole) => {
            let (place, path) = storage.place_of(whole)?;
            Some(folder_of(place).map_or(whole.as_path().into(), |folder| folder.path.join(path.as_path())))
        }
        Target::Remote(_) => None,
    };
    let is_on_disk = address.as_ref().is_some_and(|address| address.is_absolute());
    let rule = address.as_ref().and_then(|address| rules.owner(address)).filter(|_| cache.has_folder());
    if let (Some(rule), Some(address), true) = (rule, address, is_on_disk) {
        // A preloaded file is ready, and its disk may sleep on.
        if cache.excerpt(film_id(&address)).is_some_and(|excerpt| excerpt.pinned().is_some()) {
            return Ok(());
        }
        return Filling::of_disk(rules, rule, Note { address, ..Note::default() }).await?.fill(|_| {}).await;
    }
    if !is_on_disk && !cache.has_folder() {
        return Ok(());
    }
    // Reading puts a remote file in our cache, and any other in the kernel's or in that of its mount.
    let file = storage.open_file(&target, IN_BACKGROUND).await?;
    let Sizes { head, tail } = rule
        .map_or(SIZES, |rule| Sizes { head: rule.settings.head_bytes.0, tail: rule.settings.tail_bytes.0 });
    let most = cache.room_for_pins() / ROOM_PARTS;
    for span in (Sizes { head: head.min(most), tail: tail.min(most) }).spans_of(&file).await? {
        file.clone().read(span, Delivery::Copies).try_for_each(async |_| Ok(())).await?;
    }
    Ok(())
}
