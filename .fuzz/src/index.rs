//! Whatever a container holds, the search for its index reads little, and gives spans that lie within the file.

use std::future::ready;
use std::ops::Range;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use backend::fuzzing::{MAX_INDEX_BYTES, MAX_READS, WINDOW_BYTES, find};

pub fn check(input: &[u8]) {
    let period = input.len() as u64;
    // Repeated, the input also stands for files as long as a film, and as long as any can be.
    let pattern = input.repeat((WINDOW_BYTES / period.max(1)) as usize + 2);
    for length in [period, period << 22, i64::MAX as u64 * period.min(1)] {
        let mut reads = 0;
        let read = |range: Range<u64>| {
            reads += 1;
            assert!(reads <= MAX_READS && !range.is_empty() && range.end <= length);
            assert!(range.end - range.start <= WINDOW_BYTES);
            let from = &pattern[(range.start % period) as usize..];
            ready(Ok::<_, ()>(from[..(range.end - range.start) as usize].to_vec()))
        };
        let Poll::Ready(Ok(spans)) = pin!(find(length, read)).poll(&mut Context::from_waker(Waker::noop()))
        else {
            panic!("the search waits or fails, although no read does");
        };
        assert!(spans.iter().all(|span| !span.is_empty() && span.end <= length));
        assert!(spans.iter().map(|span| span.end - span.start).sum::<u64>() <= MAX_INDEX_BYTES);
    }
}
