//! Detecting changes between scans.

use std::fs::{self, File};
use std::io::Write;
use std::time::SystemTime;

use standin::Content;
use standin::harness::eventually;

use crate::fixtures::*;
use crate::test_backend::TestBackend;

async fn watching() -> (Films, Content, TestBackend) {
    let films = Films::new();
    let film = films.put("old/a.mkv");
    let backend = start(&settings(films.root(), ""), &["a.mkv"]).await;
    (films, film, backend)
}

#[tokio::test]
async fn new_files_are_preloaded_in_new_folders_too() {
    let (films, _, backend) = watching().await;
    let film = films.put("show/season 1/b.mkv");
    wait_until_preloaded(&backend, &["a.mkv", "b.mkv"]).await;
    assert_hit(&backend, "disk/show/season 1/b.mkv", &film, 0..HEAD).await;
    films.put("show/season 1/c.mkv");
    wait_until_preloaded(&backend, &["a.mkv", "b.mkv", "c.mkv"]).await;
    assert_eq!(scans(&backend), 1);
}

#[tokio::test]
async fn a_file_is_left_alone_until_its_writer_closes_it() {
    let (films, _, backend) = watching().await;
    let (film, mut writer) = (Content::seeded(1, LENGTH), File::create(films.path("b.mkv")).unwrap());
    writer.write_all(&film.range(0..LENGTH / 2)).unwrap();
    films.put("later.mkv");
    wait_until_preloaded(&backend, &["a.mkv", "later.mkv"]).await;
    writer.write_all(&film.range(LENGTH / 2..LENGTH)).unwrap();
    drop(writer);
    wait_until_preloaded(&backend, &["a.mkv", "b.mkv", "later.mkv"]).await;
    assert_hit(&backend, "disk/b.mkv", &film, LENGTH - TAIL..LENGTH).await;
}

#[tokio::test]
async fn a_rewritten_file_is_preloaded_again() {
    let (films, _, backend) = watching().await;
    let longer = films.put_aged("old/a.mkv", 2 * LENGTH, 1);
    let has_new_tail =
        async || pinned(&backend.cache_dir()).first().is_some_and(|(_, pins)| pins[1].end == 2 * LENGTH);
    eventually("the new tail is kept", has_new_tail).await;
    assert_hit(&backend, "disk/old/a.mkv", &longer, 0..HEAD).await;
}

#[tokio::test]
async fn a_renamed_file_is_kept_under_its_new_name_alone() {
    let (films, film, backend) = watching().await;
    fs::rename(films.path("old/a.mkv"), films.path("b.mkv")).unwrap();
    wait_until_preloaded(&backend, &["b.mkv"]).await;
    assert_hit(&backend, "disk/b.mkv", &film, 0..HEAD).await;
    backend.refusal("disk/old/a.mkv", 404).await;
}

#[tokio::test]
async fn a_renamed_folder_is_followed() {
    let (films, film, backend) = watching().await;
    fs::rename(films.path("old"), films.path("new")).unwrap();
    films.put("marker.mkv");
    wait_until_preloaded(&backend, &["a.mkv", "marker.mkv"]).await;
    films.put("new/b.mkv");
    wait_until_preloaded(&backend, &["a.mkv", "b.mkv", "marker.mkv"]).await;
    assert_hit(&backend, "disk/new/a.mkv", &film, 0..HEAD).await;
}

#[tokio::test]
async fn a_deleted_file_frees_its_room_even_if_it_was_the_last() {
    let (films, _, backend) = watching().await;
    fs::remove_dir_all(films.path("old")).unwrap();
    eventually("its bytes are gone", async || backend.pieces().is_empty()).await;
}

#[tokio::test]
async fn a_folder_emptied_with_events_loses_its_files() {
    let (films, _, backend) = watching().await;
    films.put("old/b.mkv");
    wait_until_preloaded(&backend, &["a.mkv", "b.mkv"]).await;
    // As `rsync --delete` does.
    set_modified(&films.path("old"), SystemTime::now());
    ["old/a.mkv", "old/b.mkv"].iter().for_each(|name| fs::remove_file(films.path(name)).unwrap());
    eventually("their bytes are gone", async || backend.pieces().is_empty()).await;
}

#[tokio::test]
async fn a_folder_of_the_root_is_followed_once_it_is_named_by_its_path() {
    let backend = TestBackend::start("Preload: [{ path: $DIR/films/ }]");
    wait_for_scans(&backend, 1).await;
    let film = backend.put("a.mkv", LENGTH);
    wait_until_preloaded(&backend, &["a.mkv"]).await;
    assert_hit(&backend, "a.mkv", &film, 0..LENGTH).await;
}
