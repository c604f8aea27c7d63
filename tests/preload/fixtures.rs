//! Folders of films to preload, and what the cache's records say of them.

use std::fs::{self, File, FileTimes};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde_json::Value;
use standin::Content;
use standin::harness::{Signal, eventually, header};
use standin::slow_fs::SlowFs;
use tempfile::TempDir;

use crate::test_backend::{KIB, MIB, TestBackend, body, files_below};

pub const HEAD: u64 = 256 * KIB;
pub const TAIL: u64 = 64 * KIB;
pub const LENGTH: u64 = 2 * MIB;

/// The end of warming is logged only at this level.
pub const DEBUG_LOG: &str = "LogLevel: DEBUG\n";

pub struct Films(TempDir);

impl Films {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    /// A film with bytes of its own, written an hour ago.
    pub fn put(&self, name: &str) -> Content {
        self.put_aged(name, LENGTH, 1)
    }

    pub fn put_aged(&self, name: &str, length: u64, hours: u64) -> Content {
        let content = Content::seeded(fastrand::u64(..), length);
        content.write_to(self.path(name));
        set_modified(&self.path(name), SystemTime::now() - Duration::from_secs(hours * 3600));
        content
    }
}

/// With the access time, as copying tools do: Linux reports the other alone as a write.
pub fn set_modified(file: &Path, time: SystemTime) {
    File::open(file).unwrap().set_times(FileTimes::new().set_accessed(time).set_modified(time)).unwrap();
}

/// `folder` as the source `disk`, preloaded. `more` are further keys of the entry.
pub fn settings(folder: &Path, more: &str) -> String {
    format!(
        "Sources: [{{ name: disk, type: disk, path: {folder:?} }}]\n\
         Preload: [{{ path: disk, headBytes: {HEAD}, tailBytes: {TAIL}, {more} }}]\n"
    )
}

/// A backend that has preloaded exactly `names`.
pub async fn start(settings: &str, names: &[&str]) -> TestBackend {
    let backend = TestBackend::start(settings);
    wait_for_scans(&backend, 1).await;
    wait_until_preloaded(&backend, names).await;
    backend
}

/// A second preloaded folder, on an ordinary disk, for tests that show that something does not happen.
pub struct MarkerFolder(Films);

impl MarkerFolder {
    pub fn new() -> Self {
        Self(Films::new())
    }

    pub fn add_to(&self, settings: &str) -> String {
        let source = format!("Sources: [{{ name: marker, type: disk, path: {:?} }}, ", self.0.root());
        settings.replace("Sources: [", &source).replace("Preload: [", "Preload: [{ path: marker }, ")
    }

    /// Adds a file and deletes it, and waits until the backend has acted on each. These changes go through the same
    /// delays and saves as any earlier one, so work that an earlier request caused has started by then.
    pub async fn wait_for_later_changes(&self, backend: &TestBackend) {
        let is_preloaded = || preloaded_names(&backend.cache_dir()).iter().any(|name| name == "marker.mkv");
        self.0.put_aged("marker.mkv", KIB, 1);
        eventually("the marker is preloaded", async || is_preloaded()).await;
        fs::remove_file(self.0.path("marker.mkv")).unwrap();
        eventually("the marker is dropped", async || !is_preloaded()).await;
    }
}

/// A film `a.mkv`, preloaded from a disk that can stall.
pub struct PreloadedDisk {
    // It goes first, since a process that waits in a stalled call cannot end.
    pub disk: SlowFs,
    pub backend: TestBackend,
    pub film: Content,
    pub films: Films,
    pub marker: MarkerFolder,
}

impl PreloadedDisk {
    pub async fn start() -> Self {
        let films = Films::new();
        let (film, disk) = (films.put("a.mkv"), SlowFs::mount(films.root()));
        let marker = MarkerFolder::new();
        let backend = start(&(marker.add_to(&settings(disk.path(), "")) + DEBUG_LOG), &["a.mkv"]).await;
        disk.reset_counts();
        Self { disk, backend, film, films, marker }
    }
}

/// The files whose pins are saved in full, in order, with those pins.
pub fn pinned(cache_dir: &Path) -> Vec<(String, Vec<Range<u64>>)> {
    let records = files_below(cache_dir).into_iter().filter(|(path, _)| path.ends_with("record"));
    let whole = records.filter_map(|(path, _)| {
        let record: Value = serde_json::from_str(fs::read_to_string(path).ok()?.split_once('\n')?.1).unwrap();
        let numbers = |list: &str, other: &str| -> Vec<_> {
            let pair = |span: &Value| (span["start"].as_u64().unwrap(), span[other].as_u64().unwrap());
            record[list].as_array().unwrap().iter().map(pair).collect()
        };
        let (pins, pieces) = (numbers("pins", "end"), numbers("pieces", "length"));
        let reach = |from| {
            pieces
                .iter()
                .fold(from, |at, &(start, length)| if start <= at { at.max(start + length) } else { at })
        };
        let is_whole = !pins.is_empty() && pins.iter().all(|&(start, end)| reach(start) >= end);
        let name = record["name"].as_str().unwrap().to_owned();
        is_whole.then(|| (name, pins.iter().map(|&(start, end)| start..end).collect()))
    });
    let mut whole: Vec<_> = whole.collect();
    whole.sort_by(|one, other| one.0.cmp(&other.0));
    whole
}

pub fn preloaded_names(cache_dir: &Path) -> Vec<String> {
    pinned(cache_dir).into_iter().map(|(name, _)| name).collect()
}

/// Waits until exactly these files are preloaded.
pub async fn wait_until_preloaded(backend: &TestBackend, names: &[&str]) {
    eventually(&format!("it has preloaded {names:?}"), async || {
        preloaded_names(&backend.cache_dir()) == names
    })
    .await;
}

/// How many scans have ended, without those of a [`MarkerFolder`].
pub fn scans(backend: &TestBackend) -> usize {
    backend
        .log()
        .lines()
        .filter(|line| line.contains("scanned for preloading") && !line.contains("marker"))
        .count()
}

pub async fn wait_for_scans(backend: &TestBackend, count: usize) {
    eventually("it has scanned", async || scans(backend) >= count).await;
}

/// Changes the settings, and waits for the scan that follows.
pub async fn reload(backend: &TestBackend, change: impl FnOnce(String) -> String) {
    let before = scans(backend);
    backend.write_settings(change(fs::read_to_string(backend.settings_path()).unwrap()));
    backend.signal(Signal::HUP);
    wait_for_scans(backend, before + 1).await;
}

pub async fn assert_hit(backend: &TestBackend, target: &str, film: &Content, range: Range<u64>) {
    let response = backend.get_range(target, &range).await;
    assert_eq!(header(&response, "x-cache"), "HIT", "{range:?}");
    film.assert_range(range, &body(response, 206).await);
}
