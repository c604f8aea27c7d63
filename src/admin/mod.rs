//! What `Admin.listen` serves: the status page, its two actions, and `/metrics`.
//!
//! The page has no script, and every URL in it is relative, so it works under any proxy prefix.

mod actions;
mod drawing;
mod guard;
mod status;
mod throughput;
mod wording;

use std::io;
use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Router, middleware};
use backend::Backend;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use shared::monitor::Monitor;
use shared::store::Store;
use tokio::net::TcpListener;

pub use self::guard::Guard;
use self::throughput::Throughput;

/// The process that is looked into.
pub struct Subject {
    pub role: &'static str,
    pub backend: Option<Arc<Backend>>,
    pub monitor: Arc<Monitor>,
    pub store: Arc<Store>,
    /// Whether the store reaches other processes.
    pub has_redis: bool,
}

struct Admin {
    subject: Subject,
    guard: Arc<Guard>,
    throughput: Throughput,
    started: shared::time::UnixTime,
}

/// Serves until it is dropped, so that a drain can be watched to its end.
pub async fn serve(listener: TcpListener, guard: Arc<Guard>, subject: Subject) -> io::Result<()> {
    let started = shared::time::UnixTime::now();
    let admin = Arc::new(Admin { subject, guard: guard.clone(), throughput: Throughput::default(), started });
    let routes = Router::new()
        .route("/", get(status::page))
        .route("/revoke", get(actions::ask_revoke).post(actions::revoke))
        .route("/purge", get(actions::ask_purge).post(actions::purge))
        .route("/metrics", get(metrics))
        .route("/style.css", get(([(CONTENT_TYPE, "text/css")], include_str!("style.css"))))
        .layer(middleware::from_fn_with_state(guard, guard::admit))
        .with_state(admin.clone());
    tokio::select! {
        ended = axum::serve(listener, routes) => ended,
        () = admin.throughput.follow(&admin.subject.monitor) => Ok(()),
    }
}

async fn metrics(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], admin.subject.monitor.metrics())
}

fn html(page: &impl Template) -> Response {
    page.render().map(Html).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR).into_response()
}

impl Admin {
    /// Copying the spans of thousands of films is too long a job for an async worker.
    async fn cached_films(&self) -> Vec<backend::status::FilmStatus> {
        let Some(backend) = self.subject.backend.clone() else { return Vec::new() };
        tokio::task::spawn_blocking(move || backend.cached_films()).await.unwrap_or_default()
    }
}
