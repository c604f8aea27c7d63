//! Telling versions apart by their bytes, for a provider that gives neither a tag nor a date.
//!
//! A request then begins a little early, and its first bytes must be the ones that we have.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use shared::time::UnixTime;

use super::contents::Found;
use super::film::Film;
use crate::error::{Error, Result};
use crate::source::{Delivery, Part};
use crate::upstream::RemoteFile;

pub const OVERLAP_BYTES: u64 = 1024;

/// Bytes that we have, and where. It is empty where none are needed or at hand.
#[derive(Default)]
pub struct Overlap {
    start: u64,
    bytes: Bytes,
}

impl Overlap {
    pub async fn before(film: &Arc<Film>, offset: u64) -> Self {
        Self::within(film, offset.saturating_sub(OVERLAP_BYTES)..offset).await
    }

    pub async fn within(film: &Arc<Film>, range: Range<u64>) -> Self {
        let found = {
            let mut state = film.state();
            let is_needed = !state.version.validators.are_telling() && !range.is_empty();
            state.contents.find(range.start, UnixTime::now()).filter(|_| is_needed)
        };
        let bytes = match found {
            Some(Found::Held(bytes)) => bytes,
            Some(Found::Stored(piece)) => {
                match film.read_piece(piece, range.clone(), Delivery::Copies, &mut None).await {
                    Ok(Some(Part::Bytes(bytes))) => bytes,
                    _ => Bytes::new(),
                }
            }
            None => Bytes::new(),
        };
        Self { start: range.start, bytes: bytes.slice(..bytes.len().min((range.end - range.start) as usize)) }
    }

    pub fn start(&self) -> Option<u64> {
        (!self.bytes.is_empty()).then_some(self.start)
    }

    pub fn confirm(&self, remote: &RemoteFile, offset: u64, fetched: &[u8]) -> Result<()> {
        let from = self.start.max(offset);
        let rest = |bytes: &'_ [u8], start: u64| (from - start).min(bytes.len() as u64) as usize;
        let (own, theirs) = (&self.bytes[rest(&self.bytes, self.start)..], &fetched[rest(fetched, offset)..]);
        if own.iter().zip(theirs).all(|(own, theirs)| own == theirs) {
            return Ok(());
        }
        remote.note_silent_change();
        Err(Error::changed())
    }
}
