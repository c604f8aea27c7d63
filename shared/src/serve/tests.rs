//! Spans on their way through hyper and a real socket.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Body, FileSpan, Meter, Response, Socket, SpanFile, SpanQueue};

struct Plain(File);

impl SpanFile for Plain {
    fn file(&self) -> &File {
        &self.0
    }

    fn check(&self) -> io::Result<()> {
        Ok(())
    }

    fn is_resident(&self, _: Range<u64>) -> bool {
        false
    }

    fn load(self: Arc<Self>, _: Range<u64>) -> BoxFuture<'static, io::Result<()>> {
        Box::pin(async {
            tokio::task::yield_now().await;
            Ok(())
        })
    }
}

impl Meter for Plain {
    fn allow(&self) -> io::Result<()> {
        Ok(())
    }

    fn count(&self, _: u64) {}
}

/// What a client receives for a body of two spans with real bytes between them.
async fn received(hyper_copies: bool) -> String {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(b"0123456789").unwrap();
    let file = Arc::new(Plain(file));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let queue = SpanQueue::default();
    let socket =
        Socket::with_spans(listener.accept().await.unwrap().0, Some(queue.clone()), Duration::from_secs(60));
    let service = hyper::service::service_fn(move |_| {
        let span = |range| Ok(queue.push(FileSpan { file: file.clone(), range }, file.clone()));
        let chunks = [span(2..5), Ok(bytes::Bytes::from("-").into()), span(7..10)];
        let mut response = Response::new(Body::stream(futures_util::stream::iter(chunks)));
        response.headers_mut().insert("content-length", 7.into());
        std::future::ready(io::Result::Ok(response))
    });
    let mut builder = hyper::server::conn::http1::Builder::new();
    tokio::spawn(builder.writev(!hyper_copies).serve_connection(TokioIo::new(socket), service));
    client.write_all(b"GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n").await.unwrap();
    let mut received = String::new();
    client.read_to_string(&mut received).await.unwrap();
    received
}

#[tokio::test]
async fn spans_go_out_in_the_place_of_their_placeholders() {
    assert!(received(false).await.ends_with("\r\n\r\n234-789"));
}

#[tokio::test]
async fn a_copied_placeholder_ends_the_connection_with_nothing_sent() {
    assert_eq!(received(true).await, "");
}
