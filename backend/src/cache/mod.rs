//! The one sparse cache. `docs/cache.md` has its behaviour, and `docs/formats.md` its format.
//!
//! A reader joins a film's demand. The plan turns demand into fetches, whose bytes are held in memory and wake
//! the readers. The writer moves them to pieces on disk, and the saver syncs those and lists them in the record.
//! Without a disk the same happens with no writer.

mod contents;
mod driver;
mod evict;
mod fetch;
mod film;
mod folder;
mod open;
mod overlap;
mod piece_reader;
mod plan;
mod preloaded;
mod quota;
mod reader;
pub mod record;
mod revalidate;
mod saver;
mod unknown_length;
mod version;
mod writer;

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use shared::monitor::Monitor;
use shared::settings::CacheSettings;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::evict::Pins;
use self::film::{Film, State, Status};
pub use self::preloaded::{CachedParts, OpenPiece, PinStatus, PreloadInfo};
use self::quota::Quota;
pub use self::version::FilmId;
use crate::disk::{Lane, Lanes, OpenFile, Recent};
use crate::status::FilmStatus;
use crate::upstream::RemoteFile;

/// With the time that a sync takes, this is what a crash can lose.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// How long a disk that failed is left alone.
const FAULT_PAUSE: Duration = Duration::from_secs(5);
/// A folder that takes longer to read has hung, and the backend starts without it.
const START_TIMEOUT: Duration = Duration::from_secs(120);
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// Whole files that are wanted, and those of them that are fetched at once with nobody watching.
const QUEUED_DOWNLOADS: usize = 256;
const UNATTENDED_DOWNLOADS: usize = 8;

/// Links are kept for files with no cached bytes too, so that a viewer's next seek gets the same file.
const MAX_REMOTE_FILES: u64 = 4096;
const REMOTE_FILE_IDLE_TIME: Duration = Duration::from_secs(6 * 3600);

pub struct Cache {
    films: Mutex<HashMap<FilmId, Arc<Film>>>,
    remote_files: moka::sync::Cache<FilmId, Arc<RemoteFile>>,
    settings: ArcSwap<CacheSettings>,
    films_folder: PathBuf,
    lane: Arc<Lane>,
    disk: Mutex<Disk>,
    quota: Quota,
    held_bytes: Arc<AtomicU64>,
    open_pieces: Recent<(FilmId, u64, u32), Arc<OpenFile>>,
    evicting: tokio::sync::Mutex<()>,
    saving: tokio::sync::Mutex<()>,
    queued_downloads: Arc<Semaphore>,
    unattended_downloads: Arc<Semaphore>,
    stop: CancellationToken,
    monitor: Arc<Monitor>,
}

#[derive(Default)]
struct Disk {
    /// Held while the folder is ours.
    lock: Option<File>,
    /// Set from a failure until a write succeeds.
    failed_at: Option<Instant>,
}

impl Cache {
    /// It cannot fail: without its folder it warns, and keeps bytes in memory only.
    pub async fn start(settings: &CacheSettings, lanes: &Lanes, monitor: Arc<Monitor>) -> Arc<Self> {
        let default = || Some(dirs::cache_dir()?.join("reelgate"));
        let folder = settings.dir.as_ref().and_then(|dir| std::path::absolute(dir).ok()).or_else(default);
        let films_folder = folder.clone().unwrap_or_default().join(folder::FORMAT_FOLDER);
        let remote_files =
            moka::sync::Cache::builder().max_capacity(MAX_REMOTE_FILES).time_to_idle(REMOTE_FILE_IDLE_TIME);
        let cache = Arc::new(Self {
            films: Mutex::default(),
            remote_files: remote_files.eviction_policy(moka::policy::EvictionPolicy::lru()).build(),
            settings: ArcSwap::from_pointee(settings.clone()),
            lane: lanes.apart(&films_folder),
            films_folder,
            disk: Mutex::default(),
            quota: Quota::new(settings, monitor.clone()),
            held_bytes: Arc::default(),
            open_pieces: Recent::default(),
            evicting: Default::default(),
            saving: Default::default(),
            queued_downloads: Semaphore::new(QUEUED_DOWNLOADS).into(),
            unattended_downloads: Semaphore::new(UNATTENDED_DOWNLOADS).into(),
            stop: CancellationToken::new(),
            monitor,
        });
        if settings.enabled {
            let adopted = match folder {
                Some(folder) => cache
                    .adopt(folder.clone())
                    .await
                    .map_err(|error| format!("{} cannot be used: {error}", folder.display())),
                None => Err("there is no home folder".to_owned()),
            };
            let fault = adopted.err().map(|why| {
                format!("{why}; remote files play uncached until Cache.dir names a folder of its own")
            });
            cache.monitor.set_health("cache", "disk", fault);
        }
        tokio::spawn(cache.stop.clone().run_until_cancelled_owned(cache.clone().maintain()));
        cache
    }

    async fn adopt(self: &Arc<Self>, folder: PathBuf) -> io::Result<()> {
        let films_folder = self.films_folder.clone();
        let read =
            move || Ok(folder::own(&folder).and_then(|lock| Ok((lock, folder::recover(&films_folder)?))));
        let (lock, left) = tokio::time::timeout(START_TIMEOUT, self.lane.run(read)).await???;
        for folder::StoredFilm { id, folder, record } in left {
            let mut film = Film::new(self, id, record.name, record.version);
            film.folder = folder;
            let mut state = film.state();
            (state.accessed, state.saved_access, state.verified) =
                (record.accessed, record.accessed, record.verified);
            (state.has_folder, state.contents.pins) = (true, record.pins.into_iter().collect());
            state.info = record.preload;
            self.quota.count(
                quota::FOLDER_SPACE
                    + record.pieces.iter().map(|piece| quota::space_of_piece(piece.length)).sum::<u64>(),
            );
            record.pieces.into_iter().for_each(|piece| state.contents.store(piece));
            drop(state);
            self.list(&film.into());
        }
        self.disk.lock().lock = Some(lock);
        self.shrink_to_limit().await;
        Ok(())
    }

