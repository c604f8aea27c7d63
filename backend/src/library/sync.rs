//! What commands do with the library, with no backend running in their process.

use std::io;
use std::sync::Arc;

use futures_util::future::join_all;
use shared::settings::{Settings, SourceKind};

use super::strm::{Export, Summary};
use super::tree::{Branch, Tree};
use crate::listing::Refresh;
use crate::storage::{Plant, Storage};

#[derive(Debug, Default, Clone, Copy)]
pub struct SyncOptions {
    /// Tell what would change, and write nothing.
    pub dry_run: bool,
    /// Believe a source or folder that has suddenly become empty.
    pub allow_empty: bool,
}

#[derive(Debug, Clone, Copy)]
pub enum Progress {
    /// So many more files are to be looked at.
    Found(u64),
    /// One of them has been.
    Done,
}

pub type OnProgress = Arc<dyn Fn(Progress) + Send + Sync>;

/// Lists every source and brings `Library.strmDir` into line. A source that fails does not stop the others.
pub async fn sync(
    settings: &Settings,
    options: SyncOptions,
    progress: impl Fn(Progress) + Send + Sync + 'static,
) -> io::Result<Summary> {
    let (tree, progress): (_, OnProgress) = (tree_alone(settings).await?, Arc::new(progress));
    let sync_one = async |branch: &Branch| {
        let SyncOptions { dry_run, allow_empty } = options;
        let (listing, problems) =
            branch.shelf.refresh(Refresh { dry_run, allow_empty, ..Refresh::default() }).await;
        let mut summary = Summary::default();
        for problem in problems {
            summary.report(format_args!("source {}", branch.source.name), problem);
        }
        if let Some(export) = Export::new(settings, &tree.storage, branch) {
            summary.add(export.run(dry_run.then_some(listing), options, progress.clone()).await);
        }
        summary
    };
    let mut whole = Summary::default();
    join_all(tree.branches.iter().map(sync_one)).await.into_iter().for_each(|summary| whole.add(summary));
    for failure in tree.storage.plant.monitor.failures() {
        whole.report(failure.subject, failure.cause);
    }
    Ok(whole)
}

/// Asks each remote source once whether it answers and takes its credentials, and gives its name with the outcome.
pub async fn check_sources(settings: &Settings) -> io::Result<Vec<(String, Result<(), String>)>> {
    let tree = tree_alone(settings).await?;
    let check = async |branch: &Branch| {
        (branch.source.name.clone(), branch.shelf.check().await.map_err(|error| error.to_string()))
    };
    Ok(join_all(tree.branches.iter().filter(|branch| branch.source.kind != SourceKind::Disk).map(check))
        .await)
}

/// With no cache, since a running backend may own that.
async fn tree_alone(settings: &Settings) -> io::Result<Tree> {
    let mut settings = settings.clone();
    settings.cache.enabled = false;
    let plant = Plant::start(&settings, Arc::default()).await?;
    Ok(Tree::new(&settings, Storage::new(&settings, plant)?.into()))
}
