//! The cache hands out nothing that the disk's rules would refuse.

use std::os::unix::fs::symlink;

use standin::slow_fs::SlowFs;

use crate::stage::*;

#[tokio::test]
async fn a_symlink_out_of_the_folder_is_not_preloaded() {
    let (films, elsewhere) = (Films::new(), Films::new());
    films.put_aged("a.mkv", LENGTH, 2);
    elsewhere.put("private.mkv");
    symlink(elsewhere.path("private.mkv"), films.path("link.mkv")).unwrap();
    let rig = start(&settings(films.root(), ""), &["a.mkv"]).await;
    rig.refusal("disk/link.mkv", 403).await;
}

#[tokio::test]
async fn taking_a_symlink_target_away_bars_its_files_at_once_and_no_others() {
    let (films, elsewhere) = (Films::new(), Films::new());
    let (own, linked) = (films.put("a.mkv"), elsewhere.put("b.mkv"));
    symlink(elsewhere.path("b.mkv"), films.path("link.mkv")).unwrap();
    let (disk, allowed) = (SlowFs::mount(films.root()), format!("SymlinkTargets: [{:?}]", elsewhere.root()));
    let rig = start(&(settings(disk.path(), "") + &allowed), &["a.mkv", "link.mkv"]).await;
    let disk = disk;
    assert_hit(&rig, "disk/link.mkv", &linked, 0..HEAD).await;

    // No scan can finish, so the cache alone must know.
    rig.terminate();
    disk.stall();
    rig.write_settings(std::fs::read_to_string(rig.settings_path()).unwrap().replace(&allowed, ""));
    rig.restart();
    assert_hit(&rig, "disk/a.mkv", &own, 0..HEAD).await;
    assert!(tokio::time::timeout(A_WHILE, rig.get("disk/link.mkv")).await.is_err(), "the cache answered");
    disk.release();
    rig.refusal("disk/link.mkv", 403).await;
    keeps(&rig, &["a.mkv"]).await;
}

#[tokio::test]
async fn a_narrower_source_shares_the_copy_but_not_the_wider_ones_symlinks() {
    let films = Films::new();
    let (cartoon, thriller) = (films.put("children/a.mkv"), films.put("b.mkv"));
    symlink("../b.mkv", films.path("children/link.mkv")).unwrap();
    let narrower =
        format!("Sources: [{{ name: children, type: disk, path: {:?} }}, ", films.path("children"));
    let settings = settings(films.root(), "").replace("Sources: [", &narrower);
    let rig = start(&settings, &["a.mkv", "b.mkv", "link.mkv"]).await;
    assert_hit(&rig, "children/a.mkv", &cartoon, 0..HEAD).await;
    assert_hit(&rig, "disk/children/link.mkv", &thriller, 0..HEAD).await;
    rig.refusal("children/link.mkv", 403).await;
}
