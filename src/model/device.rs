//! A device's identity, and where it can be woken.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::random;
use crate::config::{Network, NetworkId};

/// A random UUID that only the server chooses. Not a secret: the credential that carries it is.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceId(pub [u8; 16]);

impl DeviceId {
    pub fn random() -> Self {
        Self(uuid::Builder::from_random_bytes(random()).into_uuid().into_bytes())
    }

    /// A random id whose home is `shard`, so that the socket that asked for it need not move.
    pub fn random_at(shard: usize, shards: usize) -> Self {
        // A UUID leaves twelve bits free at the end of its first half. Clearing the top one makes room
        // to count up to the next id of that home.
        let id = Self((u128::from_be_bytes(Self::random().0) & !(1 << 75)).to_be_bytes());
        let steps = (shard + shards - id.home(shards)) % shards;
        Self((u128::from_be_bytes(id.0) + ((steps as u128) << 64)).to_be_bytes())
    }

    /// The shard that holds this device's socket whenever it is signed in.
    pub fn home(self, shards: usize) -> usize {
        (u128::from_be_bytes(self.0) >> 64) as usize % shards
    }

    /// Bits for hashing that are independent of those that choose the home shard. They are mixed, since
    /// some at each end are the same in every id.
    pub fn scatter(self) -> u64 {
        let product = u128::from(u128::from_be_bytes(self.0) as u64) * 0x9e37_79b9_7f4a_7c15;
        (product >> 64) as u64 ^ product as u64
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
    fn an_id_made_at_a_shard_is_a_uuid_at_home_there() {
        for shards in [1, 3, 64, 1000, 1024] {
            for shard in 0..shards {
                let id = DeviceId::random_at(shard, shards);
                assert_eq!((id.home(shards), uuid::Uuid::from_bytes(id.0).get_version_num()), (shard, 4));
            }
        }
    }
}
