//! The push server's side of the interface: the form that it sends to a proxy, and how it interprets the reply.

use std::net::SocketAddr;
use std::time::Duration;

use serde::Deserialize;
use url::form_urlencoded::Serializer;

use crate::config::{Ranges, WakeProtocol};
use crate::metrics::labels;

/// A longer `Retry-After` is lowered to this.
const WAIT_MAX: Duration = Duration::from_secs(300);

labels! {
    Outcome {
        Accepted = "accepted",
        Limited = "limited",
        Rejected = "rejected",
        Failed = "failed",
        Unauthorized = "unauthorized",
        Offline = "offline",
        Unexpected = "unexpected",
        Unreachable = "unreachable",
    }
}

impl Outcome {
    pub fn of(status: u16) -> Self {
        match status {
            200..300 => Self::Accepted,
            400 => Self::Rejected,
            401 | 403 => Self::Unauthorized,
            429 => Self::Limited,
            503 => Self::Offline,
            500.. => Self::Failed,
            _ => Self::Unexpected,
        }
    }

    /// Whether every other call would fail too. A device chooses its own address, so no failure that an address can
    /// cause counts as an outage.
    pub fn is_outage(self) -> bool {
        matches!(self, Self::Unauthorized | Self::Offline | Self::Unexpected | Self::Unreachable)
    }

    pub fn cure(self) -> &'static str {
        match self {
            Self::Accepted => "",
            Self::Limited => "keep wakeup.address_rate and wakeup.network_rate within the proxy's",
            Self::Rejected => "give both sides the same ranges",
            Self::Failed => "see the proxy's log",
            Self::Unauthorized => "check the network's token or client certificate",
            Self::Offline => "ask the carrier to switch it on",
            Self::Unexpected => "set the network's proxy to its base URL, since redirects are not followed",
            Self::Unreachable => "check the network's proxy URL, its certificates and the firewall",
        }
    }
}

/// The body of `POST /wakeup`.
pub fn form(target: SocketAddr, protocol: WakeProtocol) -> String {
    let fields = [("ip", target.ip().to_string()), ("port", target.port().to_string())];
    let proto = (protocol == WakeProtocol::Tcp).then_some(("proto", "tcp"));
    Serializer::new(String::new()).extend_pairs(fields).extend_pairs(proto).finish()
}

pub fn parse_retry_after(retry_after: Option<&str>) -> Duration {
    Duration::from_secs(retry_after.and_then(|seconds| seconds.parse().ok()).unwrap_or(0)).min(WAIT_MAX)
}

/// The part of a reply to `GET /netinfo/v1` that a server reads.
#[derive(Deserialize)]
struct NetInfo {
    nets: Vec<Net>,
}

#[derive(Deserialize)]
struct Net {
    range: String,
}

/// Returns the ranges in a reply to `GET /netinfo/v1`, or `None` if the reply is malformed.
pub fn parse_ranges(netinfo: &[u8]) -> Option<Ranges> {
    let NetInfo { nets } = serde_json::from_slice(netinfo).ok()?;
    nets.iter().map(|net| net.range.parse().ok()).collect::<Option<_>>().map(Ranges)
}
