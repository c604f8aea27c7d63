//! The tuned data path: `sendfile` beneath hyper, for plain HTTP/1.1 on Linux.
//!
//! hyper only writes buffers. So a body queues a span of a file here and gives hyper a placeholder
//! of the same length. With vectored writes hyper hands that buffer to the socket uncopied, where
//! it is known by its address and the span is sent in its place.
//!
//! If hyper ever copied a placeholder, zeros would go out as media. To copy, it must advance past
//! bytes that were not sent. The placeholder notices that, and the connection fails before its next write.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::net::TcpStream;

use super::body::{Chunk, Content};

/// Never read or written, so it takes address space and no memory.
static PLACEHOLDER: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; FileSpan::MAX_BYTES]);

/// How long pages that were seen in memory are trusted to be still there. A viewer can pause for
/// hours in mid-span.
const RESIDENT_FOR: Duration = Duration::from_secs(5);

/// A file on a local file system. Apart from `load`'s future, nothing here may wait for a disk.
pub trait SpanFile: Send + Sync {
    fn file(&self) -> &File;

    /// Fails if the file is no longer the version that the response began with.
    fn check(&self) -> io::Result<()>;

    /// Whether `range` is in the page cache, so that sending it cannot block.
    fn is_resident(&self, range: Range<u64>) -> bool;

    /// Brings `range` into the page cache, away from the async workers.
    fn load(self: Arc<Self>, range: Range<u64>) -> BoxFuture<'static, io::Result<()>>;
}

/// On whose account a span goes out. A slow viewer takes minutes over one, so it is asked at every write.
pub trait Meter: Send + Sync {
    /// Fails if no more may be sent.
    fn allow(&self) -> io::Result<()>;

    fn count(&self, bytes: u64);
}

pub struct FileSpan {
    pub file: Arc<dyn SpanFile>,
    pub range: Range<u64>,
}

impl FileSpan {
    pub const MAX_BYTES: usize = 8 << 20;
}

struct Queued {
    /// Shrinks as it is sent.
    span: FileSpan,
    meter: Arc<dyn Meter>,
    seen_resident: Instant,
    loading: Option<BoxFuture<'static, io::Result<()>>>,
}

#[derive(Default)]
struct State {
    spans: VecDeque<Queued>,
    /// Sent by us, and not yet advanced past by hyper.
    unacknowledged: usize,
    copied: bool,
}

/// The spans that one connection has yet to send, in order.
#[derive(Default, Clone)]
pub struct SpanQueue(Arc<Mutex<State>>);

pub(super) struct Placeholder {
    remaining: usize,
    queue: SpanQueue,
}

impl Placeholder {
    pub fn bytes(&self) -> &[u8] {
        &PLACEHOLDER[..self.remaining]
    }

    pub fn advance(&mut self, count: usize) {
        self.remaining -= count;
        let mut state = self.queue.0.lock();
        state.copied |= count > state.unacknowledged;
        state.unacknowledged = state.unacknowledged.saturating_sub(count);
    }
}

impl Drop for Placeholder {
    /// One that is dropped early leaves its span in the queue, to be taken for the next one's.
    fn drop(&mut self) {
        if self.remaining > 0 {
            self.queue.0.lock().copied = true;
        }
    }
}

fn is_placeholder(buffer: &IoSlice<'_>) -> bool {
    buffer.as_ptr() == PLACEHOLDER.as_ptr()
}

impl SpanQueue {
    pub(super) const SUPPORTED: bool = cfg!(target_os = "linux");

    /// Queues a span of 1 to [`FileSpan::MAX_BYTES`] bytes that was just seen to be resident.
    /// The chunk must be the body's next one.
    pub fn push(&self, span: FileSpan, meter: Arc<dyn Meter>) -> Chunk {
        let remaining = (span.range.end - span.range.start) as usize;
        assert!((1..=FileSpan::MAX_BYTES).contains(&remaining), "a span of {remaining} bytes");
        self.0.lock().spans.push_back(Queued { span, meter, seen_resident: Instant::now(), loading: None });
        Chunk(Content::Span(Placeholder { remaining, queue: self.clone() }))
    }

