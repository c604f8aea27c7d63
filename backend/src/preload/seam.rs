//! A disk's file as a source that begins in the cache and goes on from the disk.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use futures_util::{TryStreamExt, stream};
use parking_lot::Mutex;
use shared::paths::TargetPath;

use super::door::{Door, film_id};
use super::inbox::Word;
use super::rule::Rules;
use super::wake::{Original, Wakes, Waking};
use crate::cache::OpenPiece;
use crate::disk::{DiskFile, Folder};
use crate::error::{Kind, Result};
use crate::source::{CacheOutcome, Delivery, FirstBytes, Intent, Meta, Part, Parts, Source, Wish};

/// A scanner's probe reads less than this, so whoever reads more of a head is playing the film.
const PROBE_BYTES: u64 = 16 << 20;

impl Rules {
    /// Opens a file of the root or a disk source. If the cache has its first wanted byte, no disk is called.
    pub async fn open(&self, folder: &Arc<Folder>, path: &TargetPath, wish: Wish) -> Result<Arc<dyn Source>> {
        let Some(door) = self.doors.iter().find(|door| Arc::ptr_eq(&door.folder, folder)) else {
            return Ok(folder.open(path).await?);
        };
        let address = folder.path.join(path.as_path());
        let original = self.original(door, path, &address);
        if let Some(original) = &original {
            let meta = original.excerpt.meta();
            let first = match wish.first {
                FirstBytes::Between { start, .. } => start,
                FirstBytes::Last(count) => meta.length.unwrap_or_default().saturating_sub(count),
            };
            if original.excerpt.frontier(first) > first {
                let (original, wakes, waking) = (original.clone(), self.wakes.clone(), Mutex::default());
                return Ok(Arc::new(Seamed { original, meta, intent: wish.intent, wakes, waking }));
            }
        }
        let file = folder.open(path).await?;
        if let Some(outdated) = original.filter(|original| !original.excerpt.is_of(file.meta())) {
            outdated.give_up();
        }
        self.opening(&address, wish);
        Ok(file)
    }

    fn original(&self, door: &Door, path: &TargetPath, address: &Path) -> Option<Arc<Original>> {
        let (rule, excerpt) = (self.owner(address)?.clone(), self.cache.excerpt(film_id(address))?);
        excerpt.note().filter(|note| door.admits(note))?;
        let (folder, path, address) = (door.folder.clone(), path.clone(), address.to_owned());
        Some(Arc::new(Original { excerpt, folder, path, address, rule }))
    }

    /// Takes word that a remote source's file is being opened.
    pub fn opening_remote(&self, target: &TargetPath, wish: Wish) {
        self.opening(target.as_path(), wish);
    }

    fn opening(&self, address: &Path, wish: Wish) {
        if wish.intent == Intent::Viewing
            && matches!(wish.first, FirstBytes::Between { start: 0, .. })
            && let Some(rule) = self.owner(address)
        {
            rule.inbox.tell(address, Word::Played);
        }
    }
}

struct Seamed {
    original: Arc<Original>,
    meta: Meta,
    intent: Intent,
    wakes: Arc<Wakes>,
    waking: Mutex<Option<Waking>>,
}

impl Seamed {
    fn wake(&self) -> Waking {
        self.waking.lock().get_or_insert_with(|| self.wakes.begin(&self.original)).clone()
    }

    /// A disk that failed while it was waking is asked again, now that it is needed.
    async fn real_file(&self) -> Result<Arc<DiskFile>> {
        let earlier = self.waking.lock().clone();
        if let Some(earlier) = earlier {
            match earlier.await {
                Err(error) if error.kind != Kind::Changed => *self.waking.lock() = None,
                outcome => return outcome,
            }
        }
        self.wake().await
    }

    /// Whether the reader of the byte at `offset` is likely to need the disk.
    fn will_need_disk(&self, offset: u64) -> bool {
        let is_deep_in_the_head = || {
            let head = self.original.excerpt.frontier(0);
            (PROBE_BYTES..head).contains(&offset) && Some(head) < self.meta.length
        };
        self.intent == Intent::Viewing || (self.intent == Intent::Reading && is_deep_in_the_head())
    }
}

impl Source for Seamed {
    fn meta(&self) -> &Meta {
        &self.meta
    }

    fn read(self: Arc<Self>, range: Range<u64>, delivery: Delivery) -> Parts {
        if self.intent == Intent::Viewing {
            let Original { excerpt, rule, address, .. } = &*self.original;
            excerpt.touch();
            // It was only warmed.
            if range.start == 0 && excerpt.pinned().is_none() {
                rule.inbox.tell(address, Word::Played);
            }
        }
        let reader = Reader { file: self, range, delivery, piece: None, from_disk: None };
        Box::pin(stream::try_unfold(reader, |mut reader| async move {
            Ok(reader.next().await?.map(|part| (part, reader)))
        }))
    }

    fn cache_outcome(&self, range: Range<u64>) -> Option<CacheOutcome> {
        Some(match self.original.excerpt.frontier(range.start) {
            end if end >= range.end => CacheOutcome::Hit,
            end if end > range.start => CacheOutcome::Partial,
            _ => CacheOutcome::Miss,
        })
    }
}

struct Reader {
    file: Arc<Seamed>,
    range: Range<u64>,
    delivery: Delivery,
    piece: OpenPiece,
    /// All that follows the seam.
    from_disk: Option<Parts>,
}

impl Reader {
    async fn next(&mut self) -> Result<Option<Part>> {
        let (file, original) = (&self.file, &self.file.original);
        let from_disk = match &mut self.from_disk {
            Some(parts) => parts,
            None if self.range.is_empty() => return Ok(None),
            None => {
                if file.will_need_disk(self.range.start) {
                    drop(file.wake());
                }
                let cached =
                    original.excerpt.part(self.range.clone(), self.delivery, &mut self.piece).await?;
                if let Some(part) = cached {
                    self.range.start += part.len();
                    return Ok(Some(part));
                }
                let real = file.real_file().await?;
                original.excerpt.touch();
                self.piece = None;
                self.from_disk.insert(real.read(self.range.clone(), self.delivery))
            }
        };
        from_disk.try_next().await.inspect_err(|error| {
            if error.kind == Kind::Changed {
                original.give_up();
            }
        })
    }
}
