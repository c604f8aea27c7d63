//! A port that stays ours while nothing listens on it.

use std::fmt;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use tokio::net::TcpSocket;

pub(crate) const ANY_LOOPBACK: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// A reserved TCP port. It prints as its number, so settings can name it before their server starts.
///
/// The reservation is a socket that is bound with `SO_REUSEADDR` and never listens. Linux gives such a port to no
/// process that asks for a free one, refuses connections to it, and lets a server that names it listen on it.
/// It lasts until the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Port {
    addr: SocketAddr,
    _reservation: Option<Arc<TcpSocket>>,
}

impl Port {
    /// Reserves a free port on 127.0.0.1.
    pub fn reserve() -> Self {
        Self::reserve_at(ANY_LOOPBACK).expect("no loopback port is free")
    }

    /// Reserves the given address; port 0 picks a free one.
    pub fn reserve_at(addr: SocketAddr) -> io::Result<Self> {
        let socket = if addr.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(addr)?;
        let addr = socket.local_addr()?;
        // Other systems would refuse the server's own bind.
        Ok(Self { addr, _reservation: cfg!(target_os = "linux").then(|| Arc::new(socket)) })
    }

    /// The address with its port.
    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    /// `http://HOST:PORT`, with no trailing slash.
    pub fn url(&self) -> String {
        format!("http://{}", self.addr)
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.addr.port().fmt(f)
    }
}
