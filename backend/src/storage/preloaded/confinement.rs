//! Whether a preloaded file may be served through a given folder.
//!
//! A response from the cache cannot check symlinks, since that would wake the disk. So the check is made at preload
//! time. The file gets a permit for each folder from which it can be reached, and a request needs its folder's permit.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use shared::paths::TargetPath;

use crate::cache::{FilmId, PreloadInfo};
use crate::disk::Folder;

/// The root or a disk source.
pub struct Confinement {
    pub folder: Arc<Folder>,
    /// The permit for a file that really is in the folder, whatever `SymlinkTargets` says.
    pub inside: String,
    /// The permit for a file that only the present `SymlinkTargets` allow.
    pub linked: String,
}

impl Confinement {
    pub fn new(folder: Arc<Folder>, symlink_targets: &[PathBuf]) -> Self {
        let inside = FilmId::of(folder.path.as_os_str().as_bytes()).to_string();
        let linked = FilmId::of(format!("{inside} {symlink_targets:?}")).to_string();
        Self { folder, inside, linked }
    }

    /// The path within the folder.
    pub fn path_to(&self, address: &Path) -> Option<TargetPath> {
        relative_to(&self.folder.path, address)
    }

    /// The permit for the file at `address`, if that path resolves to `real` from this folder.
    pub async fn permit(&self, address: &Path, real: &Path) -> Option<String> {
        if self.folder.resolve(&self.path_to(address)?).await.ok()? != real {
            return None;
        }
        let root = self.folder.resolve(&TargetPath::default()).await.ok()?;
        Some(if real.starts_with(root) { &self.inside } else { &self.linked }.clone())
    }

    pub fn admits(&self, info: &PreloadInfo) -> bool {
        info.permits.iter().any(|permit| *permit == self.inside || *permit == self.linked)
    }
}

/// `path` as seen from `folder`.
pub fn relative_to(folder: &Path, path: &Path) -> Option<TargetPath> {
    TargetPath::new(path.strip_prefix(folder).ok()?.as_os_str().as_bytes()).ok()
}

/// A file on a disk has one cache entry, whichever folder it is requested through.
pub fn film_id(address: &Path) -> FilmId {
    FilmId::of([b"disk\n", address.as_os_str().as_bytes()].concat())
}
