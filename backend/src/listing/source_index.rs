//! A source together with its stored listing, and the ways in which that listing changes.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use shared::paths::TargetPath;

use super::disk::Disk;
use super::walk::suddenly_empty;
use super::{Entry, Listing, ListingStore, Scan, walk};
use crate::blocking::compute;
use crate::disk::Folder;
use crate::error::{Error, Kind, Result};

/// A remote source, as far as listing needs it.
#[async_trait]
pub trait Lister: Send + Sync {
    /// Lists every file. What cannot be listed, or is suddenly empty, stays as `earlier` has it.
    async fn list(&self, earlier: &Arc<Listing>, allow_empty: bool) -> Result<Scan>;

    /// Makes one cheap call that needs the credentials.
    async fn check(&self) -> Result<()>;
}

pub struct SourceIndex {
    pub store: Arc<ListingStore>,
    contents: Contents,
}

enum Contents {
    Disk(Disk),
    Remote(Arc<dyn Lister>),
}

#[derive(Debug, Default, Clone, Copy)]
pub struct Refresh {
    /// Accept that a source or folder has suddenly become empty.
    pub allow_empty: bool,
    /// Do not store the result.
    pub dry_run: bool,
    /// Do nothing if this process has finished a refresh so recently.
    pub unless_within: Duration,
}

impl SourceIndex {
    /// The folders in `left_out` are never listed.
    pub fn of_disk(folder: Arc<Folder>, left_out: Vec<PathBuf>, store: Arc<ListingStore>) -> Self {
        Self { store, contents: Contents::Disk(Disk::new(folder, left_out)) }
    }

    pub fn of_provider(provider: Arc<dyn Lister>, store: Arc<ListingStore>) -> Self {
        Self { store, contents: Contents::Remote(provider) }
    }

    /// Lists the source again. The listing that comes back is the old one wherever there was a problem.
    pub async fn refresh(&self, how: Refresh) -> (Arc<Listing>, Vec<Error>) {
        let write_lock = if how.dry_run { None } else { Some(self.store.lock_for_writing().await) };
        let earlier = self.store.current().await;
        if self.store.last_refresh().is_some_and(|at| at.elapsed() < how.unless_within) {
            return (earlier, Vec::new());
        }
        let scanned = match &self.contents {
            Contents::Disk(disk) => walk(disk, &TargetPath::default(), &earlier, how.allow_empty).await,
            Contents::Remote(provider) => provider.list(&earlier, how.allow_empty).await,
        };
        let judged = compute(move || judge(earlier, scanned, how.allow_empty)).await;
        if let Some(write_lock) = write_lock.as_ref().filter(|_| judged.is_new) {
            write_lock.save(Some(judged.listing.clone())).await;
        }
        self.store.mark_refreshed();
        (judged.listing, judged.problems)
    }

    /// Whether the source answers and takes our credentials, at the cost of one call.
    pub async fn check(&self) -> Result<()> {
        match &self.contents {
            Contents::Disk(disk) => disk.look_at(&TargetPath::default()).await.map(drop),
            Contents::Remote(provider) => provider.check().await,
        }
    }

    /// Updates one file or folder of a disk source that was created, changed or removed.
    pub async fn changed(&self, path: &TargetPath) -> Result<()> {
        let Contents::Disk(disk) = &self.contents else { return Ok(()) };
        if path.is_root() {
            return self.refresh(Refresh::default()).await.1.into_iter().next().map_or(Ok(()), Err);
        }
        let earlier = self.store.current().await;
        let mut subtree = Listing::default();
        match disk.look_at(path).await {
            Ok(Some(entry)) => {
                if !entry.is_file() {
                    subtree = walk(disk, path, &earlier, false).await?.listing;
                }
                subtree.insert(path.clone(), entry);
            }
            Err(error) if error.kind != Kind::Missing => return Err(error),
            Ok(None) | Err(_) => {}
        }
        let top = path.clone();
        // This also lets go of `earlier`. While that is held, a change would copy the whole listing.
        let if_different = move || {
            let is_same =
                earlier.get(&top) == subtree.get(&top) && earlier.below(&top).eq(subtree.below(&top));
            (!is_same).then_some(subtree)
        };
        if let Some(subtree) = compute(if_different).await {
            self.store.replace_subtree(path.clone(), subtree).await;
        }
        Ok(())
    }

