//! One `Preload` entry.
//!
//! A file is known by its address: its absolute path as the settings spell it, or a remote source's name and
//! its path there.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use shared::media_type::{self, Kind as MediaKind};
use shared::settings::PreloadSettings;

use super::events::EventQueue;
use crate::listing::SourceIndex;

/// Picture subtitles take tens of MiB. A larger file is treated as a film.
const MAX_SUBTITLE_BYTES: u64 = 128 << 20;

/// How many bytes are kept from each end of a file.
#[derive(Debug, Clone, Copy)]
pub struct Sizes {
    pub head: u64,
    pub tail: u64,
}

pub struct Rule {
    pub settings: PreloadSettings,
    /// The address of its folder.
    pub top: PathBuf,
    pub source_index: Arc<SourceIndex>,
    /// The address of the listing's root: `top` for a disk, and the whole of a remote source.
    pub base: PathBuf,
    /// A hash of its settings. It changes when its files need other pins or permits.
    pub settings_hash: String,
    pub events: EventQueue,
}

impl Rule {
    pub fn is_on_disk(&self) -> bool {
        self.top.is_absolute()
    }

    pub(super) fn covers(&self, address: &Path) -> bool {
        let (Ok(rest), Some(name)) = (address.strip_prefix(&self.top), address.file_name()) else {
            return false;
        };
        match (kind_of(address), &self.settings.pattern) {
            (Some(MediaKind::Subtitle), _) => true,
            (_, Some(pattern)) => pattern.matches(rest) || pattern.matches(name),
            (kind, None) => kind == Some(MediaKind::Video),
        }
    }

    /// How much to keep of a file that it covers.
    pub fn sizes(&self, address: &Path, length: u64) -> Sizes {
        let is_whole = is_subtitle(address) && length <= MAX_SUBTITLE_BYTES;
        Sizes {
            head: if is_whole { length } else { self.settings.head_bytes.0 },
            tail: self.settings.tail_bytes.0,
        }
    }
}

pub fn is_subtitle(address: &Path) -> bool {
    kind_of(address) == Some(MediaKind::Subtitle)
}

fn kind_of(address: &Path) -> Option<MediaKind> {
    media_type::kind(&address.file_name()?.to_string_lossy())
}
