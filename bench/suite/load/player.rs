//! A player on a bare socket. It reads only when told to, and holds no buffer, so there can be thousands.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use socket2::SockRef;
use standin::Content;
use standin::harness::PATIENCE;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};
use url::{Position, Url};

use super::{Check, content_range, range_header};

const ETHERNET_SEGMENT_BYTES: u32 = 1460;
const HOME_WINDOW_BYTES: u32 = 64 << 10;
const MAX_HEAD_BYTES: usize = 2048;

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; 256 << 10]);
}

#[derive(Clone, Copy, PartialEq)]
pub enum Network {
    Loopback,
    /// Ethernet's segments and a small window. With loopback's own, the kernel would take megabytes for each
    /// viewer: the server would sit idle through a trial, and thousands of viewers would exhaust TCP's memory.
    Home,
}

/// One ranged response whose head was right.
pub struct Player {
    stream: TcpStream,
    film: Content,
    left: Range<u64>,
    asked: Instant,
}

impl Player {
    /// Connects, asks for the range and waits for the head of the response.
    pub async fn open(url: &str, film: &Content, range: Range<u64>, network: Network) -> Self {
        let (url, asked) = (Url::parse(url).expect("the link is no URL"), Instant::now());
        let host = &url[Position::BeforeHost..Position::AfterPort];
        let (path, wanted) = (&url[Position::BeforePath..], range_header(&range, film));
        let request = format!("GET {path} HTTP/1.1\r\nHost: {host}\r\nRange: {wanted}\r\n\r\n");
        let exchange = async {
            let mut stream = socket(network)?.connect(host.parse().map_err(io::Error::other)?).await?;
            stream.write_all(request.as_bytes()).await?;
            let head = read_head(&stream).await?;
            Ok((stream, head))
        };
        let (stream, head) = with_timeout(exchange).await;
        let right = head.starts_with("http/1.1 206 ")
            && head.contains(&format!("\r\ncontent-range: {}\r\n", content_range(&range, film)))
            && head.contains(&format!("\r\ncontent-length: {}\r\n", range.end - range.start));
        assert!(right, "{wanted} was answered with:\n{head}");
        Self { stream, film: film.clone(), left: range, asked }
    }

    /// Reads one byte, and tells how long it is since the player began to connect.
    pub async fn first_byte(&mut self) -> Duration {
        self.read(1, Check::EveryByte).await;
        self.asked.elapsed()
    }

    /// Reads the rest, and tells how long it is since the player began to connect.
    pub async fn finish(mut self, check: Check) -> Duration {
        self.read(self.left.end - self.left.start, check).await;
        self.asked.elapsed()
    }

    /// Plays at a steady rate, reading a second's worth each second. Returns how late the latest one was.
    pub async fn play(&mut self, bytes_per_second: u64, seconds: u64) -> Duration {
        let mut latest = Duration::ZERO;
        for due in (0..seconds).map(Duration::from_secs) {
            tokio::time::sleep_until((self.asked + due).into()).await;
            self.read(bytes_per_second, Check::Samples).await;
            latest = latest.max(self.asked.elapsed().saturating_sub(due));
        }
        latest
    }

    /// Plays in steps of a tenth of a second, with up to a second in its buffer. Returns each step's stall.
    pub async fn stalls(&mut self, bytes_per_second: u64, seconds: u64) -> Vec<Duration> {
        const STEP: Duration = Duration::from_millis(100);
        self.read(bytes_per_second / 10, Check::Samples).await;
        let mut runs_dry = Instant::now() + STEP;
        let mut stalls = Vec::new();
        for _ in 1..seconds * 10 {
            tokio::time::sleep_until((runs_dry - 10 * STEP).into()).await;
            self.read(bytes_per_second / 10, Check::Samples).await;
            let stall = Instant::now().saturating_duration_since(runs_dry);
            runs_dry += stall + STEP;
            stalls.push(stall);
        }
        stalls
    }

    pub async fn read(&mut self, count: u64, check: Check) {
        let end = self.left.start + count;
        assert!(end <= self.left.end, "the range is too short to play");
        while self.left.start < end {
            let offset = self.left.start;
            let most = (end - offset) as usize;
            let piece = read_piece(&self.stream, most, |piece| check.apply(&self.film, offset, piece));
            self.left.start += with_timeout(piece).await as u64;
            // Reading a socket that is always ready would never let the other players run.
            tokio::task::consume_budget().await;
        }
    }
}

fn socket(network: Network) -> io::Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    if network == Network::Home {
        SockRef::from(&socket).set_tcp_mss(ETHERNET_SEGMENT_BYTES)?;
        socket.set_recv_buffer_size(HOME_WINDOW_BYTES)?;
    }
    Ok(socket)
}

/// The head in lower case. The body stays in the socket.
async fn read_head(stream: &TcpStream) -> io::Result<String> {
    let mut seen = vec![0; MAX_HEAD_BYTES];
    loop {
        let len = stream.peek(&mut seen).await?;
        if let Some(blank) = seen[..len].windows(4).position(|bytes| bytes == b"\r\n\r\n") {
            read_piece(stream, blank + 4, |_| ()).await?;
            return Ok(String::from_utf8_lossy(&seen[..blank + 2]).to_lowercase());
        }
        if len == 0 || len == MAX_HEAD_BYTES {
            return Err(io::Error::other("the response has no head"));
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

async fn read_piece(stream: &TcpStream, most: usize, look: impl Fn(&[u8])) -> io::Result<usize> {
    loop {
        stream.readable().await?;
        let read = BUFFER.with_borrow_mut(|buffer| {
            let most = most.min(buffer.len());
            stream.try_read(&mut buffer[..most]).inspect(|&len| look(&buffer[..len]))
        });
        match read {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            read => return read,
        }
    }
}

async fn with_timeout<T>(step: impl Future<Output = io::Result<T>>) -> T {
    let outcome = tokio::time::timeout(PATIENCE, step).await.expect("the server stopped sending");
    outcome.unwrap_or_else(|error| panic!("a player's connection failed: {error}"))
}