    /// Records what opening a file showed it to be.
    #[cfg_attr(not(all(target_os = "linux", feature = "mount")), allow(dead_code, reason = "for the mount"))]
    pub async fn correct(&self, path: &TargetPath, entry: Entry) {
        let mut subtree = Listing::default();
        subtree.insert(path.clone(), entry);
        self.store.replace_subtree(path.clone(), subtree).await;
    }

    /// Deletes a disk source's file or empty folder. The error keeps the system's code.
    #[cfg_attr(not(all(target_os = "linux", feature = "mount")), allow(dead_code, reason = "for the mount"))]
    pub async fn delete(&self, path: &TargetPath, is_folder: bool) -> io::Result<()> {
        let Contents::Disk(disk) = &self.contents else { return Err(rustix::io::Errno::ROFS.into()) };
        // The disk would not refuse for a symlink, which the mount shows as the folder that it leads to.
        if is_folder && self.store.current().await.below(path).next().is_some() {
            return Err(rustix::io::Errno::NOTEMPTY.into());
        }
        match disk.delete(path, is_folder).await {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => self.store.replace_subtree(path.clone(), Listing::default()).await,
        }
        Ok(())
    }
}

/// What comes of a scan.
struct Judged {
    listing: Arc<Listing>,
    is_new: bool,
    problems: Vec<Error>,
}

/// Its time grows with the number of files.
fn judge(earlier: Arc<Listing>, scanned: Result<Scan>, allow_empty: bool) -> Judged {
    let has_files = |listing: &Listing| listing.files().next().is_some();
    let problems = match scanned {
        Err(error) => vec![error],
        Ok(scan) if !allow_empty && has_files(&earlier) && !has_files(&scan.listing) => {
            vec![suddenly_empty()]
        }
        Ok(Scan { listing, problems }) if listing == *earlier => problems,
        Ok(Scan { listing, problems }) => return Judged { listing: listing.into(), is_new: true, problems },
    };
    Judged { listing: earlier, is_new: false, problems }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use parking_lot::Mutex;

    use super::super::ListingStores;
    use super::*;

    /// Gives out listings that were made beforehand.
    struct Prepared(Mutex<Vec<Listing>>);

    #[async_trait]
    impl Lister for Prepared {
        async fn list(&self, _: &Arc<Listing>, _: bool) -> Result<Scan> {
            Ok(Scan { listing: self.0.lock().pop().unwrap(), problems: Vec::new() })
        }

        async fn check(&self) -> Result<()> {
            Ok(())
        }
    }

    fn own_cpu_time() -> Duration {
        // The kernel brings the figure up to date when the thread sleeps.
        std::thread::sleep(Duration::from_millis(1));
        let figures = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap();
        Duration::from_nanos(figures.split(' ').next().unwrap().parse().unwrap())
    }

    /// The test's thread is the only async worker. Its own CPU time does not depend on how busy the machine is.
    #[tokio::test]
    async fn a_large_listing_is_not_copied_compared_or_freed_on_the_async_worker() {
        let mut large = Listing::default();
        for number in 0..200_000 {
            large.insert(format!("{number:06}.mkv").parse().unwrap(), Entry::file(1, Default::default()));
        }
        let before_copy = own_cpu_time();
        let mut changed = large.clone();
        let one_copy = own_cpu_time() - before_copy;
        changed.insert("199999.mkv".parse().unwrap(), Entry::file(2, Default::default()));
        let store = ListingStores::default().of(None, b"a", &Arc::default(), &Arc::default());
        let provider = Arc::new(Prepared(Mutex::new(vec![changed, large])));
        let index = SourceIndex::of_provider(provider, store);
        index.refresh(Refresh::default()).await;

        let before = own_cpu_time();
        let (held, _) = index.refresh(Refresh::default()).await;
        index.correct(&"000000.mkv".parse().unwrap(), Entry::file(3, Default::default())).await;
        drop(held);
        let on_worker = own_cpu_time() - before;
        assert!(on_worker < one_copy / 4, "{on_worker:?} beside {one_copy:?} for a copy");
        let sizes: u64 = index.store.current().await.files().map(|(_, entry)| entry.size).sum();
        assert_eq!(sizes, 200_003);
    }
}
