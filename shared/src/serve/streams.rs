//! `Server.sendTimeout` for the streams of an HTTP/2 connection.
//!
//! A paused player stops giving its stream a window. No write to the socket then blocks, so the socket's own timeout
//! never starts. Here each stream's task watches whether the chunks of its body are being taken.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Buf;
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::body::{Body, Chunk};

tokio::task_local! {
    /// That of the stream which this task serves.
    static PROGRESS: Arc<Progress>;
}

/// Runs the streams of one connection.
#[derive(Clone)]
pub(super) struct Streams {
    send_timeout: Duration,
    tasks: TaskTracker,
    last_one_stalled: CancellationToken,
}

impl Streams {
    pub fn new(send_timeout: Duration) -> Self {
        Self { send_timeout, tasks: TaskTracker::new(), last_one_stalled: CancellationToken::new() }
    }

    /// To be called once the client has been asked to close the connection.
    pub fn expect_no_more(&self) {
        self.tasks.close();
    }

    /// Waits until the connection should be closed: its only stream has stalled, or its client does not close it.
    pub async fn abandoned(&self) {
        let lingering = async {
            loop {
                self.tasks.wait().await;
                sleep(self.send_timeout).await;
                if self.tasks.is_empty() {
                    return;
                }
            }
        };
        self.last_one_stalled.run_until_cancelled(lingering).await;
    }
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        let streams = self.clone();
        let progress = Arc::new(Progress::new());
        let stream = Box::pin(PROGRESS.scope(progress.clone(), stream));
        self.tasks.spawn(async move {
            // hyper's future ends when it has queued the last chunk, and dropping it earlier resets the stream.
            let sent = async {
                stream.await;
                progress.all_taken().await;
            };
            tokio::select! {
                biased;
                () = sent => {}
                () = progress.stalled_for(streams.send_timeout) => if streams.tasks.len() == 1 {
                    streams.last_one_stalled.cancel();
                },
            }
        });
    }
}

struct Progress {
    state: Mutex<Waiting>,
    emptied: Notify,
}

/// The chunks that the client has yet to take.
#[derive(Clone, Copy)]
struct Waiting {
    chunks: usize,
    since: Instant,
}

impl Progress {
    fn new() -> Self {
        Self { state: Mutex::new(Waiting { chunks: 0, since: Instant::now() }), emptied: Notify::new() }
    }

    async fn all_taken(&self) {
        while self.state.lock().chunks > 0 {
            self.emptied.notified().await;
        }
    }

    /// Time in which the body has nothing to give does not count.
    async fn stalled_for(&self, timeout: Duration) {
        /// Keeps the loop from spinning with a timeout of zero.
        const SHORTEST_WAIT: Duration = Duration::from_millis(10);
        loop {
            let Waiting { chunks, since } = *self.state.lock();
            if chunks == 0 {
                sleep(timeout.max(SHORTEST_WAIT)).await;
            } else if since.elapsed() < timeout {
                sleep_until(since + timeout).await;
            } else {
                return;
            }
        }
    }
}

/// Must be called on the task of a stream.
pub(super) fn watch(response: http::Response<Body>) -> http::Response<WatchedBody> {
    response.map(|body| WatchedBody { body, progress: PROGRESS.get() })
}

pub(super) struct WatchedBody {
    body: Body,
    progress: Arc<Progress>,
}

impl http_body::Body for WatchedBody {
    type Data = WatchedChunk;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<WatchedChunk>>>> {
        let Self { body, progress } = self.get_mut();
        Pin::new(body)
            .poll_frame(cx)
            .map_ok(|frame| frame.map_data(|chunk| WatchedChunk::new(chunk, progress)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

pub(super) struct WatchedChunk {
    chunk: Chunk,
    progress: Arc<Progress>,
}

impl WatchedChunk {
    fn new(chunk: Chunk, progress: &Arc<Progress>) -> Self {
        let mut waiting = progress.state.lock();
        if waiting.chunks == 0 {
            waiting.since = Instant::now();
        }
        waiting.chunks += 1;
        Self { chunk, progress: progress.clone() }
    }
}

impl Buf for WatchedChunk {
    fn remaining(&self) -> usize {
        self.chunk.remaining()
    }

    fn chunk(&self) -> &[u8] {
        self.chunk.chunk()
    }

    fn advance(&mut self, count: usize) {
        self.chunk.advance(count);
        if count > 0 {
            self.progress.state.lock().since = Instant::now();
        }
    }
}

impl Drop for WatchedChunk {
    fn drop(&mut self) {
        let mut waiting = self.progress.state.lock();
        waiting.chunks -= 1;
        if waiting.chunks == 0 {
            self.progress.emptied.notify_one();
        }
    }
}
