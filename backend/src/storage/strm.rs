//! From a strm file to the media that it points at.

use std::sync::Arc;

use futures_util::TryStreamExt;
use shared::link::Target;
use shared::media_type;
use shared::paths::TargetPath;
use shared::strm::{self, MAX_STRM_BYTES, StrmTarget};

use super::{Place, Storage};
use crate::error::{Error, Kind, Result};
use crate::source::{Delivery, FirstBytes, Intent, Part, Source, Wish};

/// A strm may point at another, as a wrapped one does, but not for ever.
const MAX_DEPTH: usize = 4;

impl Storage {
    /// What a target most likely stands for, with no look at the media itself.
    pub async fn follow(&self, target: &Target) -> Result<Target> {
        Ok(self.readings(target.clone()).await?.swap_remove(0))
    }

    pub(super) async fn open_strm(&self, path: &TargetPath, wish: Wish) -> Result<Arc<dyn Source>> {
        match self.open_what_is_meant(path, wish).await {
            Err(error) if error.kind == Kind::Missing => Err(self.with_doubt(path, error).await),
            opened => opened,
        }
    }

    /// A short name has too few bytes to tell its code page by, and a wrong guess looks like a missing file.
    async fn with_doubt(&self, path: &TargetPath, error: Error) -> Error {
        let guess = self.strm_bytes(path).await.ok().and_then(|bytes| shared::text::first_guess(&bytes));
        let Some((_, code_page)) = guess else { return error };
        let doubt = format!("the strm file was read as {code_page}, which may be wrong; save it as UTF-8");
        Error::new(error.kind, format_args!("{error}; {doubt}"))
    }

    async fn open_what_is_meant(&self, path: &TargetPath, wish: Wish) -> Result<Arc<dyn Source>> {
        for reading in self.readings(Target::Path(path.clone())).await? {
            match self.open_file(&reading, wish).await {
                Err(error) if error.kind == Kind::Missing && matches!(reading, Target::Path(_)) => {}
                opened => return opened,
            }
        }
        Err(Error::new(Kind::Missing, "the path in the strm file names no file in the root or a source"))
    }

    /// The targets that it may mean, the likeliest first. There is at least one, and none is a strm file.
    async fn readings(&self, target: Target) -> Result<Vec<Target>> {
        let is_strm =
            |target: &Target| matches!(target, Target::Path(path) if media_type::is_strm(&path.file_name()));
        let mut readings = vec![target];
        for _ in 0..=MAX_DEPTH {
            match &readings[0] {
                first @ Target::Path(path) if is_strm(first) => readings = self.read_strm(path).await?,
                _ => {
                    readings.retain(|reading| !is_strm(reading));
                    return Ok(readings);
                }
            }
        }
        Err(Error::new(Kind::Malformed, "strm files point at each other in a loop"))
    }

    async fn strm_bytes(&self, path: &TargetPath) -> Result<Vec<u8>> {
        let wish = Wish { intent: Intent::Reading, first: FirstBytes::ALL };
        let file = self.open_file(&Target::Path(path.clone()), wish).await?;
        let end = file.meta().length.map_or(u64::MAX, |length| length.min(MAX_STRM_BYTES as u64 + 1));
        let (mut parts, mut bytes) = (file.read(0..end, Delivery::Copies), Vec::new());
        while bytes.len() <= MAX_STRM_BYTES
            && let Some(Part::Bytes(part)) = parts.try_next().await?
        {
            bytes.extend_from_slice(&part);
        }
        Ok(bytes)
    }

    async fn read_strm(&self, path: &TargetPath) -> Result<Vec<Target>> {
        match strm::parse(&self.strm_bytes(path).await?)
            .map_err(|error| Error::new(Kind::Malformed, error))?
        {
            StrmTarget::Remote(remote) => {
                let wrapped = self.settings.keyring().library_link(&remote);
                Ok(vec![wrapped.map_or(Target::Remote(remote), |link| link.target)])
            }
            StrmTarget::Local(text) => self.paths_meant(&text, &path.parent()),
            StrmTarget::Foreign => Err(Error::new(
                Kind::Foreign,
                "the strm file holds a playlist or a protocol other than http(s)",
            )),
        }
    }

    fn paths_meant(&self, text: &str, folder: &TargetPath) -> Result<Vec<Target>> {
        let mut paths = Vec::new();
        for spelling in shared::text::spellings(text) {
            let text = &*spelling;
            let nodes = self.settings.backend_nodes().iter();
            let mapped = nodes.filter_map(|node| self.settings.map_path(node, text));
            let plain = match text.starts_with('/') {
                true => TargetPath::new(text).ok(),
                false => beside(folder, text),
            };
            for path in mapped.chain(self.below_a_folder(text)).chain(plain).map(Target::Path) {
                if !paths.contains(&path) {
                    paths.push(path);
                }
            }
        }
        if paths.is_empty() {
            return Err(Error::new(Kind::Forbidden, "the path in the strm file leads out of the root"));
        }
        Ok(paths)
    }

    /// The targets for a path on this host: below the root, or below a disk source.
    pub fn below_a_folder(&self, text: &str) -> impl Iterator<Item = TargetPath> {
        let named = self.sources.iter().map(|(name, place)| (name.as_str(), place));
        self.root.iter().map(|root| ("", root)).chain(named).filter_map(move |(name, place)| {
            let Place::Disk(folder) = place else { return None };
            let rest = std::path::Path::new(text).strip_prefix(&folder.path).ok()?;
            TargetPath::new(name).ok()?.join(rest.as_os_str().as_encoded_bytes()).ok()
        })
    }
}

/// A relative path may climb, but not out of the root.
fn beside(folder: &TargetPath, relative: &str) -> Option<TargetPath> {
    relative.split('/').try_fold(folder.clone(), |path, name| match name {
        ".." => (!path.is_root()).then(|| path.parent()),
        _ => path.join(name).ok(),
    })
}
