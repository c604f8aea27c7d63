//! A client's socket: sends queued file spans, and gives up on a client that reads nothing.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Sleep;

use super::sendfile::SpanQueue;

/// Up to this many connections, the kernel alone decides how much each may queue.
const FEW_CONNECTIONS: usize = 128;
const SHARED_UNSENT_BYTES: usize = 64 << 20;
const MIN_UNSENT_BYTES: usize = 64 << 10;

/// Limits what the kernel holds unsent for a connection that joins `others`. Long queues save wake-ups, but thousands
/// of them use up TCP's memory, and then every viewer stalls. Bytes in flight do not count, so distance costs no speed.
pub(super) fn share_memory(stream: &TcpStream, others: usize) {
    if others >= FEW_CONNECTIONS {
        let limit = (SHARED_UNSENT_BYTES / others).max(MIN_UNSENT_BYTES) as u32;
        // It is served all the same if this is refused.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(stream).set_tcp_notsent_lowat(limit);
    }
}

/// A write fails once the client has taken nothing for `send_timeout`.
pub struct Socket {
    stream: TcpStream,
    spans: Option<SpanQueue>,
    send_timeout: Duration,
    /// Runs while a write is blocked.
    stalled: Option<Pin<Box<Sleep>>>,
}

impl Socket {
    pub fn new(stream: TcpStream, send_timeout: Duration) -> Self {
        Self::with_spans(stream, None, send_timeout)
    }

    pub(super) fn with_spans(stream: TcpStream, spans: Option<SpanQueue>, send_timeout: Duration) -> Self {
        Self { stream, spans, send_timeout, stalled: None }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buffer)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, spans, send_timeout, stalled } = self.get_mut();
        let written = match (&spans, buffers) {
            (Some(spans), _) => spans.poll_write(stream, cx, buffers),
            // `send` is cheaper than `writev`, which goes through the file layer.
            (None, [only]) => Pin::new(stream).poll_write(cx, only),
            (None, _) => Pin::new(stream).poll_write_vectored(cx, buffers),
        };
        if written.is_ready() {
            *stalled = None;
            return written;
        }
        if spans.as_ref().is_some_and(SpanQueue::take_progress) {
            *stalled = None;
        }
        let timer = stalled.get_or_insert_with(|| Box::pin(tokio::time::sleep(*send_timeout)));
        timer.as_mut().poll(cx).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_a_crowd_has_its_queues_shortened() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        for (others, limit) in [(32, 0), (256, 256 << 10), (5000, 64 << 10)] {
            share_memory(&stream, others);
            assert_eq!(socket2::SockRef::from(&stream).tcp_notsent_lowat().unwrap(), limit);
        }
    }
}
