//! The buffer that hyper is given in place of bytes that the socket sends by itself.
//!
//! If hyper ever copied a placeholder, zeros would go out as media. To copy, it must advance past bytes that were not
//! sent. The placeholder notices that, and the connection fails before its next write.

use std::io::IoSlice;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, LazyLock};

use super::span::FileSpan;

/// Never read or written, so it takes address space and no memory.
static ZEROS: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; FileSpan::MAX_BYTES]);

/// Compares what a connection has sent with what hyper has advanced past.
#[derive(Default)]
pub(super) struct CopyDetector {
    /// Sent by us, and not yet advanced past by hyper.
    sent_ahead: AtomicUsize,
    has_failed: AtomicBool,
}

impl CopyDetector {
    pub fn count_sent(&self, bytes: usize) {
        self.sent_ahead.fetch_add(bytes, Relaxed);
    }

    /// Whether a placeholder was copied or lost.
    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }
}

pub(super) struct Placeholder {
    remaining: usize,
    detector: Arc<CopyDetector>,
}

impl Placeholder {
    pub fn new(length: usize, detector: Arc<CopyDetector>) -> Self {
        assert!((1..=FileSpan::MAX_BYTES).contains(&length), "a span of {length} bytes");
        Self { remaining: length, detector }
    }

    pub fn is(buffer: &IoSlice<'_>) -> bool {
        buffer.as_ptr() == ZEROS.as_ptr()
    }

    pub fn bytes(&self) -> &[u8] {
        &ZEROS[..self.remaining]
    }

    pub fn advance(&mut self, count: usize) {
        self.remaining -= count;
        if self.detector.sent_ahead.fetch_sub(count, Relaxed) < count {
            self.detector.has_failed.store(true, Relaxed);
        }
    }
}

impl Drop for Placeholder {
    /// One that is dropped early leaves its span in the queue, to be taken for the next one's.
    fn drop(&mut self) {
        if self.remaining > 0 {
            self.detector.has_failed.store(true, Relaxed);
        }
    }
}
