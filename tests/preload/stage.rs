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

use crate::rig::{KIB, MIB, Rig, body, files_below};

pub const HEAD: u64 = 256 * KIB;
pub const TAIL: u64 = 64 * KIB;
pub const LENGTH: u64 = 2 * MIB;

/// Longer than the backend takes to act on word of a change.
pub const A_WHILE: Duration = Duration::from_millis(2500);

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
pub async fn start(settings: &str, names: &[&str]) -> Rig {
    let rig = Rig::start(settings);
    wait_for_scans(&rig, 1).await;
    keeps(&rig, names).await;
    rig
}

/// A film `a.mkv`, preloaded from a disk that can stall.
pub struct Sleeper {
    // It goes first, since a process that waits in a stalled call cannot end.
    pub disk: SlowFs,
    pub rig: Rig,
    pub film: Content,
    pub films: Films,
}

impl Sleeper {
    pub async fn start() -> Self {
        let films = Films::new();
        let (film, disk) = (films.put("a.mkv"), SlowFs::mount(films.root()));
        let rig = start(&settings(disk.path(), ""), &["a.mkv"]).await;
        disk.reset_counts();
        Self { disk, rig, film, films }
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

pub fn names_in(cache_dir: &Path) -> Vec<String> {
    pinned(cache_dir).into_iter().map(|(name, _)| name).collect()
}

/// Waits until exactly these files are preloaded.
pub async fn keeps(rig: &Rig, names: &[&str]) {
    eventually(&format!("it keeps {names:?}"), async || names_in(&rig.cache_dir()) == names).await;
}

pub fn scans(rig: &Rig) -> usize {
    rig.log().matches("scanned for preloading").count()
}

pub async fn wait_for_scans(rig: &Rig, count: usize) {
    eventually("it has scanned", async || scans(rig) >= count).await;
}

/// Changes the settings, and waits for the scan that follows.
pub async fn reload(rig: &Rig, change: impl FnOnce(String) -> String) {
    let before = scans(rig);
    rig.write_settings(change(fs::read_to_string(rig.settings_path()).unwrap()));
    rig.signal(Signal::HUP);
    wait_for_scans(rig, before + 1).await;
}

pub async fn assert_hit(rig: &Rig, target: &str, film: &Content, range: Range<u64>) {
    let response = rig.get_range(target, &range).await;
    assert_eq!(header(&response, "x-cache"), "HIT", "{range:?}");
    film.assert_range(range, &body(response, 206).await);
}
