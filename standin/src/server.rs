//! What all stand-ins share: a listener on its own thread, a record of requests, and scripted answers.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{FromRequestParts, WebSocketUpgrade};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{HeaderValue, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::sync::CancellationToken;

use crate::{Port, Request};

const MAX_RECORDED_REQUESTS: usize = 10_000;
const MAX_RECORDED_BODY_BYTES: usize = 64 << 10;
const MAX_BODY_BYTES: usize = 256 << 20;
const HTML_FILLER_LINES: usize = 100;
const BACKLOG: u32 = 4096;
/// Keeps "sent" close to "received": by default the kernel takes megabytes that nobody reads.
const SEND_BUFFER_BYTES: u32 = 256 << 10;
const RETRY_PAUSE: Duration = Duration::from_millis(10);
const REBIND_PATIENCE: Duration = Duration::from_secs(5);

/// One request, with what a stand-in needs to answer it.
pub(crate) struct Call {
    pub request: Request,
    pub websocket: Option<WebSocketUpgrade>,
    pub connection: Arc<Connection>,
}

/// What outlasts one request on a kept-alive connection.
pub(crate) struct Connection {
    /// Cancelling this resets the connection.
    pub reset: CancellationToken,
    /// When a throttle lets it send again.
    pub next_send: Mutex<Instant>,
}

type Handler = Box<dyn Fn(Call) -> BoxFuture<'static, Response> + Send + Sync>;
type Interceptor = Arc<dyn Fn(&Request) -> Option<Response> + Send + Sync>;

struct Shared {
    handler: Handler,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    requests: VecDeque<Request>,
    request_count: usize,
    connection_count: usize,
    latency: Duration,
    interceptors: Vec<Interceptor>,
}

struct Running {
    stop: CancellationToken,
    thread: JoinHandle<()>,
}

/// The HTTP server under a stand-in. It stops when dropped.
pub struct Server {
    port: Port,
    shared: Arc<Shared>,
    running: Mutex<Option<Running>>,
}

impl Server {
    pub(crate) fn start<F: Future<Output = Response> + Send + 'static>(
        addr: SocketAddr,
        handler: impl Fn(Call) -> F + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let port = Port::reserve_at(addr)?;
        let handler: Handler = Box::new(move |call| handler(call).boxed());
        let shared = Arc::new(Shared { handler, state: Mutex::default() });
        let running = Mutex::new(Some(listen(port.addr(), shared.clone())?));
        Ok(Self { port, shared, running })
    }

    /// The address that it listens on.
    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    /// `http://HOST:PORT`, with no trailing slash.
    pub fn url(&self) -> String {
        self.port.url()
    }

    /// Closes the listener and every open connection. The port stays reserved and refuses connections.
    pub fn stop(&self) {
        if let Some(running) = self.running.lock().take() {
            running.stop.cancel();
            // A panic there has been printed already, and this may run during another.
            let _ = running.thread.join();
        }
    }

    /// Stops if it is running, then listens again on the same port with the same data.
    pub fn restart(&self) {
        self.stop();
        let deadline = Instant::now() + REBIND_PATIENCE;
        // A child that another test is spawning holds a copy of the old listener until it execs.
        let running = loop {
            match listen(self.addr(), self.shared.clone()) {
                Ok(running) => break running,
                Err(_) if Instant::now() < deadline => thread::sleep(RETRY_PAUSE),
                Err(error) => panic!("cannot listen on {} again: {error}", self.addr()),
            }
        };
        *self.running.lock() = Some(running);
    }

    /// The latest 10,000 requests, oldest first.
    pub fn requests(&self) -> Vec<Request> {
        self.shared.state.lock().requests.iter().cloned().collect()
    }

    /// The recorded requests whose path holds `part`, in any letter case.
    pub fn requests_to(&self, part: &str) -> Vec<Request> {
        self.shared.state.lock().requests.iter().filter(|request| request.path_has(part)).cloned().collect()
    }

    /// How many requests have arrived.
    pub fn request_count(&self) -> usize {
        self.shared.state.lock().request_count
    }

    /// How many connections have been accepted.
    pub fn connection_count(&self) -> usize {
        self.shared.state.lock().connection_count
    }

    /// Forgets the recorded requests and zeroes both counts.
    pub fn clear_requests(&self) {
        let mut state = self.shared.state.lock();
        state.requests.clear();
        state.request_count = 0;
        state.connection_count = 0;
    }

    /// Makes each later request wait this long before it is looked at.
    pub fn set_latency(&self, latency: Duration) {
        self.shared.state.lock().latency = latency;
    }

    /// Lets `answer` see each request first: `Some` replaces the stand-in's answer. The earliest added wins.
    pub fn intercept(&self, answer: impl Fn(&Request) -> Option<Response> + Send + Sync + 'static) {
        self.shared.state.lock().interceptors.push(Arc::new(answer));
    }

    /// Answers `status` to the next `times` requests whose path holds `part` (`""` for any).
    pub fn fail_next(&self, times: usize, part: &str, status: u16) {
        let (left, part) = (AtomicUsize::new(times), part.to_owned());
        self.intercept(move |request| {
            let take_one = || left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |n| n.checked_sub(1));
            (request.path_has(&part) && take_one().is_ok()).then(|| text(status, "scripted failure"))
        });
    }

    /// Removes what [`intercept`](Self::intercept) and [`fail_next`](Self::fail_next) added.
    pub fn clear_intercepts(&self) {
        self.shared.state.lock().interceptors.clear();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Ending the thread drops its runtime, and with it every connection, upgraded ones too.
fn listen(addr: SocketAddr, shared: Arc<Shared>) -> io::Result<Running> {
    let stop = CancellationToken::new();
    let stopped = stop.clone();
    let (report, bound) = std::sync::mpsc::channel();
    let thread = thread::Builder::new().name(format!("standin-{}", addr.port())).spawn(move || {
        let outcome =
            tokio::runtime::Builder::new_current_thread().enable_all().build().and_then(|runtime| {
                runtime.block_on(async {
                    let listener = bind(addr)?;
                    let _ = report.send(Ok(()));
                    stopped.run_until_cancelled(accept(listener, shared)).await;
                    Ok(())
                })
            });
        let _ = report.send(outcome);
    })?;
    bound.recv().map_err(io::Error::other)??;
    Ok(Running { stop, thread })
}

fn bind(addr: SocketAddr) -> io::Result<TcpListener> {
    let socket = if addr.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.set_send_buffer_size(SEND_BUFFER_BYTES)?;
    socket.bind(addr)?;
    socket.listen(BACKLOG)
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => drop(tokio::spawn(converse(stream, peer, shared.clone()))),
            // Out of descriptors, most likely: wait for some to be closed.
            Err(_) => tokio::time::sleep(RETRY_PAUSE).await,
        }
    }
}

