//! A media server with one viewer, and a folder of films that it lists.

use std::path::{Path, PathBuf};

use standin::harness::SECRET;
use standin::media_server::{Flavour, MediaServer};
use tempfile::TempDir;

pub struct Catalogue {
    pub server: MediaServer,
    folder: TempDir,
}

impl Catalogue {
    pub fn new(flavour: Flavour) -> Self {
        Self::of(MediaServer::start(flavour))
    }

    pub fn of(server: MediaServer) -> Self {
        Self { server, folder: tempfile::tempdir().unwrap() }
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    /// The settings of a backend, to add to.
    pub fn backend_settings(&self) -> String {
        format!("Encipher: {SECRET}\nStorageBasePath: {}\n", self.folder().display())
    }

    /// The settings of a frontend with one backend, to add to.
    pub fn frontend_settings(&self, backend_origin: &str) -> String {
        format!(
            "Encipher: {SECRET}\nEmby: {{ url: '{}' }}\n\
             Backend: {{ url: '{backend_origin}/stream', storageBasePath: /library }}\n",
            self.server.url()
        )
    }
}
