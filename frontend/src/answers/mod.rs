//! Passing through the answers that describe media sources: PlaybackInfo and items.

mod compress;
mod filter;
mod json;
mod playback;
mod scanner;
mod sources;
mod subtitles;
mod xml;

use std::future::ready;
use std::net::IpAddr;
use std::sync::Arc;

use futures_util::future::{BoxFuture, join_all};
use futures_util::stream;
use http::header::{self, HeaderValue};
use http::request::Parts;
use http::{Method, StatusCode, response};
use hyper::body::Incoming;
use shared::media_server::{Flavour, ItemId, MediaSource};
use shared::net::Networks;
use shared::serve::Response;
use shared::settings::Settings;

use self::filter::Filter;
use self::json::Object;
use self::playback::{DirectMethods, PlaybackOptions, PlaybackRequest, Posted};
use self::scanner::Scanner;
use self::xml::XmlGuard;
use crate::grants::{Grant, Grants};
use crate::refusal::Refusal;
use crate::request::{self, Client, Query};
use crate::server::{Api, MediaServer};

/// An answer that is known to be this small is read whole, so that it keeps a length and a failure gets a status.
const MAX_WHOLE_BYTES: usize = 64 * 1024;
/// How many versions of one item get a grant, or are tried at a backend.
const MAX_VERSIONS: usize = 16;
/// Emby may send streams inside their sources.
const SOURCE_FIELDS: [&str; 2] = ["mediasources", "mediastreams"];

/// Whether a query makes a list carry sources. Jellyfin also takes a field by its number.
pub fn asks_for_sources(query: &str) -> bool {
    request::is_wrapped(query)
        || request::values(query, "Fields").any(|fields| {
            let fields = fields.to_ascii_lowercase();
            SOURCE_FIELDS.iter().any(|name| fields.contains(name))
                || fields.contains(|c: char| c.is_ascii_digit())
        })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Json,
    Xml,
}

/// Tells whether the backend that serves a client finds a playlist behind a source.
pub type PlaylistCheck = Box<dyn Fn(MediaSource, IpAddr) -> BoxFuture<'static, bool> + Send + Sync>;

pub struct Editor {
    server: Arc<MediaServer>,
    grants: Arc<Grants>,
    finds_playlist: PlaylistCheck,
    forces_direct_play: bool,
    local_networks: Networks,
}

impl Editor {
    pub fn new(
        settings: &Settings,
        server: Arc<MediaServer>,
        grants: Arc<Grants>,
        finds_playlist: PlaylistCheck,
    ) -> Self {
        let forces_direct_play = settings.frontend.force_direct_play;
        let local_networks = settings.frontend.local_networks.clone();
        Self { server, grants, finds_playlist, forces_direct_play, local_networks }
    }

    /// `playback_of` is the item, if this is a PlaybackInfo request.
    pub async fn pass(
        &self,
        request: Parts,
        body: Incoming,
        client: &Client,
        playback_of: Option<ItemId>,
    ) -> Result<Response, Refusal> {
        let (posted, body) = Posted::copy_of(body);
        let mut forwarded = request.clone();
        forwarded.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        forwarded.headers.remove(header::ACCEPT_CHARSET);
        let (mut head, body) = self.server.pass(forwarded, body, client).await?.into_parts();
        let Some(format) = format_of(&request, &head)? else { return Ok(Response::from_parts(head, body)) };
        if let Some(item) = playback_of.filter(|_| format == Format::Json) {
            // It is read whole, because its sources need the `PlaySessionId` that follows them.
            let answer = filter::read_whole(body).await?;
            let playback = self.begin_playback(item, &answer, &request, &posted, client).await;
            let filter = Scanner::new(move |source| sources::edit(source, playback.as_ref()));
            return send_whole(request, head, &answer, Box::new(filter)).await;
        }
        let filter: Box<dyn Filter> = match format {
            Format::Json => Box::new(Scanner::new(|source| sources::edit(source, None))),
            Format::Xml => Box::new(XmlGuard::default()),
        };
        let length = head.headers.remove(header::CONTENT_LENGTH);
        let length = length.and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
        if length.is_some_and(|length| length <= MAX_WHOLE_BYTES) {
            return send_whole(request, head, &filter::read_whole(body).await?, filter).await;
        }
        head.headers.remove(header::ETAG);
        let chunks = filter::apply_to_stream(filter, body);
        Ok(compress::if_accepted(http::Request::from_parts(request, ()), head, chunks).await)
    }

