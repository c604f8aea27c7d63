//! Revoking a viewer and purging a film. Each has a confirmation page, since rows move when the page refreshes.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Form, Query, State};
use axum::response::{Redirect, Response};
use http::{HeaderMap, StatusCode};
use serde::Deserialize;
use shared::link::ViewerId;

use super::{Admin, html};

type Refusal = (StatusCode, &'static str);

const FORGED: Refusal = (
    StatusCode::FORBIDDEN,
    "Nothing was done. Use a freshly loaded status page, or send the header X-Reelgate-Action from a script.\n",
);
const NO_VIEWER: Refusal = (StatusCode::BAD_REQUEST, "That is not the id of a viewer.\n");
const NO_FILM: Refusal = (StatusCode::NOT_FOUND, "That film is not in the cache.\n");
const NO_BACKEND: Refusal = (
    StatusCode::CONFLICT,
    "Nothing was revoked: this frontend shares no store with a backend. Revoke on the backend's admin port, or set Redis.url.\n",
);

#[derive(Deserialize)]
pub(super) struct ActionForm {
    id: String,
    #[serde(default)]
    key: String,
}

impl ActionForm {
    fn viewer(&self) -> Result<ViewerId, Refusal> {
        ViewerId::new(&self.id).filter(|viewer| !viewer.is_nobody()).ok_or(NO_VIEWER)
    }

    fn check_not_forged(&self, admin: &Admin, headers: &HeaderMap) -> Result<(), Refusal> {
        admin.guard.is_from_page_or_script(headers, &self.key).then_some(()).ok_or(FORGED)
    }
}

#[derive(Template)]
#[template(path = "confirm.html", config = "src/admin/askama.toml")]
struct ConfirmPage<'a> {
    verb: &'a str,
    name: &'a str,
    effect: &'a str,
    id: &'a str,
    key: &'a str,
}

pub(super) async fn confirm_revoke(
    State(admin): State<Arc<Admin>>,
    Query(form): Query<ActionForm>,
) -> Result<Response, Refusal> {
    let name = admin.process.store.viewer_name(&form.viewer()?).await;
    Ok(html(&ConfirmPage {
        verb: "Revoke",
        name: name.as_ref().unwrap_or(&form.id),
        effect: "This ends the viewer's streams and cancels the links issued so far. To keep the viewer from \
                 getting new ones, disable the account on the media server first.",
        id: &form.id,
        key: admin.guard.form_key(),
    }))
}

pub(super) async fn revoke(
    State(admin): State<Arc<Admin>>,
    headers: HeaderMap,
    Form(form): Form<ActionForm>,
) -> Result<Redirect, Refusal> {
    form.check_not_forged(&admin, &headers)?;
    let viewer = form.viewer()?;
    if admin.process.backend.is_none() && !admin.process.has_redis {
        return Err(NO_BACKEND);
    }
    admin.process.store.revoke(&viewer).await;
    tracing::info!(viewer = viewer.as_str(), "revoked a viewer's links");
    Ok(Redirect::to("./?done=revoked"))
}

pub(super) async fn confirm_purge(
    State(admin): State<Arc<Admin>>,
    Query(form): Query<ActionForm>,
) -> Result<Response, Refusal> {
    let film = admin.cached_films().await.into_iter().find(|film| film.id == form.id).ok_or(NO_FILM)?;
    Ok(html(&ConfirmPage {
        verb: "Purge",
        name: &film.name,
        effect: "This removes the film from the cache. The next viewer fetches it from its source again.",
        id: &form.id,
        key: admin.guard.form_key(),
    }))
}

pub(super) async fn purge(
    State(admin): State<Arc<Admin>>,
    headers: HeaderMap,
    Form(form): Form<ActionForm>,
) -> Result<Redirect, Refusal> {
    form.check_not_forged(&admin, &headers)?;
    if !admin.process.backend.as_ref().ok_or(NO_FILM)?.purge(&form.id).await {
        return Err(NO_FILM);
    }
    tracing::info!(film = form.id, "purged a film from the cache");
    Ok(Redirect::to("./?done=purged"))
}
