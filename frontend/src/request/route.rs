//! Which of the media server's routes a path names.
//!
//! Jellyfin serves streams to anybody, so no spelling of a stream route may be taken for something else.
//! Routes are matched from the end of the path, which covers every prefix and base URL. Dot segments and
//! doubled slashes are resolved here and never reach the server, and an encoded slash is read both ways.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use shared::media_type::{self, Kind};

use super::{ItemId, fold, is_one_of};

/// The segments before an item's id in a stream route.
pub const STREAM_FOLDERS: [&str; 2] = ["videos", "audio"];
/// The names of a stream, after the item's id.
pub const STREAM_NAMES: [(&str, Form); 3] =
    [("stream", Form::Stream), ("original", Form::Original), ("universal", Form::Universal)];
/// The last segments of the routes under `/Items/{id}/`.
pub const DOWNLOAD: &str = "download";
pub const FILE: &str = "file";
pub const PLAYBACK_INFO: &str = "playbackinfo";
/// `/LiveTv/Recordings/{id}` and similar routes describe any item, whatever its kind.
pub const LIVE_TV: &str = "livetv";

/// What both servers surely have directly under `/Videos/{id}/` and `/Audio/{id}/`. Any other name may reach
/// Emby's catch-all, and with `Static=true` give the original.
pub const PLAYLISTS: [&str; 2] = ["master.m3u8", "main.m3u8"];
/// The same, under `/Videos/{id}/` only.
pub const VIDEO_PARTS: [&str; 5] =
    ["live.m3u8", "subtitles.m3u8", "live_subtitles.m3u8", "index.bif", "additionalparts"];

/// A path with one of these segments may answer with items and their sources.
pub const ITEM_ROUTES: [&str; 7] =
    ["items", "useritems", "sessions", "additionalparts", "intros", "trailers", "suggestions"];

