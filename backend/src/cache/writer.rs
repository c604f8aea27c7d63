//! Moving a film's bytes from memory to pieces. One writer runs for a film while there is something to move.

use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use shared::time::UnixTime;

use super::contents::Piece;
use super::film::Film;
use super::folder;
use super::quota::{FOLDER_SPACE, space_of_piece};

const MAX_WRITE_BYTES: u64 = 2 << 20;
/// How long less than `Cache.flushBytes` waits for more.
const GATHERING: Duration = Duration::from_millis(10);
/// A disk that takes longer has hung, and the memory that waits for it is let go.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
const NO_SPACE_PAUSE: Duration = Duration::from_secs(1);

/// One write: `piece` as it is before, with a length of zero if it is new.
struct Batch {
    piece: Piece,
    chunks: Vec<Bytes>,
    bytes: u64,
}

pub async fn write_behind(film: Arc<Film>) {
    let mut cursor = 0;
    loop {
        if (1..film.cache.settings.load().flush_bytes.0).contains(&film.state().contents.held_bytes()) {
            tokio::time::sleep(GATHERING).await;
        }
        let Some(batch) = next_batch(&film, cursor) else { return };
        cursor = batch.piece.range().end + batch.bytes;
        if tokio::time::timeout(WRITE_TIMEOUT, write(&film, batch)).await.is_err() {
            // Its room stays taken, since the write may yet land.
            film.cache.on_disk_error(&io::ErrorKind::TimedOut.into()).await;
        }
        film.moved.notify_waiters();
    }
}

/// `None` when the writer should stop.
fn next_batch(film: &Film, cursor: u64) -> Option<Batch> {
    let mut state = film.state();
    let Some(start) = state.contents.next_held(cursor).filter(|_| film.keeps(&state)) else {
        state.has_writer = false;
        film.trim(&mut state);
        return None;
    };
    let most = film.cache.quota.piece_bytes();
    let piece =
        state.contents.open_piece_before(start).filter(|piece| piece.length < most).unwrap_or(Piece {
            start,
            length: 0,
            nonce: fastrand::u32(..),
            accessed: UnixTime::now(),
            is_open: true,
            is_unsynced: true,
        });
    let chunks = state.contents.run(start, MAX_WRITE_BYTES.min(most - piece.length));
    Some(Batch { piece, bytes: chunks.iter().map(|chunk| chunk.len() as u64).sum(), chunks })
}

async fn write(film: &Arc<Film>, Batch { piece, chunks, bytes }: Batch) {
    let (cache, is_new) = (&film.cache, piece.length == 0);
    let taken = space_of_piece(piece.length + bytes) - if is_new { 0 } else { space_of_piece(piece.length) };
    let for_folder = if film.state().has_folder { 0 } else { FOLDER_SPACE };
    if !cache.reserve(taken + for_folder).await {
        film.state().no_space_until = Some(Instant::now() + NO_SPACE_PAUSE);
        return;
    }
    film.state().has_folder = true;
    let folder = film.folder.clone();
    let written = cache.lane.run(move || Ok(append(&folder, &piece, &chunks))).await;
    let error = {
        let mut state = film.state();
        let now_is = if is_new { Some(piece) } else { state.contents.piece_mut(&piece).copied() };
        match (written.map_err(io::Error::from).flatten(), now_is) {
            (Ok(()), Some(now_is)) => {
                let longer = Piece {
                    length: piece.length + bytes,
                    accessed: UnixTime::now(),
                    is_unsynced: true,
                    ..now_is
                };
                state.contents.store(longer);
                state.is_unsaved = true;
                return cache.recover();
            }
            // It was evicted meanwhile. The bytes are still held, and go to a new piece.
            (_, None) => None,
            // Somebody deleted or cut it.
            (Err(error), _)
                if !is_new
                    && matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidData) =>
            {
                film.discard(&mut state, &[piece]);
                None
            }
            (Err(error), _) => Some(error),
        }
    };
    if error.is_none() {
        // The piece is on its way out, but until it has gone it may hold the new bytes too.
        let path = film.folder.join(piece.file_name());
        let _ = cache.lane.run(move || Ok(std::fs::remove_file(path)?)).await;
    }
    cache.quota.release(taken);
    if let Some(error) = error {
        cache.on_disk_error(&error).await;
    }
}

/// After a failure the file is as it was, as far as that can be had.
fn append(folder: &Path, piece: &Piece, chunks: &[Bytes]) -> io::Result<()> {
    let (path, is_new) = (folder.join(piece.file_name()), piece.length == 0);
    if is_new {
        folder::make(folder)?;
    }
    let mut file = File::options().append(true).create_new(is_new).mode(0o600).open(&path)?;
    let ends_at = |file: &File, length: u64| match file.metadata()?.len() == length {
        true => Ok(()),
        false => Err(io::Error::new(io::ErrorKind::InvalidData, "another program changed a cache file")),
    };
    ends_at(&file, piece.length)?;
    let mut slices: Vec<_> = chunks.iter().map(|chunk| IoSlice::new(chunk)).collect();
    let (mut left, mut length) = (&mut slices[..], piece.length);
    while !left.is_empty() {
        match file
            .write_vectored(left)
            .and_then(|count| (count > 0).then_some(count).ok_or(io::ErrorKind::WriteZero.into()))
        {
            Ok(count) => {
                length += count as u64;
                IoSlice::advance_slices(&mut left, count);
            }
            Err(error) => {
                let _ = if is_new {
                    std::fs::remove_file(path)
                } else {
                    ends_at(&file, length).and_then(|()| file.set_len(piece.length))
                };
                return Err(error);
            }
        }
    }
    ends_at(&file, length)
}
