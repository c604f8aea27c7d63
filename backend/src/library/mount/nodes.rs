//! Inodes, and the table of those that the kernel holds.
//!
//! A number is a hash of the path, so it outlasts refreshes and restarts. A file's also covers its size
//! and time: a changed file is a new inode, as if replaced, and the kernel never mixes the pages of two.

use std::collections::HashMap;

use fuser::{FopenFlags, INodeNo};
use sha2::{Digest, Sha256};
use shared::paths::TargetPath;

use crate::listing::Entry;
use crate::source::Meta;

pub fn number_of(path: &TargetPath, entry: &Entry) -> INodeNo {
    if path.is_root() {
        return INodeNo::ROOT;
    }
    let mut hash = Sha256::new().chain_update(path).chain_update([0]);
    if entry.is_file() {
        hash.update([entry.size, entry.modified.millis()].map(u64::to_be_bytes).as_flattened());
        hash.update(entry.provider_id.as_deref().unwrap_or_default());
    }
    // Some programs keep inode numbers in signed integers, and 0 and 1 are taken.
    INodeNo((u64::from_be_bytes(*hash.finalize().first_chunk().expect("a digest has 32 bytes")) >> 1).max(2))
}

struct Node {
    path: TargetPath,
    entry: Entry,
    /// The kernel's count of references.
    lookups: u64,
    /// The version that the kernel's pages are of, and how many handles read through them.
    paged: Option<Meta>,
    paged_handles: usize,
}

/// As large as the kernel's own inode cache, which tells when it drops one.
pub struct Nodes(HashMap<INodeNo, Node>);

impl Default for Nodes {
    fn default() -> Self {
        let mut nodes = Self(HashMap::new());
        nodes.remember(TargetPath::default(), Entry::folder(Default::default()));
        nodes
    }
}

impl Nodes {
    pub fn get(&self, number: INodeNo) -> Option<(TargetPath, Entry)> {
        self.0.get(&number).map(|node| (node.path.clone(), node.entry.clone()))
    }

    /// Counts a lookup. `None` if another path has the same number.
    pub fn remember(&mut self, path: TargetPath, entry: Entry) -> Option<INodeNo> {
        let number = number_of(&path, &entry);
        let new = || Node { path: path.clone(), entry, lookups: 0, paged: None, paged_handles: 0 };
        let node = Some(self.0.entry(number).or_insert_with(new)).filter(|node| node.path == path)?;
        node.lookups += 1;
        Some(number)
    }

    pub fn forget(&mut self, number: INodeNo, lookups: u64) {
        let Some(node) = self.0.get_mut(&number) else { return };
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups == 0 && number != INodeNo::ROOT {
            self.0.remove(&number);
        }
    }

    /// How a new handle on `version` may use the kernel's pages. The listing can miss a change that opening finds.
    pub fn open(&mut self, number: INodeNo, version: &Meta) -> FopenFlags {
        let Some(node) = self.0.get_mut(&number) else { return FopenFlags::FOPEN_DIRECT_IO };
        let is_same = node.paged.as_ref() == Some(version) && version.etag.is_some();
        if !is_same && node.paged_handles > 0 {
            return FopenFlags::FOPEN_DIRECT_IO;
        }
        node.paged = Some(version.clone());
        node.paged_handles += 1;
        if is_same { FopenFlags::FOPEN_KEEP_CACHE } else { FopenFlags::empty() }
    }

    /// Takes the flags that [`Self::open`] gave.
    pub fn close(&mut self, number: INodeNo, flags: FopenFlags) {
        if !flags.contains(FopenFlags::FOPEN_DIRECT_IO)
            && let Some(node) = self.0.get_mut(&number)
        {
            node.paged_handles = node.paged_handles.saturating_sub(1);
        }
    }
}
