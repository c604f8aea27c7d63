//! TorBox through a real FUSE mount.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::io::Errno;
use standin::Content;
use standin::harness::{Reelgate, Signal, ffmpeg};
use standin::torbox::{Download, Endpoint, Failure, Kind, TorBox};
use standin::upstream::Fault;

use crate::rig::*;

pub const MOUNT: &str = "mount: $DIR/mnt";

#[track_caller]
pub fn assert_fails<T>(outcome: std::io::Result<T>, expected: Errno) {
    assert_eq!(outcome.err().as_ref().and_then(Errno::from_io_error), Some(expected));
}

fn mounts_on(folder: &Path) -> Vec<String> {
    let table = fs::read_to_string("/proc/self/mounts").unwrap();
    table.lines().filter(|line| line.split(' ').nth(1) == folder.to_str()).map(str::to_owned).collect()
}

/// It gives up on a provider after three seconds.
fn impatient(torbox: &TorBox, more: &str) -> Reelgate {
    start("backend", settings(&torbox_source(torbox, more), MOUNT) + "Upstreams: { waitTimeout: 3 }\n")
}

#[test]
fn ffprobe_and_ffmpeg_read_a_film_and_a_second_reading_comes_from_the_cache() {
    let (torbox, home) = (TorBox::start(), tempfile::tempdir().unwrap());
    let original = home.path().join("film.mkv");
    ffmpeg::make_film_at_bitrate(&original, 6, 8000);
    let bytes = fs::read(&original).unwrap();
    torbox.add(
        Kind::Torrent,
        Download::new("Quiet.Orchard.2019").file("Quiet.Orchard.2019.mkv", bytes.clone()),
    );
    let backend = backend(&torbox_source(&torbox, ""), MOUNT);
    let film = backend.dir().join("mnt").join(ORCHARD);

    assert_eq!(ffmpeg::duration(&film), ffmpeg::duration(&original));
    assert_eq!(ffmpeg::frames_at(&film, 4.0), ffmpeg::frames_at(&original, 4.0));
    assert!(fs::read(&film).unwrap() == bytes);
    backend.terminate();
    torbox.cdn().stop();
    backend.restart();
    assert!(fs::read(&film).unwrap() == bytes);
}

#[test]
fn readers_at_random_offsets_each_get_the_right_bytes() {
    let (torbox, film) = (TorBox::start(), Content::seeded(7, 12 << 20));
    torbox.add(Kind::Web, Download::new("a").file("a.mkv", film.clone()));
    let backend = backend(&torbox_source(&torbox, "layout: raw"), MOUNT);
    let path = backend.dir().join("mnt/torbox/a.mkv");
    let shared = File::open(&path).unwrap();
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let (own, shared, film) = (File::open(&path).unwrap(), &shared, &film);
            scope.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(seed);
                for file in [&own, shared].repeat(20) {
                    let (offset, mut bytes) =
                        (rng.u64(..film.len() - 300_000), vec![0; rng.usize(1..300_000)]);
                    file.read_exact_at(&mut bytes, offset).unwrap();
                    film.assert_at(offset, &bytes);
                }
            });
        }
    });
}

#[test]
fn a_read_outlasts_502_and_429_while_listing_and_stat_ask_for_nothing() {
    let torbox = TorBox::start();
    let id = torbox.add_many(Kind::Torrent, 10, 50)[0];
    let backend = backend(&torbox_source(&torbox, "layout: raw"), MOUNT);
    let root = backend.dir().join("mnt/torbox");
    let all = names(&root);
    let (calls, first) =
        (torbox.request_count(), all.iter().find(|name| name.contains("Qb.S01E01")).unwrap());
    assert_eq!((all.len(), torbox.calls(Endpoint::Link)), (500, 0));

    torbox.queue(Endpoint::Link, Failure::Html(502));
    torbox.queue(Endpoint::Link, Failure::RateLimited(None));
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| fs::read(root.join(first)).unwrap());
        assert_eq!(names(&root), all);
        Content::seeded(id * 1000, 1 << 20).assert_whole(&reader.join().unwrap());
    });
    assert_eq!((torbox.calls(Endpoint::Link), torbox.request_count() - calls), (3, 3));
}

