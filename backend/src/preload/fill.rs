//! Bringing one file's head, tail and index into the cache. What is there already is not read again.

use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::TryStreamExt;
use rangemap::RangeSet;
use shared::link::Target;
use shared::paths::TargetPath;
use shared::time::UnixTime;

use super::index;
use crate::cache::{CachedParts, FilmId, PreloadInfo};
use crate::error::{Error, Kind, Result};
use crate::source::{ByteSource, Delivery, FirstBytes, Intent, OpenOptions, Part, read_bytes};
use crate::storage::preloaded::{Rule, Rules, Sizes, film_id, has_same_bytes};
use crate::storage::{Location, Storage};
use crate::upstream::Locator;

/// A reader of the mount asks for whole blocks around what it wants, and the kernel reads ahead.
const INDEX_MARGIN_BYTES: u64 = 256 * 1024;
/// What is kept behind an index that reaches past the head, so that the first frames are there too.
const FIRST_FRAMES_BYTES: u64 = 8 << 20;

/// A remote file is opened by asking for some of its bytes.
pub const IN_BACKGROUND: OpenOptions =
    OpenOptions { intent: Intent::Background, first: FirstBytes::Between { start: 0, end: 64 * 1024 } };

impl Sizes {
    /// Without the index, which is not known before the file has been read.
    pub fn of(self, length: u64) -> u64 {
        self.head.saturating_add(self.tail).min(length)
    }

    fn spans(self, length: u64, index: &[Range<u64>]) -> RangeSet<u64> {
        let with_margin = |span: &Range<u64>| {
            let crosses_end_of_head = span.start < self.head && span.end > self.head;
            let behind = if crosses_end_of_head { FIRST_FRAMES_BYTES.min(self.head) } else { 0 };
            span.start.saturating_sub(INDEX_MARGIN_BYTES)..span.end + behind.max(INDEX_MARGIN_BYTES)
        };
        let fixed = [0..self.head, length.saturating_sub(self.tail)..length];
        let lies_beyond = |span: &&Range<u64>| span.end > self.head && span.start < fixed[1].start;
        let spans = index.iter().filter(lies_beyond).map(with_margin).chain(fixed.clone());
        spans.map(|span| span.start..span.end.min(length)).filter(|span| !span.is_empty()).collect()
    }

    /// The head, tail and index of an open file.
    pub async fn spans_of(self, file: &Arc<dyn ByteSource>) -> Result<RangeSet<u64>> {
        let no_length =
            || Error::new(Kind::ServerOnly, "the provider tells no length, so it cannot be cached");
        let length = file.meta().length.ok_or_else(no_length)?;
        let index = match self.of(length) < length {
            true => index::find(length, |range| read_bytes(file, range)).await?,
            false => Vec::new(),
        };
        Ok(self.spans(length, &index))
    }
}

/// A file to keep.
pub struct Job {
    pub address: PathBuf,
    /// Its size and modification time.
    pub listed: (u64, UnixTime),
    /// When it was last used.
    pub used: UnixTime,
    /// About how many bytes are to be read.
    pub bytes: u64,
    /// A remote file's film, if the listing suggests another version.
    pub maybe_outdated: Option<FilmId>,
}

impl Job {
    /// `progress` is called with each count of bytes that arrives.
    pub async fn run(&self, storage: &Storage, rule: &Rule, progress: impl Fn(u64) + Sync) -> Result<()> {
        let info = PreloadInfo {
            address: self.address.clone(),
            settings_hash: rule.settings_hash.clone(),
            listed: self.listed,
            ..PreloadInfo::default()
        };
        let fill = match rule.is_on_disk() {
            true => Fill::of_disk(&storage.preloads, rule, info).await?,
            false => self.open_remote(storage, rule, info).await?,
        };
        fill.cached.pin(fill.spans.clone());
        let filled = fill.run(progress).await;
        fill.cached.set_last_access(self.used);
        filled
    }

