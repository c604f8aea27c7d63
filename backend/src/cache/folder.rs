//! The cache's folder: owning it, and finding in it what an earlier process left. All of it blocks.
//!
//! Only what a valid record lists is used. All else is what a crash left half done, and is deleted.

use std::collections::HashSet;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use shared::files;

use super::contents::Piece;
use super::record::{self, Record};
use super::version::FilmId;

/// Holds a folder for each film. Another format would get another, and leave this one to be migrated.
pub const FORMAT_FOLDER: &str = "v1";

/// Tells backup tools to leave the folder out (bford.info/cachedir).
const CACHEDIR_TAG: &str = "Signature: 8a477f597d28d172789f06886806bc55\n";

pub struct StoredFilm {
    pub id: FilmId,
    pub folder: PathBuf,
    pub record: Record,
}

/// The folder is ours until the file is closed, which a crash does too.
pub fn own(folder: &Path) -> io::Result<File> {
    make(&folder.join(FORMAT_FOLDER))?;
    let lock = File::options().create(true).append(true).open(folder.join("lock"))?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => {
            io::Error::new(io::ErrorKind::ResourceBusy, "another Reelgate process is using it")
        }
        TryLockError::Error(error) => error,
    })?;
    let _ = fs::write(folder.join(FORMAT_FOLDER).join("CACHEDIR.TAG"), CACHEDIR_TAG);
    Ok(lock)
}

/// For our user alone: the cache holds what viewers may not all see.
pub fn make(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

/// The films in the format's folder, the one verified last first.
pub fn recover(films_folder: &Path) -> io::Result<Vec<StoredFilm>> {
    let mut films = Vec::new();
    for entry in fs::read_dir(films_folder)? {
        let folder = entry?.path();
        let name = folder.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        // What is not named as ours is somebody else's.
        let Some(Ok(id)) = name.split_once('-').map(|(id, _)| id.parse()) else { continue };
        match recover_film(id, &folder) {
            Some(record) => films.push(StoredFilm { id, folder, record }),
            None => drop(fs::remove_dir_all(folder)),
        }
    }
    films.sort_by_key(|film| std::cmp::Reverse(film.record.verified));
    let mut seen = HashSet::new();
    films.retain(|film| {
        let is_latest = seen.insert(film.id);
        if !is_latest {
            let _ = fs::remove_dir_all(&film.folder);
        }
        is_latest
    });
    Ok(films)
}

fn recover_film(id: FilmId, folder: &Path) -> Option<Record> {
    let bytes = files::read_limited(&folder.join(record::FILE_NAME), record::MAX_BYTES).ok()?;
    let mut record = Record::decode(&bytes).filter(|record| record.id == id.to_string())?;
    record.pieces.retain(|piece| cut_to_length(folder, piece).unwrap_or(false));
    let listed: HashSet<_> = record.pieces.iter().map(Piece::file_name).collect();
    for entry in fs::read_dir(folder).ok()?.flatten() {
        if !entry.file_name().to_str().is_some_and(|name| name == record::FILE_NAME || listed.contains(name))
        {
            let _ = fs::remove_file(entry.path());
        }
    }
    (!record.pieces.is_empty()).then_some(record)
}

/// Bytes past the listed length may never have reached the disk. False if some before it are missing.
fn cut_to_length(folder: &Path, piece: &Piece) -> io::Result<bool> {
    let path = folder.join(piece.file_name());
    let found = fs::symlink_metadata(&path)?;
    if found.is_file() && found.len() > piece.length {
        File::options().write(true).open(path)?.set_len(piece.length)?;
    }
    Ok(found.is_file() && found.len() >= piece.length)
}
