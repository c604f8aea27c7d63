//! `/Audio/{id}/universal`, where the server chooses between the original and a conversion.

use shared::media_server::MediaSource;

use crate::request::values;

/// Limits that the two servers apply differently, or to facts that we do not have.
const OTHER_LIMITS: [&str; 5] =
    ["MaxAudioChannels", "MaxAudioSampleRate", "MaxAudioBitDepth", "MaxSampleRate", "AudioBitRate"];

/// Whether either server would certainly send the original.
pub fn wants_original(query: &str, source: &MediaSource) -> bool {
    let Some(container) = &source.container else { return false };
    // An entry such as `m4a|aac` also names a codec, and so does not count.
    let lists_it = |list: &str| list.split(',').any(|entry| entry.trim().eq_ignore_ascii_case(container));
    let allows_it =
        |limit: &str| limit.parse::<i64>().ok().zip(source.bitrate).is_some_and(|(limit, own)| own <= limit);
    values(query, "Container").any(|list| lists_it(&list))
        && values(query, "MaxStreamingBitrate").all(|limit| allows_it(&limit))
        && OTHER_LIMITS.iter().all(|limit| values(query, limit).next().is_none())
}
