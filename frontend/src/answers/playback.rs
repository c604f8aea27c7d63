//! What a PlaybackInfo request asks for, which decides how its answer is edited.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::request::Parts;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use parking_lot::Mutex;
use serde::Deserialize;
use shared::media_server::{Flavour, ItemId};
use shared::serve::{Body, Chunk};
use shared::text;

use super::json::Object;
use crate::request;
use crate::server::Api;

/// A device profile is some tens of KiB.
const MAX_POSTED_BYTES: usize = 256 * 1024;

/// What is needed to edit a PlaybackInfo answer.
pub struct PlaybackOptions {
    pub item: ItemId,
    pub flavour: Flavour,
    pub token: Option<String>,
    pub session: Option<String>,
    pub forces_direct_play: bool,
    /// How the original of a strm that Emby has not probed may be offered.
    pub for_unprobed: DirectMethods,
    /// The ids of the unprobed sources behind which the backend has found a playlist.
    pub playlists: Vec<String>,
}

impl PlaybackOptions {
    /// The viewer's token for a query, under the name that every version of this flavour reads.
    pub fn token_parameter(&self) -> Option<String> {
        let name = match self.flavour {
            Flavour::Emby => "api_key",
            Flavour::Jellyfin => "ApiKey",
        };
        Some(format!("{name}={}", text::escape(self.token.as_ref()?)))
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct DirectMethods {
    pub play: bool,
    pub stream: bool,
}

/// A copy of a request's body, which fills while the body goes to the server. `None` once it is too large.
pub struct Posted(Arc<Mutex<Option<Vec<u8>>>>);

impl Posted {
    /// Also gives the body to send on.
    pub fn copy_of(body: Incoming) -> (Self, Body) {
        let copy = Arc::new(Mutex::new(Some(Vec::new())));
        let posted = Self(copy.clone());
        if body.is_end_stream() {
            return (posted, Body::Empty);
        }
        let keep = move |chunk: Bytes| {
            let mut copy = copy.lock();
            copy.take_if(|copy| copy.len() + chunk.len() > MAX_POSTED_BYTES);
            if let Some(copy) = &mut *copy {
                copy.extend_from_slice(&chunk);
            }
            Chunk::from(chunk)
        };
        (posted, Body::stream(body.into_data_stream().map_ok(keep).map_err(io::Error::other)))
    }
}

/// The parameters of a PlaybackInfo request, which may be in its query, or in its body as JSON or as a form.
pub struct PlaybackRequest {
    pub methods: DirectMethods,
    pub user: Option<String>,
    /// False where an app says that it only shows the item's details.
    pub is_playback: bool,
}

impl PlaybackRequest {
    /// `None` if its body was too large to keep.
    pub fn read(request: &Parts, posted: &Posted) -> Option<Self> {
        let body = posted.0.lock().take()?;
        let body = String::from_utf8_lossy(&body);
        let json = Object::parse(body.trim_start_matches('\u{feff}'));
        let query = request.uri.query().unwrap_or_default();
        let parameter = |name| {
            let in_body = || match &json {
                Some(json) => json.text(name).or_else(|| Some(json.flag(name)?.to_string())),
                None => request::values(&body, name).next().map(String::from),
            };
            request::values(query, name).next().map(String::from).or_else(in_body)
        };
        let is_enabled = |name| parameter(name).is_none_or(|value| !value.eq_ignore_ascii_case("false"));
        let methods =
            DirectMethods { play: is_enabled("EnableDirectPlay"), stream: is_enabled("EnableDirectStream") };
        let is_id = |id: &String| id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        let user = parameter("UserId").filter(|id| !id.is_empty()).filter(is_id);
        Some(Self { methods, user, is_playback: is_enabled("IsPlayback") })
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct User {
    policy: Rights,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Rights {
    enable_media_playback: bool,
    #[serde(default)]
    remote_client_bitrate_limit: u64,
}

/// Whether a user may be offered a file whose bitrate nobody knows. The stream itself is authorised later.
pub async fn may_play_any_bitrate(api: &Api<'_>, user: &str, is_local: bool) -> bool {
    let Ok(Some(User { policy })) = api.get(&format!("/Users/{user}")).await else { return false };
    policy.enable_media_playback && (is_local || policy.remote_client_bitrate_limit == 0)
}
