//! The slow file system hides no access behind a kernel cache, and holds many calls at once.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use reelgate_standin::harness::{Content, eventually_blocking};
use reelgate_standin::slow_fs::{Call, SlowFs};

#[test]
fn every_access_reaches_the_disk_and_the_first_wakes_it() {
    let (folder, film) = (tempfile::tempdir().unwrap(), Content::seeded(1, 300_000));
    film.write_to(folder.path().join("films/a.mkv"));
    let disk = SlowFs::mount(folder.path());
    let path = disk.path().join("films/a.mkv");
    disk.fall_asleep(Duration::from_millis(200));
    let start = Instant::now();
    for _ in 0..2 {
        disk.reset_counts();
        film.assert_whole(&fs::read(&path).unwrap());
        assert_eq!((disk.bytes_read(), disk.calls_of(Call::Open)), (film.len(), 1));
        assert!(disk.calls_of(Call::Lookup) >= 2 && start.elapsed() >= Duration::from_millis(200));
    }
    assert_eq!(disk.spin_ups(), 0);
    assert_eq!(fs::read_dir(disk.path().join("films")).unwrap().count(), 1);
    let mount_point = disk.path().to_owned();
    drop(disk);
    assert!(!mount_point.exists() && folder.path().join("films/a.mkv").exists());
}

#[test]
fn a_hundred_reads_of_a_replaced_file_stall_together() {
    let (folder, film) = (tempfile::tempdir().unwrap(), Content::seeded(1, 1000));
    film.write_to(folder.path().join("a.mkv"));
    let disk = SlowFs::mount(folder.path());
    let file = std::sync::Arc::new(File::open(disk.path().join("a.mkv")).unwrap());
    Content::seeded(2, 5).write_to(folder.path().join("new"));
    fs::rename(folder.path().join("new"), folder.path().join("a.mkv")).unwrap();
    assert_eq!(
        (file.metadata().unwrap().len(), fs::metadata(disk.path().join("a.mkv")).unwrap().len()),
        (1000, 5)
    );
    disk.stall();
    let read = |offset| {
        let (file, film, mut bytes) = (file.clone(), film.clone(), [0; 100]);
        std::thread::spawn(move || {
            file.read_exact_at(&mut bytes, offset).map(|()| film.assert_at(offset, &bytes))
        })
    };
    let readers: Vec<_> = (0..100).map(read).collect();
    eventually_blocking("all are stalled", || disk.stalled_calls() == 100);
    disk.release();
    readers.into_iter().for_each(|reader| reader.join().unwrap().unwrap());
}
