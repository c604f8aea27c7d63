//! Serving one handle's reads from one running stream, although the kernel sends them slightly out of order.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::TryStreamExt;

use crate::error::{Error, Kind, Result};
use crate::source::{ByteSource, Delivery, Part, Parts};

/// A read this far before or behind the stream's position is still served by it. It bounds a handle's memory.
const REACH: u64 = 1 << 20;

/// The kernel tries a failed read again page by page, and each try would sit through all the retries.
const FAILURE_LIFE: Duration = Duration::from_secs(5);

pub struct Reader {
    source: Arc<dyn ByteSource>,
    length: u64,
    stream: Option<Parts>,
    /// What the stream gave last, and where that lies. The stream goes on at its end.
    held: VecDeque<Bytes>,
    held_range: Range<u64>,
    /// Where the stream last failed, when and why.
    failure: Option<(u64, Instant, Error)>,
}

impl Reader {
    pub fn new(source: Arc<dyn ByteSource>, length: u64) -> Self {
        Self { source, length, stream: None, held: VecDeque::new(), held_range: 0..0, failure: None }
    }

    /// All of the bytes, or as many as the file has.
    pub async fn read(&mut self, offset: u64, size: u32) -> Result<Bytes> {
        let wanted = offset..offset.saturating_add(size.into()).min(self.length);
        if wanted.is_empty() {
            return Ok(Bytes::new());
        }
        if let Some((at, _, error)) =
            self.failure.as_ref().filter(|(_, when, _)| when.elapsed() < FAILURE_LIFE)
            && wanted.end > *at
            && wanted.start < at.saturating_add(REACH)
        {
            return Err(error.clone());
        }
        if !(self.held_range.start..=self.held_range.end.saturating_add(REACH)).contains(&offset) {
            (self.stream, self.held_range) = (None, offset..offset);
            self.held.clear();
        }
        while self.held_range.end < wanted.end {
            if let Err(error) = self.pull().await {
                (self.stream, self.failure) =
                    (None, Some((self.held_range.end, Instant::now(), error.clone())));
                return Err(error);
            }
        }
        let bytes = self.slice(&wanted);
        while let Some(oldest) = self.held.front().map(|oldest| oldest.len() as u64)
            && self.held_range.start + oldest + REACH <= self.held_range.end
        {
            self.held_range.start += oldest;
            self.held.pop_front();
        }
        Ok(bytes)
    }

    async fn pull(&mut self) -> Result<()> {
        let rest = self.held_range.end..self.length;
        let stream = self.stream.get_or_insert_with(|| self.source.clone().read(rest, Delivery::Copies));
        let Some(Part::Bytes(bytes)) = stream.try_next().await? else {
            return Err(Error::new(Kind::Upstream, "the file ended before its length"));
        };
        self.held_range.end += bytes.len() as u64;
        self.held.push_back(bytes);
        Ok(())
    }

    /// With no copy where one part covers it.
    fn slice(&self, wanted: &Range<u64>) -> Bytes {
        let mut start = self.held_range.start;
        let mut pieces = Vec::new();
        for part in &self.held {
            let within = |offset: u64| offset.saturating_sub(start).min(part.len() as u64) as usize;
            pieces.extend(
                Some(within(wanted.start)..within(wanted.end))
                    .filter(|cut| !cut.is_empty())
                    .map(|cut| part.slice(cut)),
            );
            start += part.len() as u64;
        }
        if pieces.len() == 1 { pieces.swap_remove(0) } else { pieces.concat().into() }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use futures_util::{StreamExt, stream};

    use super::*;
    use crate::source::Meta;

    struct InMemory {
        bytes: Bytes,
        meta: Meta,
        streams: AtomicUsize,
    }

    impl ByteSource for InMemory {
        fn meta(&self) -> &Meta {
            &self.meta
        }

        fn read(self: Arc<Self>, range: Range<u64>, _: Delivery) -> Parts {
            self.streams.fetch_add(1, Relaxed);
            let part = move |at: u64| {
                Ok(Part::Bytes(self.bytes.slice(at as usize..self.bytes.len().min(at as usize + 50_001))))
            };
            stream::iter(range.step_by(50_001).map(part)).boxed()
        }
    }

    #[tokio::test]
    async fn shuffled_reads_share_one_stream_and_any_read_gets_its_bytes() {
        const BLOCK: u32 = 128 * 1024;
        let mut rng = fastrand::Rng::with_seed(1);
        let mut bytes = vec![0; 5_000_000];
        rng.fill(&mut bytes);
        let meta = Meta { length: Some(5_000_000), etag: None, modified: None };
        let source = Arc::new(InMemory { bytes: bytes.into(), meta, streams: 0.into() });
        let mut reader = Reader::new(source.clone(), 5_000_000);
        let mut check = async |offset: u32, size: u32| {
            let expected = (offset as usize).min(5_000_000)..((offset + size) as usize).min(5_000_000);
            assert!(
                reader.read(offset.into(), size).await.unwrap() == source.bytes[expected],
                "{size} at {offset}"
            );
        };
        let mut blocks: Vec<u32> = (0..40).collect();
        blocks.chunks_mut(4).for_each(|few| rng.shuffle(few));
        for block in blocks {
            check(block * BLOCK, BLOCK).await;
        }
        assert_eq!(source.streams.load(Relaxed), 1);
        for _ in 0..500 {
            check(rng.u32(..5_100_000), rng.u32(..2_000_000)).await;
        }
    }
}
