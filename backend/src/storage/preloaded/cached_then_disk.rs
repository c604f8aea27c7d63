//! A preloaded file as a byte source: it starts with the cached bytes and continues from the disk.

use std::ops::Range;
use std::sync::Arc;

use futures_util::{TryStreamExt, stream};
use parking_lot::Mutex;

use super::events::FileEvent;
use super::file::PreloadedFile;
use super::rules::Rules;
use super::spin_up::{PendingOpen, SpinUps};
use crate::cache::OpenPiece;
use crate::disk::DiskFile;
use crate::error::{Kind, Result};
use crate::source::{ByteSource, CacheOutcome, Delivery, Intent, Meta, Part, Parts};

/// A scanner's probe reads less than this, so whoever reads more of a head is playing the film.
const PROBE_BYTES: u64 = 16 << 20;

pub struct CachedThenDisk {
    preloaded: Arc<PreloadedFile>,
    meta: Meta,
    intent: Intent,
    spin_ups: Arc<SpinUps>,
    pending_open: Mutex<Option<PendingOpen>>,
}

impl CachedThenDisk {
    pub fn new(preloaded: Arc<PreloadedFile>, intent: Intent, rules: &Rules) -> Arc<Self> {
        let meta = preloaded.cached.meta();
        Arc::new(Self {
            preloaded,
            meta,
            intent,
            spin_ups: rules.spin_ups.clone(),
            pending_open: Mutex::default(),
        })
    }

    fn open_in_background(&self) -> PendingOpen {
        self.pending_open.lock().get_or_insert_with(|| self.spin_ups.start(&self.preloaded)).clone()
    }

    /// If opening in the background failed, it is tried again now that the disk is needed.
    async fn disk_file(&self) -> Result<Arc<DiskFile>> {
        let earlier = self.pending_open.lock().clone();
        if let Some(earlier) = earlier {
            match earlier.await {
                Err(error) if error.kind != Kind::Changed => *self.pending_open.lock() = None,
                outcome => return outcome,
            }
        }
        self.open_in_background().await
    }

    /// Whether the reader of the byte at `offset` is likely to need the disk.
    fn will_need_disk(&self, offset: u64) -> bool {
        let is_deep_in_the_head = || {
            let head = self.preloaded.cached.frontier(0);
            (PROBE_BYTES..head).contains(&offset) && Some(head) < self.meta.length
        };
        self.intent == Intent::Viewing || (self.intent == Intent::Reading && is_deep_in_the_head())
    }
}

impl ByteSource for CachedThenDisk {
    fn meta(&self) -> &Meta {
        &self.meta
    }

    fn read(self: Arc<Self>, range: Range<u64>, delivery: Delivery) -> Parts {
        if self.intent == Intent::Viewing {
            let PreloadedFile { cached, rule, address, .. } = &*self.preloaded;
            cached.touch();
            // A file without pins was only warmed, and playing it earns it a place.
            if range.start == 0 && !cached.has_pins() {
                rule.events.push(address, FileEvent::Played);
            }
        }
        let reader = Reader { file: self, range, delivery, piece: None, from_disk: None };
        Box::pin(stream::try_unfold(reader, |mut reader| async move {
            Ok(reader.next().await?.map(|part| (part, reader)))
        }))
    }

    fn cache_outcome(&self, range: Range<u64>) -> Option<CacheOutcome> {
        Some(match self.preloaded.cached.frontier(range.start) {
            end if end >= range.end => CacheOutcome::Hit,
            end if end > range.start => CacheOutcome::Partial,
            _ => CacheOutcome::Miss,
        })
    }
}

struct Reader {
    file: Arc<CachedThenDisk>,
    range: Range<u64>,
    delivery: Delivery,
    piece: OpenPiece,
    /// Set once the cached bytes have run out.
    from_disk: Option<Parts>,
}

impl Reader {
    async fn next(&mut self) -> Result<Option<Part>> {
        let file = &self.file;
        let preloaded = &file.preloaded;
        let from_disk = match &mut self.from_disk {
            Some(parts) => parts,
            None if self.range.is_empty() => return Ok(None),
            None => {
                if file.will_need_disk(self.range.start) {
                    drop(file.open_in_background());
                }
                let part = preloaded.cached.part(self.range.clone(), self.delivery, &mut self.piece).await?;
                if let Some(part) = part {
                    self.range.start += part.len();
                    return Ok(Some(part));
                }
                let on_disk = file.disk_file().await?;
                preloaded.cached.touch();
                self.piece = None;
                self.from_disk.insert(on_disk.read(self.range.clone(), self.delivery))
            }
        };
        from_disk.try_next().await.inspect_err(|error| {
            if error.kind == Kind::Changed {
                preloaded.invalidate();
            }
        })
    }
}
