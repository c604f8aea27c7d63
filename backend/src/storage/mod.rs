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
use crate::providers::Provider;
use crate::source::{Source, Wish};
use crate::upstream::{Locator, Upstreams};

/// What lasts through a reload of the settings.
pub struct Plant {
    #[expect(dead_code)]
    pub monitor: Arc<Monitor>,
    pub lanes: Arc<Lanes>,
    pub upstreams: Arc<Upstreams>,
    pub cache: Arc<Cache>,
}

#[derive(Clone)]
pub enum Place {
    Disk(Arc<Folder>),
    #[expect(dead_code)]
    Remote(Arc<dyn Provider>),
}

pub struct Storage {
    pub plant: Arc<Plant>,
    root: Option<Place>,
    /// By name, in the order of the settings.
    pub sources: Vec<(String, Place)>,
    settings: Settings,
}

impl Storage {
    /// It touches no disk and calls no provider.
    pub fn new(settings: &Settings, plant: Arc<Plant>) -> std::io::Result<Self> {
        let targets = settings.symlink_targets.iter().map(std::path::absolute);
        let targets: Arc<[PathBuf]> = targets.collect::<Result<_, _>>()?;
        let disk = |path: &std::path::Path| {
            let folder = Folder::new(std::path::absolute(path)?, targets.clone(), plant.lanes.clone());
            std::io::Result::Ok(Place::Disk(folder.into()))
        };
        let root = settings.storage_base_path.as_deref().map(disk).transpose()?;
        let mut sources = Vec::new();
        for source in &settings.sources {
            if let Some(folder) = source.folder() {
                sources.push((source.name.clone(), disk(&folder)?));
            }
        }
        Ok(Self { plant, root, sources, settings: settings.clone() })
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
            Target::Path(path) => match self.place_of(path)? {
                (Place::Disk(folder), path) => return Ok(folder.open(&path).await?),
                (Place::Remote(provider), path) => Locator::Provided(provider.clone(), path),
            },
        };
        Box::pin(self.plant.cache.open(&self.plant.upstreams, locator, target.file_name(), wish)).await
    }
}
