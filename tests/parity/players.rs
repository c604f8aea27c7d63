//! Each player's own way to a film, a song and a download, as its source code or its captured requests show it.

use std::time::Duration;

use serde_json::Value;
use standin::media_server::Flavour;

use crate::clock::{DAY, HOUR};
use crate::script::Formats::{All, Common};
use crate::script::Preparation::{Nothing, PlaybackInfo, ReadItem};
use crate::script::Route::{self, Built, Given, SourcePath};
use crate::script::Script;

const EPISODE: Duration = Duration::from_secs(44 * 60);
const TRANSCODE: Route = Given("", "TranscodingUrl");

pub struct Player {
    pub name: &'static str,
    pub flavours: &'static [Flavour],
    pub film: Option<Script>,
    pub music: Option<Script>,
    pub download: Option<Script>,
}

const fn jellyfin(name: &'static str, [film, music, download]: [Option<Script>; 3]) -> Player {
    Player { name, flavours: &Flavour::JELLYFIN, film, music, download }
}

const fn emby(name: &'static str, scripts: [Option<Script>; 3]) -> Player {
    Player { flavours: &Flavour::EMBY, ..jellyfin(name, scripts) }
}

pub const PLAYERS: [Player; 18] = [
    jellyfin("Jellyfin web", [Some(WEB_FILM), Some(WEB_MUSIC), Some(WEB_DOWNLOAD)]),
    jellyfin("Android TV", [Some(ANDROID_TV_FILM), Some(ANDROID_TV_MUSIC), None]),
    jellyfin("Android TV, external player", [Some(ANDROID_TV_EXTERNAL), None, None]),
    jellyfin("Android", [Some(ANDROID_FILM), Some(ANDROID_AUTO), Some(DOWNLOAD_WITH_HEADER)]),
    jellyfin("Android, external player", [Some(ANDROID_EXTERNAL), None, None]),
    jellyfin("Swiftfin", [Some(SWIFTFIN_FILM), None, Some(DOWNLOAD_WITH_HEADER)]),
    jellyfin("Findroid", [Some(FINDROID_FILM), None, Some(FINDROID_DOWNLOAD)]),
    jellyfin("Jellyfin for Kodi", [Some(KODI_FILM), Some(KODI_LIBRARY_SONG), None]),
    jellyfin("JellyCon", [Some(JELLYCON), Some(JELLYCON), None]),
    jellyfin("mpv-shim", [Some(MPV_SHIM), Some(MPV_SHIM), Some(DOWNLOAD_WITH_HEADER)]),
    jellyfin("Roku", [Some(ROKU_FILM), Some(ROKU_MUSIC), None]),
    jellyfin("Streamyfin", [Some(STREAMYFIN_FILM), None, Some(STREAMYFIN_DOWNLOAD)]),
    jellyfin("Finamp", [None, Some(FINAMP_MUSIC), Some(FINAMP_DOWNLOAD)]),
    jellyfin("Feishin", [None, Some(FEISHIN_MUSIC), Some(FEISHIN_DOWNLOAD)]),
    emby("Emby's apps", [Some(EMBY_APP_FILM), Some(EMBY_APP_MUSIC), Some(EMBY_DOWNLOAD)]),
    emby("Emby for Kodi", [Some(EMBY_KODI_FILM), Some(EMBY_KODI_MUSIC), Some(EMBY_DOWNLOAD)]),
    emby("EmbyCon", [Some(EMBYCON), Some(EMBYCON), None]),
    emby("Infuse", [Some(INFUSE), None, Some(INFUSE.without_reports())]),
];

fn can_play_directly(source: &Value) -> bool {
    source["SupportsDirectPlay"] == true
}

fn can_stream_directly(source: &Value) -> bool {
    source["SupportsDirectStream"] == true
}

/// The choice that several players share: an http source's own URL, else the server's file, else a transcode.
fn by_protocol(source: &Value, file: &'static str) -> Route {
    if source["Protocol"] == "Http" && can_play_directly(source) {
        SourcePath
    } else if can_play_directly(source) || can_stream_directly(source) {
        Built(file)
    } else {
        TRANSCODE
    }
}

fn unless_transcoded(source: &Value, file: &'static str) -> Route {
    if source["TranscodingUrl"].is_string() { TRANSCODE } else { Built(file) }
}

const DOWNLOAD_WITH_HEADER: Script =
    Script::new(Nothing, |_| Built("/Items/{id}/Download")).with_header().without_reports();

