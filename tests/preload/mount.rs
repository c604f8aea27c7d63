//! The library's mount over a preloaded disk.
#![cfg(all(target_os = "linux", feature = "mount"))]

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use standin::Content;
use standin::harness::eventually;
use standin::slow_fs::SlowFs;

use crate::fixtures::*;
use crate::test_backend::{KIB, MIB, TestBackend};

/// Unmounts, which being killed would not.
struct Mounted(TestBackend);

impl Drop for Mounted {
    fn drop(&mut self) {
        self.0.terminate();
    }
}

async fn mounted(settings: String, names: &[&str]) -> Mounted {
    Mounted(start(&(settings + "Library: { mount: $DIR/mount }"), names).await)
}

fn assert_reads(file: &Path, film: &Content, offset: u64) {
    let mut bytes = [0; 4 * KIB as usize];
    File::open(file).unwrap().read_exact_at(&mut bytes, offset).unwrap();
    film.assert_at(offset, &bytes);
}

#[tokio::test]
async fn a_scanner_leaves_the_disk_asleep_and_a_player_wakes_it_before_the_head_ends() {
    let films = Films::new();
    let (film, disk) = (films.put_aged("show/a.mkv", 32 * MIB, 1), SlowFs::mount(films.root()));
    let sizes =
        settings(disk.path(), "").replace(&HEAD.to_string(), "20MiB").replace(&TAIL.to_string(), "1MiB");
    let marker = MarkerFolder::new();
    let Mounted(backend) = &mounted(marker.add_to(&sizes), &["a.mkv"]).await;
    let folder = backend.dir().join("mount/disk/show");
    disk.reset_counts();
    let file = fs::read_dir(folder).unwrap().next().unwrap().unwrap().path();
    assert_eq!(file.metadata().unwrap().len(), film.len());
    [0, 5 * MIB, film.len() - 4 * KIB].into_iter().for_each(|offset| assert_reads(&file, &film, offset));
    marker.wait_for_later_changes(backend).await;
    assert_eq!(disk.calls(), 0);

    assert_reads(&file, &film, 17 * MIB);
    eventually("the disk is woken", async || disk.bytes_read() > 0).await;
    film.assert_whole(&fs::read(file).unwrap());
}

#[tokio::test]
async fn the_mount_follows_the_events_of_a_preloaded_folder() {
    let films = Films::new();
    films.put("show/a.mkv");
    let Mounted(backend) =
        &mounted(settings(films.root(), "").replace("path: disk,", "path: disk/show,"), &["a.mkv"]).await;
    let shown = |name: &str| backend.dir().join("mount/disk/show").join(name).exists();
    eventually("the source is listed", async || shown("a.mkv")).await;
    fs::rename(films.path("show/a.mkv"), films.path("show/b.mkv")).unwrap();
    eventually("the mount has the new name", async || shown("b.mkv") && !shown("a.mkv")).await;
}
