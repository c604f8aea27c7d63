//! The cache's folder: owning it, and finding in it what an earlier process left. All of it blocks.
//!
//! Only what a valid record lists is used. All else is what a crash left half done, and is deleted.

use std::collections::HashSet;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};

use shared::files;

use super::contents::Piece;
use super::quota;
use super::record::{self, Record};
use super::version::FilmId;

/// Holds a folder for each film. Another format would get another, and leave this one to be migrated.
pub const FORMAT_FOLDER: &str = "v1";
const LOCK_FILE: &str = "lock";

/// Tells backup tools to leave the folder out (bford.info/cachedir).
const CACHEDIR_TAG: &str = "Signature: 8a477f597d28d172789f06886806bc55\n";

/// The folder is ours until this is dropped, which a crash does too.
pub struct OwnedFolder {
    path: PathBuf,
    /// Without symlinks, as it was when the folder was taken.
    real_path: PathBuf,
    folder: File,
    lock: File,
}

impl OwnedFolder {
    pub fn take(path: &Path) -> io::Result<Self> {
        make(&path.join(FORMAT_FOLDER))?;
        let lock = File::options().create(true).append(true).open(path.join(LOCK_FILE))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                io::Error::new(io::ErrorKind::ResourceBusy, "another Reelgate process is using it")
            }
            TryLockError::Error(error) => error,
        })?;
        let _ = fs::write(path.join(FORMAT_FOLDER).join("CACHEDIR.TAG"), CACHEDIR_TAG);
        Ok(Self { path: path.to_owned(), real_path: path.canonicalize()?, folder: File::open(path)?, lock })
    }

    /// False once its path leads elsewhere: it was deleted or moved, or a disk was mounted or unmounted there.
    pub fn is_in_place(&self) -> bool {
        match (self.lock.metadata(), fs::metadata(self.path.join(LOCK_FILE))) {
            (Ok(own), Ok(found)) => (own.dev(), own.ino()) == (found.dev(), found.ino()),
            (_, Err(error)) => !is_missing(&error),
            (Err(_), Ok(_)) => false,
        }
    }

    /// Deletes the films if a mount now hides the folder, where nobody could find or delete them. Only on Linux.
    pub fn clear_if_hidden(&self) {
        let by_descriptor = PathBuf::from(format!("/proc/self/fd/{}", self.folder.as_raw_fd()));
        let is_unmoved = fs::read_link(&by_descriptor).is_ok_and(|path| path == self.real_path);
        let identity = |found: fs::Metadata| (found.dev(), found.ino());
        let is_visible =
            fs::metadata(&self.real_path).map(identity).ok() == self.folder.metadata().map(identity).ok();
        if is_unmoved && !is_visible {
            let films_folder = by_descriptor.join(FORMAT_FOLDER);
            for FoundFolder { id, nonce, .. } in list(&films_folder).unwrap_or_default() {
                let _ = delete(&films_folder.join(film_folder_name(id, nonce)));
            }
        }
    }
}

/// For our user alone: the cache holds what viewers may not all see.
pub fn make(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

pub fn film_folder_name(id: FilmId, nonce: u64) -> String {
    format!("{id}-{nonce}")
}

pub struct FoundFolder {
    pub id: FilmId,
    pub nonce: u64,
    inode: u64,
}

/// The films' folders, in the order in which a hard disk reads them fastest.
pub fn list(films_folder: &Path) -> io::Result<Vec<FoundFolder>> {
    let parse = |entry: fs::DirEntry| {
        let name = entry.file_name().into_string().ok()?;
        let (id, nonce) = name.split_once('-')?;
        let found = FoundFolder { id: id.parse().ok()?, nonce: nonce.parse().ok()?, inode: entry.ino() };
        // What is not named as ours is somebody else's.
        (film_folder_name(found.id, found.nonce) == name).then_some(found)
    };
    let mut folders = Vec::new();
    for entry in fs::read_dir(films_folder)? {
        folders.extend(parse(entry?));
    }
    folders.sort_unstable_by_key(|folder| folder.inode);
    Ok(folders)
}

/// What a film's folder holds.
#[derive(Default)]
pub struct Recovered {
    /// `None` if nothing in the folder can be used.
    pub record: Option<Record>,
    /// What is to be deleted, with the space that each takes.
    pub leftovers: Vec<(PathBuf, u64)>,
}

/// It fails only for a shortage in this process, which says nothing about the film.
pub fn recover_film(id: FilmId, folder: &Path) -> io::Result<Recovered> {
    match read_film(id, folder) {
        Ok(Some(recovered)) => Ok(recovered),
        Err(error) if is_shortage(&error) => Err(error),
        Ok(None) | Err(_) => {
            let files = fs::read_dir(folder).into_iter().flatten().flatten();
            let space = files.map(|file| space_of(&file)).fold(quota::FOLDER_SPACE, u64::saturating_add);
            Ok(Recovered { record: None, leftovers: vec![(folder.to_owned(), space)] })
        }
    }
}

fn read_film(id: FilmId, folder: &Path) -> io::Result<Option<Recovered>> {
    let bytes = files::read_limited(&folder.join(record::FILE_NAME), record::MAX_BYTES)?;
    let Some(mut record) = Record::decode(&bytes).filter(|record| record.id == id.to_string()) else {
        return Ok(None);
    };
    record.pieces.retain(|listed| cut_to_length(folder, &listed.piece()).unwrap_or(false));
    let listed: HashSet<_> = record.pieces.iter().map(|listed| listed.piece().file_name()).collect();
    let is_listed = |name: &str| name == record::FILE_NAME || listed.contains(name);
    let unlisted =
        fs::read_dir(folder)?.flatten().filter(|file| !file.file_name().to_str().is_some_and(is_listed));
    let leftovers = unlisted.map(|file| (file.path(), space_of(&file))).collect();
    Ok((!record.pieces.is_empty()).then_some(Recovered { record: Some(record), leftovers }))
}

fn space_of(file: &fs::DirEntry) -> u64 {
    quota::space_of_piece(file.metadata().map_or(0, |found| found.len()))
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

/// Whether the piece's file is surely missing or too short.
pub fn is_lost(folder: &Path, piece: &Piece) -> bool {
    match fs::symlink_metadata(folder.join(piece.file_name())) {
        Ok(found) => found.len() < piece.length,
        Err(error) => is_missing(&error),
    }
}

/// Deletes a file, or a folder with all in it. One that is not there is no error.
pub fn delete(path: &Path) -> io::Result<()> {
    let deleted = fs::symlink_metadata(path)
        .and_then(|found| if found.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) });
    deleted.or_else(|error| if is_missing(&error) { Ok(()) } else { Err(error) })
}

/// The free blocks and inodes of the folder's disk, if it counts them.
pub fn free_space(folder: &Path) -> Option<(u64, u64)> {
    let disk = rustix::fs::statvfs(folder).ok()?;
    (disk.f_blocks > 0).then_some((disk.f_bfree, disk.f_ffree))
}

fn is_missing(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
}
