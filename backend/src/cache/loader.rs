//! Reading the films that the folder holds, while the backend already serves.
//!
//! They join the list one by one, and one that is asked for is read out of turn. Nothing new is written before all
//! are counted, since only then is it known how much space is left.

use std::collections::{HashMap, HashSet};
use std::io;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::{Condvar, Mutex};
use tokio::time::{Instant, timeout_at};

use super::idle::StoredFilm;
use super::ownership::Phase;
use super::version::FilmId;
use super::{Cache, folder};

/// How long a request waits for the folder to be listed, and then for its film. The disk is busiest at the start.
const PATIENCE: Duration = Duration::from_secs(4);

const FILMS_IN_A_BATCH: usize = 32;
/// A few requests at once let a hard disk order its seeks, and leave it time for viewers.
const BATCHES_AT_ONCE: usize = 4;

#[derive(Default)]
pub struct Loader {
    progress: Mutex<Progress>,
    film_was_read: Condvar,
}

#[derive(Default)]
struct Progress {
    /// The nonces of each film's folders. A crash can leave more than one.
    unread: HashMap<FilmId, Vec<u64>>,
    being_read: HashSet<FilmId>,
}

/// The right to read one film.
struct Turn<'a>(&'a Loader, FilmId);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.progress.lock().being_read.remove(&self.1);
        self.0.film_was_read.notify_all();
    }
}

impl Loader {
    /// Waits for whoever is reading the film. `None` if it has been read.
    fn take_turn(&self, id: FilmId) -> Option<(Turn<'_>, Vec<u64>)> {
        let mut progress = self.progress.lock();
        self.film_was_read.wait_while(&mut progress, |progress| progress.being_read.contains(&id));
        let nonces = progress.unread.get(&id)?.clone();
        progress.being_read.insert(id);
        Some((Turn(self, id), nonces))
    }

    /// Gives up the films that are still unread. It blocks until those being read are done.
    pub fn clear(&self) {
        let mut progress = self.progress.lock();
        progress.unread = HashMap::new();
        self.film_was_read.wait_while(&mut progress, |progress| !progress.being_read.is_empty());
    }
}

impl Cache {
    /// Makes sure that the film is listed if the folder has it. It gives up on a slow disk.
    pub async fn load(&self, id: FilmId) {
        if self.has_folder() {
            return;
        }
        Box::pin(self.load_out_of_turn(id)).await;
    }

    async fn load_out_of_turn(&self, id: FilmId) {
        let mut phases = self.phase.subscribe();
        let phase = phases.borrow_and_update().clone();
        if let Phase::Opening { since } = phase {
            // Counted from the start, so that a disk that hangs does not delay every later request too.
            let _ = timeout_at(since + PATIENCE, phases.changed()).await;
        }
        if self.loader.progress.lock().unread.contains_key(&id) {
            let reading = self.on_disk(move |cache| cache.read_film(id));
            let _ = timeout_at(Instant::now() + PATIENCE, reading).await;
        }
    }

    /// Finds the films' folders, and returns their ids in the order to read them in.
    pub(super) async fn find_films(&self) -> io::Result<Vec<FilmId>> {
        let find = |cache: &Self| {
            let folders = folder::list(&cache.films_folder)?;
            let mut unread = HashMap::<_, Vec<_>>::with_capacity(folders.len());
            folders.iter().for_each(|found| unread.entry(found.id).or_default().push(found.nonce));
            cache.loader.progress.lock().unread = unread;
            Ok(folders.iter().map(|found| found.id).collect())
        };
        self.on_disk(find).await?
    }

    /// After an error it can be called again, and goes on with the films that are left.
    pub(super) async fn read_films(&self, ids: &[FilmId]) -> io::Result<()> {
        let read_batch = async |start: usize| {
            let batch = ids[start..ids.len().min(start + FILMS_IN_A_BATCH)].to_vec();
            self.on_disk(|cache| batch.into_iter().try_for_each(|id| cache.read_film(id))).await?
        };
        let starts = stream::iter((0..ids.len()).step_by(FILMS_IN_A_BATCH));
        starts.map(Ok).try_for_each_concurrent(BATCHES_AT_ONCE, read_batch).await?;
        self.loader.progress.lock().unread = HashMap::new();
        Ok(())
    }

    /// It blocks.
    fn read_film(&self, id: FilmId) -> io::Result<()> {
        let Some((_turn, nonces)) = self.loader.take_turn(id).filter(|_| !self.stop.is_cancelled()) else {
            return Ok(());
        };
        let mut versions = Vec::new();
        let mut leftovers = Vec::new();
        for nonce in nonces {
            let recovered = folder::recover_film(id, &self.film_folder_path(id, nonce))?;
            versions.extend(recovered.record.map(|record| StoredFilm { nonce, record }));
            leftovers.extend(recovered.leftovers);
        }
        versions.sort_by_key(|stored| stored.record.verified);
        if let Some(latest) = versions.pop() {
            self.list_stored(id, latest);
        }
        leftovers
            .extend(versions.iter().map(|older| (self.film_folder_path(id, older.nonce), older.space())));
        for (path, space) in leftovers {
            self.quota.count(space);
            self.trash.add(path, space, self.quota.generation());
        }
        self.loader.progress.lock().unread.remove(&id);
        Ok(())
    }
}
