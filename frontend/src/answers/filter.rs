//! What an answer goes through on its way to the viewer, one chunk at a time.

use std::io;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::{Stream, stream};
use http_body_util::BodyExt;
use shared::serve::{Body, Chunk};

use crate::refusal::Refusal;

/// The most that is held back: one media source, one XML element, or a PlaybackInfo answer.
const MAX_HELD_BYTES: usize = shared::client::MAX_API_REPLY_BYTES;
const SILENCE_TIMEOUT: Duration = Duration::from_secs(120);
pub const ENDED_EARLY: Refusal = Refusal::BadResponse("it ended early");

/// It gives the same output however its input is split.
pub trait Filter: Send + 'static {
    /// Adds to `output` what is now known to be fit for the viewer, and holds back the rest.
    fn push(&mut self, chunk: &[u8], output: &mut Vec<u8>) -> Result<(), Refusal>;

    /// Fails if the input so far is not a whole document.
    fn finish(&self) -> Result<(), Refusal>;
}

/// Adds to what is held back.
pub fn hold(held: &mut Vec<u8>, more: &[u8]) -> Result<(), Refusal> {
    if held.len() + more.len() > MAX_HELD_BYTES {
        return Err(Refusal::BadResponse("a part that must be read whole is larger than 64 MiB"));
    }
    held.extend_from_slice(more);
    Ok(())
}

pub async fn read_whole(mut body: Body) -> Result<Vec<u8>, Refusal> {
    let mut whole = Vec::new();
    while let Some(chunk) = next_chunk(&mut body).await? {
        hold(&mut whole, chunk.chunk())?;
    }
    Ok(whole)
}

pub fn apply_to_whole(mut filter: Box<dyn Filter>, answer: &[u8]) -> Result<Vec<u8>, Refusal> {
    let mut output = Vec::with_capacity(answer.len());
    filter.push(answer, &mut output)?;
    filter.finish()?;
    Ok(output)
}

/// It reads from the server only as fast as the viewer reads. An error ends the viewer's connection.
pub fn apply_to_stream(filter: Box<dyn Filter>, body: Body) -> impl Stream<Item = io::Result<Bytes>> {
    stream::try_unfold((filter, body), async |(mut filter, mut body)| {
        match next_output(&mut *filter, &mut body).await {
            Ok(output) => Ok(output.map(|output| (output, (filter, body)))),
            Err(refusal) => {
                tracing::warn!(cause = %refusal, "broke off a response");
                Err(io::Error::other(refusal))
            }
        }
    })
}

async fn next_output(filter: &mut dyn Filter, body: &mut Body) -> Result<Option<Bytes>, Refusal> {
    let mut output = Vec::new();
    while output.is_empty() {
        // Editing and compressing take time, so other requests get a turn between chunks.
        tokio::task::yield_now().await;
        let Some(chunk) = next_chunk(body).await? else { return filter.finish().map(|()| None) };
        output.reserve(chunk.remaining());
        filter.push(chunk.chunk(), &mut output)?;
    }
    Ok(Some(output.into()))
}

async fn next_chunk(body: &mut Body) -> Result<Option<Chunk>, Refusal> {
    let Ok(frame) = tokio::time::timeout(SILENCE_TIMEOUT, body.frame()).await else {
        return Err(Refusal::BadResponse("it stopped for two minutes"));
    };
    let frame = frame.transpose().map_err(|_| ENDED_EARLY)?;
    // Only trailers are no data, and they come last.
    Ok(frame.and_then(|frame| frame.into_data().ok()))
}
