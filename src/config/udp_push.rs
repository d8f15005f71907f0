//! The settings of Open-Xchange UDP push, and their validation.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::errors::{ValidationError, ValueError, require_positive};
use super::{List, Ranges, Size, Span};

/// Each event or registration is sent to every peer.
const PEERS_MAX: usize = 256;

const REGISTRATIONS_MAX: usize = 100_000_000;

settings! {
    /// Open-Xchange UDP push.
    UdpPush {
        /// The UDP address and port where clients register and peers send. If unset, UDP push is off.
        listen: Option<SocketAddr> = None,
        /// The other servers, each as `ip:port`. The list may include this server.
        #[serde(deserialize_with = "addresses")]
        peers: List<SocketAddr> = List::default(),
        /// How long an event is held so that repeats merge with it. Each repeat restarts the wait, up to five times
        /// this in all.
        delay: Span = Span::seconds(120),
        /// What is forwarded to peers: each `event`, or each `register` request.
        distribution: Distribution = Distribution::Event,
        /// The address ranges that clients may be in, besides peers' addresses. If empty, a client may be anywhere,
        /// but must register with this server itself.
        client_ranges: Ranges = Ranges::default(),
        /// How long a registration lasts.
        registration_ttl: Span = Span::seconds(3600),
        /// The maximum number of registered users. Past it, new ones get no reply.
        registrations: usize = 100_000,
        /// Memory for events that are not yet sent. When it is full, new events are refused.
        event_memory: Size = Size::mebibytes(64),
        multicast: Multicast = Multicast::default(),
    }
}

settings! {
    /// Discovery of UDP push peers by multicast.
    Multicast {
        /// Whether to announce this server, and listen for others.
        enabled: bool = false,
        /// The address ranges that are trusted as peers. Required when multicast is enabled.
        ranges: Ranges = Ranges::default(),
        /// The IPv4 multicast group, and its port.
        group: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(224, 0, 0, 1), 9982),
        /// This host's address on the interface to use. If unset, it is that of `udp_push.listen`, or else the
        /// routing table decides.
        interface: Option<Ipv4Addr> = None,
        /// The time between this server's announcements.
        interval: Span = Span::seconds(30),
        /// How long after its last announcement a peer is forgotten.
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
    type Error = ValueError;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        match name.trim() {
            "event" => Ok(Self::Event),
            "register" => Ok(Self::Register),
            _ => Err(ValueError::NotADistribution),
        }
    }
}

fn addresses<'de, D: Deserializer<'de>>(from: D) -> Result<List<SocketAddr>, D::Error> {
    List::deserialize(from).map_err(|_| Error::custom("write each as ip:port; host names are not looked up"))
}

impl UdpPush {
    /// The canonical form of an address, in which IPv4 is never mapped into IPv6.
    pub fn canonical(mut address: SocketAddr) -> SocketAddr {
        address.set_ip(address.ip().to_canonical());
        address
    }

    /// Whether a datagram to this address goes to one socket. A subnet's broadcast address passes, but the kernel
    /// refuses to send there.
    pub fn is_unicast(address: SocketAddr) -> bool {
        let ip = address.ip().to_canonical();
        address.port() != 0 && !(ip.is_multicast() || ip.is_unspecified() || ip == Ipv4Addr::BROADCAST)
    }

    pub(super) fn validate(&self) -> Result<(), ValidationError> {
        let Self { multicast, .. } = self;
        require_positive(&[
            ("udp_push.registration_ttl", !self.registration_ttl.is_zero()),
            ("udp_push.event_memory", self.event_memory.bytes() > 0),
            ("udp_push.multicast.interval", !multicast.interval.is_zero()),
            ("udp_push.multicast.host_ttl", !multicast.host_ttl.is_zero()),
        ])?;
        if !(1..=REGISTRATIONS_MAX).contains(&self.registrations) {
            return Err(ValidationError::OutOfRange {
                setting: "udp_push.registrations",
                min: 1,
                max: REGISTRATIONS_MAX,
            });
        }
        if self.peers.len() > PEERS_MAX {
            return Err(ValidationError::ListTooLong { setting: "udp_push.peers", max: PEERS_MAX });
        }
        if let Some(peer) = self.peers.iter().find(|peer| !Self::is_unicast(**peer)) {
            return Err(ValidationError::UdpPeerNotUnicast(*peer));
        }
        if !multicast.group.ip().is_multicast() || multicast.group.port() == 0 {
            return Err(ValidationError::NotAMulticastGroup);
        }
        if multicast.enabled && multicast.ranges.is_empty() {
            return Err(ValidationError::MulticastNeedsRanges);
        }
        let Some(own) = self.listen.map(|listen| listen.ip().to_canonical()) else { return Ok(()) };
        let can_send_to =
            |ip: IpAddr| own.is_ipv4() == ip.is_ipv4() || (own.is_ipv6() && own.is_unspecified());
        let group = multicast.enabled.then_some(multicast.group.into());
        match self.peers.iter().copied().chain(group).find(|to| !can_send_to(to.ip().to_canonical())) {
            Some(to) => Err(ValidationError::UdpFamilyMismatch(to)),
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
            let error = toml::from_str::<UdpPush>(file).unwrap().validate().unwrap_err().to_string();
            assert!(error.contains(named) && !error.contains('\n'), "{error}");
        }
    }
}
