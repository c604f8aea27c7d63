//! Opening the real file behind an excerpt in the background, which wakes its disk and shows whether it changed.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, Shared};
use futures_util::{FutureExt, TryStreamExt};
use parking_lot::Mutex;
use shared::paths::TargetPath;

use super::inbox::Word;
use super::rule::Rule;
use crate::cache::{Excerpt, FilmId, Note};
use crate::disk::{DiskFile, Folder};
use crate::error::{Error, Kind, Result};
use crate::source::{Delivery, Part, Source, read_bytes};

/// No disk goes back to sleep as soon as this.
const STAYS_AWAKE: Duration = Duration::from_secs(10);
const MAX_REMEMBERED: u64 = 4096;
const BLOCK_BYTES: u64 = 4096;

/// The real file, once it has proved to be the version that the cache has.
pub type Waking = Shared<BoxFuture<'static, Result<Arc<DiskFile>>>>;

/// Where an excerpt was taken from.
pub struct Original {
    pub excerpt: Excerpt,
    pub folder: Arc<Folder>,
    pub path: TargetPath,
    pub address: PathBuf,
    pub rule: Arc<Rule>,
}

impl Original {
    /// Ends the excerpt's readers, and has the file looked at anew.
    pub fn give_up(&self) {
        self.excerpt.supersede();
        self.rule.inbox.tell(&self.address, Word::Doubted);
    }

    async fn open(&self) -> Result<Arc<DiskFile>> {
        match self.folder.open(&self.path).await {
            Ok(file) if is_taken_from(&self.excerpt, &file).await? => return Ok(file),
            Err(error) if !matches!(error.kind, Kind::Missing | Kind::Forbidden) => return Err(error),
            _ => self.give_up(),
        }
        Err(Error::changed())
    }
}

/// A film, its tag and its change time.
type Version = (FilmId, Option<http::HeaderValue>, Option<(i64, i64)>);

pub struct Wakes {
    /// However many wait for a stalled disk, each film has one call waiting there.
    under_way: Mutex<HashMap<Version, Waking>>,
    lately_stirred: moka::sync::Cache<FilmId, ()>,
}

impl Default for Wakes {
    fn default() -> Self {
        let stirred = moka::sync::Cache::builder().max_capacity(MAX_REMEMBERED).time_to_live(STAYS_AWAKE);
        Self { under_way: Mutex::default(), lately_stirred: stirred.build() }
    }
}

impl Wakes {
    /// It goes on whether or not anybody waits for it.
    pub fn begin(self: &Arc<Self>, original: &Arc<Original>) -> Waking {
        let excerpt = &original.excerpt;
        let key = (excerpt.id(), excerpt.meta().etag, excerpt.note().map(|note| note.changed));
        let mut under_way = self.under_way.lock();
        let waking = under_way.entry(key.clone()).or_insert_with(|| {
            let (this, original) = (self.clone(), original.clone());
            let task = tokio::spawn(async move {
                let opened = original.open().await;
                this.under_way.lock().remove(&key);
                if let Ok(file) = &opened
                    && this.lately_stirred.entry(key.0).or_insert(()).is_fresh()
                {
                    tokio::spawn(stir(original, file.clone()));
                }
                opened
            });
            task.map(|ended| ended.unwrap_or_else(|_| Err(Error::changed()))).boxed().shared()
        });
        waking.clone()
    }
}

/// Opening may have been answered from the kernel's memory, and so may the block at the seam, which the kernel
/// read ahead with the head. A block picked at random has to come from the disk.
async fn stir(original: Arc<Original>, file: Arc<DiskFile>) {
    let whole = 0..file.meta().length.unwrap_or_default();
    let (present, file): (_, Arc<dyn Source>) = (original.excerpt.present(), file);
    let Some(gap) = present.gaps(&whole).max_by_key(|gap| gap.end - gap.start) else { return };
    for start in [fastrand::u64(gap.clone()), gap.start] {
        let _ = read_bytes(&file, start..gap.end.min(start + BLOCK_BYTES)).await;
    }
}

/// Whether an excerpt's bytes are those of `file`.
///
/// A tag editor can write in place and put the modification time back. Only the change time shows that, but so
/// does it a new owner or hard link. The bytes themselves then decide, provided that none is missing: a reader may
/// have been sent one that can no longer be compared.
pub async fn is_taken_from(excerpt: &Excerpt, file: &Arc<DiskFile>) -> Result<bool> {
    let Some(note) = excerpt.note().filter(|_| excerpt.is_of(file.meta())) else { return Ok(false) };
    if note.changed == file.changed {
        return Ok(true);
    }
    let Some(present) = excerpt.present_if_whole() else { return Ok(false) };
    for span in present {
        let (mut parts, mut offset) = (file.clone().read(span.clone(), Delivery::Copies), span.start);
        let mut piece = None;
        while let Some(Part::Bytes(mut theirs)) = parts.try_next().await? {
            while !theirs.is_empty() {
                match excerpt.part(offset..offset + theirs.len() as u64, Delivery::Copies, &mut piece).await?
                {
                    Some(Part::Bytes(own)) if theirs.split_to(own.len()) == own => offset += own.len() as u64,
                    _ => return Ok(false),
                }
            }
        }
    }
    excerpt.set_note(Note { changed: file.changed, ..Note::clone(&note) });
    Ok(true)
}
