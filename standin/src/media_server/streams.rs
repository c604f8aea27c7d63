//! The routes on which the media server sends media itself: originals, downloads, transcodes and the rest.

use axum::body::Body;
use axum::response::Response;
use serde_json::json;

use super::catalogue::{Entry, guid};
use super::item::Kind;
use super::routes::{Answer, Exchange, Refusal};
use super::user::Account;
use super::{SERVED_HEADER, SERVED_TEXT, SOURCE_HEADER};
use crate::Content;
use crate::names::{encode_path, file_name, hex_id, media_type};
use crate::range::{self, Wanted};
use crate::server::{WithHeader, redirect, reply, text};

const CHUNK_BYTES: u64 = 64 << 10;
/// Fields of Jellyfin's `Params=a;b;c;d`, which override the named parameters.
const PARAMS_SOURCE_ID: usize = 2;
const PARAMS_STATIC: usize = 3;

impl Exchange<'_> {
    /// Everything under `/Videos/{id}/` and `/Audio/{id}/`.
    pub fn media(&mut self, kind: &str, id: &str, rest: &[&str]) -> Answer {
        let emby = self.flavour.is_emby();
        match rest {
            ["hls" | "hls1", _, ..] => self.generated("hls"),
            ["master.m3u8" | "main.m3u8" | "live.m3u8" | "subtitles.m3u8" | "live_subtitles.m3u8"] => {
                self.generated("hls")
            }
            [_, "subtitles", _, ..] => self.open_on_jellyfin("subtitle"),
            [_, "attachments", _, ..] => self.open_on_jellyfin("attachment"),
            ["additionalparts"] => {
                self.caller().and_then(|_| self.json(json!({"Items": [], "TotalRecordCount": 0})))
            }
            ["index.bif" | "alternatesources"] | ["trickplay", ..] => self.generated("other"),
            [name] => match name.split_once('.').map_or(*name, |(stem, _)| stem) {
                "stream" => self.stream(id, false),
                "original" if emby => self.stream(id, true),
                "universal" if kind == "audio" && (emby || *name == "universal") => self.universal_audio(id),
                _ if emby && self.quirks.any_file_name_streams => self.stream(id, false),
                _ => Err(Refusal::NOT_FOUND),
            },
            _ => Err(Refusal::NOT_FOUND),
        }
    }

    /// Stands in for something that the server would make on the spot.
    pub fn generated(&mut self, what: &str) -> Answer {
        self.caller()?;
        Ok(self.marker(what))
    }

    fn open_on_jellyfin(&mut self, what: &str) -> Answer {
        if self.flavour.is_emby() { self.generated(what) } else { Ok(self.marker(what)) }
    }

    fn marker(&self, what: &str) -> Response {
        let body = format!("{SERVED_TEXT}: {what} {}\n", self.request.path);
        text(200, body).with(SERVED_HEADER, what).with("accept-ranges", "none")
    }

    /// Jellyfin serves this to anybody.
    fn stream(&mut self, id: &str, always_static: bool) -> Answer {
        let viewer = if self.flavour.is_emby() { self.player()? } else { None };
        let entry = self.find(id, viewer.as_ref().filter(|_| self.quirks.stream_hides))?;
        let version = self.chosen_version(entry)?;
        let flag = self.packed_param(PARAMS_STATIC).or(self.param("Static"));
        let is_static = always_static || flag.is_some_and(|flag| flag.eq_ignore_ascii_case("true"));
        let response = if version.item.kind == Kind::Channel || self.param("LiveStreamId").is_some() {
            self.marker("live")
        } else if is_static && version.item.disc.is_none() {
            self.file(version, "original", content(version))
        } else {
            self.marker("transcode")
        };
        Ok(response.with(SOURCE_HEADER, &version.source_id))
    }

    fn player(&mut self) -> Result<Option<Account>, Refusal> {
        let account = self.caller()?.account;
        let barred = account.as_ref().is_some_and(|account| !account.policy.playback);
        if barred && self.flavour.is_emby() && self.quirks.enforces_playback_right {
            return Err(Refusal::FORBIDDEN);
        }
        Ok(account)
    }

    fn packed_param(&self, index: usize) -> Option<&str> {
        let packed = self.param("Params").filter(|_| self.flavour.is_jellyfin())?;
        packed.split(';').nth(index).filter(|value| !value.is_empty())
    }

    /// Source ids are compared exactly, but Jellyfin takes any spelling of the id in the path.
    fn chosen_version(&self, entry: &Entry) -> Result<&Entry, Refusal> {
        let wanted = self.packed_param(PARAMS_SOURCE_ID).or(self.param("MediaSourceId"));
        let matches = |version: &Entry, wanted: &str| {
            let is_own = self.flavour.is_jellyfin() && version.number == entry.number;
            version.source_id == wanted || is_own && guid(wanted).as_ref() == Some(&entry.id)
        };
        let mut versions = self.catalogue.versions(entry).into_iter();
        versions
            .find(|version| wanted.is_none_or(|wanted| matches(version, wanted)))
            .ok_or(Refusal::BAD_REQUEST)
    }

    fn universal_audio(&mut self, id: &str) -> Answer {
        let viewer = self.player()?;
        let entry = self.find(id, viewer.as_ref().filter(|_| self.jellyfin_or(self.quirks.stream_hides)))?;
        let version = self.chosen_version(entry)?;
        let is_set = |name| self.param(name).is_some_and(|value| value.eq_ignore_ascii_case("true"));
        let below = |name, actual| {
            self.param(name).and_then(|limit| limit.parse::<u64>().ok()).is_some_and(|n| n < actual)
        };
        let location = self.location(version);
        let jellyfin = self.flavour.is_jellyfin();
        if jellyfin
            && location.protocol == "Http"
            && is_set("EnableRedirection")
            && is_set("EnableRemoteMedia")
        {
            return Ok(redirect(302, location.path));
        }
        let container = version.item.container();
        let mut listed = self.list_param("Container").map(|name| name.split('|').next().unwrap_or(name));
        let fits = (self.param("Container").is_none()
            || listed.any(|name| name.eq_ignore_ascii_case(&container)))
            && !below("MaxStreamingBitrate", version.item.bitrate)
            && !(jellyfin && (below("MaxAudioChannels", 2) || below("MaxAudioSampleRate", 44_100)));
        Ok(if fits { self.file(version, "original", content(version)) } else { self.marker("transcode") })
    }

    /// `Download`, which needs the right and names the file, or else `File`.
    pub fn download(&mut self, id: &str, as_attachment: bool) -> Answer {
        let viewer = self.caller()?.account;
        let barred = viewer.as_ref().is_some_and(|viewer| !viewer.policy.download);
        if as_attachment && barred && self.jellyfin_or(self.quirks.enforces_download_right) {
            return Err(Refusal::FORBIDDEN);
        }
        let mut entry =
            self.find(id, viewer.as_ref().filter(|_| self.jellyfin_or(self.quirks.stream_hides)))?;
        if self.flavour.is_emby() && self.param("MediaSourceId").is_some() {
            entry = self.chosen_version(entry)?;
        }
        if entry.item.disc.is_some() || entry.item.kind == Kind::Channel {
            return Err(Refusal(400, "Item does not support downloading."));
        }
        let content = match &entry.item.strm_text {
            Some(text) if self.flavour.is_jellyfin() => text.clone().into(),
            _ => content(entry),
        };
        let response = self.file(entry, "download", content).with(SOURCE_HEADER, &entry.source_id);
        let disposition =
            format!("attachment; filename*=UTF-8''{}", encode_path(file_name(&entry.item.path)));
        Ok(if as_attachment { response.with("content-disposition", disposition) } else { response })
    }

    /// Has Emby's two faults: a suffix range is read as starting at 0, and 416 has no `Content-Range`.
    fn file(&self, entry: &Entry, what: &str, content: Content) -> Response {
        let (emby, len) = (self.flavour.is_emby(), content.len());
        let etag = format!("\"{}\"", hex_id("etag", &entry.item.path));
        let current = self.request.header("if-range").is_none_or(|validator| validator == etag);
        let header = self.request.header("range").filter(|_| current);
        let header = header.map(|range| if emby { range.replace("=-", "=0-") } else { range.to_owned() });
        let send = |status, range: std::ops::Range<u64>| {
            let (end, length) = (range.end, range.end - range.start);
            let chunks = range
                .step_by(CHUNK_BYTES as usize)
                .map(move |at| content.range(at..end.min(at + CHUNK_BYTES)));
            let body =
                Body::from_stream(futures_util::stream::iter(chunks.map(Ok::<_, std::convert::Infallible>)));
            reply(status, media_type(self.location(entry).path), body).with("content-length", length)
        };
        let response = match range::wanted(header.as_deref(), len) {
            Wanted::Whole => send(200, 0..len),
            Wanted::Part(part) => {
                send(206, part.clone()).with("content-range", range::content_range(&part, len))
            }
            Wanted::Unsatisfiable if emby => text(416, ""),
            Wanted::Unsatisfiable => text(416, "").with("content-range", format!("bytes */{len}")),
        };
        let response = response.with(SERVED_HEADER, what).with("accept-ranges", "bytes").with("etag", etag);
        if !emby {
            return response;
        }
        response
            .with("cache-control", "private, no-transform")
            .with("cross-origin-resource-policy", "cross-origin")
            .with("access-control-allow-private-network", true)
    }
}

fn content(entry: &Entry) -> Content {
    entry.item.content.clone().unwrap_or_else(|| format!("{SERVED_TEXT}: {}\n", entry.item.path).into())
}
