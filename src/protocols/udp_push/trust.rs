//! Which sources are trusted, and where datagrams may go. The protocol has no authentication, so both go by address.

use std::net::{IpAddr, SocketAddr};

use super::package::HostPort;
use crate::config::UdpPush;

/// Whether a source is a peer. The port is ignored, since a peer need not send from the port that it listens on.
pub fn is_peer(settings: &UdpPush, ip: IpAddr) -> bool {
    settings.peers.iter().any(|peer| peer.ip().to_canonical() == ip)
        || (settings.multicast.enabled && settings.multicast.ranges.covers(ip))
}

pub fn may_be_host(settings: &UdpPush, host: SocketAddr) -> bool {
    UdpPush::is_unicast(host) && is_peer(settings, host.ip())
}

pub fn may_be_client(settings: &UdpPush, client: SocketAddr, is_from_peer: bool) -> bool {
    let is_open = !is_from_peer && settings.client_ranges.is_empty();
    UdpPush::is_unicast(client)
        && (is_open || settings.client_ranges.covers(client.ip()) || is_peer(settings, client.ip()))
}

/// The client that a peer names. Another host's loopback is not this one's.
pub fn client_address(HostPort { ip, port }: HostPort, source: SocketAddr) -> Option<SocketAddr> {
    ip.filter(|ip| source.ip().is_loopback() || !ip.is_loopback()).map(|ip| SocketAddr::new(ip, port))
}

/// The host that an announcement names. If that address is of no use from here, the datagram's source is taken.
pub fn host_address(host_port: HostPort, mut source: SocketAddr) -> SocketAddr {
    source.set_port(host_port.port);
    let is_other = |host: &SocketAddr| !host.ip().is_unspecified() && host.ip() != source.ip();
    client_address(host_port, source).filter(is_other).unwrap_or(source)
}
