//! The `Preload` entries in force, and which of them a file falls under.
//!
//! A file is known by its address: its absolute path as the settings spell it, or a remote source's name and
//! its path there.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use shared::media_type::{self, Kind as MediaKind};
use shared::paths::TargetPath;
use shared::settings::{LocalPath, PreloadSettings, Settings};

use super::door::Door;
use super::fill::Sizes;
use super::inbox::Inbox;
use super::wake::Wakes;
use crate::cache::{Cache, FilmId};
use crate::disk::Folder;
use crate::listing::Shelf;
use crate::storage::{Place, Plant};

/// Picture subtitles take tens of MiB. A larger file is treated as a film.
const MAX_SUBTITLE_BYTES: u64 = 128 << 20;

const NO_PLACE: &str =
    "it begins with no source's name, and lies in neither StorageBasePath nor a disk source";

pub struct Rules {
    /// The deepest first, and otherwise as in the settings. A file falls under the first that takes it.
    pub(super) all: Vec<Arc<Rule>>,
    /// The paths of the entries that cannot be followed, and why.
    pub(super) refused: Vec<(String, &'static str)>,
    /// Only those behind which an entry lies, the widest first.
    pub(super) doors: Vec<Door>,
    pub(super) cache: Arc<Cache>,
    pub(super) wakes: Arc<Wakes>,
}

pub struct Rule {
    pub settings: PreloadSettings,
    /// The address of its folder.
    pub top: PathBuf,
    pub shelf: Arc<Shelf>,
    /// The address of the shelf's root: `top` for a disk, and the whole of a remote source.
    pub base: PathBuf,
    /// Changes when its files need other pins or permits.
    pub terms: String,
    pub inbox: Inbox,
}

impl Rules {
    /// `sources` and `shelves` are in the same order. It touches no disk.
    pub fn new(
        settings: &Settings,
        plant: &Plant,
        root: Option<&Place>,
        sources: &[(String, Place)],
        shelves: &[Arc<Shelf>],
    ) -> Self {
        let targets: Vec<_> = settings.symlink_targets.iter().map(|target| target.to_path_buf()).collect();
        let places = root.into_iter().chain(sources.iter().map(|(_, place)| place));
        let mut doors: Vec<_> =
            places.filter_map(folder_of).map(|folder| Door::new(folder.clone(), &targets)).collect();
        doors.sort_by_key(|door| door.folder.path.components().count());
        let disk_shelf = |top: &Path| {
            let widest = &doors.iter().find(|door| top.starts_with(&door.folder.path))?.folder;
            let folder = match doors.iter().find(|door| door.folder.path == top) {
                Some(door) => door.folder.clone(),
                None => {
                    let reach = targets.iter().chain([&widest.path]).cloned().collect();
                    Folder::new(top.to_owned(), reach, plant.lanes.clone()).into()
                }
            };
            Some((top.to_owned(), top.to_owned(), Arc::new(plant.shelf_of(settings, folder))))
        };
        let locate = |path: &str| {
            let named = sources.iter().zip(shelves).find_map(|((name, place), shelf)| {
                Some((name, place, shelf, Path::new(path).strip_prefix(name).ok()?))
            });
            match named {
                Some((_, Place::Disk(folder), _, rest)) => disk_shelf(&tidy(&folder.path.join(rest))?),
                Some((name, _, shelf, _)) => Some((tidy(path.as_ref())?, name.into(), shelf.clone())),
                None => disk_shelf(&tidy(&path.parse::<LocalPath>().ok()?)?),
            }
        };
        let (mut all, mut refused) = (Vec::new(), Vec::new());
        for entry in &settings.preload {
            let Some((top, base, shelf)) = locate(&entry.path) else {
                refused.push((entry.path.clone(), NO_PLACE));
                continue;
            };
            let permits: Vec<_> = doors
                .iter()
                .filter(|door| overlap(&door.folder.path, &top))
                .map(|door| &door.linked)
                .collect();
            let terms = FilmId::of(format!("{} {} {permits:?}", entry.head_bytes.0, entry.tail_bytes.0));
            let (settings, terms) = (entry.clone(), terms.to_string());
            all.push(Arc::new(Rule { settings, top, shelf, base, terms, inbox: Inbox::default() }));
        }
        all.sort_by_key(|rule| std::cmp::Reverse(rule.top.components().count()));
        doors.retain(|door| all.iter().any(|rule| overlap(&door.folder.path, &rule.top)));
        Self { all, refused, doors, cache: plant.cache.clone(), wakes: Arc::default() }
    }

    pub(super) fn owner(&self, address: &Path) -> Option<&Arc<Rule>> {
        self.all.iter().find(|rule| rule.takes(address))
    }

    /// The widest door to a disk's file, and the path from there.
    pub(super) fn way_to(&self, address: &Path) -> Option<(&Door, TargetPath)> {
        self.doors.iter().find_map(|door| Some((door, door.path_to(address)?)))
    }

    pub(super) fn is_owner(&self, rule: &Arc<Rule>, address: &Path) -> bool {
        self.owner(address).is_some_and(|owner| Arc::ptr_eq(owner, rule))
    }
}

impl Rule {
    pub fn is_on_disk(&self) -> bool {
        self.top.is_absolute()
    }

    fn takes(&self, address: &Path) -> bool {
        let (Ok(rest), Some(name)) = (address.strip_prefix(&self.top), address.file_name()) else {
            return false;
        };
        match (kind_of(address), &self.settings.pattern) {
            (Some(MediaKind::Subtitle), _) => true,
            (_, Some(pattern)) => pattern.matches(rest) || pattern.matches(name),
            (kind, None) => kind == Some(MediaKind::Video),
        }
    }

    /// How much to keep of a file that it takes.
    pub fn sizes(&self, address: &Path, length: u64) -> Sizes {
        let is_whole = is_subtitle(address) && length <= MAX_SUBTITLE_BYTES;
        Sizes {
            head: if is_whole { length } else { self.settings.head_bytes.0 },
            tail: self.settings.tail_bytes.0,
        }
    }
}

pub fn folder_of(place: &Place) -> Option<&Arc<Folder>> {
    match place {
        Place::Disk(folder) => Some(folder),
        Place::Remote(_) => None,
    }
}

pub fn is_subtitle(address: &Path) -> bool {
    kind_of(address) == Some(MediaKind::Subtitle)
}

fn kind_of(address: &Path) -> Option<MediaKind> {
    media_type::kind(&address.file_name()?.to_string_lossy())
}

fn overlap(one: &Path, other: &Path) -> bool {
    one.starts_with(other) || other.starts_with(one)
}

/// Without trailing or doubled slashes. `None` if it climbs.
fn tidy(path: &Path) -> Option<PathBuf> {
    (!path.iter().any(|name| name == "..")).then(|| path.components().collect())
}
