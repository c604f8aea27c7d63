//! What is changed in a media source before a viewer sees it.

use shared::media_server::{ItemId, MediaSource};
use shared::strm::{self, StrmTarget};
use shared::{media_type, remote, text};

use super::json::{self, Object};

/// What is needed to edit a PlaybackInfo answer.
pub struct PlaybackOptions {
    pub item: ItemId,
    pub token: Option<String>,
    pub forces_direct_play: bool,
}

/// The answer with upstream URLs hidden and direct play forced, or `None` if nothing changes.
pub fn edit(answer: &str, playback: Option<&PlaybackOptions>) -> Option<String> {
    let session = playback.and_then(|_| Object::parse(answer)?.text("PlaySessionId"));
    json::edit_sources(answer, |original| {
        let source = read(original)?;
        let path = source.path.as_deref().unwrap_or_default();
        let target = strm::parse_reported(path);
        // Jellyfin calls the path in a strm remote, and Android TV then tries to fetch it.
        let seems_remote = source.is_remote && matches!(target, Ok(StrmTarget::Local(_)));
        let (is_url, extension) = match target {
            _ if source.is_live() || source.is_disc_folder() => return None,
            // Players need a playlist's own address to find its parts.
            Ok(StrmTarget::Foreign) if !path.starts_with("smb:") => return None,
            Ok(StrmTarget::Remote(remote)) => {
                (true, remote.file_name().as_deref().and_then(media_type::extension))
            }
            Ok(_) => (false, None),
            Err(_) => (path.contains("://"), None),
        };
        let is_forced = playback.is_some_and(|playback| playback.forces_direct_play);
        if !is_url && !is_forced && !seems_remote {
            return None;
        }
        let extension =
            extension.as_deref().or(source.extension()).map(|it| format!(".{it}")).unwrap_or_default();
        let mut fields = Object::parse(original)?;
        // Emby puts a transcode's address here, or the upstream URL itself.
        let direct = fields.text("DirectStreamUrl").filter(|url| is_forced || remote::is_http(url));
        match (direct, playback) {
            (Some(old), Some(playback)) => {
                let url = stream_url(&old, playback, &source, &extension, session.as_deref());
                fields.set("DirectStreamUrl", url);
            }
            (Some(_), None) => fields.remove(&["DirectStreamUrl"]),
            (None, _) => {}
        }
        if is_url {
            hide_url(&mut fields, &source, &extension);
        } else if seems_remote {
            fields.set("IsRemote", false);
        }
        if is_forced {
            force_direct_play(&mut fields);
        }
        Some(fields.to_string())
    })
}

/// Whether an answer in XML, which Emby sends if asked and which is not edited, has a URL for a path.
pub fn xml_shows_url(answer: &str) -> bool {
    answer.split("Path>").skip(1).any(|rest| rest.split('<').next().is_some_and(|path| path.contains("://")))
}

/// If a field has an unexpected type, the path is still read, so that a URL in it is still hidden.
fn read(original: &str) -> Option<MediaSource> {
    serde_json::from_str(original).ok().or_else(|| {
        let mut source = MediaSource::default();
        source.path = Some(Object::parse(original)?.text("Path")?);
        Some(source)
    })
}

/// Players fetch a remote source themselves, and ask the server for a file. Some fail if a field is absent.
fn hide_url(fields: &mut Object<'_>, source: &MediaSource, extension: &str) {
    let name = source.name.as_deref().filter(|name| !name.contains(['/', '\\'])).unwrap_or("media");
    fields.set("Path", format!("/reelgate/{name}{extension}"));
    fields.set("Protocol", "File");
    fields.set("IsRemote", false);
    fields.set("RequiredHttpHeaders", serde_json::Map::new());
    fields.remove(&["EncoderPath", "EncoderProtocol", "ProbePath", "ProbeProtocol"]);
}

fn force_direct_play(fields: &mut Object<'_>) {
    fields.set("SupportsDirectPlay", true);
    fields.set("SupportsDirectStream", true);
    fields.set("SupportsTranscoding", false);
    fields.remove(&["TranscodingUrl", "TranscodingSubProtocol", "TranscodingContainer"]);
}

fn stream_url(
    old: &str,
    playback: &PlaybackOptions,
    source: &MediaSource,
    extension: &str,
    session: Option<&str>,
) -> String {
    let folder = if old.to_ascii_lowercase().starts_with("/audio/") { "audio" } else { "videos" };
    let mut url = format!("/{folder}/{}/stream{extension}?Static=true", playback.item);
    let parameters = [
        ("MediaSourceId", Some(&*source.id)),
        ("PlaySessionId", session),
        ("api_key", playback.token.as_deref()),
    ];
    for (key, value) in parameters {
        url.extend(value.map(|value| format!("&{key}={}", text::escape(value))));
    }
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
        ] {
            let edited = edit(&format!(r#"{{"MediaSources":[{source}]}}"#), None).unwrap();
            assert!(edited.contains(r#""Path":"/reelgate/media"#) && !edited.contains("up.test"), "{edited}");
        }
    }
}
