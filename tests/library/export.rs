//! The strm export.

use std::fs;
use std::os::unix::fs::symlink;

use standin::harness::{Process, SECRET, client, location};
use standin::media_server::{Flavour, Item, MediaServer};
use standin::torbox::{Download, Endpoint, Kind, TorBox};

use crate::rig::*;

#[tokio::test]
async fn a_generated_strm_plays_through_the_frontend_by_an_expiring_link() {
    let (torbox, server) = (two_films(), MediaServer::start(Flavour::Jellyfin12));
    let emby = format!("Emby: {{ url: {:?}, apiKey: {:?} }}\n", server.url(), server.api_key());
    let both = start("run", settings(&torbox_source(&torbox, ""), STRM) + &emby);
    both.run("library sync", NO_ARGS).success();
    let file = strm(both.dir(), ORCHARD);
    let item = server.add(Item::strm(file.to_str().unwrap(), fs::read_to_string(&file).unwrap()));

    let asked = client().get(both.url() + &server.stream_path(&item, &server.add_user("viewer")));
    let link = location(&asked.send().await.unwrap());
    assert!(link.contains("/v1/play."), "{link}");
    assert_is(client().get(link).send().await.unwrap(), &content("Quiet.Orchard.2019")).await;
}

#[test]
fn only_our_own_stale_files_and_the_folders_they_empty_are_removed() {
    let torbox = two_films();
    add_film(&torbox, Kind::Torrent, "Third.Film.2021");
    let sync = syncer(&torbox_source(&torbox, ""));
    sync.run().success();
    let (movies, orchard) = (sync.dir().join("strm/torbox/movies"), strm(sync.dir(), ORCHARD));
    fs::write(orchard.with_file_name("movie.nfo"), "<movie/>").unwrap();
    fs::write(movies.join("mine.strm"), "http://example.test/a.mkv").unwrap();
    fs::copy(&orchard, movies.join("favourite.mkv.strm")).unwrap();
    fs::create_dir(movies.join("empty all along")).unwrap();

    (1..=2).for_each(|id| torbox.remove(Kind::Torrent, id));
    assert!(sync.run().success().stdout.contains("0 created, 0 updated, 2 removed, 1 unchanged"));
    let third = "Third Film (2021)/Third.Film.2021.mkv.strm";
    assert_eq!(names(&movies), ["Quiet Orchard (2019)/movie.nfo", third, "favourite.mkv.strm", "mine.strm"]);
    assert!(!movies.join("Still Meadow (2020)").exists() && movies.join("empty all along").exists());
}

#[test]
fn a_new_secret_rewrites_our_files_and_one_that_is_not_ours_is_left() {
    let torbox = two_films();
    let sync = syncer(&torbox_source(&torbox, ""));
    sync.run().success();
    fs::write(strm(sync.dir(), MEADOW), "http://example.test/better.mkv").unwrap();
    let finished = sync.env("REELGATE_ENCIPHER", format!("{SECRET}-new")).run().failure();
    assert!(finished.stdout.contains("0 created, 1 updated"), "{}", finished.stdout);
    assert!(finished.stderr.contains("Still.Meadow.2020.mkv.strm\": a file that Reelgate did not write"));
}

#[test]
fn a_symlink_or_a_link_to_another_film_in_the_place_of_ours_is_left() {
    let torbox = two_films();
    let sync = syncer(&torbox_source(&torbox, ""));
    sync.run().success();
    let [orchard, meadow] = [ORCHARD, MEADOW].map(|path| strm(sync.dir(), path));
    fs::rename(&orchard, &meadow).unwrap();
    symlink("elsewhere.strm", &orchard).unwrap();
    let chosen = fs::read(&meadow).unwrap();
    assert_eq!(sync.run().failure().stderr.matches("did not write is in the way").count(), 2);
    assert!(orchard.is_symlink() && fs::read(&meadow).unwrap() == chosen);
}

