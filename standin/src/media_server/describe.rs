//! Items and media sources as each flavour reports them. A null is left out on the way to the client.

use serde_json::{Map, Value, json};

use super::Flavour;
use super::catalogue::Entry;
use super::item::{Disc, Kind};
use super::routes::Exchange;
use super::user::Account;
use crate::names::hex_id;

const RUN_TIME_TICKS: u64 = 54_000_000_000;
const DEFAULT_SIZE_BYTES: u64 = 4_050_000_000;
const JELLYFIN_STRM_SCHEMES: [&str; 4] = ["Http", "Https", "Rtsp", "Rtp"];

/// Where a source says that its bytes are.
pub(super) struct Location<'a> {
    pub path: &'a str,
    pub protocol: &'static str,
    pub remote: bool,
    /// The path is that of the `.strm` file rather than its target.
    pub unresolved: bool,
}

/// Which optional fields an item has.
#[derive(Clone, Copy)]
pub(super) struct Fields {
    pub path: bool,
    pub sources: bool,
    pub all_versions: bool,
    pub play_access: bool,
    pub can_download: bool,
}

impl Fields {
    pub const ALL: Self =
        Self { path: true, sources: true, all_versions: true, play_access: true, can_download: true };
}

fn protocol(path: &str) -> &'static str {
    match path.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase()).as_deref() {
        Some("http" | "https") => "Http",
        Some("rtsp") => "Rtsp",
        Some("rtp") => "Rtp",
        Some("rtmp") => "Rtmp",
        Some("udp") => "Udp",
        Some("ftp") => "Ftp",
        _ => "File",
    }
}

impl Exchange<'_> {
    pub fn location<'e>(&self, entry: &'e Entry) -> Location<'e> {
        let item = &entry.item;
        let checks_targets = matches!(self.flavour, Flavour::Jellyfin1011 | Flavour::Jellyfin12);
        let target = (item.strm_target().filter(|_| !item.strm_unresolved))
            .filter(|target| !checks_targets || JELLYFIN_STRM_SCHEMES.contains(&protocol(target)));
        let path = target.unwrap_or(&item.path);
        let protocol = protocol(path);
        // Jellyfin calls any strm target remote, even a local path.
        let remote = protocol != "File" || target.is_some() && self.flavour.is_jellyfin();
        Location { path, protocol, remote, unresolved: item.strm_text.is_some() && target.is_none() }
    }

    pub fn describe_item(&self, entry: &Entry, viewer: Option<&Account>, fields: Fields) -> Value {
        let item = &entry.item;
        let exists = !item.path.is_empty();
        let versions = if fields.all_versions { self.catalogue.versions(entry) } else { vec![entry] };
        let sources = || versions.iter().map(|version| self.describe_source(version)).collect::<Value>();
        let play_access = viewer.map(|viewer| if viewer.policy.playback { "Full" } else { "None" });
        let downloadable = item.disc.is_none() && item.kind != Kind::Channel;
        let mut described = json!({
            "Name": item.name,
            "ServerId": self.catalogue.server_id(),
            "Id": entry.id,
            "Type": match item.kind {
                Kind::Movie => "Movie",
                Kind::Audio => "Audio",
                Kind::Episode { .. } => "Episode",
                Kind::Channel => "TvChannel",
            },
            "MediaType": if item.kind == Kind::Audio { "Audio" } else { "Video" },
            "IsFolder": false,
            "LocationType": (!exists).then_some("Virtual"),
            "Path": (fields.path && exists).then_some(&item.path),
            "MediaSources": (fields.sources && exists).then(sources),
            "PlayAccess": play_access.filter(|_| fields.play_access && self.flavour.is_jellyfin()),
            "CanDownload": fields.can_download.then(|| downloadable && viewer.is_none_or(|v| v.policy.download)),
        });
        if let Kind::Episode { series, season, episode } = &item.kind {
            described["SeriesName"] = json!(series);
            described["SeriesId"] = json!(self.catalogue.series_id(entry));
            described["ParentIndexNumber"] = json!(season);
            described["IndexNumber"] = json!(episode);
        }
        described
    }

    pub fn describe_source(&self, entry: &Entry) -> Value {
        let (item, location) = (&entry.item, self.location(entry));
        let live = item.kind == Kind::Channel;
        let known = entry.probed && !location.unresolved;
        let size = item.content.as_ref().map_or(DEFAULT_SIZE_BYTES, |content| content.len());
        let headers: Map<_, _> =
            item.required_headers.iter().map(|(name, value)| (name.clone(), json!(value))).collect();
        let mut source = json!({
            "Protocol": location.protocol,
            "Id": entry.source_id,
            "Path": location.path,
            "Type": "Default",
            "Container": match item.disc {
                Some(Disc::BluRay) if self.flavour.is_emby() => "bluray".to_owned(),
                Some(Disc::Dvd) if self.flavour.is_emby() => "dvd".to_owned(),
                Some(_) => "ts".to_owned(),
                None if known => item.container(),
                None => "strm".to_owned(),
            },
            "Size": (!live).then_some(if known { size } else { 0 }),
            "Name": item.name,
            "IsRemote": location.remote,
            "RunTimeTicks": (known && !live).then_some(RUN_TIME_TICKS),
            "SupportsTranscoding": true,
            "SupportsDirectStream": true,
            "SupportsDirectPlay": true,
            "IsInfiniteStream": live,
            "RequiresOpening": live,
            "RequiresClosing": live,
            "RequiresLooping": false,
            "SupportsProbing": true,
            "MediaStreams": if known { media_streams(entry) } else { json!([]) },
            "Formats": [],
            "Bitrate": known.then_some(item.bitrate),
            "RequiredHttpHeaders": headers,
            "ReadAtNativeFramerate": false,
        });
        if self.flavour.is_emby() {
            source["Chapters"] = json!([]);
            source["HasMixedProtocols"] = json!(false);
            source["AddApiKeyToDirectStreamUrl"] = json!(false);
            source["ItemId"] = json!(entry.id);
        } else {
            source["ETag"] = json!((!live).then(|| hex_id("etag", &item.path)));
            source["VideoType"] = json!(video_type(entry));
        }
        source
    }
}

fn video_type(entry: &Entry) -> Option<&'static str> {
    match (entry.item.disc, &entry.item.kind) {
        (_, Kind::Audio | Kind::Channel) => None,
        (Some(Disc::BluRay), _) => Some("BluRay"),
        (Some(Disc::Dvd), _) => Some("Dvd"),
        (None, _) if entry.item.container() == "iso" => Some("Iso"),
        (None, _) => Some("VideoFile"),
    }
}

fn media_streams(entry: &Entry) -> Value {
    let audio = |codec: &str, index: u32| json!({"Codec": codec, "Type": "Audio", "Index": index, "Channels": 2, "SampleRate": 44_100});
    if entry.item.kind == Kind::Audio {
        return json!([audio(&entry.item.container(), 0)]);
    }
    json!([{"Codec": "h264", "Type": "Video", "Index": 0, "Width": entry.item.width}, audio("aac", 1)])
}
