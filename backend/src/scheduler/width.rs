//! A file's width: how many connections one of its viewers may use at once.
//!
//! Many hosts throttle each connection, so more of them add speed. On a full line they only take it from others. The
//! width doubles on trial, and stays only if the measured speed shows the first case.

use std::time::{Duration, Instant};

use super::file::{File, FileKey};
use super::line::NeedyFile;
use super::speed::{Sample, SpeedMeter};

/// The most that is used where the settings name no number.
const MAX_WIDTH: usize = 8;
/// Where the settings name a number, the operator expects it to help, so the first trial goes further.
const FIRST_CONFIGURED_WIDTH: usize = 4;

/// The part of a connection's speed that each new connection must add.
const MIN_GAIN: f64 = 0.5;
/// Below this part of their proven speed, the connections compete with something, and the width is halved.
const SLOWDOWN: f64 = 0.6;
/// The same, while another viewer needs the line.
const SLOWDOWN_BESIDE_OTHERS: f64 = 0.9;
/// A new connection needs a moment to reach its speed, so one poor sample does not end a trial.
const POOR_SAMPLES: u32 = 2;
const TRIAL_TIME: Duration = Duration::from_secs(1);

const FIRST_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(60);

pub struct FileMemory {
    pub last_seen: Instant,
    pub width: usize,
    /// Set for one plan after the width went down.
    pub has_narrowed: bool,
    meter: SpeedMeter,
    sample: Option<Sample>,
    is_sample_new: bool,
    trial: Option<Trial>,
    /// One connection's speed when the present width was accepted.
    proven_bytes_per_second: f64,
    next_trial: Instant,
    pause: Duration,
}

struct Trial {
    began: Instant,
    earlier_width: usize,
    before: Sample,
    /// The other files whose viewers needed the line.
    others_before: Vec<NeedyFile>,
    poor_samples: u32,
}

impl FileMemory {
    pub fn new(now: Instant) -> Self {
        Self {
            last_seen: now,
            width: 1,
            has_narrowed: false,
            meter: SpeedMeter::new(now),
            sample: None,
            is_sample_new: false,
            trial: None,
            proven_bytes_per_second: 0.0,
            next_trial: now,
            pause: FIRST_PAUSE,
        }
    }

    /// Of one connection, once it has been measured.
    pub fn bytes_per_second(&self) -> Option<f64> {
        self.sample.map(|sample| sample.bytes_per_second)
    }

    pub fn status(&self, key: FileKey) -> NeedyFile {
        NeedyFile { key, sample: self.sample }
    }

    pub fn measure(&mut self, file: &File, now: Instant) {
        self.last_seen = now;
        let sample = self.meter.update(file.demand.counters, file.demand.latency, now);
        self.is_sample_new = sample.is_some();
        self.sample = sample.or(self.sample);
    }

    pub fn adapt(&mut self, file: &File, needy: &[NeedyFile], now: Instant) {
        self.has_narrowed = false;
        let Some(sample) = self.sample else { return };
        if !self.is_sample_new || !sample.is_busy() {
            return;
        }
        let has_rivals = needy.iter().any(|other| other.key != file.key) || file.viewers_at_risk(now) > 1;
        let slowdown = if has_rivals { SLOWDOWN_BESIDE_OTHERS } else { SLOWDOWN };
        if let Some(trial) = self.trial.take() {
            self.judge(trial, sample, file, needy, now);
        } else if self.width > 1 && sample.bytes_per_second < self.proven_bytes_per_second * slowdown {
            self.narrow_to(self.width / 2, now + TRIAL_TIME);
        }
        let most = file.caps.per_file.unwrap_or(MAX_WIDTH);
        let is_all_used = sample.connections >= 0.7 * self.width as f64;
        let may_try = self.trial.is_none() && self.width < most && now >= self.next_trial;
        if may_try && is_all_used && file.wants_more_than(self.width, sample.bytes_per_second, now) {
            let is_rival = |other: &&NeedyFile| other.key != file.key;
            let others_before = needy.iter().filter(is_rival).copied().collect();
            self.trial = Some(Trial {
                began: now,
                earlier_width: self.width,
                before: sample,
                others_before,
                poor_samples: 0,
            });
            let least = if file.caps.per_file.is_some() && !has_rivals { FIRST_CONFIGURED_WIDTH } else { 2 };
            self.width = (self.width * 2).max(least).min(most);
        }
    }

    fn judge(&mut self, mut trial: Trial, after: Sample, file: &File, needy: &[NeedyFile], now: Instant) {
        let added = after.connections - trial.before.connections.max(1.0);
        if added < 0.5 {
            // The new connections have not answered, or the host's limit left no room for them.
            match now - trial.began < TRIAL_TIME + 2 * file.demand.latency {
                true => self.trial = Some(trial),
                false => self.width = trial.earlier_width,
            }
            return;
        }
        let slowdown_of = |before: &NeedyFile| {
            let after = needy.iter().find(|other| other.key == before.key)?.sample?;
            let before = before.sample?;
            Some(
                (before.bytes_per_second - after.bytes_per_second)
                    * before.connections.min(after.connections),
            )
        };
        let others_loss: f64 = trial.others_before.iter().filter_map(slowdown_of).sum();
        let gain =
            after.total_bytes_per_second() - trial.before.total_bytes_per_second() - others_loss.max(0.0);
        if gain >= MIN_GAIN * added * trial.before.bytes_per_second {
            self.proven_bytes_per_second = after.bytes_per_second;
            self.pause = FIRST_PAUSE;
        } else if trial.poor_samples + 1 < POOR_SAMPLES {
            trial.poor_samples += 1;
            self.trial = Some(trial);
        } else {
            self.narrow_to(trial.earlier_width, now + self.pause);
            self.pause = MAX_PAUSE.min(self.pause * 2);
        }
    }

    fn narrow_to(&mut self, width: usize, next_trial: Instant) {
        self.width = width;
        self.has_narrowed = true;
        self.next_trial = next_trial;
    }
}
