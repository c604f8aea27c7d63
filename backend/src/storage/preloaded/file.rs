//! A file on a disk together with its cached parts, and the check that both hold the same bytes.

use std::path::PathBuf;
use std::sync::Arc;

use futures_util::TryStreamExt;
use shared::paths::TargetPath;

use super::events::FileEvent;
use super::rule::Rule;
use crate::cache::{CachedParts, PreloadInfo};
use crate::disk::{DiskFile, Folder};
use crate::error::{Error, Kind, Result};
use crate::source::{ByteSource, Delivery, FirstBytes, Part};

pub struct PreloadedFile {
    pub cached: CachedParts,
    pub folder: Arc<Folder>,
    pub path: TargetPath,
    pub address: PathBuf,
    pub rule: Arc<Rule>,
}

impl PreloadedFile {
    /// Whether the first of these bytes is cached.
    pub fn has(&self, bytes: FirstBytes) -> bool {
        let first = match bytes {
            FirstBytes::Between { start, .. } | FirstBytes::From(start) => start,
            FirstBytes::Last(count) => self.cached.meta().length.unwrap_or_default().saturating_sub(count),
        };
        self.cached.frontier(first) > first
    }

    /// Drops the cached parts, ends their readers, and has the file checked again.
    pub fn invalidate(&self) {
        self.cached.supersede();
        self.rule.events.push(&self.address, FileEvent::ReadFailed);
    }

    /// Opens the file on its disk. It fails unless that is the version in the cache.
    pub(super) async fn open(&self) -> Result<Arc<DiskFile>> {
        match self.folder.open(&self.path).await {
            Ok(file) if has_same_bytes(&self.cached, &file).await? => return Ok(file),
            Err(error) if !matches!(error.kind, Kind::Missing | Kind::Forbidden) => return Err(error),
            _ => self.invalidate(),
        }
        Err(Error::changed())
    }
}

/// Whether the cached bytes are those of `file`.
///
/// A tag editor can write in place and put the modification time back. Only the change time shows that, but a new
/// owner or hard link moves it too. So the bytes are then compared. None may be missing from the cache, because a
/// reader may have been sent a byte that can no longer be compared.
pub async fn has_same_bytes(cached: &CachedParts, file: &Arc<DiskFile>) -> Result<bool> {
    let Some(info) = cached.info() else { return Ok(false) };
    if !cached.is_of(file.meta()) {
        return Ok(false);
    }
    if info.changed == file.changed {
        return Ok(true);
    }
    cached.wait_for_slow_disk().await;
    let Some(present) = cached.present_if_whole() else { return Ok(false) };
    for span in present {
        let mut offset = span.start;
        let mut parts = file.clone().read(span, Delivery::Copies);
        let mut piece = None;
        while let Some(Part::Bytes(mut on_disk)) = parts.try_next().await? {
            while !on_disk.is_empty() {
                match cached.part(offset..offset + on_disk.len() as u64, Delivery::Copies, &mut piece).await?
                {
                    Some(Part::Bytes(own)) if on_disk.split_to(own.len()) == own => {
                        offset += own.len() as u64
                    }
                    None if cached.wait_for_slow_disk().await => {}
                    _ => return Ok(false),
                }
            }
        }
    }
    cached.set_info(PreloadInfo { changed: file.changed, ..PreloadInfo::clone(&info) });
    Ok(true)
}
