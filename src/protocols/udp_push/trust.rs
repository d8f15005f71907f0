//! Who is believed, and where datagrams may go. Nothing in the protocol is authenticated, so it is by address.

use std::net::{IpAddr, SocketAddr};

use super::package::Named;
use crate::config::UdpPush;

/// By address alone, since a peer need not send from the port that it listens on.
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
pub fn client_named(Named { ip, port }: Named, source: SocketAddr) -> Option<SocketAddr> {
    ip.filter(|ip| source.ip().is_loopback() || !ip.is_loopback()).map(|ip| SocketAddr::new(ip, port))
}

/// The host that announces itself. Where it gives no address that means anything here, its source stands in.
pub fn host_named(named: Named, mut source: SocketAddr) -> SocketAddr {
    source.set_port(named.port);
    let is_other = |host: &SocketAddr| !host.ip().is_unspecified() && host.ip() != source.ip();
    client_named(named, source).filter(is_other).unwrap_or(source)
}