    async fn maintain(self: Arc<Self>) {
        let mut swept = Instant::now();
        loop {
            tokio::time::sleep(SAVE_INTERVAL).await;
            self.save(false).await;
            let usage = self.quota.usage();
            if swept.elapsed() >= self.settings.load().janitor_interval.0 || usage.used > usage.max {
                swept = Instant::now();
                self.shrink_to_limit().await;
                self.remove_empty_films();
            }
        }
    }

    /// The folder, and whether there is one, stay as they were at the start.
    pub fn reload(&self, settings: &CacheSettings) {
        self.quota.resize(settings);
        self.settings.store(settings.clone().into());
    }

    /// Ends the fetches, saves what came, and gives up the folder.
    pub async fn shut_down(&self) {
        self.stop.cancel();
        let finish = async {
            while !self.films_where(|state| state.has_writer).is_empty() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            self.save(true).await;
        };
        let _ = tokio::time::timeout(STOP_TIMEOUT, finish).await;
        self.disk.lock().lock = None;
        self.films.lock().clear();
    }

    /// The most recently used first.
    pub fn status(&self) -> Vec<FilmStatus> {
        let describe = |film: &Arc<Film>| {
            let state = film.state();
            let spans: rangemap::RangeSet<u64> =
                state.contents.pieces().map(contents::Piece::range).collect();
            FilmStatus {
                id: film.id.to_string(),
                name: film.name.clone(),
                length: state.version.length,
                spans: spans.into_iter().collect(),
                last_access: state.accessed,
                preloaded: !state.contents.pins.is_empty(),
            }
        };
        let mut films: Vec<_> =
            self.films_where(|state| state.contents.has_pieces()).iter().map(describe).collect();
        films.sort_by_key(|film| std::cmp::Reverse(film.last_access));
        films
    }

    /// Deletes a film's bytes. Its viewers go on, from the provider.
    pub async fn purge(&self, id: FilmId) -> bool {
        let Some(film) = self.film(id) else { return false };
        let deletion = {
            let mut state = film.state();
            state.contents.pins.clear();
            state.contents.trim(0, Default::default);
            film.discard_all(&mut state)
        };
        let _ = deletion.await;
        drop(film);
        self.remote_files.invalidate(&id);
        self.remove_empty_films();
        true
    }

    /// What is known of a film with no bytes and no user is not worth trusting.
    fn film(&self, id: FilmId) -> Option<Arc<Film>> {
        let mut films = self.films.lock();
        if unlist_if_empty(films.get(&id)?) { films.remove(&id).and(None) } else { films.get(&id).cloned() }
    }

    fn films_where(&self, wanted: impl Fn(&State) -> bool) -> Vec<Arc<Film>> {
        self.films.lock().values().filter(|film| wanted(&film.state())).cloned().collect()
    }

    /// In the place of any other version.
    fn list(&self, film: &Arc<Film>) {
        film.state().status = Status::Listed;
        let earlier = self.films.lock().insert(film.id, film.clone());
        earlier.inspect(|earlier| self.supersede(earlier));
    }

    /// Drops a version that the provider no longer has, and ends its readers.
    fn supersede(&self, film: &Arc<Film>) {
        let mut films = self.films.lock();
        if films.get(&film.id).is_some_and(|listed| Arc::ptr_eq(listed, film)) {
            films.remove(&film.id);
        }
        let mut state = film.state();
        state.status = Status::Superseded;
        film.discard_all(&mut state);
        film.arrived.notify_waiters();
        film.wanted.notify_one();
    }

    fn remove_empty_films(&self) {
        self.films.lock().retain(|_, film| !unlist_if_empty(film));
    }

    fn is_writable(&self) -> bool {
        let disk = self.disk.lock();
        disk.lock.is_some() && disk.failed_at.is_none_or(|at| at.elapsed() >= FAULT_PAUSE)
    }

    /// A full disk is made room on if that can be done. Any other failure pauses caching.
    async fn on_disk_error(&self, error: &io::Error) {
        if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) {
            self.monitor
                .failure("the cache", "its disk is full before Cache.maxBytes is reached; lower that");
            let _turn = self.evicting.lock().await;
            let tenth = self.quota.usage().used / 10 + 1;
            if self.evict(tenth, tenth, Pins::Spared).await > 0 {
                return;
            }
        }
        self.disk.lock().failed_at = Some(Instant::now());
        self.monitor.set_health(
            "cache",
            "disk",
            Some(format!("{error}; remote files play uncached meanwhile")),
        );
    }

    fn recover(&self) {
        if self.disk.lock().failed_at.take().is_some() {
            self.monitor.set_health("cache", "disk", None);
        }
    }

    /// For work whose failure changes nothing.
    async fn on_disk(self: Arc<Self>, work: impl FnOnce() + Send + 'static) {
        let work = move || {
            work();
            Ok(())
        };
        let _ = self.lane.run(work).await;
    }
}

/// Only with the list locked, so that nobody can come by another reference meanwhile.
fn unlist_if_empty(film: &Arc<Film>) -> bool {
    let mut state = film.state();
    let is_empty = Arc::strong_count(film) == 1 && !state.contents.has_pieces();
    if is_empty {
        state.status = Status::Unlisted;
    }
    is_empty
}