pub const WEB_FILM: Script = Script::new(PlaybackInfo(Common), |source| {
    by_protocol(
        source,
        "/Videos/{id}/stream.{container}?Static=true&mediaSourceId={source}&deviceId={device}&ApiKey={token}&Tag={tag}",
    )
});

pub const WEB_MUSIC: Script = Script::new(Nothing, |_| {
    Built(
        "/Audio/{id}/universal?DeviceId={device}&MaxStreamingBitrate=140000000\
         &Container=opus,webm|opus,ts|mp3,mp3,aac,m4a|aac,m4b|aac,flac,webma,webm|webma,wav,ogg\
         &TranscodingContainer=mp4&TranscodingProtocol=hls&AudioCodec=aac&ApiKey={token}&StartTimeTicks=0\
         &EnableRedirection=true&EnableRemoteMedia=false",
    )
});

/// Its readers and its photo viewer load this too.
pub const WEB_DOWNLOAD: Script =
    Script::new(Nothing, |_| Built("/Items/{id}/Download?ApiKey={token}")).without_reports();

fn android_tv(source: &Value, file: &'static str) -> Route {
    match can_play_directly(source) {
        true if source["IsRemote"] == true => SourcePath,
        true => Built(file),
        false => TRANSCODE,
    }
}

pub const ANDROID_TV_FILM: Script = Script::new(PlaybackInfo(Common), |source| {
    android_tv(
        source,
        "/Videos/{id}/stream?container={container}&static=true&tag={tag}&mediaSourceId={source}",
    )
})
.with_fallback();

const ANDROID_TV_MUSIC: Script = Script::new(PlaybackInfo(Common), |source| {
    android_tv(
        source,
        "/Audio/{id}/stream?container={container}&static=true&tag={tag}&mediaSourceId={source}",
    )
});

pub const ANDROID_TV_EXTERNAL: Script =
    Script::new(ReadItem, |_| Built("/Videos/{id}/stream?static=true&mediaSourceId={source}"))
        .without_reports();

const ANDROID_FILM: Script = Script::new(PlaybackInfo(Common), |source| {
    by_protocol(
        source,
        "/Videos/{id}/stream?static=true&playSessionId={session}&mediaSourceId={source}&deviceId={device}",
    )
})
.with_header();

pub const ANDROID_AUTO: Script = Script::new(Nothing, |_| {
    Built(
        "/Audio/{id}/universal?deviceId={device}&container=opus&container=mp3|mp3&container=aac&container=m4a|aac\
         &container=flac&transcodingProtocol=hls&transcodingContainer=ts&audioCodec=aac&ApiKey={token}",
    )
});

const ANDROID_EXTERNAL: Script = Script::new(PlaybackInfo(All), |_| {
    Built("/Videos/{id}/stream?static=true&playSessionId={session}&mediaSourceId={source}")
})
.without_reports();

pub const SWIFTFIN_FILM: Script = Script::new(PlaybackInfo(All), |source| {
    unless_transcoded(
        source,
        "/Videos/{id}/stream?static=true&tag={tag}&playSessionId={session}&mediaSourceId={source}",
    )
});

/// It asks about the next episode when the current one starts.
pub const FINDROID_FILM: Script = Script::new(PlaybackInfo(All), |source| {
    if source["Protocol"] == "Http" {
        SourcePath
    } else {
        Built("/Videos/{id}/stream?static=true&mediaSourceId={source}")
    }
})
.after(EPISODE);

/// Android's download manager gets the stream URL, and waits for Wi-Fi.
pub const FINDROID_DOWNLOAD: Script = FINDROID_FILM.after(HOUR.saturating_mul(2)).without_reports();

const KODI_FILM: Script = Script::new(PlaybackInfo(All), |source| {
    by_protocol(source, "/Videos/{id}/stream?static=true&MediaSourceId={source}&ApiKey={token}")
});

/// The URL was written into Kodi's library at the last sync.
pub const KODI_LIBRARY_SONG: Script =
    Script::new(Nothing, |_| Built("/Audio/{id}/stream.flac?static=true")).after(DAY.saturating_mul(3));

