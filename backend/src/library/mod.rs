//! The named sources as one read-only tree, exported as strm files, a mount and WebDAV.

pub(crate) mod dav;
#[cfg_attr(not(all(target_os = "linux", feature = "mount")), path = "mount/absent.rs")]
mod mount;
mod refresher;
mod rescan;
mod strm;
mod sync;
mod tree;

use std::io;
use std::sync::Arc;

use arc_swap::ArcSwap;
use shared::settings::{LocalPath, Settings};
use shared::tasks::supervise;
use tokio::sync::Mutex;
use tokio::task::JoinSet;

use self::mount::Mount;
use self::refresher::Refresher;
pub use self::strm::{Change, Progress, Summary, SyncOptions};
pub use self::sync::{check_sources, sync};
use self::tree::Tree;
use crate::storage::Storage;

/// The library in a running backend.
pub(crate) struct Library {
    tree: Arc<ArcSwap<Tree>>,
    running: Mutex<Running>,
}

#[derive(Default)]
struct Running {
    refresher: JoinSet<()>,
    mount: Option<(MountSettings, Mount)>,
}

/// What cannot change while mounted.
#[derive(Clone, PartialEq)]
struct MountSettings {
    path: LocalPath,
    allow_other: bool,
    allow_delete: bool,
}

impl Library {
    pub(crate) async fn start(settings: &Settings, storage: &Arc<Storage>) -> io::Result<Self> {
        let tree = Arc::new(ArcSwap::from_pointee(Tree::new(settings, storage.clone())));
        let library = Self { tree, running: Mutex::default() };
        library.reload(settings, storage).await?;
        Ok(library)
    }

    /// Also has the sources listed again. After an error the old settings are still in force.
    pub(crate) async fn reload(&self, settings: &Settings, storage: &Arc<Storage>) -> io::Result<()> {
        let mut running = self.running.lock().await;
        self.remount(&mut running, settings).await?;
        let tree = Arc::new(Tree::new(settings, storage.clone()));
        self.tree.store(tree.clone());
        running.refresher.shutdown().await;
        storage.resources.monitor.forget_health(refresher::HEALTH_KIND);
        for branch in &tree.branches {
            let refresher = Arc::new(Refresher::new(settings, storage, branch));
            let name = format!("refreshing {}", branch.source.name);
            running.refresher.spawn(supervise(
                storage.resources.monitor.clone(),
                name,
                refresher,
                Refresher::run,
            ));
        }
        Ok(())
    }

    pub(crate) async fn shut_down(&self) {
        let mut running = self.running.lock().await;
        running.refresher.shutdown().await;
        if let Some((_, mount)) = running.mount.take() {
            mount.unmount().await;
        }
        for branch in &self.tree.load_full().branches {
            branch.source_index.store.flush().await;
        }
    }

    async fn remount(&self, running: &mut Running, settings: &Settings) -> io::Result<()> {
        let wanted = settings.library.mount.clone().map(|path| MountSettings {
            path,
            allow_other: settings.library.allow_other,
            allow_delete: settings.sources.iter().any(|source| source.allow_delete == Some(true)),
        });
        if wanted.as_ref() == running.mount.as_ref().map(|(how, _)| how) {
            return Ok(());
        }
        let mut earlier = None;
        if let Some((how, mount)) = running.mount.take() {
            mount.unmount().await;
            earlier = Some(how);
        }
        let mount = async |how: Option<MountSettings>| match how {
            Some(how) => Mount::start(how.clone(), self.tree.clone()).await.map(|mount| Some((how, mount))),
            None => Ok(None),
        };
        match mount(wanted).await {
            Ok(mounted) => running.mount = mounted,
            Err(error) => {
                running.mount = mount(earlier).await?;
                return Err(error);
            }
        }
        Ok(())
    }
}
