//! A source together with its kept listing, and the ways in which that listing changes.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use shared::paths::TargetPath;

use super::disk::Disk;
use super::walk::suddenly_empty;
use super::{Entry, Kept, Listing, Survey, walk};
use crate::disk::Folder;
use crate::error::{Error, Kind, Result};
use crate::providers::Provider;

pub struct Shelf {
    pub kept: Arc<Kept>,
    holder: Holder,
}

enum Holder {
    Disk(Disk),
    Remote(Arc<dyn Provider>),
}

#[derive(Debug, Default, Clone, Copy)]
pub struct Refresh {
    /// Believe a source or folder that has suddenly become empty.
    pub allow_empty: bool,
    /// Keep the result nowhere.
    pub dry_run: bool,
    /// Do nothing if this process has finished a refresh so recently.
    pub unless_within: Duration,
}

impl Shelf {
    /// The folders in `left_out` are never listed.
    pub fn of_disk(folder: Arc<Folder>, left_out: Vec<PathBuf>, kept: Arc<Kept>) -> Self {
        Self { kept, holder: Holder::Disk(Disk::new(folder, left_out)) }
    }

    pub fn of_provider(provider: Arc<dyn Provider>, kept: Arc<Kept>) -> Self {
        Self { kept, holder: Holder::Remote(provider) }
    }

    /// Lists the source again. The listing that comes back is the old one wherever there was a problem.
    pub async fn refresh(&self, how: Refresh) -> (Arc<Listing>, Vec<Error>) {
        let turn = if how.dry_run { None } else { Some(self.kept.take_turn().await) };
        let earlier = self.kept.current().await;
        if self.kept.tried_at().is_some_and(|at| at.elapsed() < how.unless_within) {
            return (earlier, Vec::new());
        }
        let surveyed = match &self.holder {
            Holder::Disk(disk) => walk(disk, &TargetPath::default(), &earlier, how.allow_empty).await,
            Holder::Remote(provider) => provider.list(&earlier, how.allow_empty).await,
        };
        let has_files = |listing: &Listing| listing.files().next().is_some();
        let outcome = match surveyed {
            Err(error) => (earlier, vec![error]),
            Ok(survey) if !how.allow_empty && has_files(&earlier) && !has_files(&survey.listing) => {
                (earlier, vec![suddenly_empty()])
            }
            Ok(Survey { listing, problems }) if listing == *earlier => (earlier, problems),
            Ok(Survey { listing, problems }) => {
                let listing = Arc::new(listing);
                if let Some(turn) = &turn {
                    turn.save(Some(listing.clone())).await;
                }
                (listing, problems)
            }
        };
        self.kept.mark_tried();
        outcome
    }

    /// Whether the source answers and takes our credentials, at the cost of one call.
    pub async fn check(&self) -> Result<()> {
        match &self.holder {
            Holder::Disk(disk) => disk.look_at(&TargetPath::default()).await.map(drop),
            Holder::Remote(provider) => provider.check().await,
        }
    }

    /// Takes word that a file or folder of a disk source came, changed or went, and looks at just that.
    pub async fn changed(&self, path: &TargetPath) -> Result<()> {
        let Holder::Disk(disk) = &self.holder else { return Ok(()) };
        if path.is_root() {
            return self.refresh(Refresh::default()).await.1.into_iter().next().map_or(Ok(()), Err);
        }
        let earlier = self.kept.current().await;
        let mut branch = Listing::default();
        match disk.look_at(path).await {
            Ok(Some(entry)) => {
                if !entry.is_file() {
                    branch = walk(disk, path, &earlier, false).await?.listing;
                }
                branch.insert(path.clone(), entry);
            }
            Err(error) if error.kind != Kind::Missing => return Err(error),
            Ok(None) | Err(_) => {}
        }
        if earlier.get(path) != branch.get(path) || !earlier.below(path).eq(branch.below(path)) {
            // Otherwise the graft would have to copy the whole listing.
            drop(earlier);
            self.kept.graft(path.clone(), branch);
        }
        Ok(())
    }

    /// Records what opening a file showed it to be.
    #[cfg_attr(not(all(target_os = "linux", feature = "mount")), allow(dead_code, reason = "for the mount"))]
    pub fn correct(&self, path: &TargetPath, entry: Entry) {
        let mut branch = Listing::default();
        branch.insert(path.clone(), entry);
        self.kept.graft(path.clone(), branch);
    }

    /// Deletes a disk source's file or empty folder. The error keeps the system's code.
    #[cfg_attr(not(all(target_os = "linux", feature = "mount")), allow(dead_code, reason = "for the mount"))]
    pub async fn delete(&self, path: &TargetPath, is_folder: bool) -> io::Result<()> {
        let Holder::Disk(disk) = &self.holder else { return Err(rustix::io::Errno::ROFS.into()) };
        // The disk would not refuse for a symlink, which the mount shows as the folder that it leads to.
        if is_folder && self.kept.current().await.below(path).next().is_some() {
            return Err(rustix::io::Errno::NOTEMPTY.into());
        }
        match disk.delete(path, is_folder).await {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => self.kept.graft(path.clone(), Listing::default()),
        }
        Ok(())
    }
}
