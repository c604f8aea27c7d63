//! What scans find, and when they must keep the old listing.

use std::fs;
use std::path::Path;

use standin::harness::eventually;
use standin::slow_fs::{Call, SlowFs};

use crate::fixtures::*;
use crate::test_backend::{KIB, TestBackend, body};

#[tokio::test]
async fn a_scan_finds_changes_that_raised_no_event() {
    let films = Films::new();
    films.put("a.mkv");
    let disk = SlowFs::mount(films.root());
    let backend = start(&settings(disk.path(), "scanInterval: 1"), &["a.mkv"]).await;
    films.put("new/b.mkv");
    fs::remove_file(films.path("a.mkv")).unwrap();
    wait_until_preloaded(&backend, &["b.mkv"]).await;
}

#[tokio::test]
async fn a_scan_of_unchanged_files_opens_none() {
    let PreloadedDisk { disk, backend, marker, .. } = &PreloadedDisk::start().await;
    reload(backend, |same| same + "\n").await;
    marker.wait_for_later_changes(backend).await;
    assert!(disk.calls_of(Call::List) > 0);
    assert_eq!((disk.calls_of(Call::Open), disk.calls_of(Call::Read)), (0, 0));
}

#[tokio::test]
async fn a_folder_that_is_gone_or_suddenly_empty_keeps_its_files() {
    let films = Films::new();
    films.put("disk/a.mkv");
    let backend = start(&settings(&films.path("disk"), "scanInterval: 1"), &["a.mkv"]).await;
    backend.terminate();
    fs::rename(films.path("disk"), films.path("unmounted")).unwrap();
    backend.restart();
    for is_mount_point_there in [false, true] {
        if is_mount_point_there {
            fs::create_dir(films.path("disk")).unwrap();
        }
        wait_for_scans(&backend, scans(&backend) + 3).await;
        assert_eq!(preloaded_names(&backend.cache_dir()), ["a.mkv"]);
    }
}

/// A backend that shows its library over WebDAV, and has preloaded `names`.
async fn with_library(folder: &Path, more: &str, names: &[&str]) -> TestBackend {
    start(&(settings(folder, more) + "Library: { webdav: { username: me, password: secret } }"), names).await
}

async fn library_page(backend: &TestBackend) -> String {
    let page = backend.client.get(backend.url() + "/dav/disk/").basic_auth("me", Some("secret")).send();
    String::from_utf8(body(page.await.unwrap(), 200).await.into()).unwrap()
}

#[tokio::test]
async fn playing_from_an_unmounted_disk_takes_nothing_out_of_the_library() {
    let (films, away) = (Films::new(), Films::new());
    let names = ["1.mkv", "2.mkv", "3.mkv"];
    (1..).zip(names).for_each(|(hours, name)| drop(films.put_aged(name, LENGTH, hours)));
    let disk = SlowFs::mount(films.root());
    let backend = with_library(disk.path(), "maxFiles: 2", &names[..2]).await;
    names.iter().for_each(|name| fs::rename(films.path(name), away.path(name)).unwrap());

    backend.refusal("disk/3.mkv", 404).await;
    let is_missing = async || backend.get_range("disk/1.mkv", &(0..9)).await.status() == 404;
    eventually("the preloaded one is missing too", is_missing).await;
    wait_for_scans(&backend, 2).await;
    let shown = library_page(&backend).await;
    assert!(names.iter().all(|name| shown.contains(name)), "{shown}");
    wait_until_preloaded(&backend, &["2.mkv"]).await;
}

#[tokio::test]
async fn playing_a_file_by_another_spelling_does_not_list_it_twice() {
    let films = Films::new();
    let film = films.put("e\u{301}.mkv");
    let backend = with_library(films.root(), "", &["e\u{301}.mkv"]).await;
    backend.assert_plays("disk/\u{e9}.mkv", &film).await;
    films.put("later.mkv");
    wait_until_preloaded(&backend, &["e\u{301}.mkv", "later.mkv"]).await;
    assert!(!library_page(&backend).await.contains('\u{e9}'));
}

#[tokio::test]
async fn the_pattern_picks_films_and_subtitles_are_kept_whole() {
    let films = Films::new();
    for name in ["a.MKV", "b.mp4", "poster.jpg"] {
        films.put(name);
    }
    films.put_aged("empty.mkv", 0, 1);
    let subtitles = films.put_aged("Subs/字幕 100%.ass", 900 * KIB, 1);
    let backend = start(&settings(films.root(), "pattern: '*.mkv'"), &["a.MKV", "字幕 100%.ass"]).await;
    backend.restart();
    assert_hit(&backend, "disk/Subs/字幕 100%.ass", &subtitles, 0..900 * KIB).await;
}

#[tokio::test]
async fn a_longer_head_reads_only_what_is_missing() {
    let PreloadedDisk { disk, backend, film, .. } = &PreloadedDisk::start().await;
    reload(backend, |settings| settings.replace(&HEAD.to_string(), &(HEAD + 64 * KIB).to_string())).await;
    let is_longer = async || pinned(&backend.cache_dir()).first().is_some_and(|(_, pins)| pins[0].end > HEAD);
    eventually("the head is longer", is_longer).await;
    assert!(disk.bytes_read() < HEAD, "{}", disk.bytes_read());
    assert_hit(backend, "disk/a.mkv", film, 0..HEAD + 64 * KIB).await;
}

#[tokio::test]
async fn an_entry_that_is_taken_out_loses_its_pins() {
    let films = Films::new();
    films.put("one/a.mkv");
    films.put("two/b.mkv");
    let backend = start(&settings(films.root(), ""), &["a.mkv", "b.mkv"]).await;
    reload(&backend, |settings| settings.replace("path: disk,", "path: disk/two,")).await;
    wait_until_preloaded(&backend, &["b.mkv"]).await;
}
