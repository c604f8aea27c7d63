//! The files whose own pages may still be in a socket.
//!
//! `sendfile` queues a file's pages and not a copy, so a write into the file alters bytes that were already sent. A file
//! is therefore checked once more after the client has taken its last span.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

use super::receiver::Receiver;
use super::span::{SpanFile, VersionCheck};

/// The kernel sends no event when a client has read, so we look again after a pause.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
/// The pause can grow beyond this only for a client that has kept us waiting for long.
const USUAL_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

struct SentFile {
    file: Arc<dyn SpanFile>,
    /// The end of its last span, as an offset in the file.
    end: u64,
    /// The same, as a count of the connection's bytes.
    position: u64,
    /// Whether the client has taken all of it.
    has_arrived: bool,
}

#[derive(Default)]
pub(super) struct InFlight {
    pub receiver: Receiver,
    /// All bytes that the connection has written.
    written: u64,
    files: VecDeque<SentFile>,
    check: VersionCheck,
    /// When we last looked, and how many bytes the client had taken.
    last_look: Option<(Instant, u64)>,
    waiting_since: Option<Instant>,
    pause: Option<Pin<Box<Sleep>>>,
    has_client_read: bool,
}

impl InFlight {
    pub fn count_copies(&mut self, bytes: usize) {
        self.written += bytes as u64;
    }

    /// Counts `bytes` of `file` that end at the offset `end`.
    pub fn count_span(&mut self, file: &Arc<dyn SpanFile>, end: u64, bytes: usize) {
        if self.files.is_empty() {
            self.last_look = Some((Instant::now(), self.written));
        }
        self.written += bytes as u64;
        match self.files.back_mut().filter(|last| Arc::ptr_eq(&last.file, file) && !last.has_arrived) {
            Some(last) => (last.end, last.position) = (last.end.max(end), self.written),
            None => {
                let position = self.written;
                self.files.push_back(SentFile { file: file.clone(), end, position, has_arrived: false });
            }
        }
    }

    /// Whether the client has taken bytes since the last call, while we waited for it.
    pub fn take_progress(&mut self) -> bool {
        std::mem::take(&mut self.has_client_read)
    }

    /// Before a span of another file, closes those that have arrived. A cached film has thousands of files.
    pub fn poll_make_room(
        &mut self,
        next: &Arc<dyn SpanFile>,
        stream: &TcpStream,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        /// Below this, a look costs more than an open file.
        const FEW_FILES: usize = 2;
        const MAX_FILES: usize = 32;
        if self.files.back().is_some_and(|last| Arc::ptr_eq(&last.file, next)) {
            return Poll::Ready(Ok(()));
        }
        while self.files.len() >= FEW_FILES {
            let oldest = &self.files[0];
            if self.files.len() >= MAX_FILES {
                ready!(self.poll_arrival(0, stream, cx))?;
            } else if !oldest.has_arrived
                && (!self.receiver.can_tell(oldest.position, self.written)
                    || self.receiver.bytes_left(oldest.position, self.written, stream)? > 0)
            {
                break;
            }
            ready!(self.poll_close_oldest(cx))?;
        }
        Poll::Ready(Ok(()))
    }

    /// Waits until the client has taken every span. Fails if one of their files has changed.
    pub fn poll_all_arrived(&mut self, stream: &TcpStream, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Some(newest) = self.files.len().checked_sub(1) {
            ready!(self.poll_arrival(newest, stream, cx))?;
            ready!(self.poll_close_oldest(cx))?;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_close_oldest(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let oldest = &mut self.files[0];
        oldest.has_arrived = true;
        ready!(self.check.poll(&oldest.file, cx))?;
        // Truncating a file zeroes the rest of its new last page.
        if oldest.file.file().metadata()?.len() < oldest.end {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        self.files.pop_front();
        Poll::Ready(Ok(()))
    }

    fn poll_arrival(
        &mut self,
        index: usize,
        stream: &TcpStream,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        while !self.files[index].has_arrived {
            if let Some(pause) = &mut self.pause {
                ready!(pause.as_mut().poll(cx));
            }
            let position = self.files[index].position;
            let left = self.receiver.bytes_left(position, self.written, stream)?;
            if left == 0 {
                self.files[index].has_arrived = true;
                self.pause = None;
                self.waiting_since = None;
            } else {
                let pause = self.next_pause(position.saturating_sub(left), left);
                self.pause = Some(Box::pin(sleep(pause)));
            }
        }
        Poll::Ready(Ok(()))
    }

    /// The time that `left` bytes will take at the client's latest rate.
    fn next_pause(&mut self, taken: u64, left: u64) -> Duration {
        let now = Instant::now();
        let (looked_at, taken_before) = self.last_look.replace((now, taken)).unwrap_or((now, taken));
        let progress = taken.saturating_sub(taken_before);
        self.has_client_read |= progress > 0;
        let factor = if progress == 0 { 2.0 } else { left as f64 / progress as f64 };
        let expected = (now - looked_at).as_secs_f64() * factor;
        let waited = now - *self.waiting_since.get_or_insert(now);
        let longest = (waited / 8).clamp(USUAL_PAUSE, LONGEST_PAUSE);
        Duration::from_secs_f64(expected.min(longest.as_secs_f64())).max(SHORTEST_PAUSE)
    }
}
