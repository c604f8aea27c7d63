//! The status page. Its lists are cut short, so its size is the same for ten thousand films as for fifty.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Query, State};
use axum::response::Response;
use backend::status::{FilmStatus, ViewingStatus};
use futures_util::future::join_all;
use serde::Deserialize;
use shared::monitor::{Failure, Health};
use shared::time::UnixTime;

use super::drawing::{self, Chart};
use super::throughput::Sample;
use super::{Admin, html, wording};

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

impl<T> Rows<T> {
    fn pick<S>(all: Vec<S>, wanted: impl FnMut(&S) -> bool, row: impl FnMut(S) -> T) -> Self {
        Self { total: all.len(), shown: all.into_iter().filter(wanted).take(ROWS_SHOWN).map(row).collect() }
    }
}

struct Viewing {
    status: ViewingStatus,
    account: String,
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
    let viewings = Rows::pick(
        viewings(&admin).await,
        |viewing| wanted(&viewing.account) || wanted(&viewing.status.name),
        |viewing| viewing,
    );
    let films = Rows::pick(admin.cached_films().await, |film| wanted(&film.name), Film::of);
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

/// The newest first, an order that holds still from one refresh to the next.
async fn viewings(admin: &Admin) -> Vec<Viewing> {
    let mut all = admin.subject.backend.as_ref().map(|backend| backend.viewings()).unwrap_or_default();
    all.sort_by_key(|viewing| std::cmp::Reverse((viewing.started, viewing.id)));
    let named = all.into_iter().map(async |status| {
        let account = match status.viewer.is_nobody() {
            true => "no account".to_owned(),
            false => admin
                .subject
                .store
                .viewer_name(&status.viewer)
                .await
                .unwrap_or_else(|| status.viewer.to_string()),
        };
        Viewing { status, account }
    });
    join_all(named).await
}
