//! A device's identity, and where it can be woken.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::random;
use crate::config::{Network, NetworkId};

/// 128 random bits that only the server chooses. Not a secret: the credential that carries it is.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceId(pub [u8; 16]);

impl DeviceId {
    pub fn random() -> Self {
        Self(random())
    }

    /// A random id whose home is `shard`, so that the socket that asked for it need not move.
    pub fn random_at(shard: usize, shards: usize) -> Self {
        let id = u128::from_be_bytes(random());
        let multiple = (id >> 64) as u64 % (u64::MAX / shards as u64);
        let high = multiple * shards as u64 + shard as u64;
        Self((u128::from(high) << 64 | u128::from(id as u64)).to_be_bytes())
    }

    /// The shard that holds this device's socket whenever it is signed in.
    pub fn home(self, shards: usize) -> usize {
        (u128::from_be_bytes(self.0) >> 64) as usize % shards
    }

    /// Bits for hashing that are independent of those that choose the home shard.
    pub fn scatter(self) -> u64 {
        u128::from_be_bytes(self.0) as u64
    }
}

/// Where a sleeping device says that it listens for a datagram.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct WakeAddress {
    pub network: NetworkId,
    pub target: SocketAddr,
}

impl WakeAddress {
    /// Which of the configured networks reaches this address. With none, nothing may be sent to it.
    pub fn route(&self, networks: &[Network]) -> Option<usize> {
        networks.iter().position(|network| network.reaches(&self.network, self.target))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_made_at_a_shard_is_at_home_there() {
        for shards in [1, 3, 64, 1000] {
            (0..shards).for_each(|shard| assert_eq!(DeviceId::random_at(shard, shards).home(shards), shard));
        }
    }
}
