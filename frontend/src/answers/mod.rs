//! Passing through the answers that describe media sources: PlaybackInfo and items.

mod compress;
mod json;
mod sources;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::request::Parts;
use http::{Method, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use serde::Deserialize;
use shared::client::MAX_API_REPLY_BYTES;
use shared::media_server::{Flavour, ItemId, MediaSource};
use shared::serve::{Body, Response};
use shared::settings::Settings;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use self::sources::PlaybackOptions;
use crate::grants::{Grant, Grants};
use crate::refusal::Refusal;
use crate::request::{self, Client, Query};
use crate::server::MediaServer;

/// How many answers are held in memory for editing at one time. Others wait, unread.
const MAX_EDITS_AT_ONCE: usize = 16;
const READ_TIMEOUT: Duration = Duration::from_secs(120);
/// A larger answer is edited and compressed on a blocking thread.
const INLINE_EDIT_BYTES: usize = 64 * 1024;
const MAX_GRANTED_VERSIONS: usize = 16;
/// Emby may send streams inside their sources.
const SOURCE_FIELDS: [&str; 2] = ["mediasources", "mediastreams"];

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct PlaybackInfo {
    #[serde(alias = "mediaSources")]
    media_sources: Vec<MediaSource>,
    #[serde(alias = "playSessionId")]
    play_session_id: Option<String>,
}

/// Whether a query makes a list carry sources. Jellyfin also takes a field by its number.
pub fn asks_for_sources(query: &str) -> bool {
    request::is_wrapped(query)
        || request::values(query, "Fields").any(|fields| {
            let fields = fields.to_ascii_lowercase();
            SOURCE_FIELDS.iter().any(|name| fields.contains(name))
                || fields.contains(|c: char| c.is_ascii_digit())
        })
}

pub struct Editor {
    server: Arc<MediaServer>,
    grants: Arc<Grants>,
    forces_direct_play: bool,
    running: Semaphore,
}

impl Editor {
    pub fn new(settings: &Settings, server: Arc<MediaServer>, grants: Arc<Grants>) -> Self {
        let forces_direct_play = settings.frontend.force_direct_play;
        Self { server, grants, forces_direct_play, running: Semaphore::new(MAX_EDITS_AT_ONCE) }
    }

    /// `playback_of` is the item, if this is a PlaybackInfo request.
    pub async fn pass(
        &self,
        mut request: Parts,
        body: Incoming,
        client: &Client,
        playback_of: Option<ItemId>,
    ) -> Result<Response, Refusal> {
        let playback = playback_of.map(|item| {
            let text = request::unwrap_query(request.uri.query().unwrap_or_default());
            let token = request::find_token(&request.headers, &Query::parse(&text)).map(String::from);
            PlaybackOptions { item, token, forces_direct_play: self.forces_direct_play }
        });
        let original = request.clone();
        request.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        request.headers.remove(header::ACCEPT_CHARSET);
        let (mut head, body) = self.server.pass(request, body, client).await?.into_parts();
        let kind = head.headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
        let kind = kind.unwrap_or_default().to_ascii_lowercase();
        let is_json = kind.contains("json");
        let is_xml = kind.contains("xml");
        if head.status != StatusCode::OK || original.method == Method::HEAD || !(is_json || is_xml) {
            return Ok(Response::from_parts(head, Body::Relayed(body)));
        }
        if head.headers.get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
            return Err(Refusal::BadResponse("it is compressed, though we asked for no compression"));
        }
        if kind.contains("utf-16") {
            return Err(Refusal::BadResponse("it is in UTF-16; ask for UTF-8"));
        }
        let _permit = self.running.acquire().await;
        let mut answer = read(body).await?;
        if let Some(playback) = &playback {
            self.offer_grants(&answer, playback, &original, client).await;
        }
        let is_small = answer.len() <= INLINE_EDIT_BYTES;
        let editing = async move {
            let text = String::from_utf8_lossy(&answer);
            if !is_json && sources::xml_shows_url(&text) {
                return Err(Refusal::BadResponse("it is XML with a URL; ask for JSON"));
            }
            if is_json && let Some(edited) = sources::edit(&text, playback.as_ref()) {
                answer = edited.into();
                head.headers.remove(header::ETAG);
            }
            let request = http::Request::from_parts(original, ());
            let response = compress::if_accepted(request, http::Response::from_parts(head, answer)).await;
            Ok(response.map(|body| Body::Full(body.into())))
        };
        if is_small {
            return editing.await;
        }
        tokio::task::spawn_blocking(|| Handle::current().block_on(editing))
            .await
            .map_err(|_| Refusal::Busy)?
    }

    /// Only Jellyfin has players that need a grant. Some name a version's own item in the stream's path.
    async fn offer_grants(
        &self,
        answer: &[u8],
        playback: &PlaybackOptions,
        request: &Parts,
        client: &Client,
    ) {
        if let Some(token) = &playback.token
            && self.server.flavour().await == Ok(Flavour::Jellyfin)
            && let Ok(info) = serde_json::from_slice::<PlaybackInfo>(answer)
            && !info.media_sources.is_empty()
        {
            let versions =
                info.media_sources.iter().filter_map(MediaSource::owner).filter(|id| *id != playback.item);
            let items = versions.take(MAX_GRANTED_VERSIONS).chain([playback.item]);
            let sessions = [None, info.play_session_id.as_deref()];
            let grants =
                items.flat_map(|item| sessions.map(|session| Grant::new(item, session, client, request)));
            self.grants.offer(&grants.flatten().collect::<Vec<_>>(), token).await;
        }
    }
}

async fn read(body: Incoming) -> Result<Bytes, Refusal> {
    match tokio::time::timeout(READ_TIMEOUT, Limited::new(body, MAX_API_REPLY_BYTES).collect()).await {
        Ok(Ok(whole)) => Ok(whole.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            Err(Refusal::BadResponse("it is larger than 64 MiB"))
        }
        Ok(Err(_)) | Err(_) => Err(Refusal::BadResponse("it ended early")),
    }
}
