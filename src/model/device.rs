//! A device's identity, and where it can be woken.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::crypto::random;
use crate::config::{Network, NetworkId};

/// A random UUID that only the server chooses. The id is not secret, but the credential that carries it is.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceId(pub [u8; 16]);

impl DeviceId {
    pub fn random() -> Self {
        Self(uuid::Builder::from_random_bytes(random()).into_uuid().into_bytes())
    }

    /// A hash that is independent of the bits that choose the home shard. It mixes the id's low half, since a UUID
    /// has fixed bits in it.
    pub fn hash_bits(self) -> u64 {
        let product = u128::from(u128::from_be_bytes(self.0) as u64) * 0x9e37_79b9_7f4a_7c15;
        (product >> 64) as u64 ^ product as u64
    }
}

/// The address at which a sleeping device says that it listens for a wake-up datagram.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct WakeAddress {
    pub network: NetworkId,
    pub target: SocketAddr,
}

impl WakeAddress {
    /// The index of the configured network that reaches this address. If there is none, nothing may be sent to it.
    pub fn route(&self, networks: &[Network]) -> Option<usize> {
        networks.iter().position(|network| network.reaches(&self.network, self.target))
    }
}
