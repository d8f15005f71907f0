//! Tracks which networks can wake their devices, and which network each device is in. A device is put to sleep only
//! in a network that is up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::config::Network;
use crate::model::WakeAddress;

/// Whether each of `wakeup.networks` is up. The shards and the links share these flags.
#[derive(Clone)]
pub struct NetworkHealth(Arc<[AtomicBool]>);

impl NetworkHealth {
    /// A network that has a proxy starts as down, until the proxy has answered.
    pub fn new(networks: &[Network]) -> Self {
        Self(networks.iter().map(|network| network.proxy.is_none().into()).collect())
    }

    pub fn is_up(&self, network: usize) -> bool {
        self.0.get(network).is_some_and(|is_up| is_up.load(Ordering::Relaxed))
    }

    pub fn set(&self, network: usize, is_up: bool) {
        self.0[network].store(is_up, Ordering::Relaxed);
    }
}

/// The network index of each device on a shard that may sleep. It is kept here because the slot has no spare byte.
#[derive(Default)]
pub struct NetworkBySlot(Vec<u16>);

impl NetworkBySlot {
    const UNKNOWN: u16 = u16::MAX;

    pub fn set(&mut self, slot: usize, network: usize) {
        // Slots past the end count as network 0, so a server with one network allocates nothing.
        if self.get(slot) != Some(network) {
            self.0.resize(self.0.len().max(slot + 1), 0);
            self.0[slot] = network as u16;
        }
    }

    /// Records the network that reaches `address`. If none does, records the index past the last, which is never up.
    pub fn locate(&mut self, slot: usize, address: Option<&WakeAddress>, networks: &[Network]) {
        self.set(slot, address.and_then(|address| address.route(networks)).unwrap_or(networks.len()));
    }

    /// Returns `None` if the entry has been invalidated since it was set, as by a reload.
    pub fn get(&self, slot: usize) -> Option<usize> {
        let network = self.0.get(slot).copied().unwrap_or(0);
        (network != Self::UNKNOWN).then_some(network.into())
    }

    pub fn invalidate(&mut self, slot: usize) {
        self.set(slot, Self::UNKNOWN.into());
    }

    pub fn invalidate_all(&mut self, slots: usize) {
        self.0 = vec![Self::UNKNOWN; slots];
    }
}
