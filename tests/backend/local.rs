//! Local files over HTTP, on the tuned path and on the buffered one.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use standin::Content;
use standin::harness::{eventually, header};
use standin::slow_fs::SlowFs;

use crate::rig::{KIB, MIB, Rig, body, rest};

const BUFFERED: &str = "Server: { sendfile: false }";

fn both_paths() -> [Rig; 2] {
    [Rig::start(""), Rig::start(BUFFERED)]
}

#[tokio::test]
async fn random_ranges_are_exact_on_both_paths_warm_and_cold() {
    for (rig, is_tuned) in both_paths().into_iter().zip([true, false]) {
        let film = rig.put("a.mkv", 9 * MIB + 13);
        let (file, mut random) = (File::open(rig.path("a.mkv")).unwrap(), fastrand::Rng::with_seed(2));
        file.sync_all().unwrap();
        for round in 0..60 {
            if round % 4 == 0 {
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            }
            let (start, most) = (random.u64(..film.len()), [9, 200 * KIB, 5 * MIB][round % 3]);
            rig.assert_range("a.mkv", &film, start..film.len().min(start + random.u64(1..most))).await;
        }
        rig.assert_plays("a.mkv", &film).await;
        assert_eq!(rig.metric("sendfile_bytes_total").await > film.len(), is_tuned);
    }
}

#[tokio::test]
async fn open_closed_and_suffix_ranges_are_described_rightly() {
    let rig = Rig::start("");
    let film = rig.put("a.mp4", 1000);
    for (asked, range) in
        [("10-", 10..1000), ("10-5000", 10..1000), ("-10", 990..1000), ("-5000", 0..1000), ("0-0", 0..1)]
    {
        let response = rig.get_from("a.mp4", asked).await;
        assert_eq!(
            header(&response, "content-range"),
            format!("bytes {}-{}/1000", range.start, range.end - 1)
        );
        assert_eq!(header(&response, "content-type"), "video/mp4");
        film.assert_range(range, &body(response, 206).await);
    }
    let outside = rig.get_from("a.mp4", "1000-").await;
    assert_eq!((outside.status().as_u16(), header(&outside, "content-range")), (416, "bytes */1000"));
}

#[tokio::test]
async fn several_ranges_come_as_multipart() {
    let rig = Rig::start("");
    let film = rig.put("a.mp4", MIB);
    let response = rig.get_from("a.mp4", "0-299999,-3").await;
    let boundary = header(&response, "content-type").strip_prefix("multipart/byteranges; boundary=").unwrap();
    let heading = |place| {
        format!("\r\n--{boundary}\r\nContent-Type: video/mp4\r\nContent-Range: bytes {place}/1048576\r\n\r\n")
    };
    let (first, second, end) =
        (heading("0-299999"), heading("1048573-1048575"), format!("\r\n--{boundary}--\r\n"));
    let (head, tail) = (film.range(0..300_000), film.range(MIB - 3..MIB));
    assert!(
        body(response, 206).await
            == [first.as_bytes(), &head, second.as_bytes(), &tail, end.as_bytes()].concat()
    );
}

#[tokio::test]
async fn several_long_ranges_are_exact_with_sendfile() {
    let rig = Rig::start("");
    let film = rig.put("a.mp4", 6 * MIB);
    let received = body(rig.get_from("a.mp4", "4000000-,0-1999999").await, 206).await;
    let mut rest = &received[..];
    for range in [4_000_000..6 * MIB, 0..2_000_000] {
        let heading = rest.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap() + 4;
        let section;
        (section, rest) = rest[heading..].split_at((range.end - range.start) as usize);
        film.assert_range(range, section);
    }
    assert!(rest.ends_with(b"--\r\n") && rig.metric("sendfile_bytes_total").await > 0);
}