    async fn open_remote(&self, storage: &Storage, rule: &Rule, info: PreloadInfo) -> Result<Fill> {
        let target = TargetPath::new(self.address.as_os_str().as_bytes()).map_err(|_| unknown_path())?;
        let (Location::Remote(provider), path) = storage.locate(&target)? else { return Err(unknown_path()) };
        let cache = &storage.resources.cache;
        let id = cache.find_remote(&Locator::Provided(provider.clone(), path)).await?;
        // Where a provider gives its files ids, another file may now have this path.
        match self.maybe_outdated.and_then(|outdated| cache.cached(outdated)) {
            Some(film) if film.id() == id => film.require_revalidation(),
            Some(film) => film.discard(),
            None => {}
        }
        let file = storage.open_file(&Target::Path(target), IN_BACKGROUND).await?;
        let spans = rule.sizes(&self.address, self.listed.0).spans_of(&file).await?;
        let cached = cache.cached(id).filter(|cached| cached.is_of(file.meta()));
        let cached = cached.ok_or_else(Error::changed)?;
        cached.set_info(info);
        Ok(Fill { file, cached, spans, is_remote: true })
    }
}

fn unknown_path() -> Error {
    Error::new(Kind::Missing, "no source has that path")
}

/// An open file, its film, and what is wanted of it.
pub struct Fill {
    file: Arc<dyn ByteSource>,
    cached: CachedParts,
    spans: RangeSet<u64>,
    /// Reading a remote file caches it.
    is_remote: bool,
}

impl Fill {
    /// It completes `info`, which names the file.
    pub async fn of_disk(rules: &Rules, rule: &Rule, mut info: PreloadInfo) -> Result<Self> {
        let address = info.address.clone();
        let id = film_id(&address);
        let (confinement, path) = rules.confinement_for(&address).ok_or_else(unknown_path)?;
        let disk_file = confinement.folder.open(&path).await.inspect_err(|error| {
            if error.kind == Kind::Forbidden
                && let Some(cached) = rules.cache.cached(id)
            {
                cached.supersede();
            }
        })?;
        let file: Arc<dyn ByteSource> = disk_file.clone();
        for confinement in &rules.confinements {
            info.permits
                .extend(confinement.permit(&address, file.local_path().unwrap_or(Path::new(""))).await);
        }
        info.changed = disk_file.changed;
        let spans = rule.sizes(&address, file.meta().length.unwrap_or_default()).spans_of(&file).await?;
        let cached = match rules.cache.cached(id) {
            Some(known) if has_same_bytes(&known, &disk_file).await? => known,
            _ => rules.cache.new_cached_parts(id, path.file_name().into(), file.meta()),
        };
        cached.set_info(info);
        Ok(Self { file, cached, spans, is_remote: false })
    }

    /// Returns once all is on the cache's disk.
    pub async fn run(&self, progress: impl Fn(u64) + Sync) -> Result<()> {
        self.cached.wait_for_slow_disk().await;
        let present = self.cached.present();
        let gaps: Vec<_> = self.spans.iter().flat_map(|span| present.gaps(span)).collect();
        for gap in gaps {
            let mut offset = gap.start;
            let mut parts = self.file.clone().read(gap, Delivery::Copies);
            while let Some(Part::Bytes(bytes)) = parts.try_next().await? {
                if !self.is_remote {
                    self.cached.offer(offset, &bytes).await?;
                }
                offset += bytes.len() as u64;
                progress(bytes.len() as u64);
            }
        }
        self.cached.written(&self.spans).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn spans(length: u64, index: Range<u64>) -> Vec<(u64, u64)> {
        let spans = Sizes { head: 10 * MIB, tail: MIB }
            .spans(length * MIB, std::slice::from_ref(&(index.start * MIB..index.end * MIB)));
        spans.iter().map(|span| (span.start.div_ceil(MIB), span.end / MIB)).collect()
    }

    #[test]
    fn the_index_is_kept_wherever_it_lies() {
        assert_eq!(spans(100, 1..2), [(0, 10), (99, 100)]);
        assert_eq!(spans(100, 50..52), [(0, 10), (50, 52), (99, 100)]);
        assert_eq!(spans(100, 90..100), [(0, 10), (90, 100)]);
        assert_eq!(spans(100, 1..20), [(0, 28), (99, 100)], "with the first frames behind it");
        assert_eq!(spans(3, 1..2), [(0, 3)]);
    }
}
