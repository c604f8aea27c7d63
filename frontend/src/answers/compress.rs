//! Compressing an edited answer as it streams. The media server would have, had we not asked it not to.

use std::convert::Infallible;
use std::future::ready;
use std::io;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt};
use http::header::CONTENT_ENCODING;
use http::{Request, response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use shared::serve::{Body, Chunk, Response};
use tokio::sync::Semaphore;
use tower::{ServiceExt, service_fn};
use tower_http::compression::predicate::SizeAbove;
use tower_http::compression::{Compression, CompressionLevel};

/// A smaller answer fits in a few packets, so compression would save no time.
const MIN_BYTES: u16 = 4096;
/// Higher levels take much longer and save little more on JSON.
const LEVEL: CompressionLevel = CompressionLevel::Precise(4);

/// A compressor takes about 300 KiB. When all are in use, an answer is sent uncompressed and does not wait.
static COMPRESSORS: Semaphore = Semaphore::const_new(128);

/// Compresses the chunks, if the request's `Accept-Encoding` allows it.
pub async fn if_accepted(
    request: Request<()>,
    mut head: response::Parts,
    chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
) -> Response {
    // tower-http would take `identity` for a body that is compressed already.
    head.headers.remove(CONTENT_ENCODING);
    let Ok(permit) = COMPRESSORS.try_acquire() else {
        return Response::from_parts(head, Body::stream(chunks.map_ok(Chunk::from)));
    };
    // tower-http asks for more after the end.
    let frames = chunks.map_ok(Frame::data).fuse();
    let mut response = Some(http::Response::from_parts(head, StreamBody::new(frames)));
    let service = service_fn(|_| ready(Ok::<_, Infallible>(response.take().expect("it is called once"))));
    let service = Compression::new(service).quality(LEVEL).compress_when(SizeAbove::new(MIN_BYTES));
    let Ok(response) = service.oneshot(request).await;
    let permit = response.headers().contains_key(CONTENT_ENCODING).then_some(permit);
    response.map(|body| {
        Body::stream(body.into_data_stream().map(move |chunk| {
            let _held_as_long_as_the_body = &permit;
            chunk.map(Chunk::from).map_err(io::Error::other)
        }))
    })
}