/// Lists that hold sources only when `Fields` asks for them.
pub const LISTS: [&str; 4] = ["items", "latest", "resume", "similar"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Media(MediaRoute),
    PlaybackInfo(ItemId),
    /// May answer with media sources, whatever the query says.
    Items,
    Other,
    /// A media route with an id that we cannot read and the server might, or a path that hides a `..`.
    Malformed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MediaRoute {
    pub item: ItemId,
    pub form: Form,
    /// Under `/Videos/`.
    pub is_video: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Stream,
    Original,
    /// Emby takes any file name for `stream`. Without a media extension it may be a route unknown to us.
    AnyName {
        is_media: bool,
    },
    Universal,
    Download,
    File,
}

/// The path with no dot segment and no doubled slash. This is what is judged, and what is passed on.
pub fn tidy(path: &str) -> Cow<'_, str> {
    if !path.as_bytes().windows(2).any(|pair| matches!(pair, [b'/', b'/' | b'.' | b'%'])) {
        return path.into();
    }
    let mut kept = Vec::new();
    for segment in path.split('/') {
        match &*Cow::from(percent_decode_str(segment)) {
            b"" | b"." => {}
            b".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    let end = if path.ends_with('/') && !kept.is_empty() { "/" } else { "" };
    format!("/{}{end}", kept.join("/")).into()
}

/// `path` must be [`tidy`].
pub fn classify(path: &str) -> Route {
    if path.bytes().all(|byte| byte.is_ascii() && !matches!(byte, b'%' | b'\\')) {
        return match_path(path);
    }
    let decoded = || path.split('/').map(|segment| fold(percent_decode_str(segment).decode_utf8_lossy()));
    let split = decoded().collect::<Vec<_>>().join("/").replace('\\', "/");
    if split.split('/').any(|segment| matches!(segment, "." | "..")) {
        return Route::Malformed;
    }
    let whole = decoded().map(|segment| segment.replace('/', "_")).collect::<Vec<_>>().join("/");
    match (match_path(&whole), match_path(&split)) {
        (judged @ Route::Media(_), _) | (_, judged @ (Route::Media(_) | Route::Malformed)) => judged,
        (Route::Other, route) | (route, _) => route,
    }
}

fn match_path(path: &str) -> Route {
    let mut segments = path.rsplit('/').filter(|segment| !segment.is_empty());
    let [last, second, third, fourth] = std::array::from_fn(|_| segments.next().unwrap_or_default());
    let is = str::eq_ignore_ascii_case;
    let media = |family, id, form| match ItemId::parse(id) {
        Some(item) => Route::Media(MediaRoute { item, form, is_video: is(family, "videos") }),
        None => Route::Malformed,
    };
    let is_audio = is(third, "audio");
    if (is_audio || is(third, "videos") && !is_one_of(last, &VIDEO_PARTS)) && !is_one_of(last, &PLAYLISTS) {
        match form_of(last) {
            // Emby may read `+12` as an id, but not a word.
            Form::AnyName { .. } if ItemId::parse(second).is_none() && !second.contains(char::is_numeric) => {
            }
            form => return media(third, second, form),
        }
    }
    // External-player links put a file name after `stream`.
    if is_one_of(fourth, &STREAM_FOLDERS) && is(second, "stream") {
        return media(fourth, third, Form::Stream);
    }
    if is(third, "items") {
        match ItemId::parse(second) {
            _ if is(last, DOWNLOAD) => return media(third, second, Form::Download),
            _ if is(last, FILE) => return media(third, second, Form::File),
            Some(item) if is(last, PLAYBACK_INFO) => return Route::PlaybackInfo(item),
            _ => {}
        }
    }
    let has = |words: &[&str]| path.split('/').any(|segment| is_one_of(segment, words));
    if is(third, LIVE_TV) || has(&ITEM_ROUTES) && !has(&["images"]) && !is_one_of(last, &LISTS) {
        Route::Items
    } else {
        Route::Other
    }
}

fn form_of(name: &str) -> Form {
    let stem = name.split(|c: char| !c.is_ascii_alphanumeric()).next().unwrap_or_default();
    STREAM_NAMES.into_iter().find(|(word, _)| stem.eq_ignore_ascii_case(word)).map_or_else(
        || Form::AnyName { is_media: matches!(media_type::kind(name), Some(Kind::Video | Kind::Audio)) },
        |(_, form)| form,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    const STREAM: Route =
        Route::Media(MediaRoute { item: ItemId::Number(12), form: Form::Stream, is_video: true });

    fn route(path: &str) -> Route {
        classify(&tidy(path))
    }

    #[test]
    fn odd_spellings_of_a_stream_are_streams() {
        for path in [
            "/Videos/12/stream/",
            "/media/EMBY/videos/12/Stream.m3u8",
            "/Videos/12/stream/Film%20(2019).mkv",
            "/Videos/12/stream.mkv%2Fx%2Fy",
            "/Videos%2F12%2Fstream",
            "/Videos\\12\\stream",
            "/Videos/12/x/%2e%2E/stream",
            "/V%C4%B1deos/12/%C5%BFtream",
            "/Videos/12/stream;x",
        ] {
            assert_eq!(route(path), STREAM, "{path}");
        }
        for path in ["/Videos/%7B12%7D/stream", "/Videos/12/x%2F..%2Fstream", "/Items/+12/Download"] {
            assert_eq!(route(path), Route::Malformed, "{path}");
        }
    }

    #[test]
    fn random_respellings_of_a_stream_are_streams() {
        let mut rng = fastrand::Rng::with_seed(7);
        for _ in 0..20_000 {
            let mut path = rng.choice(["", "/emby", "/jellyfin/mediabrowser"]).unwrap().to_owned();
            for segment in ["videos", "12", "stream.mkv"] {
                path += rng.choice(["/", "/", "//", "/./", "/a/../", "/%2e/", "/a/b/.%2E/../"]).unwrap();
                for letter in segment.chars() {
                    let letter = if rng.bool() { letter.to_ascii_uppercase() } else { letter };
                    path += &if rng.u8(..4) == 0 { format!("%{:02x}", letter as u8) } else { letter.into() };
                }
            }
            assert_eq!(route(&path), STREAM, "{path}");
        }
    }

    #[test]
    fn lookalikes_are_not_media() {
        for path in [
            "/Videos/12/master.m3u8",
            "/Videos/12/hls/p/stream.m3u8",
            "/Audio/12/hls/3/stream.mp3",
            "/Videos/12/12/Subtitles/2/0/Stream.srt",
            "/Videos/12/12/Attachments/2/Stream",
            "/Videos/ActiveEncodings",
            "/Sync/JobItems/12/File",
            "/Items/12/Images/Primary",
            "/Artists/AC%2FDC",
            "/web/videos/intro/loop.mp4",
        ] {
            assert_eq!((route(path), &*tidy(path)), (Route::Other, path));
        }
        assert_eq!(route("/Items/12/RemoteImages/Download"), Route::Items);
    }
}
