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

use super::door::film_id;
use super::index;
use super::rule::{Rule, Rules};
use super::wake::is_taken_from;
use crate::cache::{Excerpt, FilmId, Note};
use crate::error::{Error, Kind, Result};
use crate::source::{Delivery, FirstBytes, Intent, Part, Source, Wish, read_bytes};
use crate::storage::{Place, Storage};
use crate::upstream::Locator;

/// A reader of the mount asks for whole blocks around what it wants, and the kernel reads ahead.
const INDEX_MARGIN_BYTES: u64 = 256 * 1024;
/// What is kept behind an index that reaches past the head, so that the first frames are there too.
const FIRST_FRAMES_BYTES: u64 = 8 << 20;

/// A remote file is opened by asking for some of its bytes.
pub const IN_BACKGROUND: Wish =
    Wish { intent: Intent::Background, first: FirstBytes::Between { start: 0, end: 64 * 1024 } };

#[derive(Debug, Clone, Copy)]
pub struct Sizes {
    pub head: u64,
    pub tail: u64,
}

impl Sizes {
    /// Without the index, which is not known before the file has been read.
    pub fn of(self, length: u64) -> u64 {
        self.head.saturating_add(self.tail).min(length)
    }

    fn spans(self, length: u64, index: &[Range<u64>]) -> RangeSet<u64> {
        let with_margin = |span: &Range<u64>| {
            let covers_the_seam = span.start < self.head && span.end > self.head;
            let behind = if covers_the_seam { FIRST_FRAMES_BYTES.min(self.head) } else { 0 };
            span.start.saturating_sub(INDEX_MARGIN_BYTES)..span.end + behind.max(INDEX_MARGIN_BYTES)
        };
        let fixed = [0..self.head, length.saturating_sub(self.tail)..length];
        let lies_beyond = |span: &&Range<u64>| span.end > self.head && span.start < fixed[1].start;
        let spans = index.iter().filter(lies_beyond).map(with_margin).chain(fixed.clone());
        spans.map(|span| span.start..span.end.min(length)).filter(|span| !span.is_empty()).collect()
    }

    /// The head, tail and index of an open file.
    pub async fn spans_of(self, file: &Arc<dyn Source>) -> Result<RangeSet<u64>> {
        let no_length = || Error::new(Kind::Foreign, "the provider tells no length, so it cannot be cached");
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
    /// Its place among the recently used.
    pub used: UnixTime,
    /// About how many bytes are to be read.
    pub bytes: u64,
    /// A remote file's film, if the listing suggests another version.
    pub doubted: Option<Excerpt>,
}

impl Job {
    /// `progress` hears of the bytes as they come.
    pub async fn run(&self, storage: &Storage, rule: &Rule, progress: impl Fn(u64) + Sync) -> Result<()> {
        let (address, terms) = (self.address.clone(), rule.terms.clone());
        let note = Note { address, terms, listed: self.listed, ..Note::default() };
        let filling = match rule.is_on_disk() {
            true => Filling::of_disk(&storage.preloads, rule, note).await?,
            false => self.open_remote(storage, rule, note).await?,
        };
        filling.excerpt.pin(filling.spans.clone());
        let filled = filling.fill(progress).await;
        filling.excerpt.date_back(self.used);
        filled
    }

    async fn open_remote(&self, storage: &Storage, rule: &Rule, note: Note) -> Result<Filling> {
        let target = TargetPath::new(self.address.as_os_str().as_bytes()).map_err(|_| out_of_reach())?;
        let (Place::Remote(provider), path) = storage.place_of(&target)? else { return Err(out_of_reach()) };
        let id = FilmId::of(Locator::Provided(provider.clone(), path).identity().await?);
        // At a provider that names its files, another may have come to this path.
        self.doubted.iter().for_each(|film| if film.id() == id { film.doubt() } else { film.discard() });
        let file = storage.open_file(&Target::Path(target), IN_BACKGROUND).await?;
        let spans = rule.sizes(&self.address, self.listed.0).spans_of(&file).await?;
        let excerpt = storage.plant.cache.excerpt(id).filter(|excerpt| excerpt.is_of(file.meta()));
        let excerpt = excerpt.ok_or_else(Error::changed)?;
        excerpt.set_note(note);
        Ok(Filling { file, excerpt, spans, fills_itself: true })
    }
}

fn out_of_reach() -> Error {
    Error::new(Kind::Missing, "no source has that path")
}

/// An open file, its film, and what is wanted of it.
pub struct Filling {
    file: Arc<dyn Source>,
    excerpt: Excerpt,
    spans: RangeSet<u64>,
    /// Reading a remote file caches it.
    fills_itself: bool,
}

impl Filling {
    /// It completes `note`, which names the file.
    pub async fn of_disk(rules: &Rules, rule: &Rule, mut note: Note) -> Result<Self> {
        let (address, id) = (note.address.clone(), film_id(&note.address));
        let (door, path) = rules.way_to(&address).ok_or_else(out_of_reach)?;
        let disk_file = door.folder.open(&path).await.inspect_err(|error| {
            rules.cache.excerpt(id).filter(|_| error.kind == Kind::Forbidden).inspect(Excerpt::supersede);
        })?;
        let file: Arc<dyn Source> = disk_file.clone();
        for door in &rules.doors {
            note.permits.extend(door.permit(&address, file.local_path().unwrap_or(Path::new(""))).await);
        }
        note.changed = disk_file.changed;
        let spans = rule.sizes(&address, file.meta().length.unwrap_or_default()).spans_of(&file).await?;
        let excerpt = match rules.cache.excerpt(id) {
            Some(known) if is_taken_from(&known, &disk_file).await? => known,
            _ => rules.cache.new_excerpt(id, path.file_name().into(), file.meta()),
        };
        excerpt.set_note(note);
        Ok(Self { file, excerpt, spans, fills_itself: false })
    }

    /// Returns once all is on the cache's disk.
    pub async fn fill(&self, progress: impl Fn(u64) + Sync) -> Result<()> {
        let present = self.excerpt.present();
        let gaps: Vec<_> = self.spans.iter().flat_map(|span| present.gaps(span)).collect();
        for gap in gaps {
            let (mut offset, mut parts) = (gap.start, self.file.clone().read(gap, Delivery::Copies));
            while let Some(Part::Bytes(bytes)) = parts.try_next().await? {
                if !self.fills_itself {
                    self.excerpt.offer(offset, &bytes).await?;
                }
                offset += bytes.len() as u64;
                progress(bytes.len() as u64);
            }
        }
        self.excerpt.written(&self.spans).await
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
