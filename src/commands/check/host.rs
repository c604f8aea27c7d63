//! What the process needs on its own host: its certificate, its folders and Redis.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use shared::serve::Certificate;
use shared::settings::{Role, Settings};
use shared::store::Store;

use super::report::Report;

/// Long enough for a sleeping disk to wake.
const DISK_TIMEOUT: Duration = Duration::from_secs(30);

pub async fn check(report: &mut Report, settings: &Settings, role: Role) {
    match settings.server.tls.as_ref().map(Certificate::load) {
        Some(Ok(_)) => report.ok("certificate", "it loads, and the key matches it"),
        Some(Err(error)) => report.fail("certificate", error, "Name a PEM chain and its key in Server.tls."),
        None => {}
    }
    if let Some(url) = &settings.redis.url {
        match Store::probe(url).await {
            Ok(()) => report.ok("Redis", "it answers, and allows writes and scripts"),
            Err(cause) => report.fail("Redis", cause, "Start Redis, or correct Redis.url."),
        }
    }
    if !role.has_backend() {
        return;
    }
    for Folder { key, path, .. } in folders(settings) {
        let shown = path.display().to_string();
        match on_disk(move || Ok(path.read_dir()?.next().is_some())).await {
            Ok(true) => report.ok("folder", format!("{shown} can be read")),
            Ok(false) => report.warn("folder", format!("{shown} is empty"), "Is its disk mounted?"),
            Err(error) => report.fail(
                "folder",
                format!("{shown} cannot be read: {error}"),
                format!("Correct {key}, mount the disk, or let this user read it."),
            ),
        }
    }
    if let Some(dir) = settings.cache.dir.clone().filter(|_| settings.cache.enabled) {
        let shown = dir.display().to_string();
        match on_disk(move || try_writing(&dir)).await {
            Ok(()) => report.ok("cache", format!("{shown} can be written")),
            Err(error) => report.fail(
                "cache",
                format!("{shown} cannot be written: {error}"),
                "Correct Cache.dir, or let this user write there.",
            ),
        }
    }
}

/// A folder that the backend serves.
pub struct Folder {
    key: String,
    pub path: PathBuf,
    /// What targets in it begin with.
    pub source: String,
}

pub fn folders(settings: &Settings) -> Vec<Folder> {
    let root = settings.storage_base_path.iter().map(|root| Folder {
        key: "StorageBasePath".to_owned(),
        path: root.to_path_buf(),
        source: String::new(),
    });
    let disks = settings.sources.iter().enumerate().filter_map(|(index, source)| {
        let path = source.folder()?.to_path_buf();
        Some(Folder { key: format!("Sources[{index}].path"), path, source: source.name.clone() })
    });
    root.chain(disks).collect()
}

/// A dead mount must not hang the check that is run to find it.
pub async fn on_disk<T: Send + 'static>(
    job: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::time::timeout(DISK_TIMEOUT, tokio::task::spawn_blocking(job)).await??
}

/// Leaves nothing behind. A folder that is not there yet is tested through its nearest existing parent.
fn try_writing(dir: &Path) -> io::Result<()> {
    tempfile::tempfile_in(dir.ancestors().find(|above| above.exists()).unwrap_or(dir)).map(drop)
}
