//! Where a client is, which decides how we learn that it no longer holds a file's own pages.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::LazyLock;

use tokio::net::TcpStream;

#[cfg(target_os = "linux")]
use super::client_socket::{self, ClientSocket};
use crate::net::Networks;

/// Copies that follow the last span keep the line busy while we wait for that span to be acknowledged.
const BYTES_IN_FLIGHT: u64 = 1 << 20;

static PRIVATE: LazyLock<Networks> = LazyLock::new(Networks::loopback_and_private);

/// The most that a socket on this host holds unread.
static RECEIVE_BUFFER_BYTES: LazyLock<u64> = LazyLock::new(|| {
    const LARGEST_DEFAULT: u64 = 32 << 20;
    // The kernel answers from memory.
    let sizes = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_rmem").unwrap_or_default();
    sizes.split_whitespace().last().and_then(|most| most.parse().ok()).unwrap_or(LARGEST_DEFAULT)
});

#[derive(Default)]
pub(super) enum Receiver {
    /// On this host. Its socket holds the file's pages until it reads them, and the kernel tells when it has.
    #[cfg(target_os = "linux")]
    Local(ClientSocket),
    /// At a private address. It may be a container on this host, whose socket we cannot see.
    Private,
    /// What it has acknowledged is its own copy.
    #[default]
    Remote,
}

impl Receiver {
    /// Fails if clients on this host cannot be sent spans.
    pub fn prepare() -> io::Result<()> {
        #[cfg(target_os = "linux")]
        client_socket::prepare()?;
        Ok(())
    }

    /// `None` if it must be sent only copies.
    pub fn of(client: SocketAddr, server: SocketAddr) -> Option<Self> {
        #[cfg(target_os = "linux")]
        {
            let socket = ClientSocket::new(client, server);
            if socket.byte_counts().is_some() {
                return Some(Self::Local(socket));
            }
        }
        if client.ip().to_canonical().is_loopback() || client.ip() == server.ip() {
            return None;
        }
        Some(if PRIVATE.contains(client.ip()) { Self::Private } else { Self::Remote })
    }

    /// How many of a response's last bytes must be copies.
    pub fn copied_tail_bytes(&self) -> u64 {
        match self {
            #[cfg(target_os = "linux")]
            Self::Local(_) => 1,
            Self::Private => *RECEIVE_BUFFER_BYTES + BYTES_IN_FLIGHT,
            Self::Remote => BYTES_IN_FLIGHT,
        }
    }

    /// How many of the connection's first `position` bytes may still be in a socket on this host. `written` counts
    /// all that we have written.
    pub fn bytes_left(&self, position: u64, written: u64, stream: &TcpStream) -> io::Result<u64> {
        let unread = match self {
            #[cfg(target_os = "linux")]
            Self::Local(socket) => return bytes_left_in(socket, position),
            Self::Private => *RECEIVE_BUFFER_BYTES,
            Self::Remote => 0,
        };
        let acknowledged = written.saturating_sub(unacknowledged_bytes(stream)?);
        // A connection that was reset never acknowledges the rest.
        if let Some(error) = stream.take_error()? {
            return Err(error);
        }
        Ok((position + unread).min(written).saturating_sub(acknowledged))
    }

    /// Whether [`Self::bytes_left`] can reach zero for `position` with no more written.
    pub fn can_tell(&self, position: u64, written: u64) -> bool {
        !matches!(self, Self::Private) || position + *RECEIVE_BUFFER_BYTES <= written
    }
}

#[cfg(target_os = "linux")]
fn bytes_left_in(socket: &ClientSocket, position: u64) -> io::Result<u64> {
    let look = || socket.byte_counts().ok_or(io::ErrorKind::ConnectionReset);
    let first = look()?;
    let left = (position + first.unread).saturating_sub(first.received);
    if left > 0 {
        return Ok(left);
    }
    // Bytes that arrived during the first look were counted as received, but not as unread.
    Ok((position + look()?.unread).saturating_sub(first.received))
}

#[allow(unsafe_code, reason = "this ioctl has no wrapper")]
fn unacknowledged_bytes(stream: &TcpStream) -> io::Result<u64> {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the call writes one `int`, which outlives it.
    if unsafe { libc::ioctl(stream.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(bytes.unsigned_abs().into())
}