#[test]
fn a_lone_source_that_is_renamed_takes_over_its_files() {
    let films = tempfile::tempdir().unwrap();
    put_all(films.path(), &["a.mkv"]);
    let library = format!("{STRM}, topFolders: false");
    let sync = syncer("").settings(settings(&disk_source(films.path(), ""), &library));
    sync.run().success();
    assert!(sync.env("REELGATE_SOURCES_0_NAME", "renamed").run().success().stdout.contains("1 updated"));
}

#[test]
fn subtitles_that_cannot_be_had_hold_up_no_others() {
    let torbox = TorBox::start();
    let misfits = ["1.srt", "2.srt", "3.srt"].iter();
    let pack =
        misfits.fold(Download::new("a"), |pack, name| pack.file(name, content(name)).file_field("size", 9));
    torbox.add(Kind::Torrent, pack.file("4.srt", content("4.srt")));
    let sync = syncer(&torbox_source(&torbox, "layout: raw")).env("REELGATE_LIBRARY_COPYSUBTITLES", true);
    assert!(sync.run().failure().stderr.contains("its size is not the listed one"));
    assert_eq!(names(sync.dir().join("strm")), ["torbox/4.srt"]);
}

#[test]
fn an_export_that_lies_in_its_source_by_way_of_a_symlink_is_not_exported_again() {
    let films = tempfile::tempdir().unwrap();
    put_all(films.path(), &["a.mkv"]);
    let sync = syncer("").settings(settings(&disk_source(films.path(), ""), "strmDir: $DIR/alias/strm"));
    symlink(films.path(), sync.dir().join("alias")).unwrap();
    for _ in 0..2 {
        sync.run().success();
    }
    assert_eq!(names(films.path()), ["a.mkv", "strm/disk/a.mkv.strm"]);
}

#[test]
fn a_dry_run_tells_what_would_change_and_writes_nothing() {
    let torbox = two_films();
    let sync = syncer(&torbox_source(&torbox, ""));
    assert!(
        run_with(&sync, "--dry-run").success().stdout.contains(&format!("would create {ORCHARD}.strm\n"))
    );
    assert_eq!(names(sync.dir()), ["config.yaml"]);

    sync.run().success();
    torbox.remove(Kind::Torrent, 2);
    let state = || (files(sync.dir().join("strm")), files(sync.dir().join("reelgate")));
    let before = state();
    assert!(
        run_with(&sync, "--dry-run").success().stdout.starts_with(&format!("would remove {MEADOW}.strm\n"))
    );
    assert_eq!(state(), before);
}

#[test]
fn the_backend_syncs_every_refresh_interval() {
    let torbox = two_films();
    let backend = backend(&torbox_source(&torbox, ""), &format!("{STRM}, refreshInterval: 1"));
    backend.wait_until("the films are there", || strm(backend.dir(), MEADOW).exists());
    torbox.remove(Kind::Torrent, 2);
    backend.wait_until("one has gone", || !strm(backend.dir(), MEADOW).exists());
    assert!(strm(backend.dir(), ORCHARD).exists());
}

#[test]
fn syncs_that_overlap_or_are_killed_leave_whole_files_and_end_the_same() {
    let torbox = TorBox::start();
    torbox.add_many(Kind::Torrent, 40, 50);
    let sync = syncer(&torbox_source(&torbox, "layout: flat"));
    let movies = sync.dir().join("strm/torbox/movies");
    for folders in [1, 10, 20] {
        let process = Process::spawn(&mut sync.to_command());
        standin::harness::eventually_blocking("it writes", || {
            fs::read_dir(&movies).is_ok_and(|found| found.count() >= folders)
        });
        process.kill();
        for name in names(&movies).iter().filter(|name| name.ends_with(".strm")) {
            assert!(fs::read_to_string(movies.join(name)).unwrap().ends_with(".mkv"), "{name} is cut short");
        }
    }
    let together = [(); 3].map(|()| Process::spawn(&mut sync.to_command()));
    assert!(together.iter().all(|process| process.wait().success()));
    assert_eq!(names(&movies).len(), 2000);
    assert!(sync.run().success().stdout.contains("0 created, 0 updated, 0 removed, 2000 unchanged"));
}

