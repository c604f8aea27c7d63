//! Making room: the film that was used longest ago goes first, and within it the piece that was.

use std::ops::Range;

use rangemap::RangeSet;

use super::Cache;
use super::contents::Piece;
use super::quota::{FOLDER_SPACE, space_of_piece};

/// Whether preloaded pieces may go, as they must when the limit itself was lowered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pins {
    Spared,
    Taken,
}

impl Cache {
    /// Takes room, evicting down to the low watermark if there is none. False if all the rest is needed.
    pub(super) async fn reserve(&self, bytes: u64) -> bool {
        if self.quota.try_take(bytes) {
            return true;
        }
        let _turn = self.evicting.lock().await;
        while !self.quota.try_take(bytes) {
            let usage = self.quota.usage();
            let least = (usage.used + bytes).saturating_sub(usage.max);
            if self.evict(usage.used.saturating_sub(usage.low).max(least), least, Pins::Spared).await == 0 {
                return self.quota.try_take(bytes);
            }
        }
        true
    }

    /// Brings the size under a limit that has been lowered.
    pub(super) async fn shrink_to_limit(&self) {
        let _turn = self.evicting.lock().await;
        for pins in [Pins::Spared, Pins::Taken] {
            let usage = self.quota.usage();
            if usage.used > usage.max {
                let least = usage.used - usage.max;
                self.evict(if pins == Pins::Spared { usage.used - usage.low } else { least }, least, pins)
                    .await;
            }
        }
    }

    /// Frees up to `wanted` bytes, but takes from films in use only to get to `least`. Tells how many went.
    pub(super) async fn evict(&self, wanted: u64, least: u64, pins: Pins) -> u64 {
        let mut films = self.films_where(|state| state.contents.has_pieces());
        films.sort_by_cached_key(|film| {
            let state = film.state();
            (!state.demand.readers.is_empty(), state.accessed)
        });
        let (mut freed, mut deletions) = (0, Vec::new());
        for film in films {
            let mut state = film.state();
            let goal = if state.is_busy() { least } else { wanted };
            let needed = state.demand.windows(self.quota.reach());
            let spared = |range: &Range<u64>| {
                needed.overlaps(range) || (pins == Pins::Spared && state.contents.pins.overlaps(range))
            };
            let victims = oldest(
                state.contents.pieces().filter(|piece| !spared(&piece.range())),
                goal.saturating_sub(freed),
            );
            if victims.is_empty() {
                continue;
            }
            freed += victims.iter().map(|piece| space_of_piece(piece.length)).sum::<u64>();
            self.monitor.evicted_bytes.inc_by(victims.iter().map(|piece| piece.length).sum());
            deletions.push(film.discard(&mut state, &victims));
            // Or it would fetch them again, and push out another's.
            state.demand.wants_whole = false;
            if !state.contents.has_pieces() {
                state.contents.pins = RangeSet::new();
                freed += if state.is_busy() { 0 } else { FOLDER_SPACE };
            }
        }
        futures_util::future::join_all(deletions).await;
        self.remove_empty_films();
        freed
    }
}

/// The pieces read longest ago that together free `bytes`. Of equals the later goes, since a start is read most.
fn oldest<'a>(pieces: impl Iterator<Item = &'a Piece>, bytes: u64) -> Vec<Piece> {
    if bytes == 0 {
        return Vec::new();
    }
    let mut pieces: Vec<_> = pieces.copied().collect();
    pieces.sort_by_key(|piece| (piece.accessed, std::cmp::Reverse(piece.start)));
    let (mut freed, mut count) = (0, 0);
    while freed < bytes && count < pieces.len() {
        freed += space_of_piece(pieces[count].length);
        count += 1;
    }
    pieces.truncate(count);
    pieces
}
