//! A provider or disk that fails never empties the library.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use standin::torbox::{Endpoint, Failure, Kind, TorBox};

use crate::rig::*;

#[test]
fn no_bad_answer_removes_anything_and_a_restart_touches_nothing() {
    let torbox = two_films();
    add_film(&torbox, Kind::Web, "Third.Film.2021");
    let backend = backend(&torbox_source(&torbox, ""), STRM);
    backend.run("library sync", NO_ARGS).success();
    fs::write(strm(backend.dir(), ORCHARD).with_file_name("poster.jpg"), "poster").unwrap();
    let before = files(backend.dir().join("strm"));
    assert_eq!(before.len(), 4);

    backend.restart();
    assert!(
        backend.run("library sync", NO_ARGS).success().stdout.contains("0 updated, 0 removed, 3 unchanged")
    );
    for (endpoint, failure) in [
        (Endpoint::List, Failure::Error(500, "DATABASE_ERROR")),
        (Endpoint::List, Failure::EmptyData),
        (Endpoint::List, Failure::NullData),
        (Endpoint::ListOf(Kind::Torrent), Failure::EmptyData),
        (Endpoint::ListOf(Kind::Torrent), Failure::CutJson),
    ] {
        torbox.clear_failures();
        torbox.set_failure(endpoint, failure);
        backend.run("library sync", NO_ARGS).failure();
        assert_eq!(files(backend.dir().join("strm")), before, "{failure:?}");
    }
}

#[test]
fn a_failed_or_empty_second_page_removes_nothing() {
    let torbox = TorBox::start();
    torbox.add_many(Kind::Torrent, 1005, 1);
    let sync = syncer(&torbox_source(&torbox, "layout: raw"));
    sync.run().success();
    for failure in [Failure::Html(404), Failure::EmptyData] {
        torbox.set_failure(Endpoint::LaterPage, failure);
        assert!(sync.run().failure().stdout.contains("0 removed, 1005 unchanged"), "{failure:?}");
    }
}

#[tokio::test]
async fn a_download_that_one_listing_skips_stays() {
    let (torbox, lacking) = (two_films(), TorBox::start());
    let sync = syncer(&torbox_source(&torbox, ""));
    sync.run().success();
    add_film(&lacking, Kind::Torrent, "Quiet.Orchard.2019");
    let list = standin::harness::client()
        .get(lacking.api_url() + "/torrents/mylist")
        .bearer_auth(standin::torbox::KEY);
    let (short_list, is_first) = (list.send().await.unwrap().text().await.unwrap(), AtomicBool::new(true));
    torbox.intercept(move |request| {
        (request.path_has("torrents") && is_first.swap(false, Relaxed))
            .then(|| http::Response::new(short_list.clone().into()))
    });
    assert!(sync.run().success().stdout.contains("0 removed, 2 unchanged"));
}

#[test]
fn a_download_that_one_listing_shows_without_its_files_keeps_its_one_path() {
    let torbox = two_films();
    let sync = syncer(&torbox_source(&torbox, ""));
    sync.run().success();
    let is_first = AtomicBool::new(true);
    torbox.intercept(move |request| {
        let bare = r#"{"success":true,"data":[{"id":1,"cached":true,"files":null}]}"#;
        (request.path_has("torrents") && is_first.swap(false, Relaxed))
            .then(|| http::Response::new(bare.into()))
    });
    assert!(sync.run().success().stdout.contains("0 created, 0 updated, 0 removed, 2 unchanged"));
}

#[test]
fn an_account_that_is_really_empty_is_believed_when_the_operator_says_so() {
    let torbox = two_films();
    let sync = syncer(&torbox_source(&torbox, ""));
    sync.run().success();
    (1..=2).for_each(|id| torbox.remove(Kind::Torrent, id));
    assert!(sync.run().failure().stderr.contains("--allow-empty"));
    assert_eq!(names(sync.dir().join("strm")).len(), 2);
    assert!(run_with(&sync, "--allow-empty").success().stdout.contains("2 removed"));
    assert_eq!(fs::read_dir(sync.dir().join("strm")).unwrap().count(), 0);
}

#[test]
fn a_lost_or_damaged_listing_in_an_outage_removes_nothing() {
    let torbox = two_films();
    add_film(&torbox, Kind::Web, "Third.Film.2021");
    let sync = syncer(&torbox_source(&torbox, ""));
    sync.run().success();
    let before = files(sync.dir().join("strm"));
    for (endpoint, failure) in
        [(Endpoint::List, Failure::EmptyData), (Endpoint::ListOf(Kind::Torrent), Failure::Html(404))]
    {
        let listing = names(sync.dir()).into_iter().find(|name| name.ends_with("/listing")).unwrap();
        fs::write(sync.dir().join(listing), "reelgate-listing 1 sorted\n").unwrap();
        torbox.clear_failures();
        torbox.set_failure(endpoint, failure);
        assert!(sync.run().stderr.contains("damaged"));
        assert_eq!(files(sync.dir().join("strm")), before, "{failure:?}");
    }
}

#[test]
fn a_mount_point_or_symlink_that_lost_its_disk_keeps_its_files() {
    let home = tempfile::tempdir().unwrap();
    let (films, cloud) = (home.path().join("films"), home.path().join("cloud"));
    put_all(home.path(), &["films/a.mkv", "films/usb/b.mkv", "films/usb/c.mkv", "cloud/d.mkv"]);
    std::os::unix::fs::symlink(&cloud, films.join("linked")).unwrap();
    let settings = settings(&disk_source(&films, ""), STRM) + &format!("SymlinkTargets: [{cloud:?}]\n");
    let sync = syncer("").settings(settings);
    assert!(sync.run().success().stdout.contains("4 created"));

    for gone in [films.join("usb"), cloud] {
        fs::remove_dir_all(gone).unwrap();
    }
    fs::create_dir(films.join("usb")).unwrap();
    assert!(sync.run().failure().stderr.contains(r#"folder "usb": it is suddenly empty"#));
    fs::remove_dir_all(&films).unwrap();
    sync.run().failure();
    assert_eq!(names(sync.dir().join("strm")).len(), 4);
}

#[tokio::test]
async fn a_backend_that_starts_in_an_outage_lists_when_it_ends() {
    let torbox = two_films();
    torbox.stop();
    let backend = backend(&torbox_source(&torbox, ""), STRM);
    text_of(play(&backend, ORCHARD).await, 502).await;
    torbox.restart();
    assert_is(follow(&backend, ORCHARD).await, &content("Quiet.Orchard.2019")).await;
}
