//! The carriers' networks in which handsets can be woken.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::List;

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

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Written")]
pub struct Network {
    /// A network may be known by its codes, by a name, or by both.
    ids: Vec<NetworkId>,
    ranges: Vec<IpNet>,
}

impl Network {
    /// Whether a device that names the network `id` may be woken at `target`.
    pub fn reaches(&self, id: &NetworkId, target: SocketAddr) -> bool {
        let ip = target.ip();
        let one_host = !ip.is_multicast() && !ip.is_unspecified() && ip != IpAddr::from([255; 4]);
        one_host
            && target.port() != 0
            && self.ids.contains(id)
            && self.ranges.iter().any(|range| range.contains(&ip))
    }
}

/// One `[[wakeup.networks]]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    /// The mobile country code.
    mcc: Option<String>,
    /// The mobile network code.
    mnc: Option<String>,
    /// A name, for a network that has no codes.
    netid: Option<String>,
    /// The addresses that datagrams may be sent to.
    #[serde(default)]
    ranges: List<String>,
}

impl TryFrom<Written> for Network {
    type Error = String;

    fn try_from(Written { mcc, mnc, netid, ranges }: Written) -> Result<Self, String> {
        let mobile = match (mcc, mnc) {
            (Some(mcc), Some(mnc)) => {
                Some(NetworkId::mobile(&mcc, &mnc).ok_or("mcc and mnc are numbers of up to three digits")?)
            }
            (None, None) if netid.is_some() => None,
            _ => return Err("a network needs both mcc and mnc, or a netid".into()),
        };
        if ranges.is_empty() {
            return Err("a network needs ranges, the addresses that its handsets have".into());
        }
        let range = |text: &String| {
            let range = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
            range.map_err(|_| format!("{text:?} in ranges is not an address range like \"10.0.0.0/8\""))
        };
        Ok(Self {
            ids: mobile.into_iter().chain(netid.map(NetworkId::Named)).collect(),
            ranges: ranges.iter().map(range).collect::<Result<_, _>>()?,
        })
    }
}

pub(super) fn validate(networks: &[Network]) -> Result<(), String> {
    for (later, network) in networks.iter().enumerate() {
        let same = |earlier: &Network| earlier.ids.iter().any(|id| network.ids.contains(id));
        if let Some(earlier) = networks[..later].iter().position(same) {
            return Err(format!(
                "wakeup.networks[{earlier}] and [{later}] are the same network; list all its ranges in one"
            ));
        }
    }
    Ok(())
}
