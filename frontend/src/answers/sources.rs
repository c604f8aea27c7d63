//! What is changed in a media source before a viewer sees it.

use serde::Deserialize;
use serde::de::value::MapDeserializer;
use serde_json::Value;
use shared::media_server::{Flavour, MediaSource};
use shared::media_type::{self, Kind};
use shared::strm::{self, StrmTarget};
use shared::{remote, text};

use super::json::Object;
use super::playback::{DirectMethods, PlaybackOptions};
use super::subtitles;

const TRANSCODING_FIELDS: [&str; 3] = ["TranscodingUrl", "TranscodingSubProtocol", "TranscodingContainer"];

/// A source that is one file, so that a link can stand for it.
struct SingleFile {
    source: MediaSource,
    is_url: bool,
    is_local_path: bool,
    /// That of its name or its container, if either is one of video or audio.
    extension: Option<String>,
}

/// `playback` is given for a PlaybackInfo answer.
pub fn edit(fields: &mut Object<'_>, playback: Option<&PlaybackOptions>) {
    if let Some(playback) = playback {
        subtitles::repair(fields, playback);
    }
    let source = read(fields);
    if playback.is_some_and(|playback| playback.playlists.contains(&source.id)) {
        return;
    }
    let Some(file) = SingleFile::of(source) else { return };
    if let Some(playback) = playback {
        offer(fields, &file, playback);
    } else if has_upstream_stream_url(fields) {
        fields.remove(&["DirectStreamUrl"]);
    }
    if file.is_url {
        hide_url(fields, &file);
    } else if file.is_local_path && file.source.is_remote {
        // Jellyfin calls the path in a strm remote, and Android TV then tries to fetch it.
        fields.set("IsRemote", false);
    }
}

/// Each field is read alone, so that one with an unexpected type or spelling cannot keep a URL from being hidden.
pub fn read(fields: &Object<'_>) -> MediaSource {
    let texts = ["Id", "ItemId", "Path", "Name", "Container", "VideoType"].into_iter();
    let texts = texts.filter_map(|key| Some((key, Value::from(fields.text(key)?))));
    let flags = ["IsRemote", "IsInfiniteStream", "RequiresOpening"].into_iter();
    let flags = flags.filter_map(|key| Some((key, Value::from(fields.flag(key)?))));
    MediaSource::deserialize(MapDeserializer::new(texts.chain(flags))).expect("each field has its type")
}

/// The servers name a strm's container only once they have probed it.
pub fn is_unprobed(source: &MediaSource) -> bool {
    source.container.as_deref().is_some_and(|container| container.eq_ignore_ascii_case("strm"))
}

impl SingleFile {
    fn of(source: MediaSource) -> Option<Self> {
        let path = source.path.as_deref().unwrap_or_default();
        let target = strm::parse_reported(path);
        let is_local_path = matches!(target, Ok(StrmTarget::Local(_)));
        let (is_url, name) = match target {
            _ if source.is_live() || source.is_disc_folder() => return None,
            // Players need a playlist's own address to find its parts.
            Ok(StrmTarget::Remote(_)) if source.is_playlist() => return None,
            Ok(StrmTarget::Foreign) if !path.starts_with("smb:") => return None,
            Ok(StrmTarget::Remote(remote)) => (true, remote.file_name()),
            Ok(_) => (false, Some(path.to_owned())),
            Err(_) => (path.contains("://"), None),
        };
        let name = name.filter(|name| matches!(media_type::kind(name), Some(Kind::Video | Kind::Audio)));
        let extension = name.as_deref().and_then(media_type::extension);
        let extension = extension.or_else(|| source.extension().map(String::from));
        Some(Self { source, is_url, is_local_path, extension })
    }

    /// The extension with its dot, or nothing.
    fn suffix(&self) -> String {
        self.extension.as_ref().map(|extension| format!(".{extension}")).unwrap_or_default()
    }

    /// Before probing, a path with no extension of a media file may be a disc folder or a playlist.
    fn seems_playable(&self) -> bool {
        self.is_url
            || self.extension.is_some()
            || self.source.path.as_deref().is_some_and(media_type::is_strm)
    }
}

