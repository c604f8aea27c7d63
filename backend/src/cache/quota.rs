//! The cache's size: room is taken before a write and given back after a deletion, so the limit always holds.

use std::sync::Arc;

use parking_lot::Mutex;
use shared::monitor::Monitor;
use shared::settings::CacheSettings;

use super::checksums;
use crate::scheduler::WINDOW_BYTES;

const BLOCK_BYTES: u64 = 4096;
/// A film's folder, its record, and the record's successor while that is written.
pub const FOLDER_SPACE: u64 = 3 * BLOCK_BYTES;
/// A piece's name in the folder, and its line in both records.
const ENTRY_SPACE: u64 = 256;
/// Each further checksum of a piece, in both records.
const CHECKSUM_SPACE: u64 = 16;

const MAX_PIECE_BYTES: u64 = 8 << 20;
const MAX_REACH: u64 = 512 << 20;

/// The room that a piece of this length takes.
pub fn space_of_piece(length: u64) -> u64 {
    length.next_multiple_of(BLOCK_BYTES) + ENTRY_SPACE + length / checksums::BLOCK_BYTES * CHECKSUM_SPACE
}

/// Changes when the count starts anew for another folder. Space from an earlier one is not given back.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Generation(u32);

#[derive(Debug, Default, Clone, Copy)]
pub struct Usage {
    pub used: u64,
    pub max: u64,
    pub low: u64,
    generation: Generation,
}

pub struct Quota {
    usage: Mutex<Usage>,
    monitor: Arc<Monitor>,
}

impl Quota {
    pub fn new(settings: &CacheSettings, monitor: Arc<Monitor>) -> Self {
        let quota = Self { usage: Mutex::default(), monitor };
        quota.resize(settings);
        quota
    }

    pub fn resize(&self, settings: &CacheSettings) {
        let mut usage = self.usage.lock();
        (usage.max, usage.low) = (settings.max_bytes.0, settings.low_watermark().0);
    }

    pub fn usage(&self) -> Usage {
        *self.usage.lock()
    }

    pub fn generation(&self) -> Generation {
        self.usage().generation
    }

    pub fn start_anew(&self) {
        let mut usage = self.usage.lock();
        usage.generation.0 = usage.generation.0.wrapping_add(1);
        usage.used = 0;
        self.monitor.cache_bytes.set(0);
    }

    pub fn try_take(&self, bytes: u64, generation: Generation) -> bool {
        let is_allowed = |usage: &Usage, used| used <= usage.max && usage.generation == generation;
        self.change(|usage| usage.used.checked_add(bytes).filter(|&used| is_allowed(usage, used)))
    }

    /// For what is on disk already.
    pub fn count(&self, bytes: u64) {
        self.change(|usage| Some(usage.used.saturating_add(bytes)));
    }

    pub fn release(&self, bytes: u64, generation: Generation) {
        self.change(|usage| (usage.generation == generation).then(|| usage.used.saturating_sub(bytes)));
    }

    fn change(&self, to: impl FnOnce(&Usage) -> Option<u64>) -> bool {
        let mut usage = self.usage.lock();
        let Some(used) = to(&usage) else { return false };
        usage.used = used;
        self.monitor.cache_bytes.set(used.try_into().unwrap_or(i64::MAX));
        true
    }

    /// Small enough that a small cache can still evict in steps.
    pub fn piece_bytes(&self) -> u64 {
        (self.usage().max / 16 / BLOCK_BYTES * BLOCK_BYTES).clamp(BLOCK_BYTES, MAX_PIECE_BYTES)
    }

    /// How far ahead of a reader bytes are fetched and spared from eviction.
    pub fn reach(&self) -> u64 {
        (self.usage().max / 4).clamp(2 * WINDOW_BYTES, MAX_REACH)
    }

    /// Whether all of a film can be kept at once.
    pub fn fits(&self, length: u64) -> bool {
        length.saturating_add(length / 128 + 2 * FOLDER_SPACE) <= self.usage().max
    }
}
