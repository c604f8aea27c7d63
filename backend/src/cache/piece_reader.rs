//! Reading a film's bytes back from the cache's disk.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::contents::Piece;
use super::film::Film;
use crate::disk::{OpenFile, Promise, open_cached};
use crate::error::{Kind, Result};
use crate::source::{Delivery, Part};

/// Longer than a sleeping disk takes to wake.
const READ_TIMEOUT: Duration = Duration::from_secs(15);

impl Film {
    /// The first bytes of `range`, which begins in `piece`. `None` if the piece proves to be lost: it is then
    /// forgotten. `open` keeps its file for the next call.
    pub async fn read_piece(
        self: &Arc<Self>,
        piece: Piece,
        range: Range<u64>,
        delivery: Delivery,
        open: &mut Option<(u32, Arc<OpenFile>)>,
    ) -> Result<Option<Part>> {
        let read = async {
            let file = match open.take().filter(|(nonce, _)| *nonce == piece.nonce) {
                Some((_, file)) => file,
                None => self.open_piece(&piece).await?,
            };
            let within = range.start - piece.start..piece.length.min(range.end - piece.start);
            open.insert((piece.nonce, file)).1.part(within, delivery).await
        };
        match tokio::time::timeout(READ_TIMEOUT, read).await {
            Ok(Ok(part)) => return Ok(Some(part)),
            Ok(Err(error)) if error.kind == Kind::Busy => return Err(error),
            Ok(Err(error)) => {
                let mut state = self.state();
                // Otherwise it was only evicted.
                if state.contents.piece_mut(&piece).is_some() {
                    let cause = if error.kind == Kind::Changed {
                        "it was cut short".to_owned()
                    } else {
                        error.to_string()
                    };
                    self.cache.monitor.failure("a cache file was dropped, to be fetched again", cause);
                    self.discard(&mut state, &[piece]);
                }
            }
            Err(_) => {
                self.discard_all(&mut self.state());
                Box::pin(self.cache.on_disk_error(&std::io::ErrorKind::TimedOut.into())).await;
            }
        }
        Ok(None)
    }

    async fn open_piece(&self, piece: &Piece) -> Result<Arc<OpenFile>> {
        let key = (self.id, piece.start, piece.nonce);
        if let Some(file) = self.cache.open_pieces.get(&key) {
            return Ok(file);
        }
        let (path, lane) = (self.folder.join(piece.file_name()), self.cache.lane.clone());
        let file = match lane.is_local.then(|| open_cached(&path)).flatten() {
            Some(file) => OpenFile::new(file, lane, Promise::AppendOnly),
            None => {
                let open = move || Ok(OpenFile::new(File::open(path)?, lane, Promise::AppendOnly));
                Box::pin(self.cache.lane.run(open)).await?
            }
        };
        self.cache.open_pieces.keep(key, file.clone());
        Ok(file)
    }
}
