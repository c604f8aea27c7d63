//! Everything that a target can name: the root folder, the named sources, and URLs.

mod strm;

use std::path::PathBuf;
use std::sync::Arc;

use shared::link::Target;
use shared::media_type;
use shared::monitor::Monitor;
use shared::paths::TargetPath;
use shared::settings::Settings;

use crate::cache::Cache;
use crate::disk::{Folder, Lanes};
use crate::error::{Error, Kind, Result};
use crate::listing::{Kept, Listings, Shelf};
use crate::preload::Rules;
use crate::providers::{self, Provider};
use crate::source::{Source, Wish};
use crate::upstream::{Locator, Upstreams};

/// What lasts through a reload of the settings.
pub struct Plant {
    pub monitor: Arc<Monitor>,
    pub lanes: Arc<Lanes>,
    pub upstreams: Arc<Upstreams>,
    pub cache: Arc<Cache>,
    listings: Listings,
}

impl Plant {
    pub async fn start(settings: &Settings, monitor: Arc<Monitor>) -> std::io::Result<Arc<Self>> {
        let lanes = Arc::<Lanes>::default();
        let upstreams = Upstreams::new(&settings.upstreams, monitor.clone())?;
        let cache = Cache::start(&settings.cache, &lanes, monitor.clone()).await;
        Ok(Arc::new(Self { monitor, lanes, upstreams, cache, listings: Listings::default() }))
    }

    fn kept(&self, settings: &Settings, subject: &[u8]) -> Arc<Kept> {
        self.listings.of(settings.library.state_dir().ok().as_deref(), subject, &self.lanes, &self.monitor)
    }

    /// A folder with its kept listing, which all who name the same folder share.
    pub fn shelf_of(&self, settings: &Settings, folder: Arc<Folder>) -> Shelf {
        let kept = self.kept(settings, folder.path.as_os_str().as_encoded_bytes());
        let exports = [&settings.library.strm_dir, &settings.library.mount].into_iter().flatten();
        let within =
            exports.filter(|export| !folder.path.starts_with(export)).map(|export| export.to_path_buf());
        Shelf::of_disk(folder.clone(), within.collect(), kept)
    }
}

#[derive(Clone)]
pub enum Place {
    Disk(Arc<Folder>),
    Remote(Arc<dyn Provider>),
}

pub struct Storage {
    pub plant: Arc<Plant>,
    root: Option<Place>,
    /// By name, in the order of the settings.
    pub sources: Vec<(String, Place)>,
    /// The listing of each source, in the same order.
    pub shelves: Vec<Arc<Shelf>>,
    pub preloads: Rules,
    settings: Settings,
}

impl Storage {
    /// It touches no disk and calls no provider.
    pub fn new(settings: &Settings, plant: Arc<Plant>) -> std::io::Result<Self> {
        let targets = settings.symlink_targets.iter().map(std::path::absolute);
        let targets: Arc<[PathBuf]> = targets.collect::<Result<_, _>>()?;
        let disk = |path: &std::path::Path| {
            let folder = Folder::new(std::path::absolute(path)?, targets.clone(), plant.lanes.clone());
            std::io::Result::Ok(Arc::new(folder))
        };
        let root = settings.storage_base_path.as_deref().map(disk).transpose()?.map(Place::Disk);
        let (mut sources, mut shelves) = (Vec::new(), Vec::new());
        for source in &settings.sources {
            let (place, shelf) = match source.folder().as_deref().map(disk).transpose()? {
                Some(folder) => (Place::Disk(folder.clone()), plant.shelf_of(settings, folder)),
                None => {
                    let kept = plant.kept(settings, providers::subject(source).as_bytes());
                    let provider = providers::build(source, &settings.upstreams, kept.clone())?;
                    (Place::Remote(provider.clone()), Shelf::of_provider(provider, kept))
                }
            };
            sources.push((source.name.clone(), place));
            shelves.push(shelf.into());
        }
        let preloads = Rules::new(settings, &plant, root.as_ref(), &sources, &shelves);
        Ok(Self { plant, root, sources, shelves, preloads, settings: settings.clone() })
    }

    /// The source that the first segment names, or else the root, and the path within it.
    pub fn place_of(&self, path: &TargetPath) -> Result<(&Place, TargetPath)> {
        let named = self.sources.iter().find_map(|(name, place)| Some((place, path.strip_prefix(name)?)));
        named.or_else(|| Some((self.root.as_ref()?, path.clone()))).ok_or_else(|| {
            Error::new(Kind::Missing, "the path begins with no source's name, and StorageBasePath is not set")
        })
    }

    /// Opens the media that `target` stands for: for a strm file, what it points at.
    pub async fn open(&self, target: &Target, wish: Wish) -> Result<Arc<dyn Source>> {
        match target {
            Target::Path(path) if media_type::is_strm(&path.file_name()) => {
                Box::pin(self.open_strm(path, wish)).await
            }
            _ => self.open_file(target, wish).await,
        }
    }

    /// Opens the very file that `target` names.
    pub async fn open_file(&self, target: &Target, wish: Wish) -> Result<Arc<dyn Source>> {
        let locator = match target {
            Target::Remote(remote) => Locator::Url(remote.clone()),
            Target::Path(whole) => match self.place_of(whole)? {
                (Place::Disk(folder), path) => return self.preloads.open(folder, &path, wish).await,
                (Place::Remote(provider), path) => {
                    self.preloads.opening_remote(whole, wish);
                    Locator::Provided(provider.clone(), path)
                }
            },
        };
        Box::pin(self.plant.cache.open(&self.plant.upstreams, locator, target.file_name(), wish)).await
    }
}
