//! What preloading needs of the cache: films of disk files, pins, and why a film is kept.

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use rangemap::RangeSet;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use shared::time::UnixTime;
use tokio::sync::watch;

use super::contents::{Found, Piece};
use super::film::{Film, State, Status};
use super::record::{ListedPiece, Record};
use super::version::{FilmId, Version};
use super::{Cache, OpenPiece, quota};
use crate::error::{Error, Kind, Result};
use crate::source::{Delivery, Meta, Part};
use crate::upstream::Validators;

/// How many bytes may wait for the writer. It is low enough that they are never dropped from memory.
const BACKLOG_BYTES: u64 = 3 << 20;
/// The writer sends no signal when it stops, so those who wait for it check this often.
const RECHECK: Duration = Duration::from_millis(100);

/// Why a film was preloaded, and from which file. It is saved in the record.
#[derive(Debug, Default, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PreloadInfo {
    /// Absolute for a disk's file. Otherwise it begins with a source's name.
    #[serde(serialize_with = "write_path", deserialize_with = "read_path")]
    pub address: PathBuf,
    /// A hash of the settings that the pins and permits follow from.
    #[serde(rename = "terms")]
    pub settings_hash: String,
    /// The size and modification time, as listed.
    pub listed: (u64, UnixTime),
    /// A disk file's change time, which a writer cannot put back.
    pub changed: (i64, i64),
    /// Hashes of the confinements under which a disk file was found to be reachable.
    pub permits: Vec<String>,
}

fn write_path<S: Serializer>(path: &Path, to: S) -> Result<S::Ok, S::Error> {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    to.collect_str(&percent_encode(path.as_os_str().as_bytes(), ESCAPED))
}

fn read_path<'de, D: Deserializer<'de>>(from: D) -> Result<PathBuf, D::Error> {
    Ok(OsString::from_vec(percent_decode_str(&String::deserialize(from)?).collect()).into())
}

impl Cache {
    /// Wakes when pinned bytes were found to be damaged or missing.
    pub fn lost_pins(&self) -> watch::Receiver<()> {
        self.lost_pins.subscribe()
    }

    /// The space that pins may take. The space above the low watermark is left for playback.
    pub fn space_for_pins(&self) -> u64 {
        self.quota.usage().low
    }

    /// About the space that a film takes with this many bytes, in a few spans.
    pub fn space_for(bytes: u64) -> u64 {
        bytes.saturating_add(bytes / 1024 + quota::FOLDER_SPACE + quota::space_of_piece(1))
    }

    pub fn cached(&self, id: FilmId) -> Option<CachedParts> {
        self.film(id).map(CachedParts)
    }

    /// An empty film of a disk's file, which replaces any other version. Its `Meta` is the file's own.
    pub fn new_cached_parts(self: &Arc<Self>, id: FilmId, name: String, meta: &Meta) -> CachedParts {
        let modified = meta.modified.as_ref().map(|modified| modified.time.into());
        let version = Version {
            length: meta.length.unwrap_or_default(),
            tag: meta.etag.as_ref().and_then(|tag| tag.to_str().ok()).unwrap_or_default().to_owned(),
            validators: Validators { modified, ..Validators::default() },
            ..Version::default()
        };
        let film = Arc::new(Film::new(self, id, name, version));
        self.list(&film);
        CachedParts(film)
    }

    /// Every film that has a [`PreloadInfo`], one at a time, so that a large cache takes little memory.
    pub fn preloaded_films(&self) -> impl Iterator<Item = PreloadedFilm> {
        self.film_ids().into_iter().filter_map(|id| {
            let record = self.record_of(id)?;
            let pinned = PinStatus::of(&record);
            Some(PreloadedFilm { id, info: record.preload?, length: record.version.length, pinned })
        })
    }

    /// Waits until all that was written would outlast a crash.
    pub async fn save_all(&self) {
        self.save(true).await;
    }
}

/// The parts that the cache has of one version of a file.
#[derive(Clone)]
pub struct CachedParts(Arc<Film>);

/// A film's pins at one moment.
#[derive(Debug, Default, Clone, Copy)]
pub struct PinStatus {
    pub bytes: u64,
    pub missing_bytes: u64,
    pub used: UnixTime,
}

impl PinStatus {
    /// `None` if the film has no pins.
    fn of(record: &Record) -> Option<Self> {
        let stored: RangeSet<u64> = record.pieces.iter().map(ListedPiece::range).collect();
        let length = |span: &Range<u64>| span.end - span.start;
        let gaps = record.pins.iter().flat_map(|pin| stored.gaps(pin));
        let missing_bytes = gaps.map(|gap| length(&gap)).sum();
        let bytes = record.pins.iter().map(length).sum();
        (bytes > 0).then_some(Self { bytes, missing_bytes, used: record.accessed })
    }
}

/// What planning needs to know of a film.
pub struct PreloadedFilm {
    pub id: FilmId,
    pub info: Arc<PreloadInfo>,
    pub length: u64,
    /// `None` if it has no pins.
    pub pinned: Option<PinStatus>,
}

