//! Which bytes of a film are at hand, in memory or in pieces on disk. No I/O.
//!
//! Every byte arrives in memory, where readers can have it at once, and the writer moves it to a piece if it can.
//! Held chunks and pieces never overlap, and `present` is exactly their union. The exception is while a slow
//! disk has the pieces set aside: only the held chunks are present then.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use rangemap::RangeSet;
use serde::{Deserialize, Serialize};
use shared::time::UnixTime;

use super::checksums::{Checksums, Integrity};

/// A smaller chunk is copied, so that it does not keep a whole receive buffer alive.
const SMALL_CHUNK_BYTES: usize = 4096;

/// A file that holds `length` bytes of the film from `start`. It only grows, and its name is never used again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub start: u64,
    pub length: u64,
    pub nonce: u32,
    pub accessed: UnixTime,
    /// Only this process's own pieces are added to.
    #[serde(skip)]
    pub is_open: bool,
    #[serde(skip)]
    pub is_unsynced: bool,
}

impl Piece {
    pub fn range(&self) -> Range<u64> {
        self.start..self.start + self.length
    }

    pub fn file_name(&self) -> String {
        format!("{}-{}", self.start, self.nonce)
    }
}

pub enum Found {
    Held(Bytes),
    Stored(Piece),
}

#[derive(Default)]
pub struct Contents {
    present: RangeSet<u64>,
    held: BTreeMap<u64, Bytes>,
    held_bytes: u64,
    /// Of all films.
    all_held_bytes: Arc<AtomicU64>,
    pieces: BTreeMap<u64, Piece>,
    /// By the start of the piece.
    integrity: BTreeMap<u64, Arc<Mutex<Integrity>>>,
    /// The pieces are set aside while this is above zero.
    slow_reads: usize,
    /// What was preloaded, which playback does not push out.
    pub pins: RangeSet<u64>,
}

impl Contents {
    pub fn counting_in(all_held_bytes: Arc<AtomicU64>) -> Self {
        let mut contents = Self::default();
        contents.all_held_bytes = all_held_bytes;
        contents
    }

    pub fn present(&self) -> &RangeSet<u64> {
        &self.present
    }

    pub fn held_bytes(&self) -> u64 {
        self.held_bytes
    }

    pub fn pieces(&self) -> impl Iterator<Item = &Piece> {
        self.pieces.values()
    }

    pub fn has_pieces(&self) -> bool {
        !self.pieces.is_empty()
    }

    /// The first missing byte at or after `offset`.
    pub fn frontier(&self, offset: u64) -> u64 {
        self.present.get(&offset).map_or(offset, |span| span.end)
    }

    /// The held bytes from `offset` on, or the piece that has them, which counts as read.
    pub fn find(&mut self, offset: u64, now: UnixTime) -> Option<Found> {
        if let Some((start, bytes)) = self.held.range(..=offset).next_back()
            && offset - start < bytes.len() as u64
        {
            return Some(Found::Held(bytes.slice((offset - start) as usize..)));
        }
        if self.are_pieces_aside() {
            return None;
        }
        let (_, piece) =
            self.pieces.range_mut(..=offset).next_back().filter(|(_, piece)| piece.range().end > offset)?;
        piece.accessed = now;
        Some(Found::Stored(*piece))
    }

    /// Keeps those of the bytes that are missing.
    pub fn offer(&mut self, offset: u64, bytes: &Bytes) {
        for gap in self.present.gaps(&(offset..offset + bytes.len() as u64)).collect::<Vec<_>>() {
            let chunk = bytes.slice((gap.start - offset) as usize..(gap.end - offset) as usize);
            self.hold(
                gap.start,
                if chunk.len() < SMALL_CHUNK_BYTES { Bytes::copy_from_slice(&chunk) } else { chunk },
            );
        }
    }

    fn hold(&mut self, start: u64, chunk: Bytes) {
        let length = chunk.len() as u64;
        self.present.insert(start..start + length);
        self.held.insert(start, chunk);
        self.held_bytes += length;
        self.all_held_bytes.fetch_add(length, Relaxed);
    }

    fn release(&mut self, start: u64) -> Bytes {
        let chunk = self.held.remove(&start).expect("it was just seen");
        let length = chunk.len() as u64;
        self.present.remove(start..start + length);
        self.held_bytes -= length;
        self.all_held_bytes.fetch_sub(length, Relaxed);
        chunk
    }

    /// Forgets held chunks outside `needed`, the earliest first, until at most `budget` bytes are held.
    pub fn trim(&mut self, budget: u64, needed: impl FnOnce() -> RangeSet<u64>) {
        if self.held_bytes <= budget {
            return;
        }
        let needed = needed();
        let spare = self
            .held
            .iter()
            .filter(|(start, chunk)| !needed.overlaps(&(**start..**start + chunk.len() as u64)));
        for start in spare.map(|(start, _)| *start).collect::<Vec<_>>() {
            if self.held_bytes > budget {
                self.release(start);
            }
        }
    }

    /// Where the next held bytes begin, from `cursor` on and then round again.
    pub fn next_held(&self, cursor: u64) -> Option<u64> {
        self.held.range(cursor..).chain(&self.held).next().map(|(start, _)| *start)
    }

    /// Up to `most` held bytes in a row from `start`, all pinned or none.
    pub fn run(&self, start: u64, most: u64) -> Vec<Bytes> {
        let pin = self.pins.overlapping(start..u64::MAX).next();
        let end =
            pin.map_or(u64::MAX, |pin| if pin.start > start { pin.start } else { pin.end }).min(start + most);
        let mut at = start;
        let adjoining = self.held.range(start..end).map_while(|(&start, chunk)| {
            (std::mem::replace(&mut at, start + chunk.len() as u64) == start)
                .then(|| chunk.slice(..chunk.len().min((end - start) as usize)))
        });
        adjoining.collect()
    }

