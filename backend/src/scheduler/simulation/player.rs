//! A player in virtual time. It fills its buffer as fast as it can, and counts the time that it spends waiting.

use super::evening::{Film, Step, Viewer};
use super::network::STEP;

/// After a start, a seek or a stall, playing begins with this many seconds in the buffer.
const START_BUFFER: f64 = 0.5;

pub struct Player<'a> {
    pub viewer: &'a Viewer,
    bit_rate: f64,
    /// The next byte that it will read.
    pub offset: u64,
    /// Changes with each seek, which needs a new request.
    pub request: usize,
    buffered_bytes: f64,
    is_playing: bool,
    next_step: usize,
    since_last_step: f64,
    paused_until: f64,
    pub has_left: bool,
    pub stalled: f64,
    pub read_bytes: u64,
}

impl<'a> Player<'a> {
    pub fn new(viewer: &'a Viewer, film: &Film) -> Self {
        Self {
            viewer,
            bit_rate: film.bit_rate,
            offset: viewer.offset,
            request: 0,
            buffered_bytes: 0.0,
            is_playing: false,
            next_step: 0,
            since_last_step: 0.0,
            paused_until: 0.0,
            has_left: false,
            stalled: 0.0,
            read_bytes: 0,
        }
    }

    pub fn is_present(&self, now: f64) -> bool {
        now >= self.viewer.arrives && !self.has_left
    }

    pub fn wanted_bytes(&self) -> u64 {
        (self.viewer.buffer * self.bit_rate - self.buffered_bytes) as u64
    }

    pub fn receive(&mut self, bytes: u64) {
        self.offset += bytes;
        self.read_bytes += bytes;
        self.buffered_bytes += bytes as f64;
    }

    pub fn play(&mut self, now: f64) {
        if !self.is_present(now) {
            return;
        }
        if now >= self.paused_until {
            self.consume();
        }
        self.take_step(now);
    }

    fn consume(&mut self) {
        let needed = if self.is_playing { STEP } else { START_BUFFER };
        self.is_playing = self.buffered_bytes >= needed * self.bit_rate;
        if !self.is_playing {
            self.stalled += STEP;
            return;
        }
        self.buffered_bytes -= STEP * self.bit_rate;
    }

    /// Viewers act by the clock and not by the film, so that both runs of an evening have the same people at the same time.
    fn take_step(&mut self, now: f64) {
        self.since_last_step += STEP;
        let (after, step) = self.viewer.steps[self.next_step];
        if self.since_last_step < after {
            return;
        }
        self.since_last_step = 0.0;
        self.next_step += 1;
        match step {
            Step::Seek(offset) => {
                self.offset = offset;
                self.request += 1;
                self.buffered_bytes = 0.0;
                self.is_playing = false;
            }
            Step::Pause(time) => self.paused_until = now + time,
            Step::Leave => self.has_left = true,
        }
    }
}
