//! A disk source through the mount.

use std::fs::{self, File};
use std::io::Read;

use rustix::io::Errno;
use standin::Content;
use standin::slow_fs::SlowFs;

use crate::mount::{MOUNT, assert_fails};
use crate::rig::*;

const NAMES: [&str; 3] = ["Film/a.mkv", "Film/a.strm", "Show/e1.mkv"];

#[test]
fn listing_and_stat_give_true_sizes_and_times_without_touching_the_disk() {
    let films = tempfile::tempdir().unwrap();
    put_all(films.path(), &NAMES);
    let disk = SlowFs::mount(films.path());
    let backend = backend(&disk_source(disk.path(), ""), MOUNT);
    let root = backend.dir().join("mnt/disk");
    backend.wait_until("it is listed", || root.join(NAMES[0]).exists());

    disk.reset_counts();
    let in_seconds =
        |folder| files(folder).into_iter().map(|(name, time)| (name, httpdate::fmt_http_date(time)));
    assert!(in_seconds(root.as_path()).eq(in_seconds(films.path())));
    assert!(!root.join("Film/poster.jpg").exists());
    assert_eq!(disk.calls(), 0);
    NAMES.iter().for_each(|name| content(name).assert_whole(&fs::read(root.join(name)).unwrap()));
}

#[test]
fn a_replaced_file_is_read_whole_in_its_new_version_while_an_open_one_keeps_the_old() {
    let films = tempfile::tempdir().unwrap();
    put_all(films.path(), &["a.mkv"]);
    let backend = backend(&disk_source(films.path(), ""), MOUNT);
    let (path, mut old) = (backend.dir().join("mnt/disk/a.mkv"), content("a.mkv"));
    // The same length first, which the listing cannot tell from no change.
    for new in [Content::seeded(1, 300_000), Content::seeded(2, 500_000), Content::seeded(3, 1000)] {
        let (mut open, mut bytes) = (File::open(&path).unwrap(), vec![0; 100]);
        open.read_exact(&mut bytes).unwrap();
        new.write_to(films.path().join("draft"));
        fs::rename(films.path().join("draft"), films.path().join("a.mkv")).unwrap();
        new.assert_whole(&fs::read(&path).unwrap());
        open.read_to_end(&mut bytes).unwrap();
        old.assert_whole(&bytes);
        old = new;
    }
}

#[test]
fn deletes_pass_through_only_where_allowed_and_nothing_else_is_ever_written() {
    let (films, others) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    [&films, &others].iter().for_each(|folder| put_all(folder.path(), &NAMES));
    std::os::unix::fs::symlink("Show", films.path().join("Linked")).unwrap();
    let guarded = disk_source(others.path(), "").replace("name: disk", "name: guarded");
    let backend = backend(&format!("{}, {guarded}", disk_source(films.path(), "allowDelete: true")), MOUNT);
    let at = |path: &str| backend.dir().join("mnt").join(path);

    assert_fails(fs::remove_file(at("guarded/Film/a.mkv")), Errno::ROFS);
    assert_fails(fs::remove_dir(at("disk")), Errno::ROFS);
    assert_fails(fs::remove_dir(at("disk/Film")), Errno::NOTEMPTY);
    assert_fails(fs::remove_dir(at("disk/Linked")), Errno::NOTEMPTY);
    assert_fails(fs::write(at("disk/Film/a.mkv"), ""), Errno::ROFS);
    assert_fails(fs::write(at("disk/Film/new.nfo"), ""), Errno::ROFS);
    assert_fails(fs::create_dir(at("disk/New")), Errno::ROFS);
    assert_fails(fs::rename(at("disk/Film"), at("disk/Other")), Errno::ROFS);

    fs::remove_dir_all(at("disk/Film")).unwrap();
    assert_eq!(names(at("disk")), ["Linked/e1.mkv", "Show/e1.mkv"]);
    assert!(!films.path().join("Film").exists() && names(others.path()) == NAMES);
}
