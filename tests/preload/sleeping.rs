//! Playing from a disk that sleeps.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use standin::harness::{eventually, header};
use standin::slow_fs::{Call, SlowFs};

use crate::rig::{KIB, Rig, body, rest};
use crate::stage::*;

const FILM: &str = "disk/a.mkv";

/// Starts the film while the disk stalls, and takes its head.
async fn play_head(Sleeper { disk, rig, film, .. }: &Sleeper) -> reqwest::Response {
    disk.stall();
    let (mut response, mut head) = (rig.get(FILM).await, Vec::new());
    while (head.len() as u64) < HEAD {
        head.extend(response.chunk().await.unwrap().unwrap());
    }
    film.assert_range(0..HEAD, &head);
    response
}

#[tokio::test]
async fn head_and_tail_come_while_the_disk_stalls_and_the_seam_is_exact() {
    let sleeper = Sleeper::start().await;
    let mut response = play_head(&sleeper).await;
    assert_hit(&sleeper.rig, FILM, &sleeper.film, LENGTH - TAIL..LENGTH).await;
    assert_eq!(sleeper.rig.get_from(FILM, "-100").await.status(), 206);

    sleeper.disk.release();
    let (bytes, ended_well) = rest(&mut response).await;
    sleeper.film.assert_range(HEAD..LENGTH, &bytes);
    assert!(ended_well);
}

#[tokio::test]
async fn the_first_read_wakes_the_disk_once_by_reading_past_the_head() {
    let Sleeper { disk, rig, film, .. } = &Sleeper::start().await;
    disk.stall();
    for _ in 0..20 {
        assert_hit(rig, FILM, film, 0..KIB).await;
    }
    eventually("a call waits", async || disk.stalled_calls() > 0).await;
    assert_eq!(disk.calls(), 1);
    disk.release();
    eventually("a block is read", async || disk.calls_of(Call::Read) > 0).await;
}

#[tokio::test]
async fn neither_a_head_request_nor_idling_touches_the_disk() {
    let Sleeper { disk, rig, .. } = &Sleeper::start().await;
    let response = rig.client.head(rig.link(FILM)).send().await.unwrap();
    assert_eq!(header(&response, "content-length"), LENGTH.to_string());
    tokio::time::sleep(A_WHILE).await;
    assert_eq!(disk.calls(), 0);
}

#[tokio::test]
async fn a_restart_needs_no_answer_from_the_disk() {
    let Sleeper { disk, rig, film, .. } = &Sleeper::start().await;
    disk.stall();
    rig.restart();
    assert_hit(rig, FILM, film, 0..HEAD).await;
    assert_hit(rig, FILM, film, LENGTH - TAIL..LENGTH).await;
}

#[tokio::test]
async fn the_cache_and_the_disk_answer_as_one_version() {
    let Sleeper { rig, .. } = &Sleeper::start().await;
    let (cached, direct) = (rig.get_range(FILM, &(0..9)).await, rig.get_range(FILM, &(HEAD..HEAD + 9)).await);
    assert!(cached.headers().contains_key("x-cache") && !direct.headers().contains_key("x-cache"));
    for name in ["etag", "last-modified", "content-type"] {
        assert_eq!(header(&cached, name), header(&direct, name));
    }
}

async fn assert_cut_at_the_seam(sleeper: &Sleeper) {
    let mut response = play_head(sleeper).await;
    sleeper.disk.release();
    assert_eq!(rest(&mut response).await, (Vec::new(), false));
}

#[tokio::test]
async fn a_replaced_file_ends_the_response_and_is_preloaded_anew() {
    let sleeper = Sleeper::start().await;
    let other = sleeper.films.put_aged("a.mkv", LENGTH, 2);
    assert_cut_at_the_seam(&sleeper).await;
    sleeper.rig.assert_plays(FILM, &other).await;
    let is_cached = async || sleeper.rig.get_range(FILM, &(1..9)).await.headers().contains_key("x-cache");
    eventually("it is preloaded again", is_cached).await;
    sleeper.rig.assert_plays(FILM, &other).await;
}

/// As a tag editor does, which keeps the file's size and time.
fn retitle(sleeper: &Sleeper) {
    let file = File::options().write(true).open(sleeper.films.path("a.mkv")).unwrap();
    let modified = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(b"a new title", 100).and_then(|()| file.set_modified(modified)).unwrap();
}

#[tokio::test]
async fn an_edit_ends_the_response_even_if_the_cache_has_lost_the_bytes_that_show_it() {
    let sleeper @ Sleeper { disk, rig, .. } = &Sleeper::start().await;
    retitle(sleeper);
    let mut response = play_head(sleeper).await;
    fs::remove_file(&rig.pieces()[0].0).unwrap();
    let is_found_lost = async || {
        let _ = tokio::time::timeout(A_WHILE / 10, rig.get_range(FILM, &(1..9))).await;
        rig.log().contains("a cache file was dropped")
    };
    eventually("the head is found to be lost", is_found_lost).await;
    disk.release();
    let (bytes, ended_well) = rest(&mut response).await;
    assert_eq!((bytes.len(), ended_well), (0, false));
}

#[tokio::test]
async fn an_edit_that_keeps_size_and_time_ends_the_response_too() {
    let sleeper = Sleeper::start().await;
    retitle(&sleeper);
    assert_cut_at_the_seam(&sleeper).await;
    assert_eq!(body(sleeper.rig.get_range(FILM, &(100..111)).await, 206).await, "a new title");
}

#[tokio::test]
async fn a_new_hard_link_ends_nothing() {
    let Sleeper { rig, film, films, .. } = &Sleeper::start().await;
    fs::hard_link(films.path("a.mkv"), films.path("seeding")).unwrap();
    rig.assert_plays(FILM, film).await;
    assert_hit(rig, FILM, film, 0..HEAD).await;
}

#[tokio::test]
async fn a_deleted_file_ends_the_response_and_is_then_missing() {
    let sleeper = Sleeper::start().await;
    fs::remove_file(sleeper.films.path("a.mkv")).unwrap();
    assert_cut_at_the_seam(&sleeper).await;
    sleeper.rig.refusal(FILM, 404).await;
    keeps(&sleeper.rig, &[]).await;
}

#[tokio::test]
async fn lost_cache_files_cost_only_the_wait_for_the_disk() {
    let Sleeper { rig, film, .. } = &Sleeper::start().await;
    rig.pieces().iter().for_each(|(piece, _)| fs::remove_file(piece).unwrap());
    rig.assert_plays(FILM, film).await;
}

#[tokio::test]
async fn a_stalled_disk_holds_up_neither_the_preloading_nor_the_viewers_of_another() {
    let (films, stalled_films) = (Films::new(), Films::new());
    let (film, stalled) = (films.put("a.mkv"), SlowFs::mount(stalled_films.root()));
    stalled.stall();
    let (slow, quick) = (stalled.path(), films.root());
    let rig = Rig::start(&format!(
        "Sources: [{{ name: slow, type: disk, path: {slow:?} }}, {{ name: disk, type: disk, path: {quick:?} }}]\n\
         Preload: [{{ path: slow }}, {{ path: disk, headBytes: {HEAD} }}]"
    ));
    let _released_first = stalled;
    keeps(&rig, &["a.mkv"]).await;
    rig.assert_plays(FILM, &film).await;
}
