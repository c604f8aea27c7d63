//! Gathering HTTP/2's frames into few writes.
//!
//! h2 flushes after every frame, and a frame is 16 KiB, so each would be a system call. Here its flushes do nothing.
//! Records gather in rustls's buffer until that is full, or until the connection has no more to say for now.

use std::future::poll_fn;
use std::io::{self, IoSlice, Write};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::server::TlsStream;

use super::socket::Socket;

/// Also what a viewer who has stopped reading holds here.
const BATCH_BYTES: usize = 128 * 1024;

/// Its clones are for one task, so the lock is never waited for.
#[derive(Clone)]
pub(super) struct Batched(Arc<Mutex<TlsStream<Socket>>>);

impl Batched {
    pub fn new(mut stream: TlsStream<Socket>) -> Self {
        stream.get_mut().1.set_buffer_limit(Some(BATCH_BYTES));
        Self(Arc::new(Mutex::new(stream)))
    }

    /// Runs the connection that writes to this, and sends what it wrote whenever it pauses.
    pub async fn flush_behind(&self, connection: impl Future<Output = ()>) {
        let mut connection = pin!(connection);
        poll_fn(|cx| {
            let progress = connection.as_mut().poll(cx);
            match Pin::new(&mut *self.0.lock()).poll_flush(cx) {
                Poll::Ready(Err(_)) => Poll::Ready(()),
                _ => progress,
            }
        })
        .await;
    }
}

impl AsyncRead for Batched {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Batched {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buffer)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut stream = self.0.lock();
        let taken = stream.get_mut().1.writer().write_vectored(buffers)?;
        if taken > 0 {
            return Poll::Ready(Ok(taken));
        }
        ready!(Pin::new(&mut *stream).poll_flush(cx))?;
        Poll::Ready(stream.get_mut().1.writer().write_vectored(buffers))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// This sends all that has gathered.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_shutdown(cx)
    }
}
