//! A cache and a listing that the first release wrote, before there were checksums. They are in `release_cache/`.

use std::fs;
use std::path::Path;
use std::process::Command;

use bytes::Bytes;
use standin::Content;
use standin::harness::{Launch, header, run};
use standin::upstream::Upstream;

use crate::checksums::outcome;
use crate::rig::{BINARY, Rig, body, files_below};

/// A film's id follows from where its file is, so these are as they were when the samples were written.
const SERVER: &str = "127.83.0.1:28391";
const SETTINGS: &str = "
Cache: { dir: $DIR/reelgate }
Library: { stateDir: $DIR/state }
Sources:
  - { name: nas, type: webdav, url: 'http://127.83.0.1:28391/' }
  - { name: disk, type: disk, path: /srv/reelgate-sample }
Preload: [{ path: disk }]
";

/// Each file holds its name and a zero byte, 50 times.
fn content(name: &str) -> Content {
    format!("{name}\0").repeat(50).into_bytes().into()
}

#[tokio::test]
async fn every_film_is_a_hit_with_its_old_tag_and_gets_checksums() {
    let upstream = Upstream::start_at(SERVER.parse().unwrap()).unwrap();
    let launch = Launch::new(BINARY, "backend");
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/backend/release_cache/.");
    run(Command::new("cp").arg("-r").arg(samples).arg(launch.dir())).success();
    let rig = Rig::launch(launch, SETTINGS);
    let records = || {
        let files = files_below(&rig.cache_dir()).into_iter().filter(|(path, _)| path.ends_with("record"));
        files.map(|(path, _)| (fs::read_to_string(&path).unwrap(), path)).collect::<Vec<_>>()
    };
    let record_of = |name: &str| {
        records().into_iter().find(|(text, _)| text.contains(&format!(r#""name":"{name}""#))).unwrap()
    };

    // The server has no files yet, so every byte comes from the cache.
    let url = upstream.url_of("/url.mkv");
    // The release played `unlisted.mkv` before its listing had it, and `listed.mkv` after.
    for (target, name) in
        [(&*url, "url.mkv"), ("nas/listed.mkv", "listed.mkv"), ("nas/unlisted.mkv", "unlisted.mkv")]
    {
        let response = rig.get(target).await;
        assert!(["HIT", "STALE"].contains(&header(&response, "x-cache")), "{name}");
        assert!(record_of(name).0.contains(header(&response, "etag").trim_matches('"')), "{name}");
        content(name).assert_whole(&body(response, 200).await);
    }
    assert_eq!(outcome(&rig, "disk/preloaded.mkv").await, "HIT");

    rig.terminate();
    let (record, path) = record_of("url.mkv");
    assert!(record.contains("checksums"), "{record}");
    let (piece, _) = rig.pieces().into_iter().find(|(piece, _)| piece.parent() == path.parent()).unwrap();
    fs::write(piece, content("URL.mkv").bytes()).unwrap();
    rig.restart();
    assert_eq!(body_of(&rig, &url).await, None, "damaged bytes were sent");
    rig.wait_for_log("do not match their checksum");
}

/// `None` if the request fails, or its response is cut.
async fn body_of(rig: &Rig, url: &str) -> Option<Bytes> {
    rig.ask(url).send().await.ok()?.error_for_status().ok()?.bytes().await.ok()
}
