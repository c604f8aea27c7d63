//! Passing through the answers that describe media sources: PlaybackInfo and items.

mod json;
mod sources;

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::request::Parts;
use http::{Method, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use serde::Deserialize;
use shared::client::MAX_API_REPLY_BYTES;
use shared::serve::{Body, Response};

use self::sources::Playback;
use crate::gate::Gate;
use crate::grants::Grant;
use crate::refusal::Refusal;
use crate::request::{self, Client, ItemId, Query};
use crate::server::{Flavour, Source};

/// How many answers are held in memory for editing at one time. Others wait, unread.
pub const MAX_EDITS_AT_ONCE: usize = 16;
const READ_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(120);
/// A larger answer is edited off the async workers.
const INLINE_EDIT_BYTES: usize = 64 * 1024;
const MAX_GRANTED_VERSIONS: usize = 16;
/// Emby may send streams inside their sources.
const SOURCE_FIELDS: [&str; 2] = ["mediasources", "mediastreams"];

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct PlaybackInfo {
    #[serde(alias = "mediaSources")]
    media_sources: Vec<Source>,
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

impl Gate {
    /// `playback_of` is the item, if this is a PlaybackInfo request.
    pub async fn pass_edited(
        &self,
        mut request: Parts,
        body: Incoming,
        client: &Client,
        playback_of: Option<ItemId>,
    ) -> Result<Response, Refusal> {
        let playback = playback_of.map(|item| {
            let text = request::unwrap_query(request.uri.query().unwrap_or_default());
            let token = request::find_token(&request.headers, &Query::parse(&text)).map(String::from);
            Playback { item, token, forces_direct_play: self.settings.frontend.force_direct_play }
        });
        request.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        request.headers.remove(header::ACCEPT_CHARSET);
        let asked = request.clone();
        let (mut head, body) = self.server.pass(request, body, client).await?.into_parts();
        let kind = head.headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
        let kind = kind.unwrap_or_default().to_ascii_lowercase();
        let (is_json, is_xml) = (kind.contains("json"), kind.contains("xml"));
        if head.status != StatusCode::OK || asked.method == Method::HEAD || !(is_json || is_xml) {
            return Ok(Response::from_parts(head, Body::Relayed(body)));
        }
        if head.headers.get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
            return Err(Refusal::BadAnswer("it is compressed, though that was declined"));
        }
        if kind.contains("utf-16") {
            return Err(Refusal::BadAnswer("it is in UTF-16; ask for UTF-8"));
        }
        let _editing = self.edits.acquire().await;
        let mut answer = read(body).await?;
        if let Some(playback) = &playback {
            self.grant(&answer, playback, &asked, client).await;
        }
        let written = answer.clone();
        let edit = move || match String::from_utf8_lossy(&written) {
            text if is_json => Ok(sources::edit(&text, playback.as_ref())),
            text if sources::xml_shows_url(&text) => {
                Err(Refusal::BadAnswer("it is XML with a URL; ask for JSON"))
            }
            _ => Ok(None),
        };
        let edited = match answer.len() <= INLINE_EDIT_BYTES {
            true => edit(),
            false => tokio::task::spawn_blocking(edit).await.map_err(|_| Refusal::Busy)?,
        };
        if let Some(edited) = edited? {
            answer = edited.into();
            head.headers.remove(header::ETAG);
        }
        head.headers.insert(header::CONTENT_LENGTH, answer.len().into());
        Ok(Response::from_parts(head, Body::Full(answer.into())))
    }

    /// Only Jellyfin has players that need a grant. Some name a version's own item in the stream's path.
    async fn grant(&self, answer: &[u8], playback: &Playback, request: &Parts, client: &Client) {
        if let Some(token) = &playback.token
            && self.server.flavour().await == Ok(Flavour::Jellyfin)
            && let Ok(info) = serde_json::from_slice::<PlaybackInfo>(answer)
            && !info.media_sources.is_empty()
        {
            let versions =
                info.media_sources.iter().filter_map(Source::owner).filter(|id| *id != playback.item);
            let items = versions.take(MAX_GRANTED_VERSIONS).chain([playback.item]);
            let sessions = [None, info.play_session_id.as_deref()];
            let grants =
                items.flat_map(|item| sessions.map(|session| Grant::new(item, session, client, request)));
            self.offer_grants(&grants.flatten().collect::<Vec<_>>(), token).await;
        }
    }
}

async fn read(body: Incoming) -> Result<Bytes, Refusal> {
    match tokio::time::timeout(READ_TIMEOUT, Limited::new(body, MAX_API_REPLY_BYTES).collect()).await {
        Ok(Ok(whole)) => Ok(whole.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            Err(Refusal::BadAnswer("it is larger than 64 MiB"))
        }
        Ok(Err(_)) | Err(_) => Err(Refusal::BadAnswer("it broke off")),
    }
}