async fn converse(stream: TcpStream, peer: SocketAddr, shared: Arc<Shared>) -> io::Result<()> {
    shared.state.lock().connection_count += 1;
    stream.set_nodelay(true)?;
    let socket = stream.as_fd().try_clone_to_owned()?;
    let connection =
        Arc::new(Connection { reset: CancellationToken::new(), next_send: Mutex::new(Instant::now()) });
    let service =
        service_fn(|request| answer(&shared, peer, connection.clone(), request).map(Ok::<_, Infallible>));
    let serving = http1::Builder::new().writev(true).serve_connection(TokioIo::new(stream), service);
    match connection.reset.run_until_cancelled(serving.with_upgrades()).await {
        Some(outcome) => outcome.map_err(io::Error::other),
        // Closing with no time to linger sends RST rather than FIN.
        None => Ok(rustix::net::sockopt::set_socket_linger(socket, Some(Duration::ZERO))?),
    }
}

async fn answer(
    shared: &Shared,
    peer: SocketAddr,
    connection: Arc<Connection>,
    request: http::Request<Incoming>,
) -> Response {
    let (mut head, body) = request.into_parts();
    let websocket = WebSocketUpgrade::from_request_parts(&mut head, &()).await.ok();
    let Ok(body) = axum::body::to_bytes(Body::new(body), MAX_BODY_BYTES).await else {
        return text(400, "the request's body is cut or too long");
    };
    let request = Request {
        method: head.method,
        path: head.uri.path().to_owned(),
        query: head.uri.query().unwrap_or_default().to_owned(),
        headers: head.headers,
        body_len: body.len(),
        body,
        peer,
        at: Instant::now(),
    };
    let (latency, interceptors) = {
        let mut state = shared.state.lock();
        state.record(&request);
        (state.latency, state.interceptors.clone())
    };
    if !latency.is_zero() {
        tokio::time::sleep(latency).await;
    }
    match interceptors.iter().find_map(|intercept| intercept(&request)) {
        Some(response) => response,
        None => (shared.handler)(Call { request, websocket, connection }).await,
    }
}

impl State {
    fn record(&mut self, request: &Request) {
        if self.requests.len() == MAX_RECORDED_REQUESTS {
            self.requests.pop_front();
        }
        let body = Bytes::copy_from_slice(&request.body[..request.body_len.min(MAX_RECORDED_BODY_BYTES)]);
        self.requests.push_back(Request { body, ..request.clone() });
        self.request_count += 1;
    }
}

/// A response with this status, type and body.
pub(crate) fn reply(status: u16, content_type: &str, body: impl Into<Body>) -> Response {
    let status = StatusCode::from_u16(status).expect("a status has three digits");
    (status, body.into()).into_response().with("content-type", content_type)
}

pub(crate) fn text(status: u16, body: impl Into<Body>) -> Response {
    reply(status, "text/plain", body)
}

/// A page as long as a real provider's, so that its size does not give it away.
pub(crate) fn html(status: u16, title: &str) -> Response {
    let filler = "<p>Please try again later.</p>\n".repeat(HTML_FILLER_LINES);
    let page =
        format!("<!DOCTYPE html>\n<html><head><title>{title}</title></head><body>\n{filler}</body></html>\n");
    reply(status, "text/html; charset=utf-8", page)
}

pub(crate) fn json(status: u16, body: &serde_json::Value) -> Response {
    reply(status, "application/json; charset=utf-8", body.to_string())
}

pub(crate) fn redirect(status: u16, location: &str) -> Response {
    text(status, "").with("location", location)
}

/// Sets a header in passing.
pub(crate) trait WithHeader {
    fn with(self, name: &'static str, value: impl ToString) -> Self;
}

impl WithHeader for Response {
    fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        let value = HeaderValue::try_from(value.to_string()).expect("a header holds no control characters");
        self.headers_mut().insert(name, value);
        self
    }
}

/// Makes a stand-in, which has a field `server`, dereference to it.
macro_rules! deref_to_server {
    ($standin:ty) => {
        impl std::ops::Deref for $standin {
            type Target = $crate::Server;

            fn deref(&self) -> &$crate::Server {
                &self.server
            }
        }
    };
}
pub(crate) use deref_to_server;
