//! `/Audio/{id}/universal`, where the server chooses between the original and a conversion.

use shared::media_server::{AudioStream, Flavour, MediaSource};
use shared::media_type;

use crate::request::values;

/// Names that ffprobe gives to one format. The servers report any one of them.
const SAME_FORMATS: [&[&str]; 2] = [&["mov", "mp4", "m4a", "m4b"], &["ogg", "oga"]];

/// Whether the server would certainly send the original. `path` and `query` are the request's.
pub fn wants_original(flavour: Flavour, path: &str, query: &str, source: &MediaSource) -> bool {
    let lists: Vec<_> = values(query, "Container").collect();
    let mut entries = lists.iter().flat_map(|list| list.split(','));
    let is_accepted = match flavour {
        // Emby then takes any format, unless the path ends in one.
        Flavour::Emby if lists.is_empty() => {
            media_type::extension(path).is_none_or(|extension| is_in_container(source, &extension))
        }
        _ => entries.any(|entry| matches_entry(source, entry)),
    };
    is_accepted && is_within_limits(flavour, query, source)
}

/// An entry is a container, such as `flac`, or a container and its codecs, such as `m4a|aac`.
fn matches_entry(source: &MediaSource, entry: &str) -> bool {
    let (container, codecs) = entry.trim().split_once('|').unwrap_or((entry.trim(), ""));
    let own_codec = source.audio.as_ref().and_then(|audio| audio.codec.as_deref());
    let has_codec =
        own_codec.is_some_and(|own| codecs.split('|').any(|codec| codec.eq_ignore_ascii_case(own)));
    is_in_container(source, container) && (codecs.is_empty() || has_codec)
}

fn is_in_container(source: &MediaSource, container: &str) -> bool {
    let wanted = container.to_ascii_lowercase();
    let own_names = source.container.as_deref().unwrap_or_default().to_ascii_lowercase();
    let is_same_format =
        |own: &str| SAME_FORMATS.iter().any(|names| names.contains(&own) && names.contains(&wanted.as_str()));
    !wanted.is_empty() && own_names.split(',').any(|own| own == wanted || is_same_format(own))
}

/// A limit on something that the server has not measured counts as exceeded.
fn is_within_limits(flavour: Flavour, query: &str, source: &MediaSource) -> bool {
    let audio = |measure: fn(&AudioStream) -> Option<i64>| source.audio.as_ref().and_then(measure);
    let is_within = |limit: &str, own: Option<i64>| {
        values(query, limit).all(|most| most.parse().ok().zip(own).is_some_and(|(most, own)| own <= most))
    };
    // Both servers ignore `MaxSampleRate`. To Jellyfin, `AudioBitRate` concerns only a conversion.
    is_within("MaxStreamingBitrate", source.bitrate)
        && is_within("MaxAudioChannels", audio(|audio| audio.channels))
        && is_within("MaxAudioSampleRate", audio(|audio| audio.sample_rate))
        && is_within("MaxAudioBitDepth", audio(|audio| audio.bit_depth))
        && (flavour == Flavour::Jellyfin || is_within("AudioBitRate", source.bitrate))
}
