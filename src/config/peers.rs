//! The addresses of the Channel Service's relays and routers, and the validation of its settings.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use serde::Deserialize;

use super::errors::{ServiceNameError, ValidationError, ValueError};
use super::{Settings, Span};

/// The most outside services of one node. Each has a spool, so their number bounds the node's memory.
pub const SERVICES_MAX: usize = 64;

const NAME_BYTES_MAX: usize = 64;

/// The names of the built-in services, which settings may use. The table of services does not compile unless it agrees.
pub const BUILT_IN_SERVICES: &[&str] = &["NOTIFY", "WEBPUSH", "GCM"];

/// The longest ping interval that fits in a connection's slot, rounded down.
const PING_INTERVAL_MAX: Span = Span::days(21);

/// A server to connect to: a relay, a router or Redis.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(try_from = "String")]
pub struct Peer {
    pub host: String,
    pub port: u16,
    pub is_tls: bool,
}

impl Peer {
    fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
    }
}

impl TryFrom<String> for Peer {
    type Error = ValueError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let read = || {
            let (scheme, address) = text.trim().split_once("://").unwrap_or(("tcp", text.trim()));
            let (host, port) = address.rsplit_once(':')?;
            let host = match url::Host::parse(host).ok()? {
                url::Host::Ipv6(ip) => ip.to_string(),
                host => host.to_string(),
            };
            let port = port.parse().ok().filter(|port| *port > 0)?;
            matches!(scheme, "tcp" | "tls").then_some(Self { host, port, is_tls: scheme == "tls" })
        };
        read().ok_or(ValueError::NotAPeer)
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { host, port, is_tls } = self;
        let scheme = if *is_tls { "tls://" } else { "" };
        if host.contains(':') {
            write!(f, "{scheme}[{host}]:{port}")
        } else {
            write!(f, "{scheme}{host}:{port}")
        }
    }
}

impl super::Channel {
    /// Checks that an outside service may have this name.
    pub fn check_service(name: &str) -> Result<(), ServiceNameError> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if !(1..=NAME_BYTES_MAX).contains(&name.len()) || !name.bytes().all(is_plain) {
            Err(ServiceNameError::Malformed { bytes_max: NAME_BYTES_MAX })
        } else if BUILT_IN_SERVICES.contains(&name) {
            Err(ServiceNameError::BuiltIn(name.into()))
        } else {
            Ok(())
        }
    }

    /// Whether any outside service or relay is configured, so that a node needs its links.
    pub fn has_outside_links(&self) -> bool {
        !(self.services.is_empty() && self.inbound_relays.is_empty())
    }
}

pub(super) fn validate(Settings { channel, limits, .. }: &Settings) -> Result<(), ValidationError> {
    for (index, name) in channel.services.iter().enumerate() {
        super::Channel::check_service(name).map_err(ValidationError::ServiceName)?;
        if channel.services[..index].contains(name) {
            return Err(ValidationError::DuplicateService(name.clone()));
        }
    }
    if channel.services.len() > SERVICES_MAX {
        return Err(ValidationError::ListTooLong { setting: "channel.services", max: SERVICES_MAX });
    }
    if channel.inbound_relays.is_empty() != channel.outbound_routers.is_empty() {
        return Err(ValidationError::MissingPeerKind);
    }
    let mut peers = channel.inbound_relays.iter().chain(channel.outbound_routers.iter());
    if let Some(peer) = peers.find(|peer| !peer.is_loopback() && channel.token.is_empty()) {
        return Err(ValidationError::PeerNeedsToken { peer: peer.to_string() });
    }
    if !(Duration::from_secs(1)..=*PING_INTERVAL_MAX).contains(&*channel.max_ping_interval) {
        return Err(ValidationError::PingIntervalOutOfRange);
    }
    if channel.redirect.contains(|character: char| character.is_whitespace() || character.is_control()) {
        return Err(ValidationError::RedirectNotAHost);
    }
    // A line that the peer refuses as too long would be resent for ever. JSON escapes a byte in up to six.
    let longest = 6 * limits.websocket_message.bytes() + 1024;
    if channel.has_outside_links() && limits.link_line.bytes() < longest {
        return Err(ValidationError::LinkLineTooShort { min: longest });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_is_a_host_and_a_port_with_or_without_tls() {
        for text in ["127.0.0.1:7001", "[::1]:7001", "tls://relay.example:443", "tls://[::1]:1"] {
            assert_eq!(Peer::try_from(text.to_owned()).unwrap().to_string(), text);
        }
        for text in
            ["", "relay", "relay:", "relay:0", ":1", "::1:7001", "http://relay:1", "me:secret@relay:1"]
        {
            assert!(Peer::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
