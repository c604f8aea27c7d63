//! Accepting connections, running hyper on each, and draining them at the end.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures_util::TryFutureExt;
use http::StatusCode;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustix::net::sockopt;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::batch::Batched;
use super::receiver::Receiver;
use super::socket::{Socket, share_memory};
use super::streams::{Streams, watch};
use super::{Certificate, HEALTH_PATH, Handler, Peer, Request, Response, SpanQueue};
use crate::monitor::Monitor;
use crate::settings::ServerSettings;
use crate::tasks::supervise;

/// A request's line and headers together. It is also the most that hyper queues for writing.
pub const MAX_HEAD_BYTES: usize = 64 * 1024;
pub const MAX_URL_BYTES: usize = 16 * 1024;

/// For a TLS handshake, and for a request's head, which includes the wait between requests.
/// It is above nginx's 60 s, so that nginx is the one to close a kept connection.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);

/// After this much silence the kernel starts asking whether the client is still there.
const KEEPALIVE_AFTER: Duration = Duration::from_secs(60);

const BACKLOG: u32 = 4096;
const MAX_HTTP2_STREAMS: u32 = 128;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Server {
    listener: TcpListener,
    certificate: Option<Arc<Certificate>>,
    settings: ServerSettings,
    monitor: Arc<Monitor>,
}

impl Server {
    pub fn bind(address: SocketAddr, settings: &ServerSettings) -> io::Result<Self> {
        let certificate = settings.tls.as_ref().map(Certificate::load).transpose()?.map(Arc::new);
        let listener = listen(address)
            .map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {address}: {error}")))?;
        if sends_spans(settings)
            && let Err(error) = Receiver::prepare()
        {
            tracing::info!(%error, "netlink sockets are not allowed, so clients on this host get copies and not sendfile");
        }
        Ok(Self { listener, certificate, settings: settings.clone(), monitor: Arc::default() })
    }

    /// Has a panic of its background work shown in `monitor`.
    pub fn reporting_to(self, monitor: Arc<Monitor>) -> Self {
        Self { monitor, ..self }
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves until `stop`, then lets running responses finish for up to `Server.drainTimeout`.
    pub async fn serve(self, handler: Arc<impl Handler>, stop: CancellationToken) {
        let Self { listener, certificate, settings, monitor } = self;
        let renewals = certificate.clone().map(|certificate| {
            tokio::spawn(supervise(monitor, "renewing TLS", certificate, Certificate::follow_renewals))
        });
        let acceptor = certificate.map(Certificate::acceptor);
        let connections = TaskTracker::new();
        while let Some((stream, address)) = stop.run_until_cancelled(accept(&listener)).await {
            share_memory(&stream, connections.len());
            let spans = if sends_spans(&settings) { span_queue(&stream, address) } else { None };
            let peer = Peer { address, is_tls: acceptor.is_some(), spans };
            let send_timeout = settings.send_timeout.0;
            let socket = Socket::with_spans(stream, peer.spans.clone(), send_timeout);
            let stop = stop.child_token();
            let connection = Arc::new(Connection {
                handler: handler.clone(),
                peer,
                stop,
                send_timeout,
                requests: 0.into(),
            });
            match &acceptor {
                Some(acceptor) => connections.spawn(connection.serve_tls(acceptor.clone(), socket)),
                None => connections.spawn(connection.serve_http1(socket)),
            };
        }
        drop(listener);
        connections.close();
        if timeout(settings.drain_timeout.0, connections.wait()).await.is_err() {
            tracing::info!(connections = connections.len(), "closing what did not finish in time");
        }
        renewals.inspect(|task| task.abort());
    }
}

fn sends_spans(settings: &ServerSettings) -> bool {
    SpanQueue::SUPPORTED && settings.sendfile && settings.tls.is_none()
}

fn span_queue(stream: &TcpStream, client: SocketAddr) -> Option<SpanQueue> {
    Receiver::of(client, stream.local_addr().ok()?).map(SpanQueue::new)
}

/// The response to a URL that is over [`MAX_URL_BYTES`].
pub fn refuse_long_url(uri: &http::Uri) -> Option<Response> {
    let length = uri.path_and_query().map_or(0, |url| url.as_str().len());
    (length > MAX_URL_BYTES).then(|| super::error(StatusCode::URI_TOO_LONG, "the URL is longer than 16 KiB"))
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Accepted sockets inherit these.
    socket.set_nodelay(true)?;
    socket.set_keepalive(true)?;
    sockopt::set_tcp_keepidle(&socket, KEEPALIVE_AFTER)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Outlasts a shortage of file descriptors: clients wait in the backlog meanwhile.
async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    let mut warned = false;
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut warned, true) {
                    tracing::warn!(%error, "cannot accept connections for now");
                }
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

struct Connection<H> {
    handler: Arc<H>,
    peer: Peer,
    stop: CancellationToken,
    send_timeout: Duration,
    requests: AtomicU32,
}

impl<H: Handler> Connection<H> {
    async fn answer(self: Arc<Self>, request: Request) -> Result<Response, Infallible> {
        self.requests.fetch_add(1, Ordering::Relaxed);
        Ok(if let Some(refusal) = refuse_long_url(request.uri()) {
            refusal
        } else if request.uri().path().ends_with(HEALTH_PATH) {
            // Under any prefix, so that it can be reached through the same proxy location as links.
            super::json(StatusCode::OK, &serde_json::json!({ "status": "ok" }))
        } else {
            self.handler.handle(request, &self.peer).await
        })
    }

