//! Reading a small body that is then passed on as it came.

use std::io;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use shared::serve::Body;
use tokio::sync::Semaphore;

/// A playback report can hold a queue of thousands of songs.
const MAX_BODY_BYTES: usize = 1024 * 1024;
/// This much of any body is read without the budget, so that large slow ones cannot keep the usual ones out.
const FREE_BYTES: usize = 16 * 1024;
static BUDGET_BYTES: Semaphore = Semaphore::const_new(32 * 1024 * 1024);
const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// The whole body, unless it is too large or too slow, and in any case a body to pass on in its place.
pub async fn read(mut body: Body) -> (Option<Bytes>, Body) {
    let mut start = Vec::new();
    let reading = tokio::time::timeout(READ_TIMEOUT, read_into(&mut start, &mut body)).await;
    let start = Bytes::from(start);
    let rest = match reading {
        Ok(Ok(true)) if start.is_empty() => return (Some(start), Body::Empty),
        Ok(Ok(true)) => return (Some(start.clone()), Body::Full(start.into())),
        Ok(Err(error)) => stream::iter([Err(error)]).boxed(),
        Ok(Ok(false)) | Err(_) => body.into_data_stream().boxed(),
    };
    (None, Body::stream(stream::iter([Ok(start.into())]).chain(rest)))
}

/// True if the body has ended.
async fn read_into(start: &mut Vec<u8>, body: &mut Body) -> io::Result<bool> {
    let mut held = BUDGET_BYTES.try_acquire_many(0).expect("the budget is never closed");
    while let Some(frame) = body.frame().await {
        let Ok(data) = frame?.into_data() else { continue };
        let added_bytes = data.remaining();
        start.put(data);
        if start.len() > MAX_BODY_BYTES {
            return Ok(false);
        }
        if start.len() > FREE_BYTES {
            let Ok(permit) = BUDGET_BYTES.try_acquire_many(added_bytes as u32) else { return Ok(false) };
            held.merge(permit);
        }
    }
    Ok(true)
}
