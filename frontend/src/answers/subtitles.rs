//! For a remote source, some servers give an external subtitle's path on their own disk as its address.

use shared::{media_type, remote};

use super::json::Object;
use super::playback::PlaybackOptions;

/// Points such subtitles at the server's own route for them.
pub fn repair(source: &mut Object<'_>, playback: &PlaybackOptions) {
    let Some(source_id) = source.text("Id") else { return };
    let folder = format!("/Videos/{}/{}/Subtitles", playback.item, shared::text::escape(&source_id));
    source.edit_objects("MediaStreams", |stream| {
        let Some(path) = delivered_disk_path(stream) else { return };
        let Some(index) = stream.raw("Index").and_then(|index| index.parse::<u32>().ok()) else { return };
        let format = media_type::extension(&path).unwrap_or_else(|| "srt".to_owned());
        let query = playback.token_parameter().map(|token| format!("?{token}")).unwrap_or_default();
        stream.set("DeliveryUrl", format!("{folder}/{index}/0/Stream.{format}{query}"));
        if stream.flag("IsExternalUrl") == Some(true) {
            stream.set("IsExternalUrl", false);
        }
    });
}

fn delivered_disk_path(stream: &Object<'_>) -> Option<String> {
    let url = stream.text("DeliveryUrl").filter(|url| !url.is_empty() && !remote::is_http(url))?;
    let is_subtitle = stream.text("Type").is_some_and(|kind| kind.eq_ignore_ascii_case("subtitle"));
    let is_path = stream.text("Path").as_ref() == Some(&url) || !is_server_route(&url);
    (is_subtitle && is_path).then_some(url)
}

/// Whether it has the form `/Videos/{item}/{source}/Subtitles/{index}/…`, under any prefix.
fn is_server_route(url: &str) -> bool {
    let url = url.to_ascii_lowercase();
    let segments: Vec<&str> = url.split('/').collect();
    segments.windows(6).any(|route| {
        matches!(route, ["videos" | "audio" | "items", _, _, "subtitles", index, _] if index.parse::<u32>().is_ok())
    })
}
