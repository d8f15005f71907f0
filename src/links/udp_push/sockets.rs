//! Opens the socket of `udp_push.listen` and the multicast group's socket, and works out which addresses are this
//! server's.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, UdpSocket};

use socket2::{Domain, SockRef, Socket, Type};

use super::UdpPushError;
use crate::config::UdpPush;
use crate::protocols::udp_push::Identity;

/// The size of the socket's buffers, beyond which a burst is lost. The kernel lowers this to `net.core.rmem_max`
/// and `wmem_max`.
const BUFFER_BYTES: usize = 4 << 20;

pub struct Sockets {
    pub address: SocketAddr,
    /// Every datagram is sent from this socket, so that a NAT lets pushes through and peers know the source.
    pub listener: UdpSocket,
    pub group: Option<UdpSocket>,
    pub identity: Identity,
}

impl Sockets {
    /// Joins the multicast group, if that is enabled. `listener` must come from [`bind`].
    pub fn open(
        (address, listener): (SocketAddr, UdpSocket),
        UdpPush { multicast, .. }: &UdpPush,
    ) -> Result<Self, UdpPushError> {
        let (mut announced, mut group) = (address, None);
        if multicast.enabled {
            let own = if let IpAddr::V4(ip) = address.ip() { ip } else { Ipv4Addr::UNSPECIFIED };
            let (to, interface) = (multicast.group, multicast.interface.unwrap_or(own));
            let (ip, socket) =
                join(&listener, to, interface).map_err(|error| UdpPushError::Join { group: to, error })?;
            group = Some(socket);
            if own.is_unspecified() {
                announced.set_ip(ip);
            }
        }
        let is_own = Box::new(move |other: SocketAddr| {
            other.port() == address.port()
                && if address.ip().is_unspecified() { is_local(other) } else { other.ip() == address.ip() }
        });
        Ok(Self { address, listener, group, identity: Identity { announced, is_own } })
    }
}

/// Opens the socket of `udp_push.listen`. `SO_BROADCAST` stays off, so that nothing can be sent to a subnet's
/// broadcast address.
pub fn bind(listen: SocketAddr) -> io::Result<UdpSocket> {
    let address = UdpPush::canonical(listen);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_recv_buffer_size(BUFFER_BYTES)?;
    socket.set_send_buffer_size(BUFFER_BYTES)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Returns this host's source address towards the group, and a socket that receives the group's datagrams on that
/// interface only.
fn join(listener: &UdpSocket, group: SocketAddrV4, interface: Ipv4Addr) -> io::Result<(IpAddr, UdpSocket)> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
    // Every server on this host binds the same port.
    socket.set_reuse_address(true)?;
    socket.set_multicast_all_v4(false)?;
    socket.bind(&group.into())?;
    socket.join_multicast_v4(group.ip(), &interface)?;
    SockRef::from(listener).set_multicast_if_v4(&interface)?;
    Ok((source_towards(group.into(), interface.into())?, socket.into()))
}

/// Whether the address is one of this host's. IPv4 routes only from a local address, and IPv6 chooses a local
/// destination as its own source. A bind alone would be fooled by `ip_nonlocal_bind`.
fn is_local(address: SocketAddr) -> bool {
    let from = if address.is_ipv4() { address.ip() } else { Ipv6Addr::UNSPECIFIED.into() };
    source_towards(address, from).is_ok_and(|source| source == address.ip())
}

/// Returns the source address that the routing table chooses for `to`. Nothing is sent.
fn source_towards(to: SocketAddr, from: IpAddr) -> io::Result<IpAddr> {
    let probe = UdpSocket::bind((from, 0))?;
    probe.connect(to)?;
    Ok(probe.local_addr()?.ip())
}
