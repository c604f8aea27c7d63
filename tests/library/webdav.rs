//! A WebDAV server as a source. The server is rclone's.

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use standin::harness::{Rclone, eventually, ffmpeg, header};

use crate::rig::*;

const NAMES: [&str; 5] =
    ["100% Wool.mkv", "One+One #1?.mkv", "a%20b.mkv", "a/a/a.mkv", "海 (2020)/<e&1>.mkv"];

fn serve(folder: &Path) -> Rclone {
    let flags = ["--user", "me", "--pass", "p@ss:w#rd", "--baseurl", "/my dav", "--dir-cache-time", "0s"];
    Rclone::serve("webdav", folder, &flags)
}

fn source(server: &Rclone, password: &str) -> String {
    format!(
        "{{ name: nas, type: webdav, url: '{}/my dav/', username: me, password: '{password}' }}",
        server.url()
    )
}

#[tokio::test]
async fn every_name_is_listed_and_plays() {
    let folder = tempfile::tempdir().unwrap();
    put_all(folder.path(), &NAMES);
    let server = serve(folder.path());
    let backend = backend(&source(&server, "p@ss:w#rd"), STRM);
    backend.run("library sync", NO_ARGS).success();
    assert_eq!(names(backend.dir().join("strm/nas")), NAMES.map(|name| format!("{name}.strm")));
    for name in NAMES {
        assert_is(follow(&backend, &format!("nas/{name}")).await, &content(name)).await;
    }
    text_of(play(&backend, "nas/none.mkv").await, 404).await;
}

#[test]
fn ffmpeg_seeks_in_a_film_that_then_plays_with_the_server_down() {
    let folder = tempfile::tempdir().unwrap();
    let film = folder.path().join("film.mp4");
    ffmpeg::make_film(&film, 6);
    let server = serve(folder.path());
    let backend = backend(&source(&server, "p@ss:w#rd"), "");
    let (link, expected) =
        (backend.run("sign", ["nas/film.mp4"]).success().stdout, ffmpeg::frames_at(&film, 4.0));
    assert_eq!(ffmpeg::frames_at(link.trim(), 4.0), expected);
    server.kill();
    assert_eq!(ffmpeg::frames_at(link.trim(), 4.0), expected);
}

#[tokio::test]
async fn a_replaced_file_plays_anew_once_a_refresh_has_seen_it() {
    let folder = tempfile::tempdir().unwrap();
    put_all(folder.path(), &["a.mkv"]);
    let server = serve(folder.path());
    let backend = backend(&source(&server, "p@ss:w#rd"), STRM);
    assert_is(follow(&backend, "nas/a.mkv").await, &content("a.mkv")).await;

    let better = standin::Content::seeded(2, 400_000);
    fs::write(folder.path().join("a.mkv"), better.bytes()).unwrap();
    backend.run("library sync", NO_ARGS).success();
    let is_new = async || follow(&backend, "nas/a.mkv").await.content_length() == Some(better.len());
    eventually("the backend takes up the listing", is_new).await;
    assert_is(follow(&backend, "nas/a.mkv").await, &better).await;
}

#[tokio::test]
async fn a_file_that_is_played_before_it_is_listed_keeps_its_tag_and_bytes() {
    let folder = tempfile::tempdir().unwrap();
    put_all(folder.path(), &["a.mkv"]);
    let server = serve(folder.path());
    let backend = backend(&source(&server, "p@ss:w#rd"), STRM);
    assert_is(follow(&backend, "nas/a.mkv").await, &content("a.mkv")).await;
    put_all(folder.path(), &["new.mkv"]);
    let unlisted = play(&backend, "nas/new.mkv").await;
    let tag = header(&unlisted, "etag").to_owned();
    assert_is(unlisted, &content("new.mkv")).await;
    let is_hit = async || header(&play(&backend, "nas/new.mkv").await, "x-cache") == "HIT";
    eventually("it is cached", is_hit).await;

    backend.signal(standin::harness::Signal::HUP);
    let listed = follow(&backend, "nas/new.mkv").await;
    assert_eq!([header(&listed, "etag"), header(&listed, "x-cache")], [&tag, "HIT"]);
    assert_is(listed, &content("new.mkv")).await;
}

#[tokio::test]
async fn a_file_replaced_by_one_of_the_same_size_plays_anew_once_a_refresh_has_seen_it() {
    let folder = tempfile::tempdir().unwrap();
    put_all(folder.path(), &["a.mkv"]);
    let file = folder.path().join("a.mkv");
    fs::File::open(&file).unwrap().set_modified(SystemTime::now() - Duration::from_secs(3600)).unwrap();
    let server = serve(folder.path());
    let backend = backend(&source(&server, "p@ss:w#rd"), STRM);
    assert_is(follow(&backend, "nas/a.mkv").await, &content("a.mkv")).await;

    let other = content("other");
    other.write_to(file);
    backend.run("library sync", NO_ARGS).success();
    let is_new =
        async || follow(&backend, "nas/a.mkv").await.bytes().await.is_ok_and(|got| got == other.bytes());
    eventually("the backend takes up the listing", is_new).await;
}

#[test]
fn a_wrong_password_is_named_as_the_cause() {
    let folder = tempfile::tempdir().unwrap();
    let server = serve(folder.path());
    let said = syncer(&source(&server, "wrong")).run().failure().stderr;
    assert!(
        said.contains("source nas: the WebDAV server answered 401; check the source's credentials"),
        "{said}"
    );
}
