use super::*;

/// Searches a file of zeros with `parts` in it, and tells the spans and the number of reads.
fn search(length: u64, parts: &[(u64, Vec<u8>)]) -> (Vec<(u64, u64)>, u32) {
    let mut reads = 0;
    let read = |range: Range<u64>| {
        reads += 1;
        assert!(range.end <= length && range.end - range.start <= WINDOW_BYTES);
        let byte =
            |at: u64| parts.iter().find_map(|(start, part)| part.get(at.checked_sub(*start)? as usize));
        future::ok::<_, ()>(range.map(|at| byte(at).copied().unwrap_or(0)).collect())
    };
    let spans = find(length, read).now_or_never().unwrap().unwrap();
    (spans.into_iter().map(|span| (span.start, span.end)).collect(), reads)
}

fn mp4_box(size: u32, kind: &str) -> Vec<u8> {
    [&size.to_be_bytes(), kind.as_bytes()].concat()
}

/// A segment whose body, at 10, is a SeekHead of 19 bytes with one entry.
fn matroska_pointing(id: &str, position: u8) -> Vec<u8> {
    hex::decode(
        format!("1a45dfa380 18538067ff 114d9b748e 4dbb8b 53ab84{id} 53ac81{position:02x}").replace(' ', ""),
    )
    .unwrap()
}

#[test]
fn a_moov_is_found_behind_media_of_more_than_4_gib() {
    let media: u64 = 50 << 30;
    let mdat = [mp4_box(1, "mdat"), media.to_be_bytes().to_vec()].concat();
    let parts = [(0, mp4_box(8, "ftyp")), (8, mdat), (8 + media, mp4_box(900, "moov"))];
    assert_eq!(search(media + 908, &parts), (vec![(media + 8, media + 908)], 2));
}

#[test]
fn an_index_that_is_cut_off_or_enormous_is_not_kept() {
    assert_eq!(search(899, &[(0, mp4_box(900, "moov"))]).0, []);
    assert_eq!(search(1 << 40, &[(0, mp4_box(u32::MAX, "moov"))]).0, []);
}

#[test]
fn endless_boxes_cost_a_bounded_number_of_reads() {
    let far_apart =
        |range: Range<u64>| future::ok::<_, ()>(mp4_box(1 << 20, "free").repeat(range.count() / 8));
    let mut reads = 0;
    let counted = |range| (far_apart(range), reads += 1).0;
    assert_eq!(find(u64::MAX, counted).now_or_never(), Some(Ok(Vec::new())));
    assert_eq!(reads, MAX_READS);
    assert!(search(1 << 20, &[(0, mp4_box(8, "free").repeat(1 << 17))]).1 <= 3);
}

#[test]
fn cues_are_found_through_the_seek_head() {
    let parts = [(0, matroska_pointing("1c53bb6b", 200)), (210, hex::decode("1c53bb6b85").unwrap())];
    assert_eq!(search(300, &parts).0, [(10, 29), (210, 220)]);
    assert_eq!(search(300, &parts[..1]).0, [(10, 29)], "nothing lies where it points");
}

#[test]
fn a_seek_head_that_points_at_itself_ends() {
    assert_eq!(search(300, &[(0, matroska_pointing("114d9b74", 0))]), (vec![(10, 29)], 1));
}

#[test]
fn a_failed_read_is_not_taken_for_damage() {
    assert_eq!(find(99, |_| future::err("asleep")).now_or_never(), Some(Err("asleep")));
}