/// Sets the ways in which a player may play the source.
fn offer(fields: &mut Object<'_>, file: &SingleFile, playback: &PlaybackOptions) {
    let is_audio = is_audio(fields, file);
    let methods = if playback.forces_direct_play {
        fields.set("SupportsTranscoding", false);
        Some(DirectMethods { play: true, stream: true })
    } else {
        methods_for_unprobed(fields, file, playback)
    };
    if let Some(methods) = methods {
        fields.set("SupportsDirectPlay", methods.play);
        fields.set("SupportsDirectStream", methods.stream);
        if methods.stream {
            fields.remove(&TRANSCODING_FIELDS);
        }
    }
    // Jellyfin's players build this URL themselves.
    let takes_url = playback.flavour == Flavour::Emby || fields.text("DirectStreamUrl").is_some();
    if methods.is_some() && takes_url || has_upstream_stream_url(fields) {
        fields.set("DirectStreamUrl", stream_url(file, playback, is_audio));
    }
    // EmbyCon and JellyCon open `Path` themselves while the container is `strm`. They find the real one in the bytes.
    if is_unprobed(&file.source) && (file.is_url || methods.is_some()) {
        let usual = if is_audio { "mp3" } else { "mkv" };
        fields.set("Container", file.extension.as_deref().unwrap_or(usual));
    }
}

/// Emby sends every strm that it has not probed to the transcoder, though it knows no reason to.
fn methods_for_unprobed(
    fields: &Object<'_>,
    file: &SingleFile,
    playback: &PlaybackOptions,
) -> Option<DirectMethods> {
    let methods = playback.for_unprobed;
    // This is how Emby answers where the original is ruled out for another reason than its format.
    let is_ruled_out = fields.text("TranscodingUrl").is_some() && fields.text("DirectStreamUrl").is_none();
    let is_allowed = (methods.play || methods.stream) && !is_ruled_out;
    (is_allowed && is_unprobed(&file.source) && file.seems_playable()).then_some(methods)
}

fn is_audio(fields: &Object<'_>, file: &SingleFile) -> bool {
    let mut urls = ["DirectStreamUrl", "TranscodingUrl"].into_iter().filter_map(|key| fields.text(key));
    if let Some(route) = urls.find(|url| url.starts_with('/')) {
        return route.to_ascii_lowercase().starts_with("/audio/");
    }
    media_type::kind(&file.suffix()) == Some(Kind::Audio)
}

/// Emby may put the upstream URL itself here.
fn has_upstream_stream_url(fields: &Object<'_>) -> bool {
    fields.text("DirectStreamUrl").is_some_and(|url| remote::is_http(&url))
}

/// Players fetch a remote source themselves, and ask the server for a file. Some fail if a field is absent.
fn hide_url(fields: &mut Object<'_>, file: &SingleFile) {
    let name = file.source.name.as_deref().filter(|name| !name.contains(['/', '\\'])).unwrap_or("media");
    fields.set("Path", format!("/reelgate/{name}{}", file.suffix()));
    fields.set("Protocol", "File");
    fields.set("IsRemote", false);
    fields.set("RequiredHttpHeaders", serde_json::Map::new());
    fields.remove(&["EncoderPath", "EncoderProtocol", "ProbePath", "ProbeProtocol"]);
}

fn stream_url(file: &SingleFile, playback: &PlaybackOptions, is_audio: bool) -> String {
    let folder = if is_audio { "audio" } else { "videos" };
    let mut url = format!("/{folder}/{}/stream{}?Static=true", playback.item, file.suffix());
    url += &format!("&MediaSourceId={}", text::escape(&file.source.id));
    url.extend(playback.session.as_ref().map(|session| format!("&PlaySessionId={}", text::escape(session))));
    url.extend(playback.token_parameter().map(|token| format!("&{token}")));
    url
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_hidden_however_the_source_is_written() {
        for source in [
            r#"{"Path":"http://up.test/KEY.mkv","Bitrate":"high","IsInfiniteStream":null}"#,
            r#"{"Path":"http://up.test/a?KEY","DirectStreamUrl":"http://up.test/a?KEY","Name":"a/KEY"}"#,
            r##"{"Path":"#EXTINF:-1,Pilothttp://up.test/KEY.mkv"}"##,
            r#"{"Path":"http://up.test:port/KEY"}"#,
            r#"{"Path":"http://up.test/a.iso?sign=KEY","Container":"bluray"}"#,
            r#"{"PATH":"http://up.test/KEY.mkv"}"#,
            r#"{"P\u0061th":"http:\/\/up.test\/KEY\ud83d.mkv"}"#,
        ] {
            let mut fields = Object::parse(source).unwrap();
            edit(&mut fields, None);
            assert!(fields.text("Path").unwrap().starts_with("/reelgate/media"), "{fields}");
            assert!(!fields.to_string().contains("up.test"), "{fields}");
        }
    }
}
