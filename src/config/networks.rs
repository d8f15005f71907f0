//! The carriers' networks in which handsets can be woken.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::errors::{NetworkError, ValidationError};
use super::schema::{Schema, Table};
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
#[serde(try_from = "NetworkTable")]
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
        self.ids.contains(id) && self.ranges.allows_target(target)
    }

    /// Whether the two have an id in common.
    pub fn is_same(&self, other: &Self) -> bool {
        self.ids.iter().any(|id| other.ids.contains(id))
    }

    /// The network's name for logs and metrics: its `netid` or else its codes, with nothing that needs escaping.
    pub fn name(&self) -> String {
        let name = self.ids.last().map(NetworkId::to_string).unwrap_or_default();
        name.replace(|character: char| character.is_control() || matches!(character, '"' | '\\'), "_")
    }
}

settings! {
    /// One `[[wakeup.networks]]` table.
    NetworkTable {
        /// The network's mobile country code (MCC).
        mcc: Option<String> = None,
        /// The network's mobile network code (MNC).
        mnc: Option<String> = None,
        /// A name for the network, in place of `mcc` and `mnc` or as well as them.
        netid: Option<String> = None,
        /// The address ranges of the network's devices. No wake-up is sent to any other address. Required.
        ranges: Ranges = Ranges::default(),
        /// How devices are woken: by a `udp` datagram, or by a `tcp` connection to their port.
        protocol: WakeProtocol = WakeProtocol::Udp,
        /// The URL of the carrier's wake-up proxy. If unset, this server sends the wake-ups itself.
        proxy: Option<PublicUrl> = None,
        /// Authentication to the proxy: the bearer token to present.
        token: Secret = Secret::default(),
        /// The CA certificate file for the proxy, in PEM. If unset, the system's CAs are trusted.
        ca: Option<PathBuf> = None,
        /// The client certificate chain file to present to the proxy, in PEM.
        cert: Option<PathBuf> = None,
        /// The private key file for `cert`, in PEM.
        key: Option<PathBuf> = None,
        /// The maximum number of concurrent calls to the proxy, each on a keep-alive connection.
        connections: u16 = 64,
        /// The timeout of one call to the proxy.
        timeout: Span = Span::seconds(5),
        /// The interval between health checks of the proxy's `/status`.
        poll: Span = Span::seconds(1),
    }
}

impl Table for Network {
    fn schema() -> Schema {
        NetworkTable::schema()
    }
}

impl TryFrom<NetworkTable> for Network {
    type Error = NetworkError;

    fn try_from(table: NetworkTable) -> Result<Self, Self::Error> {
        let NetworkTable {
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
        } = table;
        let mobile = match (mcc, mnc) {
            (Some(mcc), Some(mnc)) => {
                Some(NetworkId::mobile(&mcc, &mnc).ok_or(NetworkError::MalformedCodes)?)
            }
            (None, None) if netid.is_some() => None,
            _ => return Err(NetworkError::NoId),
        };
        if ranges.is_empty() {
            return Err(NetworkError::NoRanges);
        }
        if cert.is_some() != key.is_some() {
            return Err(NetworkError::CertificateIncomplete);
        }
        if connections == 0 || timeout.is_zero() || poll.is_zero() {
            return Err(NetworkError::Zero);
        }
        if proxy.is_none() && !token.is_empty() {
            return Err(NetworkError::TokenNeedsProxy);
        }
        if !token.fits_in_header() {
            return Err(NetworkError::Token);
        }
        let (needs_tls, identity) = (ca.is_some() || cert.is_some(), cert.zip(key));
        let proxy = proxy.map(|url| Proxy { url, token, ca, identity, connections, timeout, poll });
        if needs_tls && !proxy.as_ref().is_some_and(Proxy::is_tls) {
            return Err(NetworkError::NeedsHttps);
        }
        Ok(Self {
            ids: mobile.into_iter().chain(netid.map(NetworkId::Named)).collect(),
            ranges,
            protocol,
            proxy,
        })
    }
}

pub(super) fn validate(networks: &[Network]) -> Result<(), ValidationError> {
    // A shard has two bytes for a device's network.
    if networks.len() > usize::from(u16::MAX) {
        return Err(ValidationError::ListTooLong { setting: "wakeup.networks", max: u16::MAX.into() });
    }
    for (later, network) in networks.iter().enumerate() {
        let same = |earlier: &Network| earlier.is_same(network);
        if let Some(earlier) = networks[..later].iter().position(same) {
            return Err(ValidationError::DuplicateNetwork { earlier, later });
        }
    }
    Ok(())
}
