//! The line that all hosts share: whether background work must give way to viewers.
//!
//! Nobody tells us the line's speed. So background work stops as soon as a viewer may stall. If that lasts, the work
//! resumes on trial, and goes on for as long as it does not slow those viewers down.

use std::time::{Duration, Instant};

use super::file::FileKey;
use super::speed::Sample;

const FIRST_HOLD: Duration = Duration::from_secs(1);
const MAX_HOLD: Duration = Duration::from_secs(120);
/// How long background work stays stopped after the last viewer is safe.
const LINGER: Duration = Duration::from_millis(500);
/// A viewer's connections count as slowed down below this part of their speed on a quiet line.
const SLOWDOWN: f64 = 0.8;

/// A file with a viewer who may soon stall.
#[derive(Clone, Copy)]
pub struct NeedyFile {
    pub key: FileKey,
    pub sample: Option<Sample>,
}

enum State {
    /// Background work runs. `quiet` is how the needy files did without it.
    Shared {
        quiet: Vec<NeedyFile>,
    },
    Yielding {
        since: Instant,
        last_needed: Instant,
    },
}

pub struct Line {
    state: State,
    /// How long to yield before a trial. It grows each time that the line proves to be the limit.
    hold: Duration,
    last_proof: Option<Instant>,
}

impl Default for Line {
    fn default() -> Self {
        Self { state: State::Shared { quiet: Vec::new() }, hold: FIRST_HOLD, last_proof: None }
    }
}

impl Line {
    pub fn is_yielding(&self) -> bool {
        matches!(self.state, State::Yielding { .. })
    }

    pub fn update(&mut self, needy: &[NeedyFile], now: Instant) {
        if self.last_proof.take_if(|at| now - *at > 2 * MAX_HOLD).is_some() {
            self.hold = FIRST_HOLD;
        }
        match &mut self.state {
            State::Shared { quiet } => {
                quiet.retain(|known| needy.iter().any(|file| file.key == known.key));
                let is_slowed = speed_per_connection(needy) < speed_per_connection(quiet) * SLOWDOWN;
                if quiet.len() < needy.len() {
                    self.state = State::Yielding { since: now, last_needed: now };
                } else if is_slowed {
                    self.hold = MAX_HOLD.min(self.hold * 4);
                    self.last_proof = Some(now);
                    self.state = State::Yielding { since: now, last_needed: now };
                }
            }
            State::Yielding { last_needed, .. } if needy.is_empty() => {
                if now - *last_needed >= LINGER {
                    self.state = State::Shared { quiet: Vec::new() };
                }
            }
            State::Yielding { since, last_needed } => {
                *last_needed = now;
                let is_measured = |file: &NeedyFile| file.sample.is_some_and(|sample| sample.began >= *since);
                if now - *since >= self.hold && needy.iter().all(is_measured) {
                    self.state = State::Shared { quiet: needy.to_vec() };
                }
            }
        }
    }
}

fn speed_per_connection(files: &[NeedyFile]) -> f64 {
    files.iter().filter_map(|file| file.sample).map(|sample| sample.bytes_per_second).sum()
}
