//! Revoking a viewer and purging a film. Each asks first, since the rows of a live page move.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Form, Query, State};
use axum::response::{Redirect, Response};
use http::{HeaderMap, StatusCode};
use serde::Deserialize;
use shared::link::ViewerId;

use super::{Admin, html};

type Refusal = (StatusCode, &'static str);

const NOT_INTENDED: Refusal = (
    StatusCode::FORBIDDEN,
    "Nothing was done. Use a freshly loaded status page, or send the header X-Reelgate-Action from a script.\n",
);
const NO_VIEWER: Refusal = (StatusCode::BAD_REQUEST, "That is not the id of a viewer.\n");
const NO_FILM: Refusal = (StatusCode::NOT_FOUND, "That film is not in the cache.\n");
const NO_BACKEND: Refusal = (
    StatusCode::CONFLICT,
    "No backend would hear of it. Revoke on the backend's admin port, or set Redis.url.\n",
);

#[derive(Deserialize)]
pub(super) struct Order {
    id: String,
    #[serde(default)]
    key: String,
}

impl Order {
    fn viewer(&self) -> Result<ViewerId, Refusal> {
        ViewerId::new(&self.id).filter(|viewer| !viewer.is_nobody()).ok_or(NO_VIEWER)
    }

    fn verify(&self, admin: &Admin, headers: &HeaderMap) -> Result<(), Refusal> {
        admin.guard.is_intended(headers, &self.key).then_some(()).ok_or(NOT_INTENDED)
    }
}

#[derive(Template)]
#[template(path = "confirm.html", config = "src/admin/askama.toml")]
struct Question<'a> {
    verb: &'a str,
    name: &'a str,
    effect: &'a str,
    id: &'a str,
    key: &'a str,
}

pub(super) async fn ask_revoke(
    State(admin): State<Arc<Admin>>,
    Query(order): Query<Order>,
) -> Result<Response, Refusal> {
    let name = admin.subject.store.viewer_name(&order.viewer()?).await;
    Ok(html(&Question {
        verb: "Revoke",
        name: name.as_ref().unwrap_or(&order.id),
        effect: "This ends the viewer's streams and voids the links issued so far. To keep the viewer from \
                 getting new ones, disable the account on the media server first.",
        id: &order.id,
        key: admin.guard.form_key(),
    }))
}

pub(super) async fn revoke(
    State(admin): State<Arc<Admin>>,
    headers: HeaderMap,
    Form(order): Form<Order>,
) -> Result<Redirect, Refusal> {
    order.verify(&admin, &headers)?;
    let viewer = order.viewer()?;
    if admin.subject.backend.is_none() && !admin.subject.has_redis {
        return Err(NO_BACKEND);
    }
    admin.subject.store.revoke(&viewer).await;
    tracing::info!(viewer = viewer.as_str(), "revoked a viewer's links");
    Ok(Redirect::to("./?done=revoked"))
}

pub(super) async fn ask_purge(
    State(admin): State<Arc<Admin>>,
    Query(order): Query<Order>,
) -> Result<Response, Refusal> {
    let film = admin.cached_films().await.into_iter().find(|film| film.id == order.id).ok_or(NO_FILM)?;
    Ok(html(&Question {
        verb: "Purge",
        name: &film.name,
        effect: "This drops the film from the cache. The next viewer fetches it from its source again.",
        id: &order.id,
        key: admin.guard.form_key(),
    }))
}

pub(super) async fn purge(
    State(admin): State<Arc<Admin>>,
    headers: HeaderMap,
    Form(order): Form<Order>,
) -> Result<Redirect, Refusal> {
    order.verify(&admin, &headers)?;
    if !admin.subject.backend.as_ref().ok_or(NO_FILM)?.purge(&order.id).await {
        return Err(NO_FILM);
    }
    tracing::info!(film = order.id, "purged a film from the cache");
    Ok(Redirect::to("./?done=purged"))
}