    /// Writes the real bytes before the first placeholder, or else that placeholder's span.
    /// `None` if there is no placeholder and the caller can write as usual.
    pub(super) fn poll_write(
        &self,
        socket: &TcpStream,
        cx: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Option<Poll<io::Result<usize>>> {
        let mut state = self.0.lock();
        let first = buffers.iter().position(is_placeholder);
        let expected = |queued: &Queued| queued.span.range.end - queued.span.range.start;
        if state.copied
            || first.is_some_and(|at| state.spans.front().map(expected) != Some(buffers[at].len() as u64))
        {
            return Some(Poll::Ready(Err(io::Error::other("a sendfile placeholder was copied or lost"))));
        }
        Some(match buffers[..first?].iter().find(|buffer| !buffer.is_empty()) {
            Some(head) => poll_io(socket, cx, || system::send(socket, head)),
            None => state.poll_send(socket, cx),
        })
    }
}

impl State {
    fn poll_send(&mut self, socket: &TcpStream, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        ready!(socket.poll_write_ready(cx))?;
        let queued = self.spans.front_mut().expect("the placeholder was matched to it");
        ready!(queued.poll_resident(cx))?;
        queued.meter.allow()?;
        let FileSpan { file, range } = &mut queued.span;
        let send = || file.check().and_then(|()| system::send_file(socket, file.file(), range));
        let sent = ready!(poll_io(socket, cx, send))?;
        if sent == 0 {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        queued.meter.count(sent as u64);
        range.start += sent as u64;
        if range.is_empty() {
            self.spans.pop_front();
        } else {
            // Trying again at once would send each little that the client takes, a call at a time.
            let _ = socket.try_io(Interest::WRITABLE, || system::has_room(socket));
        }
        self.unacknowledged += sent;
        Poll::Ready(Ok(sent))
    }
}

impl Queued {
    fn poll_resident(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let FileSpan { file, range } = &self.span;
        if self.loading.is_none() {
            if self.seen_resident.elapsed() < RESIDENT_FOR {
                return Poll::Ready(Ok(()));
            }
            self.loading = (!file.is_resident(range.clone())).then(|| file.clone().load(range.clone()));
        }
        if let Some(loading) = &mut self.loading {
            let loaded = ready!(loading.as_mut().poll(cx));
            self.loading = None;
            loaded?;
        }
        self.seen_resident = Instant::now();
        Poll::Ready(Ok(()))
    }
}

fn poll_io(
    socket: &TcpStream,
    cx: &mut Context<'_>,
    write: impl Fn() -> io::Result<usize>,
) -> Poll<io::Result<usize>> {
    loop {
        ready!(socket.poll_write_ready(cx))?;
        match socket.try_io(Interest::WRITABLE, &write) {
            Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
            result => return Poll::Ready(result),
        }
    }
}

#[cfg(target_os = "linux")]
mod system {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    use rustix::net::SendFlags;

    use super::*;

    /// Holding the headers back with `MORE` would save a packet, but measures as more CPU.
    pub fn send(socket: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
        Ok(rustix::net::send(socket, bytes, SendFlags::NOSIGNAL)?)
    }

    pub fn send_file(socket: &TcpStream, file: &File, range: &Range<u64>) -> io::Result<usize> {
        Ok(rustix::fs::sendfile(
            socket,
            file,
            Some(&mut range.start.clone()),
            (range.end - range.start) as usize,
        )?)
    }

    /// `WouldBlock` until a good part of the send buffer is free. The kernel then owes us an event.
    pub fn has_room(socket: &TcpStream) -> io::Result<()> {
        match poll(&mut [PollFd::new(socket, PollFlags::OUT)], Some(&Timespec::default()))? {
            0 => Err(io::ErrorKind::WouldBlock.into()),
            _ => Ok(()),
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use super::*;

    pub fn send(_: &TcpStream, _: &[u8]) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn send_file(_: &TcpStream, _: &File, _: &Range<u64>) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn has_room(_: &TcpStream) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::Write;

    use hyper_util::rt::TokioIo;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::super::socket::Socket;
    use super::super::{Body, Response};
    use super::*;

    struct Plain(File);

    impl SpanFile for Plain {
        fn file(&self) -> &File {
            &self.0
        }

        fn check(&self) -> io::Result<()> {
            Ok(())
        }

        fn is_resident(&self, _: Range<u64>) -> bool {
            false
        }

        fn load(self: Arc<Self>, _: Range<u64>) -> BoxFuture<'static, io::Result<()>> {
            Box::pin(async {
                tokio::task::yield_now().await;
                Ok(())
            })
        }
    }

    impl Meter for Plain {
        fn allow(&self) -> io::Result<()> {
            Ok(())
        }

        fn count(&self, _: u64) {}
    }

    /// What a client receives for a body of two spans with real bytes between them.
    async fn received(hyper_copies: bool) -> String {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(b"0123456789").unwrap();
        let file = Arc::new(Plain(file));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let queue = SpanQueue::default();
        let socket =
            Socket::new(listener.accept().await.unwrap().0, Some(queue.clone()), Duration::from_secs(60));
        let service = hyper::service::service_fn(move |_| {
            let span = |range| Ok(queue.push(FileSpan { file: file.clone(), range }, file.clone()));
            let chunks = [span(2..5), Ok(bytes::Bytes::from("-").into()), span(7..10)];
            let mut response = Response::new(Body::stream(futures_util::stream::iter(chunks)));
            response.headers_mut().insert("content-length", 7.into());
            std::future::ready(io::Result::Ok(response))
        });
        let mut builder = hyper::server::conn::http1::Builder::new();
        tokio::spawn(builder.writev(!hyper_copies).serve_connection(TokioIo::new(socket), service));
        client.write_all(b"GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n").await.unwrap();
        let mut received = String::new();
        client.read_to_string(&mut received).await.unwrap();
        received
    }

    #[tokio::test]
    async fn spans_go_out_in_the_place_of_their_placeholders() {
        assert!(received(false).await.ends_with("\r\n\r\n234-789"));
    }

    #[tokio::test]
    async fn a_copied_placeholder_ends_the_connection_with_nothing_sent() {
        assert_eq!(received(true).await, "");
    }
}
