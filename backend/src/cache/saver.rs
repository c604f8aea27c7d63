//! Making what was written last: first the pieces are synced, then the record that lists them is replaced.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use shared::files;

use super::Cache;
use super::film::{Film, Status};
use super::record::{self, Record};

const FILMS_AT_ONCE: usize = 16;

impl Cache {
    /// Saves every film that has changed. With `accesses`, also those that were only read.
    pub(super) async fn save(&self, accesses: bool) {
        let _turn = self.saving.lock().await;
        let unsaved = self.films_where(|state| {
            state.has_folder && (state.is_unsaved || (accesses && state.accessed != state.saved_access))
        });
        stream::iter(unsaved).for_each_concurrent(FILMS_AT_ONCE, save_film).await;
    }
}

async fn save_film(film: Arc<Film>) {
    let record = {
        let mut state = film.state();
        if state.status != Status::Listed {
            return;
        }
        (state.is_unsaved, state.saved_access) = (false, state.accessed);
        Record {
            id: film.id.to_string(),
            name: film.name.clone(),
            version: state.version.clone(),
            accessed: state.accessed,
            verified: state.verified,
            pins: state.contents.pins.iter().cloned().collect(),
            preload: state.info.clone(),
            pieces: state.contents.pieces().copied().collect(),
        }
    };
    let unsynced: Vec<_> = record.pieces.iter().filter(|piece| piece.is_unsynced).copied().collect();
    let folder = film.folder.clone();
    let saved = film.cache.lane.run(move || Ok(write(&folder, &record))).await;
    let Err(error) = saved.map_err(io::Error::from).flatten() else {
        let mut state = film.state();
        for synced in &unsynced {
            if let Some(piece) = state.contents.piece_mut(synced) {
                piece.is_unsynced = piece.length > synced.length;
            }
        }
        return;
    };
    {
        let mut state = film.state();
        state.is_unsaved = state.contents.has_pieces();
        match error.kind() {
            // Somebody cleared the folder.
            io::ErrorKind::NotFound => drop(film.discard_all(&mut state)),
            // After a failed sync the kernel may have dropped the pages, and a second one would pass.
            io::ErrorKind::InvalidData => drop(film.discard(&mut state, &unsynced)),
            _ => {}
        }
    }
    film.cache.on_disk_error(&error).await;
}

fn write(folder: &Path, record: &Record) -> io::Result<()> {
    for piece in record.pieces.iter().filter(|piece| piece.is_unsynced) {
        match File::open(folder.join(piece.file_name())) {
            Ok(file) => {
                file.sync_data().map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?
            }
            // Evicted meanwhile. A listed piece that is missing does no harm.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
    }
    files::replace(&folder.join(record::FILE_NAME), &record.encode(), 0o600)?;
    files::sync_folder(folder)
}
