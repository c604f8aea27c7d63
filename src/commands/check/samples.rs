//! Choosing what to follow: an item of each library, or on a backend a file of each folder.

use std::collections::VecDeque;
use std::os::unix::ffi::OsStrExt;

use frontend::mapping::Media;
use http::{Method, StatusCode};
use shared::media_server::{self, Client, Error, Item, ItemId, List};
use shared::paths::TargetPath;
use shared::{media_type, text};

use super::host::Folder;
use super::report::Report;

const MAX_ENTRIES_SEARCHED: usize = 2000;
const KEY_ADVICE: &str = "Make an API key in the media server's dashboard, and put it in Emby.apiKey.";

const ITEMS_ROUTE: &str = "/Items?Recursive=true&IncludeItemTypes=Movie,Episode,Video,MusicVideo,Audio\
                           &Fields=Path,MediaSources&Limit=20";

/// The first version of an item that is one file.
pub struct Sample {
    pub name: String,
    pub media: Media,
    /// Where a player asks a frontend for it.
    pub stream_route: String,
}

impl Sample {
    fn of(item: &Item) -> Option<Self> {
        let mut versions = item.media_sources.iter().map(|source| Media::new(item, source.clone()));
        let media = versions.find(|media| media.is_one_file() && !media.source_path().is_empty())?;
        let folder = if item.media_type.as_deref() == Some("Audio") { "Audio" } else { "Videos" };
        let id = text::escape(&item.id);
        let source = text::escape(&media.source.id);
        let stream_route = format!("/{folder}/{id}/stream?Static=true&MediaSourceId={source}");
        Some(Self { name: item.name.clone().unwrap_or_default(), media, stream_route })
    }
}

/// The item with `id`, or else one item of each library.
pub async fn items(report: &mut Report, server: &Client, token: &str, id: Option<&str>) -> Vec<Sample> {
    let libraries = match server.libraries(token).await {
        Ok(libraries) => libraries,
        // A viewer may list items, though not the libraries' folders.
        Err(Error::Status(StatusCode::FORBIDDEN)) => Vec::new(),
        Err(error) => {
            report.fail("API key", format!("the media server {error}"), KEY_ADVICE);
            return Vec::new();
        }
    };
    report.ok("API key", "the media server accepts it");
    let with_media = libraries.iter().filter(|library| library.holds_media());
    let filters: Vec<_> = match id {
        Some(id) => vec![Some(("Ids", id))],
        None if libraries.is_empty() => vec![None],
        None => with_media.map(|library| Some(("ParentId", &*library.item_id))).collect(),
    };
    // A server ignores an id that it cannot read, and lists everything.
    let is_wanted = |item: &&Item| id.is_none_or(|id| ItemId::parse(id).is_some_and(|id| item.is(id)));
    let mut found = Vec::new();
    for filter in filters {
        let request = server.request(Method::GET, ITEMS_ROUTE, token).query(filter.as_slice());
        match media_server::read::<List<Item>>(request).await {
            Ok(list) => found.extend(list.items.iter().filter(is_wanted).find_map(Sample::of)),
            Err(error) => {
                report.fail("item", format!("asked for items, the media server {error}"), KEY_ADVICE)
            }
        }
    }
    match id {
        _ if !found.is_empty() => {}
        Some(id) => report.fail(
            "item",
            format!("the media server has no playable file with the id {id}"),
            "Take the number after `id=` from the web address of a film or an episode.",
        ),
        None => report.warn(
            "item",
            "the media server lists no item to follow",
            "Add a library there, and scan it.",
        ),
    }
    found
}

/// The target of some video in a folder. It blocks.
pub fn video(folder: &Folder) -> Option<TargetPath> {
    let mut waiting = VecDeque::from([folder.path.clone()]);
    let mut budget = 0..MAX_ENTRIES_SEARCHED;
    while let Some(next) = waiting.pop_front() {
        for entry in next.read_dir().into_iter().flatten().flatten() {
            budget.next()?;
            let name = entry.file_name().to_string_lossy().into_owned();
            let path = entry.path();
            if name.starts_with('.') {
                continue;
            }
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                waiting.push_back(path);
            } else if media_type::kind(&name) == Some(media_type::Kind::Video) && !media_type::is_strm(&name)
            {
                let below = path.strip_prefix(&folder.path).ok()?.as_os_str().as_bytes();
                return TargetPath::new(&folder.source).and_then(|source| source.join(below)).ok();
            }
        }
    }
    None
}
