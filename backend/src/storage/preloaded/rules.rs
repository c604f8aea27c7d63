//! All `Preload` entries, and which of them covers a file.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use shared::paths::TargetPath;
use shared::settings::{LocalPath, Settings};

use super::confinement::{Confinement, film_id};
use super::events::{EventQueue, FileEvent};
use super::file::PreloadedFile;
use super::rule::Rule;
use super::spin_up::SpinUps;
use crate::cache::{Cache, FilmId};
use crate::disk::Folder;
use crate::listing::SourceIndex;
use crate::source::{Intent, OpenOptions};
use crate::storage::{Location, Resources};

const UNKNOWN_PATH: &str =
    "it begins with no source's name, and lies in neither StorageBasePath nor a disk source";

pub struct Rules {
    /// The deepest first, and otherwise as in the settings. The first that covers a file owns it.
    pub all: Vec<Arc<Rule>>,
    /// The paths of the entries that cannot be used, and why.
    pub invalid: Vec<(String, &'static str)>,
    /// One for each folder that overlaps an entry, the outermost first.
    pub confinements: Vec<Confinement>,
    pub cache: Arc<Cache>,
    pub(super) spin_ups: Arc<SpinUps>,
}

impl Rules {
    /// `sources` and `source_indexes` are in the same order. It touches no disk.
    pub fn new(
        settings: &Settings,
        resources: &Resources,
        root: Option<&Location>,
        sources: &[(String, Location)],
        source_indexes: &[Arc<SourceIndex>],
    ) -> Self {
        let targets: Vec<_> = settings.symlink_targets.iter().map(|target| target.to_path_buf()).collect();
        let locations = root.into_iter().chain(sources.iter().map(|(_, location)| location));
        let mut confinements: Vec<_> = locations
            .filter_map(Location::folder)
            .map(|folder| Confinement::new(folder.clone(), &targets))
            .collect();
        confinements.sort_by_key(|confinement| confinement.folder.path.components().count());
        let on_disk = |top: &Path| {
            let outermost =
                &confinements.iter().find(|confinement| top.starts_with(&confinement.folder.path))?.folder;
            let folder = match confinements.iter().find(|confinement| confinement.folder.path == top) {
                Some(confinement) => confinement.folder.clone(),
                None => {
                    let reach = targets.iter().chain([&outermost.path]).cloned().collect();
                    Folder::new(top.to_owned(), reach, resources.lanes.clone()).into()
                }
            };
            Some((top.to_owned(), top.to_owned(), Arc::new(resources.index_of_folder(settings, folder))))
        };
        let locate = |path: &str| {
            let named = sources.iter().zip(source_indexes).find_map(|((name, location), source_index)| {
                Some((name, location, source_index, Path::new(path).strip_prefix(name).ok()?))
            });
            match named {
                Some((_, Location::Disk(folder), _, rest)) => on_disk(&normalize(&folder.path.join(rest))?),
                Some((name, _, source_index, _)) => {
                    Some((normalize(path.as_ref())?, name.into(), source_index.clone()))
                }
                None => on_disk(&normalize(&path.parse::<LocalPath>().ok()?)?),
            }
        };
        let mut all = Vec::new();
        let mut invalid = Vec::new();
        for entry in &settings.preload {
            let Some((top, base, source_index)) = locate(&entry.path) else {
                invalid.push((entry.path.clone(), UNKNOWN_PATH));
                continue;
            };
            let permits: Vec<_> = confinements
                .iter()
                .filter(|confinement| overlap(&confinement.folder.path, &top))
                .map(|confinement| &confinement.linked)
                .collect();
            let settings_hash =
                FilmId::of(format!("{} {} {permits:?}", entry.head_bytes.0, entry.tail_bytes.0)).to_string();
            let settings = entry.clone();
            all.push(Arc::new(Rule {
                settings,
                top,
                source_index,
                base,
                settings_hash,
                events: EventQueue::default(),
            }));
        }
        all.sort_by_key(|rule| std::cmp::Reverse(rule.top.components().count()));
        confinements
            .retain(|confinement| all.iter().any(|rule| overlap(&confinement.folder.path, &rule.top)));
        Self { all, invalid, confinements, cache: resources.cache.clone(), spin_ups: Arc::default() }
    }

    pub fn owner(&self, address: &Path) -> Option<&Arc<Rule>> {
        self.all.iter().find(|rule| rule.covers(address))
    }

    /// The outermost folder that holds a disk's file, and the path from there.
    pub fn confinement_for(&self, address: &Path) -> Option<(&Confinement, TargetPath)> {
        self.confinements.iter().find_map(|confinement| Some((confinement, confinement.path_to(address)?)))
    }

    pub fn is_owner(&self, rule: &Arc<Rule>, address: &Path) -> bool {
        self.owner(address).is_some_and(|owner| Arc::ptr_eq(owner, rule))
    }

    /// `None` if no entry overlaps the folder.
    pub(in crate::storage) fn confinement_of(&self, folder: &Arc<Folder>) -> Option<&Confinement> {
        self.confinements.iter().find(|confinement| Arc::ptr_eq(&confinement.folder, folder))
    }

    /// The file at `address`, if parts of it are cached and may be served through this folder.
    pub(in crate::storage) async fn find(
        &self,
        confinement: &Confinement,
        path: &TargetPath,
        address: &Path,
    ) -> Option<Arc<PreloadedFile>> {
        let rule = self.owner(address)?.clone();
        let id = film_id(address);
        self.cache.load(id).await;
        let cached = self.cache.cached(id)?;
        if !confinement.admits(&*cached.info()?) {
            return None;
        }
        let folder = confinement.folder.clone();
        Some(Arc::new(PreloadedFile {
            cached,
            folder,
            path: path.clone(),
            address: address.to_owned(),
            rule,
        }))
    }

    /// A viewer who starts a file makes it recently used, so that it gets preloaded.
    pub(in crate::storage) fn record_open(&self, address: &Path, options: OpenOptions) {
        if options.intent == Intent::Viewing
            && options.first.start() == Some(0)
            && let Some(rule) = self.owner(address)
        {
            rule.events.push(address, FileEvent::Played);
        }
    }
}

fn overlap(one: &Path, other: &Path) -> bool {
    one.starts_with(other) || other.starts_with(one)
}

/// Without trailing or doubled slashes. `None` if it climbs.
fn normalize(path: &Path) -> Option<PathBuf> {
    (!path.iter().any(|name| name == "..")).then(|| path.components().collect())
}
