//! The cache serves nothing that the disk's rules would refuse.

use std::os::unix::fs::symlink;

use standin::slow_fs::SlowFs;

use crate::fixtures::*;

#[tokio::test]
async fn a_symlink_out_of_the_folder_is_not_preloaded() {
    let (films, elsewhere) = (Films::new(), Films::new());
    films.put_aged("a.mkv", LENGTH, 2);
    elsewhere.put("private.mkv");
    symlink(elsewhere.path("private.mkv"), films.path("link.mkv")).unwrap();
    let backend = start(&settings(films.root(), ""), &["a.mkv"]).await;
    backend.refusal("disk/link.mkv", 403).await;
}

#[tokio::test]
async fn removing_a_symlink_target_refuses_its_files_at_once_and_no_others() {
    let (films, elsewhere) = (Films::new(), Films::new());
    let (own, linked) = (films.put("a.mkv"), elsewhere.put("b.mkv"));
    symlink(elsewhere.path("b.mkv"), films.path("link.mkv")).unwrap();
    let (disk, allowed) = (SlowFs::mount(films.root()), format!("SymlinkTargets: [{:?}]", elsewhere.root()));
    let marker = MarkerFolder::new();
    let backend =
        start(&(marker.add_to(&settings(disk.path(), "")) + &allowed), &["a.mkv", "link.mkv"]).await;
    let disk = disk;
    assert_hit(&backend, "disk/link.mkv", &linked, 0..HEAD).await;

    // No scan can finish, so the cache must refuse the file by itself.
    backend.terminate();
    disk.stall();
    backend.write_settings(std::fs::read_to_string(backend.settings_path()).unwrap().replace(&allowed, ""));
    backend.restart();
    assert_hit(&backend, "disk/a.mkv", &own, 0..HEAD).await;
    let request = tokio::spawn(backend.ask("disk/link.mkv").send());
    marker.wait_for_later_changes(&backend).await;
    assert!(!request.is_finished(), "the response came from the cache");
    disk.release();
    assert_eq!(request.await.unwrap().unwrap().status(), 403);
    wait_until_preloaded(&backend, &["a.mkv"]).await;
}

#[tokio::test]
async fn a_narrower_source_shares_the_copy_but_not_the_wider_ones_symlinks() {
    let films = Films::new();
    let (cartoon, thriller) = (films.put("children/a.mkv"), films.put("b.mkv"));
    symlink("../b.mkv", films.path("children/link.mkv")).unwrap();
    let narrower =
        format!("Sources: [{{ name: children, type: disk, path: {:?} }}, ", films.path("children"));
    let settings = settings(films.root(), "").replace("Sources: [", &narrower);
    let backend = start(&settings, &["a.mkv", "b.mkv", "link.mkv"]).await;
    assert_hit(&backend, "children/a.mkv", &cartoon, 0..HEAD).await;
    assert_hit(&backend, "disk/children/link.mkv", &thriller, 0..HEAD).await;
    backend.refusal("children/link.mkv", 403).await;
}
