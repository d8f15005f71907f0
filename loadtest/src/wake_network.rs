//! The wake-up network in which simulated devices sleep, and each device's address in it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};

/// The mobile country and network codes that are set aside for test networks.
pub const TEST_MCC: &str = "001";
pub const TEST_MNC: &str = "01";

/// Where devices sleep when the server is on loopback.
pub const LOOPBACK_RANGE: IpNet = IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(127, 128, 0, 0), 9));

/// Of a range with more host bits than this, only the start is used.
const HOST_BITS_MAX: u8 = 23;

/// How devices name one of the server's `[[wakeup.networks]]`.
#[derive(Clone, Deserialize, Serialize)]
pub enum NetworkId {
    Mobile { mcc: String, mnc: String },
    Named(String),
}

#[derive(Clone, Deserialize, Serialize)]
pub struct WakeNetwork {
    pub id: NetworkId,
    /// Addresses of this host. Consecutive devices take them in turn.
    pub range: IpNet,
}

impl Default for WakeNetwork {
    fn default() -> Self {
        Self { id: NetworkId::Mobile { mcc: TEST_MCC.into(), mnc: TEST_MNC.into() }, range: LOOPBACK_RANGE }
    }
}

impl WakeNetwork {
    pub fn address_count(&self) -> u32 {
        let host_bits = self.range.max_prefix_len() - self.range.prefix_len();
        let all = 1 << host_bits.min(HOST_BITS_MAX);
        if self.skips_ends() { all - 2 } else { all }
    }

    pub fn address_of(&self, device: u32) -> IpAddr {
        let bits = self.first_address() + u128::from(device % self.address_count());
        match self.range {
            IpNet::V4(_) => Ipv4Addr::from_bits(bits as u32).into(),
            IpNet::V6(_) => Ipv6Addr::from_bits(bits).into(),
        }
    }

    /// The position of `address` among those that devices use, if it is one of them.
    pub fn position_of(&self, address: IpAddr) -> Option<u32> {
        let position = u32::try_from(bits(address).checked_sub(self.first_address())?).ok()?;
        (position < self.address_count()).then_some(position)
    }

    /// How many UDP ports it takes to give each of `devices` an address and port of its own.
    pub fn ports_for(&self, devices: u32) -> u32 {
        devices.div_ceil(self.address_count())
    }

    /// The `mobilenetwork` object of a device's greeting.
    pub fn id_json(&self) -> String {
        match &self.id {
            NetworkId::Mobile { mcc, mnc } => serde_json::json!({ "mcc": mcc, "mnc": mnc }).to_string(),
            NetworkId::Named(netid) => serde_json::json!({ "netid": netid }).to_string(),
        }
    }

    /// The table that a server needs for this network, as TOML on one line.
    pub fn inline_table(&self) -> String {
        let id = match &self.id {
            NetworkId::Mobile { mcc, mnc } => format!("mcc = {mcc:?}, mnc = {mnc:?}"),
            NetworkId::Named(netid) => format!("netid = {netid:?}"),
        };
        format!("{{ {id}, ranges = [\"{}\"] }}", self.range.trunc())
    }

    /// Whether the range's first and last addresses are left out, as IPv4's network and broadcast addresses.
    fn skips_ends(&self) -> bool {
        matches!(self.range, IpNet::V4(range) if range.prefix_len() < 31)
    }

    fn first_address(&self) -> u128 {
        bits(self.range.network()) + u128::from(self.skips_ends())
    }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn devices_take_a_ranges_host_addresses_in_turn() {
        for (range, count, first, last) in [
            ("127.128.0.0/9", (1 << 23) - 2, "127.128.0.1", "127.255.255.254"),
            ("10.0.0.7/32", 1, "10.0.0.7", "10.0.0.7"),
            ("10.0.0.5/30", 2, "10.0.0.5", "10.0.0.6"),
            ("fd00::/64", 1 << 23, "fd00::", "fd00::7f:ffff"),
        ] {
            let network = WakeNetwork { range: range.parse().unwrap(), ..WakeNetwork::default() };
            let addresses = [0, count - 1, count].map(|device| network.address_of(device).to_string());
            assert_eq!(addresses, [first, last, first]);
            assert_eq!(network.position_of(last.parse().unwrap()), Some(count - 1));
            assert_eq!(network.position_of("192.0.2.1".parse().unwrap()), None);
        }
    }
}
