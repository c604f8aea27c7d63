//! Where a source's files are.

use std::sync::Arc;

use crate::disk::Folder;
use crate::providers::Provider;

#[derive(Clone)]
pub enum Location {
    Disk(Arc<Folder>),
    Remote(Arc<dyn Provider>),
}

impl Location {
    pub fn folder(&self) -> Option<&Arc<Folder>> {
        match self {
            Self::Disk(folder) => Some(folder),
            Self::Remote(_) => None,
        }
    }
}
