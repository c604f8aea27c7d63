//! Finding what a player reads before its first frame, wherever in the file that lies. No I/O of its own.
//!
//! Only headings are read. A container that stops making sense yields what was found up to there.

mod matroska;
mod mp4;
#[cfg(test)]
mod tests;

use std::ops::Range;

use futures_util::{FutureExt, future};

/// One read. Also the most that is held in memory, and the longest table that is looked into.
pub const WINDOW_BYTES: u64 = 16 * 1024;
pub const MAX_READS: u32 = 48;
/// Headings looked at, of which one read can hold thousands.
const MAX_LOOKS: u32 = 4096;
/// All spans together. A long film's `moov` takes some tens of MiB.
pub const MAX_INDEX_BYTES: u64 = 256 << 20;

/// Where the index of a file of `length` bytes lies. `read` gives exactly the bytes of a range.
pub async fn find<R, F, E>(length: u64, read: R) -> Result<Vec<Range<u64>>, E>
where
    R: FnMut(Range<u64>) -> F + Send,
    F: Future<Output = Result<Vec<u8>, E>> + Send,
    E: Send,
{
    let reading = Reading { read, failure: None };
    let mut file = File { reading, length, window: (0, Vec::new()), reads: 0, looks: 0, spans: Vec::new() };
    if file.peek(0, 4).await == Some(matroska::MAGIC) {
        matroska::search(&mut file).await;
    } else {
        mp4::search(&mut file).await;
    }
    file.reading.failure.map_or(Ok(file.spans), Err)
}

/// Where the index of an MP4 or Matroska file in memory lies: spans that are within it and not empty.
pub fn find_index(file: &[u8]) -> Vec<Range<u64>> {
    let read =
        |range: Range<u64>| future::ok::<_, ()>(file[range.start as usize..range.end as usize].to_vec());
    find(file.len() as u64, read).now_or_never().and_then(Result::ok).unwrap_or_default()
}

trait Read: Send {
    fn read(&mut self, range: Range<u64>) -> impl Future<Output = Option<Vec<u8>>> + Send;
}

/// Keeps a failed read apart from damage: the first is worth another try, and the second is not.
struct Reading<R, E> {
    read: R,
    failure: Option<E>,
}

impl<R, F, E> Read for Reading<R, E>
where
    R: FnMut(Range<u64>) -> F + Send,
    F: Future<Output = Result<Vec<u8>, E>> + Send,
    E: Send,
{
    async fn read(&mut self, range: Range<u64>) -> Option<Vec<u8>> {
        if self.failure.is_some() {
            return None;
        }
        (self.read)(range).await.map_err(|error| self.failure = Some(error)).ok()
    }
}

/// The file under search, which enforces the bounds whatever a parser asks of it.
struct File<R> {
    reading: R,
    length: u64,
    window: (u64, Vec<u8>),
    reads: u32,
    looks: u32,
    spans: Vec<Range<u64>>,
}

impl<R: Read> File<R> {
    /// Up to `most` bytes from `offset`. `None` past the end, and once the search has cost enough.
    async fn peek(&mut self, offset: u64, most: u64) -> Option<&[u8]> {
        self.looks += 1;
        let left = self.length.checked_sub(offset).filter(|&left| left > 0 && self.looks <= MAX_LOOKS)?;
        let count = most.min(left).min(WINDOW_BYTES);
        if offset < self.window.0 || offset + count > self.window.0 + self.window.1.len() as u64 {
            self.reads += 1;
            if self.reads > MAX_READS {
                return None;
            }
            self.window = (offset, self.reading.read(offset..offset + left.min(WINDOW_BYTES)).await?);
        }
        self.window.1.get((offset - self.window.0) as usize..)?.get(..count as usize)
    }

    fn keep(&mut self, span: Range<u64>) {
        let kept: u64 = self.spans.iter().map(|span| span.end - span.start).sum();
        let is_sound = !span.is_empty() && span.end <= self.length;
        if is_sound && span.end - span.start <= MAX_INDEX_BYTES - kept && !self.spans.contains(&span) {
            self.spans.push(span);
        }
    }
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
