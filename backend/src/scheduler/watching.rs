//! Telling a viewer who is really watching a film from a glance, a probe or a search for thumbnails.
//!
//! Only an unbroken run of bytes counts, over any number of requests. Its size alone says little, because a player
//! fills its buffer at once. So the run must also have grown for a while, or be a large part of the film.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::reader::MIB;

/// More than socket buffers and a media server's probe take.
const MIN_BYTES: u64 = 24 * MIB;
const MIN_TIME: Duration = Duration::from_secs(10);
/// For a film of so low a bit rate that it takes long to read `MIN_BYTES`.
const LONG_TIME: Duration = Duration::from_secs(60);
/// A run that has not grown for this long is over.
const IDLE_TIME: Duration = Duration::from_secs(120);
/// A player that reconnects may skip or repeat a little.
const MAX_GAP_BYTES: u64 = MIB;
const MAX_RUNS: usize = 16;

struct Run {
    bytes: Range<u64>,
    began: Instant,
    last_grew: Instant,
}

#[derive(Default)]
pub struct Watching {
    runs: Vec<Run>,
}

impl Watching {
    /// Records that a viewer was sent `bytes`. Returns whether that shows the film to be watched.
    pub fn record(&mut self, bytes: Range<u64>, film_length: u64, now: Instant) -> bool {
        self.runs.retain(|run| now - run.last_grew < IDLE_TIME);
        let continues =
            |run: &&mut Run| (run.bytes.start..=run.bytes.end + MAX_GAP_BYTES).contains(&bytes.start);
        let Some(run) = self.runs.iter_mut().filter(continues).max_by_key(|run| run.bytes.end) else {
            if self.runs.len() == MAX_RUNS {
                self.runs.sort_by_key(|run| std::cmp::Reverse(run.last_grew));
                self.runs.pop();
            }
            self.runs.push(Run { bytes, began: now, last_grew: now });
            return false;
        };
        if bytes.end <= run.bytes.end {
            return false;
        }
        run.bytes.end = bytes.end;
        run.last_grew = now;
        let size = run.bytes.end - run.bytes.start;
        let time = now - run.began;
        let has_lasted = time >= LONG_TIME || (time >= MIN_TIME && size >= MIN_BYTES);
        (has_lasted && size >= film_length / 100) || size >= MIN_BYTES.max(film_length / 4)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each read is a start and a size in MiB, and the seconds that it takes.
    fn is_watched(film_mib: u64, reads: &[(u64, u64, u64)]) -> bool {
        let mut watching = Watching::default();
        let mut now = Instant::now();
        let mut is_watched = false;
        for &(start, size, seconds) in reads {
            for offset in start..start + size {
                now += Duration::from_secs(seconds) / size as u32;
                is_watched |= watching.record(offset * MIB..(offset + 1) * MIB, film_mib * MIB, now);
            }
        }
        is_watched
    }

    #[test]
    fn glances_probes_and_thumbnails_are_not_watching() {
        assert!(!is_watched(96, &[(0, 12, 1)]));
        assert!(!is_watched(96, &[(0, 12, 5); 9]), "the same start again and again");
        assert!(!is_watched(8000, &[(0, 150, 3)]), "a player fills its buffer");
        assert!(!is_watched(60_000, &[(0, 200, 25)]), "half a minute of a long film");
        let thumbnails: Vec<_> = (0..30).map(|chapter| (chapter * 100, 8, 2)).collect();
        assert!(!is_watched(3000, &thumbnails));
    }

    #[test]
    fn reading_on_is_watching_wherever_it_starts() {
        assert!(is_watched(8000, &[(0, 120, 100)]));
        assert!(is_watched(8000, &[(7999, 1, 0), (3000, 60, 50), (3060, 60, 50)]));
        assert!(is_watched(300, &[(0, 10, 70)]), "a low bit rate");
        assert!(is_watched(96, &[(0, 30, 0)]), "a large part of the film");
    }
}
