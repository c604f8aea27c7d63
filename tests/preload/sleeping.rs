//! Playing from a disk that sleeps.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use standin::harness::{eventually, header};
use standin::slow_fs::{Call, SlowFs};

use crate::fixtures::*;
use crate::test_backend::{KIB, TestBackend, body, rest};

const FILM: &str = "disk/a.mkv";

/// Starts the film while the disk stalls, and takes its head.
async fn play_head(PreloadedDisk { disk, backend, film, .. }: &PreloadedDisk) -> reqwest::Response {
    disk.stall();
    let (mut response, mut head) = (backend.get(FILM).await, Vec::new());
    while (head.len() as u64) < HEAD {
        head.extend(response.chunk().await.unwrap().unwrap());
    }
    film.assert_range(0..HEAD, &head);
    response
}

#[tokio::test]
async fn head_and_tail_come_while_the_disk_stalls_and_the_rest_follows_exactly() {
    let preloaded = PreloadedDisk::start().await;
    let mut response = play_head(&preloaded).await;
    assert_hit(&preloaded.backend, FILM, &preloaded.film, LENGTH - TAIL..LENGTH).await;
    assert_eq!(preloaded.backend.get_from(FILM, "-100").await.status(), 206);

    preloaded.disk.release();
    let (bytes, ended_well) = rest(&mut response).await;
    preloaded.film.assert_range(HEAD..LENGTH, &bytes);
    assert!(ended_well);
}

#[tokio::test]
async fn the_first_read_wakes_the_disk_once_by_reading_past_the_head() {
    let PreloadedDisk { disk, backend, film, .. } = &PreloadedDisk::start().await;
    disk.stall();
    for _ in 0..20 {
        assert_hit(backend, FILM, film, 0..KIB).await;
    }
    eventually("a call waits", async || disk.stalled_calls() > 0).await;
    assert_eq!(disk.calls(), 1);
    disk.release();
    eventually("a block is read", async || disk.calls_of(Call::Read) > 0).await;
}

#[tokio::test]
async fn neither_a_head_request_nor_idling_touches_the_disk() {
    let PreloadedDisk { disk, backend, marker, .. } = &PreloadedDisk::start().await;
    let response = backend.client.head(backend.link(FILM)).send().await.unwrap();
    assert_eq!(header(&response, "content-length"), LENGTH.to_string());
    marker.wait_for_later_changes(backend).await;
    assert_eq!(disk.calls(), 0);
}

#[tokio::test]
async fn a_restart_needs_no_answer_from_the_disk() {
    let PreloadedDisk { disk, backend, film, .. } = &PreloadedDisk::start().await;
    disk.stall();
    backend.restart();
    assert_hit(backend, FILM, film, 0..HEAD).await;
    assert_hit(backend, FILM, film, LENGTH - TAIL..LENGTH).await;
}

#[tokio::test]
async fn the_cache_and_the_disk_answer_as_one_version() {
    let PreloadedDisk { backend, .. } = &PreloadedDisk::start().await;
    let (cached, direct) =
        (backend.get_range(FILM, &(0..9)).await, backend.get_range(FILM, &(HEAD..HEAD + 9)).await);
    assert!(cached.headers().contains_key("x-cache") && !direct.headers().contains_key("x-cache"));
    for name in ["etag", "last-modified", "content-type"] {
        assert_eq!(header(&cached, name), header(&direct, name));
    }
}

async fn assert_ends_after_the_head(preloaded: &PreloadedDisk) {
    let mut response = play_head(preloaded).await;
    preloaded.disk.release();
    assert_eq!(rest(&mut response).await, (Vec::new(), false));
}

#[tokio::test]
async fn a_replaced_file_ends_the_response_and_is_preloaded_again() {
    let preloaded = PreloadedDisk::start().await;
    let other = preloaded.films.put_aged("a.mkv", LENGTH, 2);
    assert_ends_after_the_head(&preloaded).await;
    preloaded.backend.assert_plays(FILM, &other).await;
    let is_cached =
        async || preloaded.backend.get_range(FILM, &(1..9)).await.headers().contains_key("x-cache");
    eventually("it is preloaded again", is_cached).await;
    preloaded.backend.assert_plays(FILM, &other).await;
}

/// As a tag editor does, which keeps the file's size and time.
fn edit_title(preloaded: &PreloadedDisk) {
    let file = File::options().write(true).open(preloaded.films.path("a.mkv")).unwrap();
    let modified = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(b"a new title", 100).and_then(|()| file.set_modified(modified)).unwrap();
}

#[tokio::test]
async fn an_edit_ends_the_response_even_if_the_cache_has_lost_the_bytes_that_show_it() {
    let preloaded @ PreloadedDisk { disk, backend, .. } = &PreloadedDisk::start().await;
    edit_title(preloaded);
    let mut response = play_head(preloaded).await;
    fs::remove_file(&backend.pieces()[0].0).unwrap();
    let is_found_lost = async || {
        // Once the loss is found, this request waits for the stalled disk.
        let _ = tokio::time::timeout(Duration::from_millis(250), backend.get_range(FILM, &(1..9))).await;
        backend.log().contains("a cache file was dropped")
    };
    eventually("the head is found to be lost", is_found_lost).await;
    disk.release();
    let (bytes, ended_well) = rest(&mut response).await;
    assert_eq!((bytes.len(), ended_well), (0, false));
}

#[tokio::test]
async fn an_edit_that_keeps_size_and_time_ends_the_response_too() {
    let preloaded = PreloadedDisk::start().await;
    edit_title(&preloaded);
    assert_ends_after_the_head(&preloaded).await;
    assert_eq!(body(preloaded.backend.get_range(FILM, &(100..111)).await, 206).await, "a new title");
}

#[tokio::test]
async fn a_new_hard_link_ends_nothing() {
    let PreloadedDisk { backend, film, films, .. } = &PreloadedDisk::start().await;
    fs::hard_link(films.path("a.mkv"), films.path("seeding")).unwrap();
    backend.assert_plays(FILM, film).await;
    assert_hit(backend, FILM, film, 0..HEAD).await;
}

#[tokio::test]
async fn a_deleted_file_ends_the_response_and_is_then_missing() {
    let preloaded = PreloadedDisk::start().await;
    fs::remove_file(preloaded.films.path("a.mkv")).unwrap();
    assert_ends_after_the_head(&preloaded).await;
    preloaded.backend.refusal(FILM, 404).await;
    wait_until_preloaded(&preloaded.backend, &[]).await;
}

#[tokio::test]
async fn lost_cache_files_cost_only_the_wait_for_the_disk() {
    let PreloadedDisk { backend, film, .. } = &PreloadedDisk::start().await;
    backend.pieces().iter().for_each(|(piece, _)| fs::remove_file(piece).unwrap());
    backend.assert_plays(FILM, film).await;
}

#[tokio::test]
async fn a_stalled_disk_holds_up_neither_the_preloading_nor_the_viewers_of_another() {
    let (films, stalled_films) = (Films::new(), Films::new());
    let (film, stalled) = (films.put("a.mkv"), SlowFs::mount(stalled_films.root()));
    stalled.stall();
    let (slow, quick) = (stalled.path(), films.root());
    let backend = TestBackend::start(&format!(
        "Sources: [{{ name: slow, type: disk, path: {slow:?} }}, {{ name: disk, type: disk, path: {quick:?} }}]\n\
         Preload: [{{ path: slow }}, {{ path: disk, headBytes: {HEAD} }}]"
    ));
    let _released_first = stalled;
    wait_until_preloaded(&backend, &["a.mkv"]).await;
    backend.assert_plays(FILM, &film).await;
}
