//! The folders through which a preloaded file can be asked for, and which of them may have it.
//!
//! An answer from the cache cannot look at symlinks. So a file's note holds a permit for each confinement under
//! which it was found to be reachable, and a request needs the permit for its own.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use shared::paths::TargetPath;

use crate::cache::{FilmId, Note};
use crate::disk::Folder;

/// The root or a disk source.
pub struct Door {
    pub folder: Arc<Folder>,
    /// For a file that really lies in the folder, whatever `SymlinkTargets` says.
    pub inside: String,
    /// For one that only the present `SymlinkTargets` allow.
    pub linked: String,
}

impl Door {
    pub fn new(folder: Arc<Folder>, symlink_targets: &[PathBuf]) -> Self {
        let inside = FilmId::of(folder.path.as_os_str().as_bytes()).to_string();
        let linked = FilmId::of(format!("{inside} {symlink_targets:?}")).to_string();
        Self { folder, inside, linked }
    }

    /// The path within the folder.
    pub fn path_to(&self, address: &Path) -> Option<TargetPath> {
        within(&self.folder.path, address)
    }

    /// The permit for the file at `address`, if this door leads from there to `real`.
    pub async fn permit(&self, address: &Path, real: &Path) -> Option<String> {
        self.folder.resolve(&self.path_to(address)?).await.ok().filter(|reached| reached == real)?;
        let root = self.folder.resolve(&TargetPath::default()).await.ok()?;
        Some(if real.starts_with(root) { &self.inside } else { &self.linked }.clone())
    }

    pub fn admits(&self, note: &Note) -> bool {
        note.permits.iter().any(|permit| *permit == self.inside || *permit == self.linked)
    }
}

/// `path` as seen from `folder`.
pub fn within(folder: &Path, path: &Path) -> Option<TargetPath> {
    TargetPath::new(path.strip_prefix(folder).ok()?.as_os_str().as_bytes()).ok()
}

/// A disk's file is one film through every door.
pub fn film_id(address: &Path) -> FilmId {
    FilmId::of([b"disk\n", address.as_os_str().as_bytes()].concat())
}
