//! The status page. Each list has a limit, so the page stays small however many films there are.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Query, State};
use axum::response::Response;
use backend::status::{FilmStatus, ViewingStatus};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use shared::monitor::{Failure, Health};
use shared::store::Store;
use shared::time::UnixTime;

use super::svg::{self, Chart};
use super::throughput::Sample;
use super::{Admin, Process, html, units};

const ROWS_SHOWN: usize = 50;

#[derive(Deserialize)]
pub(super) struct PageQuery {
    /// Shows only the names that contain it. While it is present, the page does not refresh.
    find: Option<String>,
    done: Option<Done>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Done {
    Revoked,
    Purged,
}

#[derive(Template)]
#[template(path = "status.html", config = "src/admin/askama.toml")]
struct Page {
    query: PageQuery,
    role: &'static str,
    started: UnixTime,
    has_backend: bool,
    now: Sample,
    chart: Chart,
    cache_bytes: u64,
    viewings: Rows<Viewing>,
    films: Rows<Film>,
    parts: Vec<Health>,
    failures: Vec<Failure>,
}

struct Rows<T> {
    shown: Vec<T>,
    /// The number of rows before `find` and the limit are applied.
    total: usize,
}

struct Viewing {
    status: ViewingStatus,
    account: String,
}

impl Viewing {
    async fn of(status: ViewingStatus, store: &Store) -> Self {
        let account = if status.viewer.is_nobody() {
            "no account".to_owned()
        } else {
            store.viewer_name(&status.viewer).await.unwrap_or_else(|| status.viewer.to_string())
        };
        Self { status, account }
    }
}

struct Film {
    status: FilmStatus,
    cached_bytes: u64,
    bar: String,
}

impl Film {
    fn of(status: FilmStatus) -> Self {
        let cached_bytes = status.spans.iter().map(|span| span.end - span.start).sum();
        Self { cached_bytes, bar: svg::bar(&status.spans, status.length), status }
    }
}

pub(super) async fn page(State(admin): State<Arc<Admin>>, Query(query): Query<PageQuery>) -> Response {
    let search = query.find.as_deref().unwrap_or_default().trim().to_lowercase();
    let is_match = |name: &str| search.is_empty() || name.to_lowercase().contains(&search);
    let process = &admin.process;
    let samples = admin.throughput.samples().await;
    let mut parts = process.monitor.health();
    parts.sort_by_key(|part| part.fault.is_none());
    let page = Page {
        query,
        role: process.role,
        started: admin.started,
        has_backend: process.backend.is_some(),
        now: samples.first().copied().unwrap_or_default(),
        chart: Chart::of(&samples),
        cache_bytes: process.monitor.cache_bytes.get().try_into().unwrap_or(0),
        viewings: viewings(process, is_match).await,
        films: films(&admin, is_match).await,
        parts,
        failures: process.monitor.failures(),
    };
    html(&page)
}

/// The newest first. A name may have to come from Redis, so the lookups stop when the page is full.
async fn viewings(process: &Process, is_match: impl Fn(&str) -> bool) -> Rows<Viewing> {
    let all = process.backend.as_ref().map(|backend| backend.viewings()).unwrap_or_default();
    let mut rows = Rows { shown: Vec::new(), total: all.len() };
    let mut named = stream::iter(all).map(|status| Viewing::of(status, &process.store)).buffered(ROWS_SHOWN);
    while rows.shown.len() < ROWS_SHOWN
        && let Some(viewing) = named.next().await
    {
        if is_match(&viewing.account) || is_match(&viewing.status.name) {
            rows.shown.push(viewing);
        }
    }
    rows
}

/// The most recently used first.
async fn films(admin: &Admin, is_match: impl Fn(&str) -> bool) -> Rows<Film> {
    let all = admin.cached_films().await;
    let total = all.len();
    let shown = all.into_iter().filter(|film| is_match(&film.name)).take(ROWS_SHOWN);
    Rows { shown: shown.map(Film::of).collect(), total }
}