    async fn serve_http1(self: Arc<Self>, io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) {
        let service = hyper::service::service_fn(|request| self.clone().answer(request));
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(MAX_HEAD_BYTES)
            // Queues buffers in place of copying them, which the sendfile path depends on.
            .writev(true)
            .serve_connection(TokioIo::new(io), service)
            .with_upgrades();
        drive(pin!(connection), self.stop.cancelled(), |connection| connection.graceful_shutdown()).await;
    }

    async fn serve_tls(self: Arc<Self>, acceptor: TlsAcceptor, socket: Socket) {
        let handshake = self.stop.run_until_cancelled(timeout(HEAD_TIMEOUT, acceptor.accept(socket)));
        let Some(Ok(Ok(stream))) = Box::pin(handshake).await else { return };
        if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
            let stream = Batched::new(stream);
            Box::pin(stream.flush_behind(self.serve_http2(stream.clone()))).await;
        } else {
            Box::pin(self.serve_http1(stream)).await;
        }
    }

    async fn serve_http2(self: Arc<Self>, io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) {
        let service = hyper::service::service_fn(|request| self.clone().answer(request).map_ok(watch));
        let streams = Streams::new(self.send_timeout);
        let connection = http2::Builder::new(streams.clone())
            .max_concurrent_streams(MAX_HTTP2_STREAMS)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .max_send_buf_size(MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(io), service);
        // A graceful shutdown lets running streams finish, so it can also retire an idle connection.
        let idle = self.stop.run_until_cancelled(self.until_no_new_requests());
        let mut connection = pin!(connection);
        let finished = drive(connection.as_mut(), idle, |connection| {
            connection.graceful_shutdown();
            streams.expect_no_more();
        });
        let never_asked = async {
            tokio::time::sleep(HEAD_TIMEOUT).await;
            if self.requests.load(Ordering::Relaxed) > 0 {
                std::future::pending::<()>().await;
            }
        };
        tokio::select! { () = finished => {}, () = never_asked => {}, () = streams.abandoned() => {} }
    }

    async fn until_no_new_requests(&self) {
        let mut seen = 0;
        loop {
            tokio::time::sleep(HEAD_TIMEOUT).await;
            if std::mem::replace(&mut seen, self.requests.load(Ordering::Relaxed)) == seen {
                return;
            }
        }
    }
}

/// Runs a connection to its end, asking it to wind down once `stop` is ready. How it ends is of no
/// interest: players hang up all the time.
async fn drive<C: Future>(
    mut connection: Pin<&mut C>,
    stop: impl Future,
    wind_down: impl FnOnce(Pin<&mut C>),
) {
    tokio::select! {
        biased;
        _ = connection.as_mut() => return,
        _ = stop => wind_down(connection.as_mut()),
    }
    connection.await;
}
