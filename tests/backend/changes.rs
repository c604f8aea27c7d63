//! What other programs do to a file while it plays.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use standin::Content;
use standin::harness::{PATIENCE, eventually};
use standin::slow_fs::SlowFs;
use standin::upstream::Upstream;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::rig::{KIB, MIB, Rig, body, rest};

/// More than the sockets' buffers take, so that most of it is read from the file after the change.
const LONG: u64 = 48 * MIB;

type Change<'a> = &'a dyn Fn(&Path);

fn both_paths() -> [Rig; 2] {
    [Rig::start(""), Rig::start("Server: { sendfile: false }")]
}

fn open_for_writing(path: &Path) -> File {
    File::options().write(true).open(path).unwrap()
}

fn append(path: &Path, bytes: usize) {
    File::options().append(true).open(path).unwrap().write_all(&vec![7; bytes]).unwrap();
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// Writes a few bytes in place and puts the modification time back.
fn edit_tags(path: &Path, offset: u64) {
    let file = open_for_writing(path);
    let modified = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(b"another title", offset).unwrap();
    file.set_modified(modified).unwrap();
}

/// Reads all but the last `unread` bytes of a whole film, runs `change` while those wait in the socket, and reads on.
async fn pause_near_the_end(
    rig: &Rig,
    target: &str,
    length: u64,
    unread: u64,
    change: impl FnOnce(),
) -> Vec<u8> {
    let sent_before = rig.metric("sent_bytes_total").await;
    let path = rig.link(target).replace(&rig.url(), "");
    let mut player = BufReader::with_capacity(1, TcpStream::connect(rig.addr()).await.unwrap());
    let request = format!("GET {path} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n");
    player.write_all(request.as_bytes()).await.unwrap();
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert!(player.read_line(&mut head).await.unwrap() > 0);
    }
    let mut received = vec![0; (length - unread) as usize];
    player.read_exact(&mut received).await.unwrap();
    let is_all_sent = async || rig.metric("sent_bytes_total").await - sent_before >= length - 1;
    eventually("the rest waits in the socket", is_all_sent).await;
    change();
    // A reset is a short end too.
    let _ = tokio::time::timeout(PATIENCE, player.read_to_end(&mut received)).await.unwrap();
    received
}

#[track_caller]
fn assert_old_or_short(film: &Content, received: &[u8]) {
    if received.len() as u64 == film.len() {
        film.assert_whole(received);
    }
}

#[tokio::test]
async fn a_write_into_bytes_that_wait_in_the_socket_gives_the_old_ones_or_a_short_end() {
    let rig = Rig::start("");
    for length in [200 * KIB, 3 * MIB, 20 * MIB] {
        let changes: [Change; 3] = [
            &|path| open_for_writing(path).write_all_at(&Content::seeded(9, length).bytes(), 0).unwrap(),
            &|path| edit_tags(path, length - 70 * KIB),
            &|path| open_for_writing(path).set_len(length - 70 * KIB - 9).unwrap(),
        ];
        for change in changes {
            let film = rig.put("a.mkv", length);
            let received =
                pause_near_the_end(&rig, "a.mkv", length, 80 * KIB, || change(&rig.path("a.mkv"))).await;
            assert_old_or_short(&film, &received);
        }
    }
    assert!(rig.metric("sendfile_bytes_total").await > 0);
}

#[tokio::test]
async fn a_cache_file_that_is_cut_while_it_waits_in_the_socket_gives_no_zeros_with_a_clean_end() {
    let (rig, upstream) = (Rig::start(""), Upstream::start());
    let film = Content::seeded(1, 4 * MIB);
    let url = upstream.put("/a.mkv", film.clone());
    rig.assert_plays(&url, &film).await;
    rig.wait_until_cached(film.len()).await;
    rig.terminate();
    rig.restart();
    let cut = || {
        for (piece, length) in rig.pieces() {
            open_for_writing(&piece).set_len(length.saturating_sub(999)).unwrap();
        }
    };
    assert_old_or_short(&film, &pause_near_the_end(&rig, &url, film.len(), 80 * KIB, cut).await);
    assert!(rig.metric("sendfile_bytes_total").await > 0);
}

#[tokio::test]
async fn a_player_that_pauses_near_the_end_gets_all_after_a_harmless_change() {
    let rig = Rig::start("");
    let changes: [Change; 3] = [&|_| (), &|path| set_mode(path, 0o600), &|path| append(path, 999)];
    for change in changes {
        let film = rig.put("a.mkv", 3 * MIB);
        let change = || change(&rig.path("a.mkv"));
        film.assert_whole(&pause_near_the_end(&rig, "a.mkv", film.len(), 80 * KIB, change).await);
    }
}

