//! Which names play, and that nothing outside the root does.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;

use shared::link::Target;
use shared::paths::TargetPath;
use standin::Content;

use crate::rig::{Rig, body, claims};

#[tokio::test]
async fn any_name_that_a_file_system_allows_plays() {
    let rig = Rig::start("");
    let long = "长".repeat(83) + ".mkv";
    let names = [
        "动画/星の旅 #07 [1080p].mkv",
        "One+One.mkv",
        "One One.mkv",
        "100% Wool.mkv",
        "a%20b.mkv",
        "a b.mkv",
        "what?&;=.mkv",
        "back\\slash\n\"quoted\".mkv",
        "..dots../...",
        " spaces ",
        &long,
    ];
    for (name, film) in names.map(|name| (name, rig.put(name, 99))) {
        assert!(rig.link(name).is_ascii() && !rig.link(name).contains(['#', '+', ' ']), "{name}");
        rig.assert_plays(name, &film).await;
    }
    let (latin1, film) = (b"caf\xe9.mkv", Content::seeded(1, 99));
    film.write_to(rig.path(OsStr::from_bytes(latin1)));
    let link = rig.sign(&Target::Path(TargetPath::new(latin1).unwrap()), &claims("-"));
    film.assert_whole(&body(rig.client.get(link).send().await.unwrap(), 200).await);
}

#[tokio::test]
async fn a_name_in_the_other_normal_form_plays_and_the_exact_one_wins() {
    let rig = Rig::start("");
    let decomposed = rig.put("Ame\u{301}lie/Cafe\u{301}.mkv", 99);
    rig.assert_plays("Am\u{e9}lie/Caf\u{e9}.mkv", &decomposed).await;
    let composed = rig.put("Ame\u{301}lie/Caf\u{e9}.mkv", 99);
    rig.assert_plays("Ame\u{301}lie/Caf\u{e9}.mkv", &composed).await;
    rig.assert_plays("Ame\u{301}lie/Cafe\u{301}.mkv", &decomposed).await;
}

#[tokio::test]
async fn symlinks_lead_only_within_the_root_or_to_symlink_targets() {
    let rig = Rig::start("SymlinkTargets: [$DIR/cloud-link]");
    let (inside, cloud) = (rig.put("real/a.mkv", 99), rig.put("../cloud/b.mkv", 99));
    rig.put("../films-private/secret.mkv", 99);
    symlink("cloud", rig.dir().join("cloud-link")).unwrap();
    symlink("real/../real/a.mkv", rig.path("relative.mkv")).unwrap();
    symlink(rig.path("real"), rig.path("absolute")).unwrap();
    symlink("../cloud", rig.path("allowed")).unwrap();
    symlink("../films-private", rig.path("sibling")).unwrap();
    symlink(rig.settings_path(), rig.dir().join("cloud/onward.mkv")).unwrap();
    rig.assert_plays("relative.mkv", &inside).await;
    rig.assert_plays("absolute/a.mkv", &inside).await;
    rig.assert_plays("allowed/b.mkv", &cloud).await;
    for outside in ["sibling/secret.mkv", "allowed/onward.mkv"] {
        assert!(rig.refusal(outside, 403).await.contains("SymlinkTargets"));
    }
}

#[tokio::test]
async fn what_is_not_a_regular_file_is_missing() {
    let rig = Rig::start("");
    fs::create_dir(rig.path("folder.mkv")).unwrap();
    symlink("loop.mkv", rig.path("loop.mkv")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, rig.path("pipe.mkv"), 0o600.into()).unwrap();
    for name in ["folder.mkv", "loop.mkv", "pipe.mkv", "gone.mkv", ""] {
        let refusal = rig.refusal(name, 404).await;
        assert!(!refusal.contains(rig.dir().to_str().unwrap()), "{refusal}");
    }
}

#[tokio::test]
async fn a_disk_source_takes_the_targets_that_begin_with_its_name() {
    let rig = Rig::start("Sources: [{ name: archive, type: disk, path: $DIR/disk2 }]");
    let (archived, beside) = (rig.put("../disk2/a.mkv", 99), rig.put("archived/a.mkv", 99));
    rig.assert_plays("archive/a.mkv", &archived).await;
    rig.assert_plays("archived/a.mkv", &beside).await;
}
