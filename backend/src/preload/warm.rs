//! Getting a file ready that a viewer is likely to play next.

use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use shared::link::Target;
use tokio::sync::Semaphore;

use super::fill::{Fill, IN_BACKGROUND};
use crate::cache::{FilmId, PreloadInfo};
use crate::error::{Error, Kind, Result};
use crate::source::Delivery;
use crate::storage::Storage;
use crate::storage::preloaded::{Sizes, film_id};

/// For a file under no `Preload` entry: a few seconds of film, which is enough for a provider to answer.
const SIZES: Sizes = Sizes { head: 16 << 20, tail: 1 << 20 };
/// One file's head takes at most one eighth of the cache.
const SPACE_DIVISOR: u64 = 8;

const AT_ONCE: usize = 2;
const QUEUED: usize = 64;
const TIME_LIMIT: Duration = Duration::from_secs(300);

/// A file is not warmed twice within this time.
const REMEMBERED_FOR: Duration = Duration::from_secs(600);
const MAX_REMEMBERED: u64 = 4096;

pub struct Warmer {
    recent: moka::sync::Cache<FilmId, ()>,
    queue: Arc<Semaphore>,
    running: Arc<Semaphore>,
}

impl Default for Warmer {
    fn default() -> Self {
        let recent = moka::sync::Cache::builder().max_capacity(MAX_REMEMBERED).time_to_live(REMEMBERED_FOR);
        Self {
            recent: recent.build(),
            queue: Semaphore::new(QUEUED).into(),
            running: Semaphore::new(AT_ONCE).into(),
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
        let Ok(queued) = self.queue.clone().try_acquire_owned() else {
            return self.recent.contains_key(&key);
        };
        if self.recent.entry(key).or_insert(()).is_fresh() {
            let storage = storage.clone();
            let target = target.clone();
            let recent = self.recent.clone();
            let running = self.running.clone();
            tokio::spawn(async move {
                let _permits = (queued, running.acquire().await);
                let name = target.file_name();
                let warmed = tokio::time::timeout(TIME_LIMIT, warm(&storage, &target));
                match warmed.await.unwrap_or_else(|_| Err(Error::new(Kind::TimedOut, "it took too long"))) {
                    Ok(()) => tracing::debug!(name, "warmed"),
                    // It is left to the media server, or cannot be cached.
                    Err(error) if error.kind == Kind::ServerOnly => {}
                    Err(error) => {
                        recent.invalidate(&key);
                        storage.resources.monitor.failure(format_args!("warming {name}"), error);
                    }
                }
            });
        }
        true
    }
}

async fn warm(storage: &Storage, target: &Target) -> Result<()> {
    let rules = &storage.preloads;
    let cache = &storage.resources.cache;
    let target = storage.follow(target).await?;
    let address = match &target {
        Target::Path(whole) => {
            let (location, path) = storage.locate(whole)?;
            Some(location.folder().map_or(whole.as_path().into(), |folder| folder.path.join(path.as_path())))
        }
        Target::Remote(_) => None,
    };
    let is_on_disk = address.as_ref().is_some_and(|address| address.is_absolute());
    let rule = address.as_ref().and_then(|address| rules.owner(address));
    let rule = if cache.has_folder() { rule } else { None };
    if is_on_disk && let (Some(rule), Some(address)) = (rule, address) {
        // A preloaded file is ready, and its disk can stay asleep.
        if cache.cached(film_id(&address)).is_some_and(|cached| cached.has_pins()) {
            return Ok(());
        }
        return Fill::of_disk(rules, rule, PreloadInfo { address, ..PreloadInfo::default() })
            .await?
            .run(|_| {})
            .await;
    }
    if !is_on_disk && !cache.has_folder() {
        return Ok(());
    }
    // Reading puts a remote file in our cache, and any other in the kernel's or in that of its mount.
    let file = storage.open_file(&target, IN_BACKGROUND).await?;
    let Sizes { head, tail } = rule
        .map_or(SIZES, |rule| Sizes { head: rule.settings.head_bytes.0, tail: rule.settings.tail_bytes.0 });
    let most = cache.space_for_pins() / SPACE_DIVISOR;
    for span in (Sizes { head: head.min(most), tail: tail.min(most) }).spans_of(&file).await? {
        file.clone().read(span, Delivery::Copies).try_for_each(async |_| Ok(())).await?;
    }
    Ok(())
}
