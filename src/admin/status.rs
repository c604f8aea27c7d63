//! The status page. Its lists are cut short, so its size is the same for ten thousand films as for fifty.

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

use super::drawing::{self, Chart};
use super::throughput::Sample;
use super::{Admin, Subject, html, wording};

const ROWS_SHOWN: usize = 50;

#[derive(Deserialize)]
pub(super) struct Wishes {
    /// Narrows the lists to names that hold it. While it is present, the page does not refresh.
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
    wishes: Wishes,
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
    /// How many there are before `find` and the cut.
    total: usize,
}

struct Viewing {
    status: ViewingStatus,
    account: String,
}

impl Viewing {
    async fn of(status: ViewingStatus, store: &Store) -> Self {
        let account = match status.viewer.is_nobody() {
            true => "no account".to_owned(),
            false => store.viewer_name(&status.viewer).await.unwrap_or_else(|| status.viewer.to_string()),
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
        Self { cached_bytes, bar: drawing::bar(&status.spans, status.length), status }
    }
}

pub(super) async fn page(State(admin): State<Arc<Admin>>, Query(wishes): Query<Wishes>) -> Response {
    let sought = wishes.find.as_deref().unwrap_or_default().trim().to_lowercase();
    let wanted = |name: &str| sought.is_empty() || name.to_lowercase().contains(&sought);
    let (viewings, films) = (viewings(&admin.subject, wanted).await, films(&admin, wanted).await);
    let (subject, samples) = (&admin.subject, admin.throughput.samples().await);
    let mut parts = subject.monitor.health();
    parts.sort_by_key(|part| part.fault.is_none());
    html(&Page {
        wishes,
        role: subject.role,
        started: admin.started,
        has_backend: subject.backend.is_some(),
        now: samples.first().copied().unwrap_or_default(),
        chart: Chart::of(&samples),
        cache_bytes: subject.monitor.cache_bytes.get().try_into().unwrap_or(0),
        viewings,
        films,
        parts,
        failures: subject.monitor.failures(),
    })
}

/// The newest first. A name may have to come from Redis, so only as many are asked for as fill the page.
async fn viewings(subject: &Subject, wanted: impl Fn(&str) -> bool) -> Rows<Viewing> {
    let all = subject.backend.as_ref().map(|backend| backend.viewings()).unwrap_or_default();
    let mut rows = Rows { shown: Vec::new(), total: all.len() };
    let mut named = stream::iter(all).map(|status| Viewing::of(status, &subject.store)).buffered(ROWS_SHOWN);
    while rows.shown.len() < ROWS_SHOWN
        && let Some(viewing) = named.next().await
    {
        if wanted(&viewing.account) || wanted(&viewing.status.name) {
            rows.shown.push(viewing);
        }
    }
    rows
}

/// The latest used first.
async fn films(admin: &Admin, wanted: impl Fn(&str) -> bool) -> Rows<Film> {
    let all = admin.cached_films().await;
    let total = all.len();
    let shown = all.into_iter().filter(|film| wanted(&film.name)).take(ROWS_SHOWN);
    Rows { shown: shown.map(Film::of).collect(), total }
}
