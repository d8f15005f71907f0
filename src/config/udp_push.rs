//! Open-Xchange UDP push: its settings, and their rules.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::{List, Ranges, Size, Span};

/// Each event or registration is sent to every one.
const PEERS_MAX: usize = 256;

const REGISTRATIONS_MAX: usize = 100_000_000;

settings! {
    /// Open-Xchange UDP push.
    UdpPush {
        /// Where clients register and peers send. Off until set.
        listen: Option<SocketAddr> = None,
        /// The other servers, each as `ip:port`. This one may be among them.
        #[serde(deserialize_with = "addresses")]
        peers: List<SocketAddr> = List::default(),
        /// How long an event waits for repeats. Each restarts the wait, up to five times this in all.
        delay: Span = Span::seconds(120),
        /// What peers are sent: each `event`, or each `register`.
        distribution: Distribution = Distribution::Event,
        /// Where clients may be, beside peers' addresses. Empty: anywhere, but only by registering here.
        client_ranges: Ranges = Ranges::default(),
        /// How long a registration lasts.
        registration_ttl: Span = Span::seconds(3600),
        /// Registered users, past which new ones get no reply.
        registrations: usize = 100_000,
        /// Memory for events that are not yet sent, past which new ones are refused.
        event_memory: Size = Size::mebibytes(64),
        multicast: Multicast = Multicast::default(),
    }
}

settings! {
    /// Finding UDP push peers by multicast.
    Multicast {
        /// Whether to announce this server, and listen for others.
        enabled: bool = false,
        /// The addresses that are trusted as peers; required.
        ranges: Ranges = Ranges::default(),
        /// An IPv4 group, and its port.
        group: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(224, 0, 0, 1), 9982),
        /// This host's address on the interface to use. Left out, that of `udp_push.listen`, or by the routes.
        interface: Option<Ipv4Addr> = None,
        /// The time between this server's announcements.
        interval: Span = Span::seconds(30),
        /// How long after its last announcement a host is forgotten.
        host_ttl: Span = Span::seconds(3600),
    }
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(try_from = "String")]
pub enum Distribution {
    Event,
    Register,
}

impl TryFrom<String> for Distribution {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        match name.trim() {
            "event" => Ok(Self::Event),
            "register" => Ok(Self::Register),
            _ => Err("use \"event\" or \"register\""),
        }
    }
}

fn addresses<'de, D: Deserializer<'de>>(from: D) -> Result<List<SocketAddr>, D::Error> {
    List::deserialize(from).map_err(|_| Error::custom("write each as ip:port; host names are not looked up"))
}

impl UdpPush {
    /// The one spelling of an address: IPv4 is never mapped into IPv6.
    pub fn canonical(mut address: SocketAddr) -> SocketAddr {
        address.set_ip(address.ip().to_canonical());
        address
    }

    /// Whether a datagram to this address goes to one socket. The kernel refuses a subnet's broadcast address.
    pub fn is_unicast(address: SocketAddr) -> bool {
        let ip = address.ip().to_canonical();
        address.port() != 0 && !(ip.is_multicast() || ip.is_unspecified() || ip == Ipv4Addr::BROADCAST)
    }

    pub(super) fn validate(&self) -> Result<(), String> {
        let Self { multicast, .. } = self;
        let zero = [
            ("registration_ttl", self.registration_ttl.is_zero()),
            ("event_memory", self.event_memory.bytes() == 0),
            ("multicast.interval", multicast.interval.is_zero()),
            ("multicast.host_ttl", multicast.host_ttl.is_zero()),
        ];
        if let Some((name, _)) = zero.iter().find(|(_, is_zero)| *is_zero) {
            return Err(format!("udp_push.{name} must be more than 0"));
        }
        if !(1..=REGISTRATIONS_MAX).contains(&self.registrations) {
            return Err(format!("udp_push.registrations must be from 1 to {REGISTRATIONS_MAX}"));
        }
        if self.peers.len() > PEERS_MAX {
            return Err(format!("udp_push.peers: use {PEERS_MAX} at most"));
        }
        if let Some(peer) = self.peers.iter().find(|peer| !Self::is_unicast(**peer)) {
            return Err(format!("udp_push.peers: {peer} is not one server; give its own address and port"));
        }
        if !multicast.group.ip().is_multicast() || multicast.group.port() == 0 {
            return Err("udp_push.multicast.group must be a group and a port, like \"224.0.0.1:9982\"".into());
        }
        if multicast.enabled && multicast.ranges.is_empty() {
            return Err("multicast trusts whoever announces itself: set udp_push.multicast.ranges to the \
                        servers' addresses"
                .into());
        }
        let Some(own) = self.listen.map(|listen| listen.ip().to_canonical()) else { return Ok(()) };
        let speaks = |ip: IpAddr| own.is_ipv4() == ip.is_ipv4() || (own.is_ipv6() && own.is_unspecified());
        let group = multicast.enabled.then_some(multicast.group.into());
        match self.peers.iter().copied().chain(group).find(|to| !speaks(to.ip().to_canonical())) {
            Some(to) => Err(format!("udp_push.listen cannot send to {to}; listen on [::] for IPv4 and IPv6")),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_names_the_setting() {
        for (file, named) in [
            ("registrations = 0", "udp_push.registrations"),
            ("registration_ttl = '0s'", "udp_push.registration_ttl"),
            ("peers = ['224.0.0.1:1']", "udp_push.peers"),
            ("peers = ['[::ffff:0.0.0.0]:1']", "udp_push.peers"),
            ("peers = ['127.0.0.1:0']", "udp_push.peers"),
            ("listen = '127.0.0.1:1'\npeers = ['[::1]:1']", "udp_push.listen"),
            ("multicast.enabled = true", "udp_push.multicast.ranges"),
            ("multicast.group = '127.0.0.1:1'", "udp_push.multicast.group"),
            ("listen = '[::1]:1'\nmulticast = { enabled = true, ranges = ['::1'] }", "udp_push.listen"),
        ] {
            let error = toml::from_str::<UdpPush>(file).unwrap().validate().unwrap_err();
            assert!(error.contains(named) && !error.contains('\n'), "{error}");
        }
    }
}
