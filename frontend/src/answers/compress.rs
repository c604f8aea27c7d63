//! Compressing an edited answer. The media server would have compressed it, had we not asked it not to.

use std::convert::Infallible;
use std::future::ready;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use tower::{ServiceExt, service_fn};
use tower_http::compression::predicate::SizeAbove;
use tower_http::compression::{Compression, CompressionLevel};

/// A smaller answer fits in a few packets, so compression would save no time.
const MIN_BYTES: u16 = 4096;
/// Higher levels take much longer and save little more on JSON.
const LEVEL: CompressionLevel = CompressionLevel::Precise(4);

/// Compresses the whole body in memory, if the request's `Accept-Encoding` allows it.
pub async fn if_accepted(request: Request<()>, mut response: Response<Bytes>) -> Response<Bytes> {
    // tower-http would take `identity` for a body that is compressed already.
    response.headers_mut().remove(CONTENT_ENCODING);
    let service = service_fn(|_| ready(Ok::<_, Infallible>(response.clone().map(Full::new))));
    let service = Compression::new(service).quality(LEVEL).compress_when(SizeAbove::new(MIN_BYTES));
    let Ok(response) = service.oneshot(request).await;
    let (mut head, body) = response.into_parts();
    let body = body.collect().await.expect("a body in memory has no read errors").to_bytes();
    head.headers.insert(CONTENT_LENGTH, body.len().into());
    Response::from_parts(head, body)
}
