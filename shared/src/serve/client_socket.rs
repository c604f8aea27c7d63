//! Asks the kernel about the client's end of a connection, if that end is in our network namespace. See sock_diag(7).

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;

use parking_lot::Mutex;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const NLM_F_REQUEST: u16 = 1;
const INET_DIAG_INFO: u16 = 2;
const TCP_LISTEN: u8 = 10;
const REQUEST_BYTES: u32 = 72;

/// Offsets in a reply, which is an `nlmsghdr`, an `inet_diag_msg` and attributes.
const MESSAGE_TYPE: usize = 4;
const STATE: usize = 17;
const RECEIVE_QUEUE: usize = 72;
const ATTRIBUTES: usize = 88;
/// The offset of `tcpi_bytes_received` in the attribute that holds `tcp_info`.
const BYTES_RECEIVED: usize = 4 + 128;

/// The kernel replies within the call that sends, so nobody waits long for this lock.
static NETLINK: Mutex<Option<OwnedFd>> = Mutex::new(None);

pub(super) struct ClientSocket {
    request: Vec<u8>,
}

/// The kernel reads `unread` a moment before `received`.
pub(super) struct ByteCounts {
    pub unread: u64,
    pub received: u64,
}

/// Opens the one socket that all lookups share.
pub(super) fn prepare() -> io::Result<()> {
    let mut shared = NETLINK.lock();
    if shared.is_none() {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let protocol = Some(netlink::SOCK_DIAG);
        *shared = Some(rustix::net::socket_with(AddressFamily::NETLINK, SocketType::DGRAM, flags, protocol)?);
    }
    Ok(())
}

impl ClientSocket {
    pub fn new(client: SocketAddr, server: SocketAddr) -> Self {
        let is_v4 = client.ip().to_canonical().is_ipv4();
        let family = if is_v4 { libc::AF_INET } else { libc::AF_INET6 };
        let mut request = Vec::with_capacity(REQUEST_BYTES as usize);
        // nlmsghdr, with no sequence number and no port.
        request.extend(REQUEST_BYTES.to_ne_bytes());
        request.extend(SOCK_DIAG_BY_FAMILY.to_ne_bytes());
        request.extend(NLM_F_REQUEST.to_ne_bytes());
        request.extend([0; 8]);
        // inet_diag_req_v2, for any state.
        request.extend([family as u8, libc::IPPROTO_TCP as u8, 1 << (INET_DIAG_INFO - 1), 0]);
        request.extend(u32::MAX.to_ne_bytes());
        // inet_diag_sockid, for any interface and with no cookie.
        request.extend(client.port().to_be_bytes());
        request.extend(server.port().to_be_bytes());
        request.extend(padded(client.ip()));
        request.extend(padded(server.ip()));
        request.extend([0; 4]);
        request.extend([0xff; 8]);
        Self { request }
    }

    /// `None` if there is no such socket, or if the kernel does not tell.
    pub fn byte_counts(&self) -> Option<ByteCounts> {
        let mut reply = [0; 1024];
        let shared = NETLINK.lock();
        let netlink = shared.as_ref()?;
        rustix::net::send(netlink, &self.request, SendFlags::empty()).ok()?;
        let (length, _) = rustix::net::recv(netlink, &mut reply, RecvFlags::empty()).ok()?;
        parse(&reply[..length])
    }
}

fn padded(address: IpAddr) -> [u8; 16] {
    match address.to_canonical() {
        IpAddr::V4(address) => (u128::from(address.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(address) => address.octets(),
    }
}

fn parse(reply: &[u8]) -> Option<ByteCounts> {
    // Where no connection matches, the kernel may describe a listener on the same port.
    if u16::from_ne_bytes(field(reply, MESSAGE_TYPE)?) != SOCK_DIAG_BY_FAMILY
        || *reply.get(STATE)? == TCP_LISTEN
    {
        return None;
    }
    let mut attribute = reply.get(ATTRIBUTES..)?;
    while u16::from_ne_bytes(field(attribute, 2)?) != INET_DIAG_INFO {
        let length = usize::from(u16::from_ne_bytes(field(attribute, 0)?));
        attribute = attribute.get(length.max(1).next_multiple_of(4)..)?;
    }
    Some(ByteCounts {
        unread: u32::from_ne_bytes(field(reply, RECEIVE_QUEUE)?).into(),
        received: u64::from_ne_bytes(field(attribute, BYTES_RECEIVED)?),
    })
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}
