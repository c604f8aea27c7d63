//! Serves HTTP/1.1 on the admin port. `axum::serve` is not used, because it waits for a request's head for ever.

use std::time::Duration;

use axum::Router;
use axum::serve::Listener;
use http::StatusCode;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tower_http::timeout::TimeoutLayer;

/// The time for a request's head, and then again for its body and our handler.
const TIMEOUT: Duration = Duration::from_secs(10);

pub fn timeout_layer() -> TimeoutLayer {
    TimeoutLayer::with_status_code(StatusCode::REQUEST_TIMEOUT, TIMEOUT)
}

/// Accepts connections until it is dropped.
pub async fn run(mut listener: TcpListener, routes: Router) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(TIMEOUT);
    loop {
        // This `accept` retries after an error.
        let (stream, _) = Listener::accept(&mut listener).await;
        tokio::spawn(http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone())));
    }
}