#[tokio::test]
async fn a_new_name_mode_or_owner_does_not_end_the_response() {
    for rig in both_paths() {
        let (path, elsewhere) = (rig.path("a.mkv"), rig.path("b.mkv"));
        let changes: [&dyn Fn(); 6] = [
            &|| set_mode(&path, 0o600),
            &|| set_mode(&path, path.metadata().unwrap().mode()),
            &|| std::os::unix::fs::chown(&path, Some(path.metadata().unwrap().uid()), None).unwrap(),
            &|| fs::rename(&path, &elsewhere).unwrap(),
            &|| fs::rename(&path, &elsewhere).and_then(|()| fs::rename(&elsewhere, &path)).unwrap(),
            &|| fs::hard_link(&path, &elsewhere).and_then(|()| fs::remove_file(&path)).unwrap(),
        ];
        let film = Content::seeded(1, LONG);
        let bytes = film.bytes();
        for change in changes {
            fs::write(&path, &bytes).unwrap();
            let response = rig.get("a.mkv").await;
            change();
            assert!(body(response, 200).await == bytes);
        }
    }
}

#[tokio::test]
async fn a_tag_editor_ends_the_response_whatever_else_it_does() {
    for rig in both_paths() {
        let path = rig.path("a.mkv");
        let afterwards: [&dyn Fn(); 4] =
            [&|| (), &|| set_mode(&path, 0o600), &|| fs::rename(&path, rig.path("b.mkv")).unwrap(), &|| {
                fs::hard_link(&path, rig.path("c.mkv")).unwrap()
            }];
        let bytes = Content::seeded(1, LONG).bytes();
        for then in afterwards {
            fs::write(&path, &bytes).unwrap();
            let mut response = rig.get("a.mkv").await;
            edit_tags(&path, LONG - MIB);
            then();
            assert!(!rest(&mut response).await.1);
        }
    }
}

#[tokio::test]
async fn a_recording_that_grows_gives_the_bytes_that_it_had_at_the_start() {
    for rig in both_paths() {
        let (film, path) = (rig.put("a.ts", LONG), rig.path("a.ts"));
        let is_done = std::sync::Arc::new(AtomicBool::new(false));
        let response = rig.get("a.ts").await;
        append(&path, 188);
        let recorder = std::thread::spawn({
            let is_done = is_done.clone();
            move || {
                while !is_done.load(Relaxed) {
                    append(&path, 188);
                    std::thread::sleep(std::time::Duration::from_micros(200));
                }
            }
        });
        let received = response.bytes().await;
        let while_growing = rig.get("a.ts").await.bytes().await;
        is_done.store(true, Relaxed);
        recorder.join().unwrap();
        film.assert_whole(&received.unwrap());
        film.assert_whole(&while_growing.unwrap()[..LONG as usize]);
    }
}

#[tokio::test]
async fn a_file_that_is_rewritten_longer_ends_the_response() {
    for rig in both_paths() {
        let path = rig.path("a.mkv");
        let changes: [&dyn Fn(); 3] = [
            &|| open_for_writing(&path).write_all_at(&Content::seeded(9, LONG + MIB).bytes(), 0).unwrap(),
            &|| open_for_writing(&path).write_all_at(&vec![7; 2 * MIB as usize], LONG - MIB).unwrap(),
            &|| {
                edit_tags(&path, 99);
                append(&path, 999);
            },
        ];
        for change in changes {
            rig.put("a.mkv", LONG);
            let mut response = rig.get("a.mkv").await;
            change();
            assert!(!rest(&mut response).await.1);
        }
    }
}

#[tokio::test]
async fn on_a_mount_too_a_file_may_grow_or_get_a_new_mode_but_not_be_edited() {
    let backing = tempfile::tempdir().unwrap();
    let disk = SlowFs::mount(backing.path());
    let rig = Rig::start(&format!("SymlinkTargets: [{}]", disk.path().display()));
    let changes: [(Change, bool); 3] = [
        (&|path| append(path, 999), true),
        (&|path| set_mode(path, 0o400), true),
        (&|path| edit_tags(path, 99), false),
    ];
    for (number, (change, goes_on)) in changes.into_iter().enumerate() {
        let (film, name) = (Content::seeded(1, LONG), format!("{number}.mkv"));
        film.write_to(backing.path().join(&name));
        std::os::unix::fs::symlink(disk.path().join(&name), rig.path(&name)).unwrap();
        let mut response = rig.get(&name).await;
        change(&backing.path().join(&name));
        let (received, is_complete) = rest(&mut response).await;
        film.assert_at(0, &received);
        assert_eq!(is_complete, goes_on, "{name}");
    }
}
