//! `reelgate strm wrap` and `unwrap`.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::SystemTime;

use standin::harness::{Finished, SECRET};

use crate::caching::provider;
use crate::rig::{Rig, body, files_below};

const SETTINGS: &str = "Library: { url: 'http://127.0.0.1:$PORT/stream' }";

fn strm(rig: &Rig, action: &str, flags: &[&str]) -> Finished {
    rig.run(&format!("strm {action}"), [rig.path("").to_str().unwrap()].iter().chain(flags))
}

fn snapshot(rig: &Rig) -> BTreeMap<PathBuf, (Vec<u8>, u32, SystemTime)> {
    let described = files_below(&rig.path("")).into_iter().map(|(path, _)| {
        let (bytes, found) = (fs::read(&path).unwrap(), fs::metadata(&path).unwrap());
        (path, (bytes, found.permissions().mode(), found.modified().unwrap()))
    });
    described.collect()
}

#[tokio::test]
async fn wrapping_twice_is_wrapping_once_and_unwrapping_restores_every_file_exactly() {
    let (rig, (upstream, film, url)) = (Rig::start(SETTINGS), provider(999));
    fs::create_dir(rig.path("show")).unwrap();
    fs::write(rig.path("show/a.strm"), format!("\u{feff}#EXTINF:-1,Pilot\r\n{url}\r\n")).unwrap();
    fs::set_permissions(rig.path("show/a.strm"), PermissionsExt::from_mode(0o664)).unwrap();
    for (name, text) in [
        ("same.strm", &*url),
        ("local.strm", "/mnt/a.mkv"),
        ("live.strm", "rtsp://camera.test/1"),
        ("a.nfo", &url),
    ] {
        fs::write(rig.path(name), text).unwrap();
    }
    let before = snapshot(&rig);
    assert!(
        strm(&rig, "wrap", &["--dry-run"])
            .success()
            .stdout
            .contains("2 would be wrapped, 0 unchanged, 2 left alone")
    );
    assert_eq!(snapshot(&rig), before);

    strm(&rig, "wrap", &[]).success();
    let (once, link) = (snapshot(&rig), fs::read_to_string(rig.path("show/a.strm")).unwrap());
    assert!(link.ends_with("/a.mkv\n") && !link.contains(&upstream.addr().to_string()), "{link}");
    film.assert_whole(&body(rig.client.get(link.trim()).send().await.unwrap(), 200).await);
    rig.assert_plays("same.strm", &film).await;
    assert_eq!(upstream.request_count(), 1, "both share the cache");
    strm(&rig, "wrap", &[]).success();
    assert_eq!(snapshot(&rig), once);

    strm(&rig, "unwrap", &[]).success();
    assert_eq!(snapshot(&rig), before);
    assert!(!rig.path(".reelgate-originals").exists());
}

#[tokio::test]
async fn a_wrapped_file_can_be_moved_and_outlive_its_secret_or_its_original() {
    let rig = Rig::start(SETTINGS);
    let read = |name| fs::read_to_string(rig.path(name)).unwrap();
    fs::write(rig.path("a.strm"), "# note\nhttp://127.0.0.1:9/a.mkv").unwrap();
    strm(&rig, "wrap", &[]).success();
    fs::rename(rig.path("a.strm"), rig.path("b.strm")).unwrap();
    rig.write_settings(
        fs::read_to_string(rig.settings_path()).unwrap().replace(SECRET, "another-secret-for-the-tests"),
    );
    assert!(strm(&rig, "wrap", &[]).success().stdout.starts_with("1 wrapped"));
    strm(&rig, "unwrap", &[]).success();
    assert_eq!(read("b.strm"), "# note\nhttp://127.0.0.1:9/a.mkv");

    strm(&rig, "wrap", &[]).success();
    fs::remove_dir_all(rig.path(".reelgate-originals")).unwrap();
    assert!(strm(&rig, "unwrap", &[]).success().stderr.contains("its original is gone"));
    assert_eq!(read("b.strm"), "http://127.0.0.1:9/a.mkv\n");
}

#[tokio::test]
async fn a_bad_file_is_named_and_kept_and_the_rest_are_wrapped() {
    let rig = Rig::start(SETTINGS);
    fs::write(rig.path("bad.strm"), "# nothing\n").unwrap();
    fs::write(rig.path("good.strm"), "http://127.0.0.1:9/a.mkv").unwrap();
    let finished = strm(&rig, "wrap", &[]).failure();
    assert!(
        finished.stderr.contains("bad.strm") && finished.stdout.starts_with("1 wrapped"),
        "{}",
        finished.output()
    );
    assert_eq!(fs::read(rig.path("bad.strm")).unwrap(), b"# nothing\n");
}

#[tokio::test]
async fn a_url_whose_link_would_be_too_long_to_unwrap_stays_as_it_is() {
    let rig = Rig::start(SETTINGS);
    fs::write(rig.path("a.strm"), format!("http://127.0.0.1:9/a.mkv?key={}", "x".repeat(7000))).unwrap();
    let before = snapshot(&rig);
    assert!(strm(&rig, "wrap", &[]).failure().stderr.contains("too long"));
    assert_eq!(snapshot(&rig), before);
}
