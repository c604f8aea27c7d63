//! What scans find, and what they must not believe.

use std::fs;

use standin::slow_fs::{Call, SlowFs};

use crate::rig::KIB;
use crate::stage::*;

#[tokio::test]
async fn a_scan_finds_what_no_event_told() {
    let films = Films::new();
    films.put("a.mkv");
    let disk = SlowFs::mount(films.root());
    let rig = start(&settings(disk.path(), "scanInterval: 1"), &["a.mkv"]).await;
    films.put("new/b.mkv");
    fs::remove_file(films.path("a.mkv")).unwrap();
    keeps(&rig, &["b.mkv"]).await;
}

#[tokio::test]
async fn a_scan_of_unchanged_files_opens_none() {
    let Sleeper { disk, rig, .. } = &Sleeper::start().await;
    reload(rig, |same| same + "\n").await;
    tokio::time::sleep(A_WHILE).await;
    assert!(disk.calls_of(Call::List) > 0);
    assert_eq!((disk.calls_of(Call::Open), disk.calls_of(Call::Read)), (0, 0));
}

#[tokio::test]
async fn a_folder_that_is_gone_or_suddenly_empty_keeps_its_files() {
    let films = Films::new();
    films.put("disk/a.mkv");
    let rig = start(&settings(&films.path("disk"), "scanInterval: 1"), &["a.mkv"]).await;
    rig.terminate();
    fs::rename(films.path("disk"), films.path("unmounted")).unwrap();
    rig.restart();
    for is_mount_point_there in [false, true] {
        if is_mount_point_there {
            fs::create_dir(films.path("disk")).unwrap();
        }
        wait_for_scans(&rig, scans(&rig) + 3).await;
        assert_eq!(names_in(&rig.cache_dir()), ["a.mkv"]);
    }
}

#[tokio::test]
async fn the_pattern_picks_films_and_subtitles_are_kept_whole() {
    let films = Films::new();
    for name in ["a.MKV", "b.mp4", "poster.jpg"] {
        films.put(name);
    }
    films.put_aged("empty.mkv", 0, 1);
    let subtitles = films.put_aged("Subs/字幕 100%.ass", 900 * KIB, 1);
    let rig = start(&settings(films.root(), "pattern: '*.mkv'"), &["a.MKV", "字幕 100%.ass"]).await;
    rig.restart();
    assert_hit(&rig, "disk/Subs/字幕 100%.ass", &subtitles, 0..900 * KIB).await;
}

#[tokio::test]
async fn a_longer_head_reads_only_what_is_missing() {
    let Sleeper { disk, rig, film, .. } = &Sleeper::start().await;
    reload(rig, |settings| settings.replace(&HEAD.to_string(), &(HEAD + 64 * KIB).to_string())).await;
    let is_longer = async || pinned(&rig.cache_dir()).first().is_some_and(|(_, pins)| pins[0].end > HEAD);
    standin::harness::eventually("the head is longer", is_longer).await;
    assert!(disk.bytes_read() < HEAD, "{}", disk.bytes_read());
    assert_hit(rig, "disk/a.mkv", film, 0..HEAD + 64 * KIB).await;
}

#[tokio::test]
async fn an_entry_that_is_taken_out_loses_its_pins() {
    let films = Films::new();
    films.put("one/a.mkv");
    films.put("two/b.mkv");
    let rig = start(&settings(films.root(), ""), &["a.mkv", "b.mkv"]).await;
    reload(&rig, |settings| settings.replace("path: disk,", "path: disk/two,")).await;
    keeps(&rig, &["b.mkv"]).await;
}
