//! Opening a preloaded file in the background. That spins up its disk, and shows whether the file has changed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use super::file::PreloadedFile;
use crate::cache::FilmId;
use crate::disk::DiskFile;
use crate::error::{Error, Result};
use crate::source::{ByteSource, read_bytes};

/// No disk goes back to sleep sooner than this.
const MIN_AWAKE_TIME: Duration = Duration::from_secs(10);
const MAX_REMEMBERED: u64 = 4096;
const BLOCK_BYTES: u64 = 4096;

/// The file on its disk, once it has proved to be the version in the cache.
pub type PendingOpen = Shared<BoxFuture<'static, Result<Arc<DiskFile>>>>;

/// A film, its tag and its change time.
type Version = (FilmId, Option<http::HeaderValue>, Option<(i64, i64)>);

pub struct SpinUps {
    /// However many viewers wait for a stalled disk, each film has only one call waiting there.
    pending: Mutex<HashMap<Version, PendingOpen>>,
    recently_spun_up: moka::sync::Cache<FilmId, ()>,
}

impl Default for SpinUps {
    fn default() -> Self {
        let recent = moka::sync::Cache::builder().max_capacity(MAX_REMEMBERED).time_to_live(MIN_AWAKE_TIME);
        Self { pending: Mutex::default(), recently_spun_up: recent.build() }
    }
}

impl SpinUps {
    /// The work goes on even if nobody waits for it.
    pub fn start(self: &Arc<Self>, preloaded: &Arc<PreloadedFile>) -> PendingOpen {
        let cached = &preloaded.cached;
        let version = (cached.id(), cached.meta().etag, cached.info().map(|info| info.changed));
        let mut pending = self.pending.lock();
        let open = pending.entry(version.clone()).or_insert_with(|| {
            let task = tokio::spawn(self.clone().open(version, preloaded.clone()));
            task.map(|ended| ended.unwrap_or_else(|_| Err(Error::changed()))).boxed().shared()
        });
        open.clone()
    }

    async fn open(self: Arc<Self>, version: Version, preloaded: Arc<PreloadedFile>) -> Result<Arc<DiskFile>> {
        let opened = preloaded.open().await;
        self.pending.lock().remove(&version);
        if let Ok(file) = &opened
            && self.recently_spun_up.entry(version.0).or_insert(()).is_fresh()
        {
            tokio::spawn(spin_up(preloaded, file.clone()));
        }
        opened
    }
}

/// The kernel can open a file from memory, and it may have read the first uncached block ahead. So this also reads a
/// random block, which has to come from the disk.
async fn spin_up(preloaded: Arc<PreloadedFile>, file: Arc<dyn ByteSource>) {
    let whole = 0..file.meta().length.unwrap_or_default();
    let present = preloaded.cached.present();
    let Some(gap) = present.gaps(&whole).max_by_key(|gap| gap.end - gap.start) else { return };
    for start in [fastrand::u64(gap.clone()), gap.start] {
        let _ = read_bytes(&file, start..gap.end.min(start + BLOCK_BYTES)).await;
    }
}