#[tokio::test]
async fn head_and_conditions_follow_the_file_s_version() {
    let rig = Rig::start("");
    rig.put("a.mkv", 5000);
    let head = rig.client.head(rig.link("a.mkv")).send().await.unwrap();
    assert_eq!((header(&head, "content-length"), header(&head, "accept-ranges")), ("5000", "bytes"));
    let (etag, date) = (header(&head, "etag"), header(&head, "last-modified"));
    let status = async |name, value| {
        let request = rig.ask("a.mkv").header("range", "bytes=1-").header(name, value);
        request.send().await.unwrap().status().as_u16()
    };
    assert_eq!(status("if-none-match", etag).await, 304);
    assert_eq!(status("if-modified-since", date).await, 304);
    assert_eq!(status("if-range", etag).await, 206);
    rig.put("a.mkv", 5001);
    assert_eq!(status("if-range", etag).await, 200);
    assert_eq!(status("if-match", etag).await, 412);
}

#[tokio::test]
async fn an_empty_file_and_one_over_4_gib_play() {
    for rig in both_paths() {
        rig.assert_plays("empty.mkv", &rig.put("empty.mkv", 0)).await;
        assert_eq!(rig.get_from("empty.mkv", "0-").await.status(), 416);
        let (tail, start) = (Content::seeded(1, MIB), 5 * 1024 * MIB);
        File::create(rig.path("long.mkv")).unwrap().write_all_at(&tail.bytes(), start).unwrap();
        let response = rig.get_from("long.mkv", &format!("{start}-")).await;
        assert_eq!(header(&response, "content-range"), "bytes 5368709120-5369757695/5369757696");
        tail.assert_whole(&body(response, 206).await);
    }
}

#[tokio::test]
async fn a_file_that_is_cut_or_rewritten_in_mid_stream_ends_the_response() {
    for rig in both_paths() {
        for length_after in [0, 48 * MIB] {
            let film = rig.put("a.mkv", 48 * MIB);
            let mut response = rig.get("a.mkv").await;
            Content::seeded(9, length_after).write_to(rig.path("a.mkv"));
            let (received, is_complete) = rest(&mut response).await;
            film.assert_at(0, &received);
            assert!(!is_complete);
        }
    }
}

#[tokio::test]
async fn a_file_that_is_replaced_by_rename_finishes_as_it_began() {
    for rig in both_paths() {
        let (old, new) = (rig.put("a.mkv", 24 * MIB), rig.put("new.mkv", 24 * MIB));
        let running = rig.get("a.mkv").await;
        fs::rename(rig.path("new.mkv"), rig.path("a.mkv")).unwrap();
        rig.assert_range("a.mkv", &new, 0..MIB).await;
        old.assert_whole(&body(running, 200).await);
    }
}

#[tokio::test]
async fn viewers_of_a_stalled_disk_do_not_hold_up_those_of_another() {
    let (backing, stuck) = (tempfile::tempdir().unwrap(), Content::seeded(4, 300 * KIB));
    stuck.write_to(backing.path().join("stuck.mkv"));
    let disk = SlowFs::mount(backing.path());
    let rig = Rig::start(&format!("SymlinkTargets: [{}]", disk.path().display()));
    let film = rig.put("free.mkv", MIB);
    std::os::unix::fs::symlink(disk.path().join("stuck.mkv"), rig.path("stuck.mkv")).unwrap();
    disk.stall();
    let waiting: Vec<_> = (0..200).map(|_| tokio::spawn(rig.ask("stuck.mkv").send())).collect();
    eventually("the stalled disk's threads are all taken", async || rig.usage().threads > 48).await;
    rig.assert_plays("free.mkv", &film).await;
    assert!(waiting.iter().all(|viewer| !viewer.is_finished()));
    disk.release();
    for viewer in waiting {
        stuck.assert_whole(&body(viewer.await.unwrap().unwrap(), 200).await);
    }
}

/// A copy cannot change in the socket, so its response need not wait for the client.
#[tokio::test]
async fn small_ranges_are_copied_alone_and_in_a_crowd() {
    let rig = Rig::start("");
    let film = rig.put("a.mkv", 4 * MIB);
    let fetch = async |start: u64| {
        let response = rig.get_from("a.mkv", &format!("{start}-{}", start + 65_535)).await;
        film.assert_range(start..start + 65_536, &body(response, 206).await);
    };
    fetch(7).await;
    futures_util::future::join_all((0..64).map(|turn| fetch(turn * 60_001))).await;
    assert_eq!(rig.metric("sendfile_bytes_total").await, 0);
}
