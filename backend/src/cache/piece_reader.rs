//! Reading a film's bytes back from the cache's disk, and what follows when that fails or is slow.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::contents::Piece;
use super::film::Film;
use super::piece_file::PieceFile;
use crate::disk::open_cached;
use crate::error::{Error, Kind, Result};
use crate::source::{Delivery, Part};

/// How long a viewer waits for the cache's disk before going on without it.
const DISK_PATIENCE: Duration = Duration::from_secs(2);

/// Keeps a piece's file open from one part to the next, with the piece's nonce.
pub type OpenPiece = Option<(u32, Arc<PieceFile>)>;

impl Film {
    /// The first bytes of `range`, which begins in `piece`. `None` if the piece proves to be lost, damaged or slow:
    /// the film then no longer has those bytes at hand. `open` keeps its file for the next call.
    pub async fn read_piece(
        self: &Arc<Self>,
        piece: Piece,
        range: Range<u64>,
        delivery: Delivery,
        open: &mut OpenPiece,
    ) -> Result<Option<Part>> {
        let within = range.start - piece.start..piece.length.min(range.end - piece.start);
        if open.as_ref().is_none_or(|(nonce, _)| *nonce != piece.nonce) {
            *open = self.open_without_waiting(&piece).map(|file| (piece.nonce, file));
        }
        if let Some(part) = open.as_ref().and_then(|(_, file)| file.ready_part(within.clone(), delivery)) {
            return Ok(Some(part));
        }
        let file = open.take().map(|(_, file)| file);
        let mut reading = Box::pin(self.clone().read_from_disk(piece, file, within, delivery));
        let Ok(read) = Box::pin(tokio::time::timeout(DISK_PATIENCE, &mut reading)).await else {
            self.set_pieces_aside_until(reading);
            return Ok(None);
        };
        let Some((file, part)) = read? else { return Ok(None) };
        *open = Some((piece.nonce, file));
        Ok(Some(part))
    }

    /// A slow disk has lost nothing, so the pieces are used again as soon as it answers.
    fn set_pieces_aside_until(self: &Arc<Self>, slow_read: impl Future + Send + 'static) {
        self.state().contents.set_pieces_aside();
        let cause = "a read is slow, so the film plays without the cache until it ends";
        self.cache.monitor.failure("the cache's disk", cause);
        let film = self.clone();
        tokio::spawn(async move {
            slow_read.await;
            film.state().contents.take_pieces_back();
            film.arrived.notify_waiters();
            film.moved.notify_waiters();
        });
    }

    async fn read_from_disk(
        self: Arc<Self>,
        piece: Piece,
        file: Option<Arc<PieceFile>>,
        within: Range<u64>,
        delivery: Delivery,
    ) -> Result<Option<(Arc<PieceFile>, Part)>> {
        let read = async {
            let file = match file {
                Some(file) => file,
                None => self.open_on_lane(&piece).await?,
            };
            let part = file.clone().part(within, delivery).await?;
            Ok::<_, Error>((file, part))
        };
        let read = read.await;
        let mut state = self.state();
        match read {
            Ok((file, part)) => {
                state.is_unsaved |= file.take_has_learned();
                Ok(Some((file, part)))
            }
            Err(error) if error.kind == Kind::Busy => Err(error),
            Err(error) => {
                // Otherwise it was only evicted.
                if state.contents.piece_mut(&piece).is_some() {
                    self.cache.monitor.failure("a cache file was dropped, to be fetched again", error);
                    self.discard_lost(&mut state, &[piece]);
                }
                Ok(None)
            }
        }
    }

    fn open_without_waiting(&self, piece: &Piece) -> Option<Arc<PieceFile>> {
        if let Some(file) = self.cache.open_pieces.get(&(self.id, piece.start, piece.nonce)) {
            return Some(file);
        }
        let path = self.piece_path(&self.state(), piece).filter(|_| self.cache.lane().is_local)?;
        self.keep_open(piece, open_cached(&path)?)
    }

    async fn open_on_lane(self: &Arc<Self>, piece: &Piece) -> Result<Arc<PieceFile>> {
        let evicted = || Error::new(Kind::Missing, "it was evicted");
        let path = self.piece_path(&self.state(), piece).ok_or_else(evicted)?;
        let (film, piece) = (self.clone(), *piece);
        self.cache.lane().run(move || film.keep_open(&piece, File::open(path)?).ok_or_else(evicted)).await
    }

    /// `None` if the piece has gone meanwhile.
    fn keep_open(&self, piece: &Piece, file: File) -> Option<Arc<PieceFile>> {
        let integrity = self.state().contents.integrity(piece)?;
        let file = PieceFile::new(file, self.cache.lane(), integrity);
        self.cache.open_pieces.keep((self.id, piece.start, piece.nonce), file.clone());
        Some(file)
    }
}