#[test]
fn a_lasting_failure_is_an_io_error_for_that_file_only_and_passes_with_its_cause() {
    let torbox = two_films();
    torbox.set_failure(Endpoint::LinkOf(Kind::Torrent, 1), Failure::Html(502));
    let backend = impatient(&torbox, "");
    let read = |path| fs::read(backend.dir().join("mnt").join(path));
    assert_fails(read(ORCHARD), Errno::IO);
    content("Still.Meadow.2020").assert_whole(&read(MEADOW).unwrap());
    torbox.clear_failures();
    content("Quiet.Orchard.2019").assert_whole(&read(ORCHARD).unwrap());
}

#[test]
fn a_transfer_that_stalls_for_good_is_an_io_error_and_never_a_short_file() {
    let torbox = two_films();
    torbox.cdn().queue(Fault::StallAfter(100_000));
    torbox.cdn().set_fault(Fault::Status(500));
    let backend = impatient(&torbox, "");
    assert_fails(fs::read(backend.dir().join("mnt").join(ORCHARD)), Errno::IO);
}

#[test]
fn after_a_crash_with_the_provider_down_the_same_tree_and_inodes_are_mounted() {
    let torbox = two_films();
    let backend = backend(&torbox_source(&torbox, ""), MOUNT);
    let root = backend.dir().join("mnt");
    let look = || {
        let film = fs::metadata(root.join(ORCHARD)).unwrap();
        (film.len(), film.mtime(), film.mode(), film.ino(), files(&root))
    };
    let before = look();
    assert_eq!((before.0, before.1, before.2), (300_000, 1_769_847_300, 0o100_444));

    torbox.stop();
    backend.kill();
    assert_eq!(mounts_on(&root).len(), 1, "the dead mount is left behind");
    backend.restart();
    assert_eq!((look(), mounts_on(&root).len()), (before, 1));
}

#[test]
fn a_source_that_was_never_listed_is_an_io_error_and_not_an_empty_folder() {
    let torbox = two_films();
    torbox.set_key("ROTATED");
    let backend = backend(&torbox_source(&torbox, ""), MOUNT);
    assert_fails(fs::read_dir(backend.dir().join("mnt/torbox")), Errno::IO);
    assert_fails(fs::metadata(backend.dir().join("mnt").join(ORCHARD)), Errno::IO);
}

#[test]
fn sigterm_unmounts_even_with_a_file_open_and_a_second_backend_is_refused() {
    let torbox = two_films();
    let backend = backend(&torbox_source(&torbox, ""), MOUNT);
    let root = backend.dir().join("mnt");
    let _open = File::open(root.join(ORCHARD)).unwrap();
    let second = launch("backend").settings(settings("", &format!("mount: {root:?}")));
    assert!(second.run().failure().stderr.contains("has it mounted already"));
    assert!(backend.terminate().success());
    assert_eq!(mounts_on(&root), [""; 0]);
}

#[test]
fn a_sync_beside_the_backend_and_a_reload_both_show_in_the_mount() {
    let torbox = two_films();
    let backend = backend(&torbox_source(&torbox, ""), MOUNT);
    let root = backend.dir().join("mnt");
    let open = File::open(root.join(ORCHARD)).unwrap();
    torbox.remove(Kind::Torrent, 2);
    backend.run("library sync", NO_ARGS).success();
    backend.wait_until("it has gone", || {
        fs::metadata(root.join(MEADOW)).is_err_and(|e| e.kind() == ErrorKind::NotFound)
    });

    backend.write_settings(settings(&torbox_source(&torbox, "layout: raw"), MOUNT));
    backend.signal(Signal::HUP);
    backend.wait_until("the layout is raw", || {
        root.join("torbox/Quiet.Orchard.2019/Quiet.Orchard.2019.mkv").exists()
    });
    content("Quiet.Orchard.2019").assert_whole(
        &std::io::Read::bytes(std::io::BufReader::new(open)).collect::<Result<Vec<_>, _>>().unwrap(),
    );
}

#[test]
fn torbox_media_centers_variables_mount_its_paths_for_every_user() {
    let torbox = two_films();
    let backend = crate::media_center::as_that_tool("backend", &torbox).env("MOUNT_METHOD", "fuse").spawn();
    let (root, conf) =
        (backend.dir().join("torbox"), fs::read_to_string("/etc/fuse.conf").unwrap_or_default());
    if !rustix::process::geteuid().is_root() && !conf.lines().any(|line| line.trim() == "user_allow_other") {
        return backend.wait_for_log("user_allow_other");
    }
    backend.wait_until_ready();
    assert_eq!(names(&root)[0], "movies/Quiet.Orchard.2019/Quiet.Orchard.2019.mkv");
    assert!(mounts_on(&root)[0].contains("allow_other") && root.join("series").is_dir());
}