    /// The piece that bytes at `offset` can be added to.
    pub fn open_piece_before(&self, offset: u64) -> Option<Piece> {
        let (_, piece) = self.pieces.range(..offset).next_back()?;
        let pinned_alike = self.pins.contains(&(offset - 1)) == self.pins.contains(&offset);
        (piece.is_open && piece.range().end == offset && pinned_alike).then_some(*piece)
    }

    pub fn piece_mut(&mut self, piece: &Piece) -> Option<&mut Piece> {
        self.pieces.get_mut(&piece.start).filter(|own| own.nonce == piece.nonce)
    }

    /// Adds a piece or its longer self, in the place of the held bytes that it has.
    pub fn store(&mut self, piece: Piece) {
        self.pieces.insert(piece.start, piece);
        if !self.are_pieces_aside() {
            self.replace_held(piece.range());
        }
    }

    pub fn store_with_checksums(&mut self, piece: Piece, checksums: Checksums) {
        let mut integrity = self.integrity.entry(piece.start).or_default().lock();
        integrity.length = piece.length;
        integrity.checksums = checksums;
        drop(integrity);
        self.store(piece);
    }

    /// `None` if the piece has gone.
    pub fn integrity(&self, piece: &Piece) -> Option<Arc<Mutex<Integrity>>> {
        self.pieces.get(&piece.start).filter(|own| own.nonce == piece.nonce)?;
        self.integrity.get(&piece.start).cloned()
    }

    pub fn checksums(&self, piece: &Piece) -> Checksums {
        self.integrity(piece).map(|integrity| integrity.lock().checksums.clone()).unwrap_or_default()
    }

    pub fn are_pieces_aside(&self) -> bool {
        self.slow_reads > 0
    }

    /// Makes the pieces' bytes count as missing, until [`Self::take_pieces_back`] has been called as often.
    pub fn set_pieces_aside(&mut self) {
        if !self.are_pieces_aside() {
            self.pieces.values().for_each(|piece| self.present.remove(piece.range()));
        }
        self.slow_reads += 1;
    }

    pub fn take_pieces_back(&mut self) {
        self.slow_reads -= 1;
        for piece in self.pieces.values().copied().collect::<Vec<_>>() {
            self.store(piece);
        }
    }

    fn replace_held(&mut self, range: Range<u64>) {
        let first = self.held.range(..=range.start).next_back().map_or(range.start, |(start, _)| *start);
        for start in self.held.range(first..range.end).map(|(start, _)| *start).collect::<Vec<_>>() {
            let chunk = self.release(start);
            let within = |offset: u64| offset.saturating_sub(start).min(chunk.len() as u64) as usize;
            let outside =
                [(start, chunk.slice(..within(range.start))), (range.end, chunk.slice(within(range.end)..))];
            for (start, rest) in outside.into_iter().filter(|(_, rest)| !rest.is_empty()) {
                self.hold(start, rest);
            }
        }
        self.present.insert(range);
    }

    /// Returns it as it last was, unless it has gone already.
    pub fn remove(&mut self, piece: &Piece) -> Option<Piece> {
        let piece = *self.piece_mut(piece)?;
        if !self.are_pieces_aside() {
            self.present.remove(piece.range());
        }
        self.integrity.remove(&piece.start);
        self.pieces.remove(&piece.start)
    }
}

impl Drop for Contents {
    fn drop(&mut self) {
        self.all_held_bytes.fetch_sub(self.held_bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn piece(start: u64, length: u64) -> Piece {
        Piece { start, length, nonce: 7, accessed: UnixTime::default(), is_open: true, is_unsynced: true }
    }

    #[test]
    fn random_offers_writes_and_losses_never_misplace_a_byte() {
        let film = Bytes::from_iter(0..=255);
        let (mut random, mut contents) = (fastrand::Rng::with_seed(3), Contents::default());
        let mut being_written = None;
        for _ in 0..20_000 {
            let at = random.u64(..256);
            match random.u8(..5) {
                0 | 1 => {
                    contents.offer(at, &film.slice(at as usize..256.min(at as usize + random.usize(1..40))))
                }
                2 => match being_written.take() {
                    Some(written) => contents.store(written),
                    None => {
                        being_written = contents.next_held(at).map(|start| {
                            let run = contents.run(start, random.u64(1..50)).concat();
                            assert_eq!(run, film[start as usize..][..run.len()]);
                            piece(start, run.len() as u64)
                        });
                    }
                },
                3 => contents.trim(random.u64(..99), || RangeSet::from_iter(std::iter::once(at..at + 9))),
                _ => {
                    if let Some(Found::Stored(lost)) = contents.find(at, UnixTime::default()) {
                        contents.remove(&lost);
                    }
                }
            }
            let present: u64 = contents.present().iter().map(|span| span.end - span.start).sum();
            assert_eq!(
                present,
                contents.held_bytes() + contents.pieces().map(|piece| piece.length).sum::<u64>()
            );
            match contents.find(at, UnixTime::default()) {
                Some(Found::Held(bytes)) => assert_eq!(bytes, film[at as usize..][..bytes.len()]),
                Some(Found::Stored(piece)) => assert!(piece.range().contains(&at)),
                None => assert_eq!(contents.frontier(at), at),
            }
        }
    }
}