    /// Tells the grants of a PlaybackInfo answer, and works out how it is to be edited. `None` if the server's
    /// flavour is unknown, and the answer is then edited like an item's.
    async fn begin_playback(
        &self,
        item: ItemId,
        answer: &[u8],
        request: &Parts,
        posted: &Posted,
        client: &Client,
    ) -> Option<PlaybackOptions> {
        let answer = String::from_utf8_lossy(answer);
        let info = Object::parse(answer.trim_start_matches('\u{feff}')).unwrap_or_default();
        let sources: Vec<MediaSource> = info.objects("MediaSources").iter().map(sources::read).collect();
        let query = request::unwrap_query(request.uri.query().unwrap_or_default());
        let mut playback = PlaybackOptions {
            item,
            flavour: self.server.known_flavour().await?,
            token: request::find_token(&request.headers, &Query::parse(&query)).map(String::from),
            session: info.text("PlaySessionId"),
            forces_direct_play: self.forces_direct_play,
            for_unprobed: DirectMethods::default(),
            playlists: Vec::new(),
        };
        self.offer_grants(&sources, &playback, request, client).await;
        if playback.flavour == Flavour::Emby
            && sources.iter().any(sources::is_unprobed)
            && let Some(token) = &playback.token
            && let Some(asked) = PlaybackRequest::read(request, posted)
            && self.may_play_unprobed(&asked, token, client).await
        {
            playback.for_unprobed = asked.methods;
            let offers_original = asked.methods.play || asked.methods.stream || self.forces_direct_play;
            if asked.is_playback && offers_original {
                playback.playlists = self.unprobed_playlists(sources, client.address).await;
            }
        }
        Some(playback)
    }

    /// A playlist cannot be offered as the original, because its parts may be named relative to its own address.
    async fn unprobed_playlists(&self, sources: Vec<MediaSource>, client: IpAddr) -> Vec<String> {
        let mut checks = Vec::new();
        for source in sources.into_iter().filter(sources::is_unprobed).take(MAX_VERSIONS) {
            let id = source.id.clone();
            let check = (self.finds_playlist)(source, client);
            checks.push(async move { check.await.then_some(id) });
        }
        join_all(checks).await.into_iter().flatten().collect()
    }

    async fn may_play_unprobed(&self, asked: &PlaybackRequest, token: &str, client: &Client) -> bool {
        let Some(user) = &asked.user else { return true };
        let Ok(api) = Api::new(&self.server, token, client.address).await else { return false };
        playback::may_play_any_bitrate(&api, user, self.local_networks.contains(client.address)).await
    }

    /// Only Jellyfin has players that need a grant. Some name a version's own item in the stream's path.
    async fn offer_grants(
        &self,
        sources: &[MediaSource],
        playback: &PlaybackOptions,
        request: &Parts,
        client: &Client,
    ) {
        if let Some(token) = &playback.token
            && playback.flavour == Flavour::Jellyfin
            && !sources.is_empty()
        {
            let versions = sources.iter().filter_map(MediaSource::owner).filter(|id| *id != playback.item);
            let items = versions.take(MAX_VERSIONS).chain([playback.item]);
            let sessions = [None, playback.session.as_deref()];
            let grants =
                items.flat_map(|item| sessions.map(|session| Grant::new(item, session, client, request)));
            self.grants.offer(&grants.flatten().collect::<Vec<_>>(), token).await;
        }
    }
}

/// `None` for a response that describes no sources, and is passed on as it is.
fn format_of(request: &Parts, head: &response::Parts) -> Result<Option<Format>, Refusal> {
    let kind = head.headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
    let kind = kind.unwrap_or_default().to_ascii_lowercase();
    let has_answer = matches!(head.status, StatusCode::OK | StatusCode::PARTIAL_CONTENT);
    let format = match &kind {
        _ if !has_answer || request.method == Method::HEAD => return Ok(None),
        kind if kind.contains("json") => Format::Json,
        kind if kind.contains("xml") => Format::Xml,
        _ => return Ok(None),
    };
    if head.status == StatusCode::PARTIAL_CONTENT {
        return Err(Refusal::BadResponse("it is only a range; ask for the whole"));
    }
    if head.headers.get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
        return Err(Refusal::BadResponse("it is compressed, though we asked for no compression"));
    }
    if kind.contains("utf-16") {
        return Err(Refusal::BadResponse("it is in UTF-16; ask for UTF-8"));
    }
    Ok(Some(format))
}

async fn send_whole(
    request: Parts,
    mut head: response::Parts,
    answer: &[u8],
    filter: Box<dyn Filter>,
) -> Result<Response, Refusal> {
    let edited = filter::apply_to_whole(filter, answer)?;
    if edited != answer {
        head.headers.remove(header::ETAG);
    }
    head.headers.insert(header::CONTENT_LENGTH, edited.len().into());
    let chunks = stream::once(ready(Ok(edited.into())));
    Ok(compress::if_accepted(http::Request::from_parts(request, ()), head, chunks).await)
}
