//! A media server with one viewer, and a folder of films that it lists.

use std::path::{Path, PathBuf};

use standin::harness::{Content, SECRET};
use standin::media_server::{Added, Flavour, Item, MediaServer, User};
use tempfile::TempDir;

/// Longer than the socket buffers along any chain of ours, so that a stream that is not read stays open.
pub const LONG_FILM_BYTES: u64 = 96 << 20;

pub struct Catalogue {
    pub server: MediaServer,
    pub alice: User,
    folder: TempDir,
}

impl Catalogue {
    pub fn new(flavour: Flavour) -> Self {
        Self::of(MediaServer::start(flavour))
    }

    pub fn of(server: MediaServer) -> Self {
        Self { alice: server.add_user("alice"), server, folder: tempfile::tempdir().unwrap() }
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    /// Lists a file under `/library`, a folder that only the media server has.
    pub fn list(&self, name: &str) -> Added {
        self.server.add(Item::movie(format!("/library/{name}")))
    }

    pub fn add(&self, name: &str, content: &Content) -> Added {
        content.write_to(self.file(name));
        self.list(name)
    }

    /// The path and query with which the viewer plays a film.
    pub fn stream_path(&self, film: &Added) -> String {
        self.server.stream_path(film, &self.alice)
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