/// It asks about a whole queue at once.
pub const JELLYCON: Script = Script::new(PlaybackInfo(All), |source| {
    if source["Container"] == "strm" {
        SourcePath
    } else if can_play_directly(source) || can_stream_directly(source) {
        Built("/Videos/{source}/stream?static=True&PlaySessionId={session}&MediaSourceId={source}")
    } else {
        TRANSCODE
    }
})
.after(EPISODE.saturating_mul(2));

pub const MPV_SHIM: Script = Script::new(PlaybackInfo(All), |source| {
    if can_stream_directly(source) {
        Built("/Videos/{id}/stream?static=true&MediaSourceId={source}")
    } else {
        TRANSCODE
    }
})
.with_header()
.in_ffmpeg();

const ROKU_FILM: Script = Script::new(PlaybackInfo(Common), |source| {
    by_protocol(
        source,
        "/Videos/{id}/stream?Static=true&Container={container}&PlaySessionId={session}&AudioStreamIndex=1",
    )
})
.with_header();

const ROKU_MUSIC: Script = Script::new(PlaybackInfo(Common), |source| {
    by_protocol(source, "/Audio/{id}/stream?Static=true&Container={container}&MediaSourceId={source}")
});

const STREAMYFIN_FILM: Script = Script::new(PlaybackInfo(All), |source| {
    unless_transcoded(
        source,
        "/Videos/{id}/stream?static=true&container=mp4&mediaSourceId={source}&api_key={token}",
    )
});

const STREAMYFIN_DOWNLOAD: Script = Script::new(PlaybackInfo(All), |_| {
    Built("/Videos/{id}/stream?static=false&container=ts&mediaSourceId={source}&api_key={token}")
})
.without_reports();

const FINAMP_MUSIC: Script = Script::new(Nothing, |_| Built("/Items/{id}/File?ApiKey={token}"));

const FINAMP_DOWNLOAD: Script =
    Script::new(Nothing, |_| Built("/Items/{id}/File")).with_header().without_reports();

const FEISHIN_MUSIC: Script = Script::new(Nothing, |_| {
    Built(
        "/audio/{id}/universal?deviceId={device}&audioCodec=aac&apiKey={token}\
         &container=opus,mp3,aac,m4a,m4b,flac,wav,ogg&transcodingContainer=ts&transcodingProtocol=http",
    )
});

const FEISHIN_DOWNLOAD: Script =
    Script::new(Nothing, |_| Built("/items/{id}/download?api_key={token}")).without_reports();

pub const EMBY_APP_FILM: Script = Script::new(PlaybackInfo(Common), |source| {
    Given("/emby", if can_stream_directly(source) { "DirectStreamUrl" } else { "TranscodingUrl" })
});

const EMBY_APP_MUSIC: Script = Script::new(Nothing, |_| {
    Built(
        "/emby/Audio/{id}/universal?DeviceId={device}&api_key={token}&MaxStreamingBitrate=140000000\
         &Container=opus,mp3|mp3,mp2,mp3|mp2,aac|aac,m4a|aac,mp4|aac,flac,webma,webm,wav|PCM_S16LE,wav|PCM_S24LE,ogg\
         &TranscodingProtocol=hls&TranscodingContainer=ts&AudioCodec=aac",
    )
});

const EMBY_DOWNLOAD: Script =
    Script::new(Nothing, |_| Built("/emby/Items/{id}/Download?api_key={token}")).without_reports();

/// It makes up its play session, and keeps the `Path` of an ISO.
const EMBY_KODI_FILM: Script = Script::new(ReadItem, |source| {
    if source["Container"] == "iso" {
        return SourcePath;
    }
    Built(
        "/emby/videos/{id}/stream?static=true&MediaSourceId={source}&PlaySessionId=0f1e2d&api_key={token}&Film.{container}",
    )
});

const EMBY_KODI_MUSIC: Script = Script::new(ReadItem, |_| {
    Built(
        "/emby/audio/{id}/stream?static=true&MediaSourceId={source}&PlaySessionId=0f1e2d&api_key={token}&Song.{container}",
    )
});

/// It opens `Path` while `Container` is `strm`, whatever `Protocol` says.
pub const EMBYCON: Script = Script::new(PlaybackInfo(All), |source| {
    if source["Container"] == "strm" {
        SourcePath
    } else {
        Given("/emby", if can_stream_directly(source) { "DirectStreamUrl" } else { "TranscodingUrl" })
    }
});

const INFUSE: Script =
    Script::new(ReadItem, |_| Built("/Videos/{id}/stream?MediaSourceId={source}&Static=true")).with_header();
