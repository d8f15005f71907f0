//! Gives each device a source address and port of its own.
//!
//! Left to choose, the kernel searches for a free port, which gets slow as an address fills up.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Result, bail};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// Most services listen below this.
const FIRST_PORT: u16 = 10_000;
const PORTS: u64 = (u16::MAX - FIRST_PORT) as u64 + 1;

/// Enough for 56 million devices.
const ADDRESSES_MAX: usize = 1024;

#[derive(Clone, Deserialize, Serialize)]
pub struct Sources(Vec<IpAddr>);

impl Sources {
    /// With no ranges, a server on IPv4 loopback is reached from many loopback addresses, and any other from
    /// whichever address the kernel picks.
    pub fn choose(ranges: &[IpNet], server: IpAddr, devices: u32) -> Result<Option<Self>> {
        let addresses: Vec<_> = match ranges {
            [] if server.is_ipv4() && server.is_loopback() => {
                let first = Ipv4Addr::new(127, 1, 0, 1).to_bits();
                (first..).map(|bits| Ipv4Addr::from_bits(bits).into()).take(ADDRESSES_MAX).collect()
            }
            [] => return Ok(None),
            _ => ranges.iter().flat_map(IpNet::hosts).take(ADDRESSES_MAX).collect(),
        };
        if let Some(odd) = addresses.iter().find(|address| address.is_ipv4() != server.is_ipv4()) {
            bail!("{odd} cannot reach {server}; give --source addresses of the server's family");
        }
        let needed = u64::from(devices).div_ceil(PORTS);
        if needed > addresses.len() as u64 {
            bail!("{devices} devices need {needed} source addresses; give more with --source");
        }
        Ok(Some(Self(addresses)))
    }

    pub fn of(&self, device: u32) -> SocketAddr {
        let (device, count) = (u64::from(device), self.0.len() as u64);
        SocketAddr::new(self.0[(device % count) as usize], FIRST_PORT + (device / count % PORTS) as u16)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn devices_get_distinct_sources_at_any_offset_until_the_ports_run_out() {
        let (range, server) = (["127.9.0.0/30".parse().unwrap()], Ipv4Addr::LOCALHOST.into());
        let devices = 2 * PORTS as u32;
        let sources = Sources::choose(&range, server, devices).unwrap().unwrap();
        let distinct: HashSet<_> = (0..devices).map(|device| sources.of(7_000_001 + device)).collect();
        assert_eq!(distinct.len(), devices as usize);
        assert!(Sources::choose(&range, server, devices + 1).is_err());
    }
}