impl CachedParts {
    pub fn id(&self) -> FilmId {
        self.0.id
    }

    pub fn meta(&self) -> Meta {
        self.0.state().version.meta()
    }

    pub fn is_of(&self, meta: &Meta) -> bool {
        meta.etag.as_ref().is_some_and(|tag| *tag == self.0.state().version.tag)
    }

    pub fn info(&self) -> Option<Arc<PreloadInfo>> {
        self.0.state().info.clone()
    }

    pub fn set_info(&self, info: PreloadInfo) {
        self.change(|state| state.info = Some(info.into()));
    }

    /// Replaces any earlier pins.
    pub fn pin(&self, spans: RangeSet<u64>) {
        self.change(|state| state.contents.pins = spans);
    }

    pub fn has_pins(&self) -> bool {
        !self.0.state().contents.pins.is_empty()
    }

    /// Waits while a slow read has the pieces set aside. Tells whether it had to.
    pub async fn wait_for_slow_disk(&self) -> bool {
        let mut has_waited = false;
        while self.0.state().contents.are_pieces_aside() {
            has_waited = true;
            tokio::time::sleep(RECHECK).await;
        }
        has_waited
    }

    pub fn present(&self) -> RangeSet<u64> {
        self.0.state().contents.present().clone()
    }

    /// As [`Self::present`], if it has pins and lacks no byte of them.
    pub fn present_if_whole(&self) -> Option<RangeSet<u64>> {
        let state = self.0.state();
        let (pins, present) = (&state.contents.pins, state.contents.present());
        let is_whole = !pins.is_empty() && pins.iter().all(|pin| present.gaps(pin).next().is_none());
        is_whole.then(|| present.clone())
    }

    /// The first missing byte at or after `offset`.
    pub fn frontier(&self, offset: u64) -> u64 {
        self.0.state().contents.frontier(offset)
    }

    pub fn touch(&self) {
        self.0.state().touch(UnixTime::now());
    }

    /// Preloading must not count as a use, so this sets the time back. It does nothing while somebody reads the film.
    pub fn set_last_access(&self, used: UnixTime) {
        self.change(|state| {
            if state.demand.readers.is_empty() {
                state.accessed = used;
            }
        });
    }

    /// Makes the next opening of a remote file wait until the provider has confirmed its version.
    pub fn require_revalidation(&self) {
        self.change(State::require_revalidation);
    }

    /// Deletes its bytes. The change time stays, because its readers need it to continue from the disk.
    pub fn discard(&self) {
        self.change(|state| {
            state.info = state
                .info
                .take()
                .map(|info| PreloadInfo { changed: info.changed, ..PreloadInfo::default() }.into());
            state.contents.pins.clear();
            self.0.discard_all(state);
        });
    }

    /// Deletes its bytes and ends its readers: the file is no longer this version.
    pub fn supersede(&self) {
        self.0.cache.supersede(&self.0);
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.0.state();
        change(&mut state);
        state.is_unsaved = true;
    }

    /// The first bytes of `range`, which is not empty, if the cache has them.
    pub async fn part(
        &self,
        range: Range<u64>,
        delivery: Delivery,
        open: &mut OpenPiece,
    ) -> Result<Option<Part>> {
        let found = {
            let mut state = self.0.state();
            if state.status == Status::Superseded {
                return Err(Error::changed());
            }
            state.contents.find(range.start, UnixTime::now())
        };
        match found {
            Some(Found::Stored(piece)) => self.0.read_piece(piece, range, delivery, open).await,
            Some(Found::Held(mut bytes)) => {
                bytes.truncate((range.end - range.start).try_into().unwrap_or(usize::MAX));
                Ok(Some(Part::Bytes(bytes)))
            }
            None => Ok(None),
        }
    }

    /// Takes bytes of this version, no faster than the cache's disk does.
    pub async fn offer(&self, offset: u64, bytes: &Bytes) -> Result<()> {
        self.until(|state| state.contents.held_bytes() <= BACKLOG_BYTES && self.0.keeps(state)).await?;
        self.0.offer(&mut self.0.state(), offset, bytes);
        Ok(())
    }

    /// Waits until all of `spans` is on the cache's disk.
    pub async fn written(&self, spans: &RangeSet<u64>) -> Result<()> {
        self.until(|state| {
            let stored: RangeSet<u64> = state.contents.pieces().map(Piece::range).collect();
            spans.iter().all(|span| stored.gaps(span).next().is_none())
        })
        .await
    }

    /// Waits until the writer has made `holds` true.
    async fn until(&self, holds: impl Fn(&State) -> bool) -> Result<()> {
        loop {
            let mut moved = pin!(self.0.moved.notified());
            moved.as_mut().enable();
            match &*self.0.state() {
                state if state.status == Status::Superseded => return Err(Error::changed()),
                state if holds(state) => return Ok(()),
                state if state.has_writer || state.contents.are_pieces_aside() => {}
                _ => return Err(Error::new(Kind::Busy, "the cache has no space for it, or its disk fails")),
            }
            let _ = tokio::time::timeout(RECHECK, moved).await;
        }
    }
}
