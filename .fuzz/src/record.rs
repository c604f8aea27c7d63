//! A cache record that is believed lists pieces that can be, and damage is never believed.

use backend::fuzzing::{Record, with_heading};

pub fn check(input: &[u8]) {
    // With the right checksum too, which no fuzzer would find.
    for stored in [input.to_vec(), with_heading(input)] {
        let Some(record) = Record::decode(&stored) else { continue };
        let spans: Vec<_> = record.pieces.iter().map(|piece| piece.range()).collect();
        assert!(spans.iter().all(|span| !span.is_empty() && span.end <= record.version.length));
        assert!(spans.is_sorted_by(|earlier, later| earlier.end <= later.start));
        assert!(
            record.pieces.iter().all(|piece| piece.checksums.blocks() <= piece.length.div_ceil(256 * 1024))
        );
        assert!(record.pins.iter().all(|pin| !pin.is_empty()));
        assert_eq!(record.version.meta().length, Some(record.version.length));
        let mut written = record.encode();
        assert_eq!(Record::decode(&written), Some(record));
        let at = input.iter().map(|&byte| usize::from(byte)).sum::<usize>() % written.len();
        written[at] ^= 1 << (input.len() % 8);
        assert_eq!((Record::decode(&written), Record::decode(&written[..at])), (None, None));
    }
}
