//! Choosing what to follow: an item of each library, or on a backend a file of each folder.

use std::collections::VecDeque;
use std::os::unix::ffi::OsStrExt;

use http::StatusCode;
use shared::media_type;
use shared::paths::TargetPath;
use shared::settings::Secret;

use super::host::Folder;
use super::report::Report;
use crate::catalogue::{Catalogue, Fault, Item};

const MAX_ENTRIES_SEARCHED: usize = 2000;
const KEY_CURE: &str = "Make an API key in the media server's dashboard, and put it in Emby.apiKey.";

/// Items with only the sources that are one file, of which each has at least one.
pub async fn items(
    report: &mut Report,
    catalogue: &Catalogue,
    token: &Secret,
    id: Option<&str>,
) -> Vec<Item> {
    let libraries = match catalogue.libraries(token).await {
        Ok(libraries) => libraries,
        // A viewer may list items, though not the libraries' folders.
        Err(Fault::Status(StatusCode::FORBIDDEN)) => Vec::new(),
        Err(fault) => {
            report.fail("API key", format!("the media server {fault}"), KEY_CURE);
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
    let mut found = Vec::new();
    for filter in filters {
        match catalogue.items(token, filter).await {
            // A server drops an id that it cannot read, and lists everything.
            Ok(items) => found.extend(
                items.into_iter().filter(|item| id.is_none_or(|id| same_id(id, &item.id))).find_map(playable),
            ),
            Err(fault) => report.fail("item", format!("asked for items, the media server {fault}"), KEY_CURE),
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

fn same_id(written: &str, listed: &str) -> bool {
    written.replace('-', "").eq_ignore_ascii_case(listed)
}

fn playable(mut item: Item) -> Option<Item> {
    item.media_sources.retain(|source| source.is_one_file());
    (!item.media_sources.is_empty()).then_some(item)
}

/// The target of some video in a folder. It blocks.
pub fn video(folder: &Folder) -> Option<TargetPath> {
    let mut waiting = VecDeque::from([folder.path.clone()]);
    let mut budget = 0..MAX_ENTRIES_SEARCHED;
    while let Some(next) = waiting.pop_front() {
        for entry in next.read_dir().into_iter().flatten().flatten() {
            budget.next()?;
            let (name, path) = (entry.file_name().to_string_lossy().into_owned(), entry.path());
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
