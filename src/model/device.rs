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
