//! The one body type of every response.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use futures_util::stream::{BoxStream, Stream};
use http_body::{Frame, SizeHint};
use hyper::body::Incoming;

use super::placeholder::Placeholder;

/// A piece of a body: bytes in memory, or what [`super::SpanQueue::push`] gave for a span of a file.
pub struct Chunk(pub(super) Content);

pub(super) enum Content {
    Bytes(Bytes),
    Span(Placeholder),
}

impl From<Bytes> for Chunk {
    fn from(bytes: Bytes) -> Self {
        Self(Content::Bytes(bytes))
    }
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        self.chunk().len()
    }

    fn chunk(&self) -> &[u8] {
        match &self.0 {
            Content::Bytes(bytes) => bytes,
            Content::Span(placeholder) => placeholder.bytes(),
        }
    }

    fn advance(&mut self, count: usize) {
        match &mut self.0 {
            Content::Bytes(bytes) => bytes.advance(count),
            Content::Span(placeholder) => placeholder.advance(count),
        }
    }
}

#[derive(Default)]
pub enum Body {
    #[default]
    Empty,
    Full(Chunk),
    /// Another server's body, passed through.
    Relayed(Incoming),
    /// An error ends the connection, so that the client cannot take a part for the whole.
    Stream(BoxStream<'static, io::Result<Chunk>>),
}

impl Body {
    pub fn stream(chunks: impl Stream<Item = io::Result<Chunk>> + Send + 'static) -> Self {
        Self::Stream(Box::pin(chunks))
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        Self::Full(Bytes::from(text).into())
    }
}

impl http_body::Body for Body {
    type Data = Chunk;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Chunk>>>> {
        let this = self.get_mut();
        match this {
            Self::Empty => Poll::Ready(None),
            Self::Full(chunk) => {
                let frame = Frame::data(std::mem::replace(chunk, Bytes::new().into()));
                *this = Self::Empty;
                Poll::Ready(Some(Ok(frame)))
            }
            Self::Relayed(body) => Pin::new(body)
                .poll_frame(cx)
                .map_ok(|frame| frame.map_data(Chunk::from))
                .map_err(io::Error::other),
            Self::Stream(chunks) => chunks.as_mut().poll_next(cx).map_ok(Frame::data),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Empty => true,
            Self::Relayed(body) => body.is_end_stream(),
            Self::Full(_) | Self::Stream(_) => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Empty => SizeHint::with_exact(0),
            Self::Full(chunk) => SizeHint::with_exact(chunk.remaining() as u64),
            Self::Relayed(body) => body.size_hint(),
            Self::Stream(_) => SizeHint::default(),
        }
    }
}
