//! The carriers' networks in which handsets can be woken.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{PublicUrl, Ranges, Secret, Span};

/// How a device names the network that it is in.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub enum NetworkId {
    Mobile { mcc: u16, mnc: u16 },
    Named(String),
}

impl NetworkId {
    /// Reads the two codes as numbers, so that "07" and "7" are one network.
    pub fn mobile(mcc: &str, mnc: &str) -> Option<Self> {
        let code = |text: &str| text.trim().parse().ok().filter(|code| *code < 1000);
        Some(Self::Mobile { mcc: code(mcc)?, mnc: code(mnc)? })
    }
}

impl fmt::Display for NetworkId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Mobile { mcc, mnc } => write!(f, "{mcc:03}-{mnc:02}"),
            Self::Named(name) => f.write_str(name),
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Written")]
pub struct Network {
    /// A network may be known by its codes, by a name, or by both.
    ids: Vec<NetworkId>,
    pub ranges: Ranges,
    pub protocol: WakeProtocol,
    /// With none, this server sends the datagrams.
    pub proxy: Option<Proxy>,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum WakeProtocol {
    Udp,
    Tcp,
}

/// How to call a network's wake-up proxy.
#[derive(Clone, Debug)]
pub struct Proxy {
    pub url: PublicUrl,
    pub token: Secret,
    pub ca: Option<PathBuf>,
    /// A client certificate's chain, and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub connections: u16,
    pub timeout: Span,
    pub poll: Span,
}

impl Proxy {
    pub fn is_tls(&self) -> bool {
        self.url.as_str().starts_with("https:")
    }
}

impl Network {
    /// Whether a device that names the network `id` may be woken at `target`.
    pub fn reaches(&self, id: &NetworkId, target: SocketAddr) -> bool {
        self.ids.contains(id) && self.ranges.reach(target)
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.ids.iter().any(|id| other.ids.contains(id))
    }

    /// For logs and metrics: its `netid` or else its codes, with nothing that needs an escape.
    pub fn name(&self) -> String {
        let name = self.ids.last().map(NetworkId::to_string).unwrap_or_default();
        name.replace(|character: char| character.is_control() || matches!(character, '"' | '\\'), "_")
    }
}

settings! {
    /// One `[[wakeup.networks]]` table.
    Written {
        /// The mobile country code.
        mcc: Option<String> = None,
        /// The mobile network code.
        mnc: Option<String> = None,
        /// A name, for a network that has no codes.
        netid: Option<String> = None,
        /// The addresses that datagrams may be sent to.
        ranges: Ranges = Ranges::default(),
        /// How handsets are woken: by a `udp` datagram, or by a `tcp` connection to their port.
        protocol: WakeProtocol = WakeProtocol::Udp,
        /// The URL of the carrier's wake-up proxy. Left out, this server sends the datagrams.
        proxy: Option<PublicUrl> = None,
        /// What the proxy is shown as a bearer token.
        token: Secret = Secret::default(),
        /// The authority of the proxy's certificate, in PEM. Left out, the system's are trusted.
        ca: Option<PathBuf> = None,
        /// A client certificate's chain to show the proxy, in PEM.
        cert: Option<PathBuf> = None,
        /// Its private key, in PEM.
        key: Option<PathBuf> = None,
        /// Calls under way at once, each on a connection that is kept.
        connections: u16 = 64,
        /// The time that a call has.
        timeout: Span = Span::seconds(5),
        /// The gap between polls of the proxy's `/status`.
        poll: Span = Span::seconds(1),
    }
}

impl TryFrom<Written> for Network {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        let Written {
            mcc,
            mnc,
            netid,
            ranges,
            protocol,
            proxy,
            token,
            ca,
            cert,
            key,
            connections,
            timeout,
            poll,
        } = written;
        let mobile = match (mcc, mnc) {
            (Some(mcc), Some(mnc)) => {
                Some(NetworkId::mobile(&mcc, &mnc).ok_or("mcc and mnc are numbers of up to three digits")?)
            }
            (None, None) if netid.is_some() => None,
            _ => return Err("a network needs both mcc and mnc, or a netid"),
        };
        if ranges.0.is_empty() {
            return Err("a network needs ranges, the addresses that its handsets have");
        }
        if cert.is_some() != key.is_some() {
            return Err("a client certificate needs both cert and key");
        }
        if connections == 0 || timeout.is_zero() || poll.is_zero() {
            return Err("connections, timeout and poll must be more than 0");
        }
        if proxy.is_none() && !token.is_empty() {
            return Err("token is for a wake-up proxy: set proxy to its URL");
        }
        check_token(&token)?;
        let (needs_tls, identity) = (ca.is_some() || cert.is_some(), cert.zip(key));
        let proxy = proxy.map(|url| Proxy { url, token, ca, identity, connections, timeout, poll });
        if needs_tls && !proxy.as_ref().is_some_and(Proxy::is_tls) {
            return Err("ca, cert and key are for TLS: set proxy to an https:// URL");
        }
        Ok(Self {
            ids: mobile.into_iter().chain(netid.map(NetworkId::Named)).collect(),
            ranges,
            protocol,
            proxy,
        })
    }
}

pub(super) fn check_token(token: &Secret) -> Result<(), &'static str> {
    let fits_a_header = token.expose().bytes().all(|byte| byte.is_ascii_graphic());
    fits_a_header.then_some(()).ok_or("token must be ASCII with no spaces; try `openssl rand -hex 32`")
}

pub(super) fn validate(networks: &[Network]) -> Result<(), String> {
    // A shard has two bytes for a device's network.
    if networks.len() > usize::from(u16::MAX) {
        return Err(format!("wakeup.networks: use {} at most", u16::MAX));
    }
    for (later, network) in networks.iter().enumerate() {
        let same = |earlier: &Network| earlier.is_same(network);
        if let Some(earlier) = networks[..later].iter().position(same) {
            return Err(format!(
                "wakeup.networks[{earlier}] and [{later}] are the same network; list all its ranges in one"
            ));
        }
    }
    Ok(())
}
