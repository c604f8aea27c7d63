//! Listing a source folder by folder, so that a folder that fails keeps what it had.

use std::collections::VecDeque;
use std::fmt::Display;

use async_trait::async_trait;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use shared::paths::TargetPath;

use super::{Entry, EntryKind, Listing, MAX_ENTRIES};
use crate::error::{Error, Kind, Result, Retry};
use crate::retry::FailureStreak;

const FOLDERS_AT_ONCE: usize = 4;
const MAX_DEPTH: usize = 64;
const MAX_PROBLEMS: usize = 20;
const MAX_FAILURES_IN_A_ROW: usize = 8;

/// A source that can list one folder at a time.
#[async_trait]
pub trait FolderReader: Send + Sync {
    async fn read_folder(&self, folder: &TargetPath) -> Result<Vec<Child>>;
}

pub struct Child {
    pub name: Vec<u8>,
    /// `None` if it cannot be looked at now, as with a symlink into a mount that is down.
    pub entry: Option<Entry>,
}

/// A new listing, in which whatever could not be listed is as it was.
#[derive(Default)]
pub struct Scan {
    pub listing: Listing,
    /// The first few.
    pub problems: Vec<Error>,
}

impl Scan {
    pub fn report(&mut self, about: impl Display, error: &Error) {
        if self.problems.len() < MAX_PROBLEMS {
            self.problems
                .push(Error::new(error.kind, format_args!("{about}: {error}")).with_retry(error.retry));
        }
    }

    async fn keep(&mut self, earlier: &Listing, folder: &TargetPath, entry: Entry) {
        let known = earlier.get(folder).filter(|known| !known.is_file()).cloned();
        self.listing.insert(folder.clone(), known.unwrap_or(Entry { kind: EntryKind::Unread, ..entry }));
        self.listing.copy_subtree(earlier, folder).await;
    }
}

/// The error for an empty listing where there were files before.
pub fn suddenly_empty() -> Error {
    let text = "it is suddenly empty, so its files stay; if that is right, run `reelgate library sync` or `reelgate preload` with --allow-empty";
    Error::new(Kind::Upstream, text)
}

/// Lists the folder `top` and all below it. It fails if `top` itself cannot be read.
pub async fn walk(
    source: &dyn FolderReader,
    top: &TargetPath,
    earlier: &Listing,
    allow_empty: bool,
) -> Result<Scan> {
    let mut scan = Scan::default();
    let mut waiting = VecDeque::from([(top.clone(), Entry::folder(Default::default()))]);
    let mut reading = FuturesUnordered::new();
    let mut streak = FailureStreak::new(MAX_FAILURES_IN_A_ROW);
    loop {
        while reading.len() < FOLDERS_AT_ONCE
            && let Some((folder, entry)) = waiting.pop_front()
        {
            if streak.is_outage() {
                scan.keep(earlier, &folder, entry).await;
            } else {
                reading.push(async move { (source.read_folder(&folder).await, folder, entry) });
            }
        }
        let Some((read, folder, mut entry)) = reading.next().await else { return Ok(scan) };
        // Deleting a folder's one file is routine, but a mount point that lost its disk looks like this.
        let had_several = || earlier.below(&folder).filter(|(_, entry)| entry.is_file()).nth(1).is_some();
        let children = match read {
            Ok(children) if children.is_empty() && !allow_empty && had_several() => Err(suddenly_empty()),
            Ok(_) if folder.segments().count() > MAX_DEPTH => {
                Err(Error::new(Kind::Upstream, format_args!("it lies more than {MAX_DEPTH} folders deep")))
            }
            read => read,
        };
        let children = match children {
            Ok(children) => children,
            Err(error) if folder == *top => return Err(error),
            Err(error) => {
                if error.retry != Retry::Never {
                    streak.add_failure();
                }
                scan.report(format_args!("folder {folder:?}"), &error);
                scan.keep(earlier, &folder, entry).await;
                continue;
            }
        };
        streak.reset();
        if folder == *top {
            let times = children.iter().filter_map(|child| Some(child.entry.as_ref()?.modified));
            entry.modified = times.max().unwrap_or_default();
        }
        for (path, child) in
            children.into_iter().filter_map(|child| Some((inside(&folder, &child.name)?, child)))
        {
            match (child.entry, earlier.get(&path)) {
                (Some(file), _) if file.is_file() => scan.listing.insert(path, file),
                (Some(inner), _) => waiting.push_back((path, inner)),
                (None, Some(known)) => {
                    scan.listing.copy_subtree(earlier, &path).await;
                    scan.listing.insert(path, known.clone());
                }
                (None, None) => {}
            }
            // One folder can hold a whole library.
            tokio::task::coop::consume_budget().await;
        }
        scan.listing.insert(folder, entry);
        if scan.listing.len() + waiting.len() > MAX_ENTRIES {
            return Err(Error::new(
                Kind::Upstream,
                format_args!("it holds more than {MAX_ENTRIES} files and folders"),
            ));
        }
    }
}

/// `None` for a name that is not one plain segment.
fn inside(folder: &TargetPath, name: &[u8]) -> Option<TargetPath> {
    folder.join(name).ok().filter(|path| path != folder && !name.contains(&b'/'))
}
