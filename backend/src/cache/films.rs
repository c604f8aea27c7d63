//! The list of films. One that is in use has its full state in memory, and the others are packed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use shared::time::UnixTime;

use super::Cache;
use super::film::{Film, State, Status};
use super::idle::{IdleFilm, StoredFilm};
use super::record::Record;
use super::version::FilmId;

/// A film is packed once it has been unused for this long. It then forgets which of its bytes were checked.
const IDLE_AFTER: Duration = Duration::from_secs(600);

/// No id is in both maps.
#[derive(Default)]
pub struct Films {
    active: HashMap<FilmId, Arc<Film>>,
    idle: HashMap<FilmId, IdleFilm>,
}

impl Cache {
    /// What is known of a film with no bytes and no user is not worth trusting.
    pub(super) fn film(&self, id: FilmId) -> Option<Arc<Film>> {
        let mut films = self.films.lock();
        if let Some(film) = films.active.get(&id) {
            return if unlist_if_empty(film) {
                films.active.remove(&id).and(None)
            } else {
                Some(film.clone())
            };
        }
        let cache = self.this.upgrade()?;
        let film = Arc::new(Film::from_stored(&cache, id, films.idle.remove(&id)?.unpack(id)));
        films.active.insert(id, film.clone());
        Some(film)
    }

    /// Among the films that are not packed.
    pub(super) fn films_where(&self, wanted: impl Fn(&State) -> bool) -> Vec<Arc<Film>> {
        self.films.lock().active.values().filter(|film| wanted(&film.state())).cloned().collect()
    }

    pub(super) fn film_ids(&self) -> Vec<FilmId> {
        let films = self.films.lock();
        films.active.keys().chain(films.idle.keys()).copied().collect()
    }

    /// The packed films, and when each was last used.
    pub(super) fn idle_films(&self) -> Vec<(FilmId, UnixTime)> {
        self.films.lock().idle.iter().map(|(id, film)| (*id, film.accessed)).collect()
    }

    /// A film's record as it would be saved now. A packed film stays packed.
    pub(super) fn record_of(&self, id: FilmId) -> Option<Record> {
        let films = self.films.lock();
        let Some(idle) = films.idle.get(&id).cloned() else {
            let film = films.active.get(&id)?.clone();
            drop(films);
            return Some(film.record(&film.state()));
        };
        drop(films);
        Some(idle.unpack(id).record)
    }

    /// As [`Self::record_of`], with the folder, for a film that has one.
    pub(super) fn stored_film(&self, id: FilmId) -> Option<StoredFilm> {
        let films = self.films.lock();
        match films.active.get(&id) {
            Some(film) => film.to_stored(&film.state()),
            None => films.idle.get(&id).map(|idle| idle.unpack(id)),
        }
    }

    /// In the place of any other version.
    pub(super) fn list(&self, film: &Arc<Film>) {
        film.state().status = Status::Listed;
        let mut films = self.films.lock();
        let earlier = films.active.insert(film.id, film.clone());
        // It was read from a slow disk while the provider was being asked.
        if let Some(idle) = films.idle.remove(&film.id) {
            self.add_or_delete(film, idle.unpack(film.id));
        }
        drop(films);
        earlier.inspect(|earlier| self.supersede(earlier));
    }

    /// Lists a film that was found on disk. A viewer may have opened it before the disk could be read.
    pub(super) fn list_stored(&self, id: FilmId, stored: StoredFilm) {
        self.quota.count(stored.space());
        let mut films = self.films.lock();
        if films.active.get(&id).is_some_and(unlist_if_empty) {
            films.active.remove(&id);
        }
        match films.active.get(&id) {
            Some(film) => self.add_or_delete(film, stored),
            None => drop(films.idle.insert(id, IdleFilm::pack(stored))),
        }
    }

    fn add_or_delete(&self, film: &Film, stored: StoredFilm) {
        let mut state = film.state();
        if !state.is_same_file_as(&stored.record) {
            return self.delete_stored(film.id, &stored);
        }
        film.add_stored(&mut state, stored);
        film.arrived.notify_waiters();
    }

    /// Drops a version that the provider no longer has, and ends its readers.
    pub(super) fn supersede(&self, film: &Arc<Film>) {
        let mut films = self.films.lock();
        if films.active.get(&film.id).is_some_and(|listed| Arc::ptr_eq(listed, film)) {
            films.active.remove(&film.id);
        }
        let mut state = film.state();
        state.status = Status::Superseded;
        film.discard_all(&mut state);
        film.arrived.notify_waiters();
        state.fetching.cut_all();
        self.scheduler.wake();
    }

    pub(super) fn remove_empty_films(&self) {
        self.films.lock().active.retain(|_, film| !unlist_if_empty(film));
    }

    pub(super) fn pack_unused_films(&self) {
        let now = UnixTime::now();
        for film in self.films_where(|state| now.since(state.accessed) >= IDLE_AFTER) {
            let id = film.id;
            drop(film);
            self.pack_if_unused(id);
        }
    }

    fn pack_if_unused(&self, id: FilmId) {
        let mut films = self.films.lock();
        let Some(film) = films.active.get(&id).filter(|film| Arc::strong_count(film) == 1) else { return };
        let mut state = film.state();
        // The time of the last read is saved first, and the next round packs the film.
        state.is_unsaved |= state.accessed != state.saved_access;
        let stored = film.to_stored(&state).filter(|_| !state.is_unsaved && state.contents.has_pieces());
        drop(state);
        if let Some(stored) = stored {
            films.active.remove(&id);
            films.idle.insert(id, IdleFilm::pack(stored));
        }
    }

    /// For when the folder is no longer the one that they are in. Nothing is deleted, and viewers go on.
    pub(super) fn forget_stored_films(&self) {
        let mut films = self.films.lock();
        let idle = std::mem::take(&mut films.idle);
        films.active.values().for_each(|film| film.state().forget_folder());
        self.quota.start_anew();
        drop(films);
        drop(idle);
        self.remove_empty_films();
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
