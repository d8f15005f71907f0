//! The Channel Service's relays and routers, and the rules for its settings.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use serde::Deserialize;

use super::{Settings, Span};

/// Outside services of one node. Each has a spool, so their number bounds its memory.
pub const SERVICES_MAX: usize = 64;

const NAME_BYTES_MAX: usize = 64;
pub(super) const BUILT_IN: [&str; 3] = ["NOTIFY", "WEBPUSH", "GCM"];

/// What a connection's slot has room for, rounded down.
const PING_INTERVAL_MAX: Span = Span::days(21);

/// A relay or router to dial.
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
    type Error = &'static str;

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
        read().ok_or("write a peer as host:port or tls://host:port")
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
    /// Whether an outside service may have this name. The error says what is wrong with it.
    pub fn check_service(name: &str) -> Result<(), String> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if !(1..=NAME_BYTES_MAX).contains(&name.len()) || !name.bytes().all(is_plain) {
            Err(format!(
                "a service's name is 1 to {NAME_BYTES_MAX} letters, digits, dots, dashes or underscores"
            ))
        } else if BUILT_IN.contains(&name) {
            Err(format!("{name} is the name of a built-in service"))
        } else {
            Ok(())
        }
    }

    /// Whether there is anything for a node's links to do.
    pub fn reaches_outside(&self) -> bool {
        !(self.services.is_empty() && self.inbound_relays.is_empty())
    }
}

pub(super) fn validate(Settings { channel, limits, .. }: &Settings) -> Result<(), String> {
    for (index, name) in channel.services.iter().enumerate() {
        super::Channel::check_service(name).map_err(|rule| format!("channel.services: {rule}"))?;
        if channel.services[..index].contains(name) {
            return Err(format!("channel.services lists {name} twice; remove one"));
        }
    }
    if channel.services.len() > SERVICES_MAX {
        return Err(format!("channel.services: use {SERVICES_MAX} at most"));
    }
    if channel.inbound_relays.is_empty() != channel.outbound_routers.is_empty() {
        return Err("a node needs a peer of each kind: set both channel.inbound_relays and \
                    channel.outbound_routers, which may name the same `rouse relay`"
            .into());
    }
    let mut peers = channel.inbound_relays.iter().chain(channel.outbound_routers.iter());
    if let Some(peer) = peers.find(|peer| !peer.is_loopback() && channel.token.is_empty()) {
        return Err(format!("the peer {peer} is not on loopback: set channel.token"));
    }
    if !(Duration::from_secs(1)..=*PING_INTERVAL_MAX).contains(&*channel.max_ping_interval) {
        return Err("channel.max_ping_interval must be from 1s to 21d".into());
    }
    if channel.redirect.contains(|character: char| character.is_whitespace() || character.is_control()) {
        return Err("channel.redirect must be a host name, such as \"cluster35.example.com\"".into());
    }
    // A line that its peer refuses would be sent again for ever. An escape takes up to six bytes.
    let longest = 6 * limits.websocket_message.bytes() + 1024;
    if channel.reaches_outside() && limits.link_line.bytes() < longest {
        return Err(format!(
            "a message of limits.websocket_message may not fit in limits.link_line; set that to {longest} or \
             more, on relays too"
        ));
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
