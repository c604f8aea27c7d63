//! Finding the index of real and damaged containers.

use std::fs;
use std::ops::Range;

use backend::preload::find_index;
use standin::harness::ffmpeg;
use standin::slow_fs::SlowFs;

use crate::fixtures::*;
use crate::test_backend::MIB;

const CUES: &[u8] = b"\x1c\x53\xbb\x6b";

fn make_film(name: &str, options: &[&str]) -> Vec<u8> {
    let films = Films::new();
    ffmpeg::make_film_with(films.path(name), 3, options);
    fs::read(films.path(name)).unwrap()
}

fn boxes(file: &[u8]) -> Vec<&str> {
    find_index(file)
        .iter()
        .map(|span| str::from_utf8(&file[span.start as usize + 4..][..4]).unwrap())
        .collect()
}

fn cues(file: &[u8]) -> Range<u64> {
    find_index(file).into_iter().find(|span| file[span.start as usize..].starts_with(CUES)).expect("no Cues")
}

#[test]
fn an_mp4s_index_is_found_at_either_end_and_in_fragments() {
    let at_end = make_film("a.mp4", &[]);
    assert_eq!((boxes(&at_end), find_index(&at_end)[0].end), (vec!["moov"], at_end.len() as u64));
    assert_eq!(boxes(&make_film("a.mp4", &["-movflags", "+faststart"])), ["moov"]);
    assert_eq!(boxes(&make_film("a.mov", &[])), ["moov"]);
    assert_eq!(boxes(&make_film("a.mp4", &["-movflags", "frag_keyframe+empty_moov"])), ["moov", "mfra"]);
}

#[test]
fn matroska_cues_are_found_at_either_end() {
    let at_end = make_film("a.mkv", &[]);
    assert_eq!(cues(&at_end).end, at_end.len() as u64);
    assert!(cues(&make_film("a.mkv", &["-reserve_index_space", "4096"])).end < 8192);
}

#[test]
fn another_container_has_no_index() {
    assert_eq!(find_index(&make_film("a.ts", &[])), []);
}

#[test]
fn damage_never_gives_a_span_outside_the_file() {
    let mut random = fastrand::Rng::with_seed(5);
    for whole in [
        make_film("a.mp4", &[]),
        make_film("a.mp4", &["-movflags", "frag_keyframe"]),
        make_film("a.mkv", &[]),
    ] {
        for _ in 0..3000 {
            let mut file =
                whole[..if random.bool() { whole.len() } else { random.usize(1..whole.len()) }].to_vec();
            for _ in 0..random.usize(1..6) {
                // The headers lie near the two ends.
                let near = random.usize(..file.len().min(200));
                let at = if random.bool() { near } else { file.len() - 1 - near };
                file[at] = [0, 1, 0xff, random.u8(..)][random.usize(..4)];
            }
            assert!(
                find_index(&file).iter().all(|span| span.start < span.end && span.end <= file.len() as u64)
            );
        }
    }
}

/// With no tail, only the index that was found lets the player start.
async fn ffmpeg_starts_from_a_stalled_disk(name: &str) {
    let films = Films::new();
    ffmpeg::make_film_at_bitrate(films.path(name), 20, 2400);
    let disk = SlowFs::mount(films.root());
    let sizes = settings(disk.path(), "").replace(&HEAD.to_string(), "3MiB").replace(&TAIL.to_string(), "0");
    let backend = start(&sizes, &[name]).await;
    let (disk, pins) = (disk, pinned(&backend.cache_dir()).remove(0).1);
    assert!(matches!(&pins[..], [head, index] if head.end == 3 * MIB && index.start > 4 * MIB), "{pins:?}");
    disk.stall();
    assert_eq!(
        ffmpeg::frames_at(backend.link(&format!("disk/{name}")), 1.0),
        ffmpeg::frames_at(films.path(name), 1.0)
    );
}

#[tokio::test]
async fn ffmpeg_starts_an_mp4_with_its_index_at_the_end() {
    ffmpeg_starts_from_a_stalled_disk("a.mp4").await;
}

#[tokio::test]
async fn ffmpeg_starts_an_mkv() {
    ffmpeg_starts_from_a_stalled_disk("a.mkv").await;
}

#[tokio::test]
async fn a_damaged_container_gets_the_fixed_sizes() {
    let films = Films::new();
    let mut cut_off = make_film("a.mp4", &[])[..100].to_vec();
    cut_off.resize(LENGTH as usize, 0xff);
    fs::write(films.path("a.mp4"), cut_off).unwrap();
    let backend = start(&settings(films.root(), ""), &["a.mp4"]).await;
    assert_eq!(pinned(&backend.cache_dir())[0].1, [0..HEAD, LENGTH - TAIL..LENGTH]);
}