#[test]
fn subtitles_are_copied_on_request_and_an_edited_one_is_never_touched() {
    let torbox = two_films();
    let names_in_pack = ["Film.2021.mkv", "Film.2021.en.srt", "Subs/French.srt"];
    let pack =
        names_in_pack.iter().fold(Download::new("Film.2021"), |pack, name| pack.file(name, content(name)));
    let id = torbox.add(Kind::Torrent, pack);
    let sync = syncer(&torbox_source(&torbox, ""));
    assert!(sync.run().success().stdout.contains("Subtitles left out: 2"));

    let sync = sync.env("REELGATE_LIBRARY_COPYSUBTITLES", true);
    let folder = sync.dir().join("strm/torbox/movies/Film (2021)");
    for _ in 0..2 {
        sync.run().success();
        assert_eq!(torbox.calls(Endpoint::Link), 2);
    }
    assert_eq!(names(&folder), ["Film.2021.mkv.French.srt", "Film.2021.mkv.en.srt", "Film.2021.mkv.strm"]);
    content("Film.2021.en.srt").assert_whole(&fs::read(folder.join("Film.2021.mkv.en.srt")).unwrap());

    fs::write(folder.join("Film.2021.mkv.French.srt"), "mended").unwrap();
    sync.run().success();
    torbox.remove(Kind::Torrent, id);
    sync.run().success();
    assert_eq!(names(&folder), ["Film.2021.mkv.French.srt"]);
    assert_eq!(fs::read(folder.join("Film.2021.mkv.French.srt")).unwrap(), b"mended");
}

#[test]
fn the_media_server_is_told_what_changed_and_a_missed_rescan_is_made_up() {
    for &flavour in [Flavour::ALL.first(), Flavour::ALL.last()].iter().flatten().copied() {
        let (torbox, server) = (two_films(), MediaServer::start(flavour));
        let library = format!(r"{STRM}, rescan: true, strmDirOnServer: 'Y:\Strm'");
        let emby = format!("Emby: {{ url: {:?}, apiKey: {:?} }}\n", server.url(), server.api_key());
        let sync = launch("library sync").settings(settings(&torbox_source(&torbox, ""), &library) + &emby);
        sync.run().success();
        sync.run().success();
        assert_eq!(
            server.updated_paths(),
            [ORCHARD, MEADOW].map(|path| format!("Y:/Strm/{path}.strm").replace('/', r"\"))
        );

        torbox.remove(Kind::Torrent, 1);
        server.fail_next(1, "Library", 503);
        assert!(sync.run().failure().stderr.contains("not asked to rescan"));
        sync.run().success();
        sync.run().success();
        assert_eq!(server.refresh_count(), 1, "{flavour:?}");
    }
}

#[tokio::test]
async fn a_disk_is_exported_within_its_bounds_and_without_its_own_export() {
    let launch = launch("backend");
    let (outside, films) = (tempfile::tempdir().unwrap(), launch.dir().to_owned());
    put_all(&films, &["a/One+One #1.mkv", "a/One+One #1.mp4", "a/._One.mkv", "a/a.nfo", "@eaDir/b.mkv"]);
    put_all(outside.path(), &["secret.mkv"]);
    fs::write(films.join("pointer.strm"), "a/One+One #1.mp4").unwrap();
    symlink(outside.path(), films.join("out")).unwrap();
    symlink("..", films.join("a/loop")).unwrap();
    let backend = launch.settings(settings(&disk_source(&films, ""), STRM)).start();
    for _ in 0..2 {
        backend.run("library sync", NO_ARGS).success();
    }
    let expected = ["a/One+One #1.mkv.strm", "a/One+One #1.mp4.strm", "pointer.strm"];
    assert_eq!(names(films.join("strm/disk")), expected);
    assert_is(follow(&backend, "disk/a/One+One #1.mkv").await, &content("a/One+One #1.mkv")).await;
    assert_is(follow(&backend, "disk/pointer").await, &content("a/One+One #1.mp4")).await;
}
