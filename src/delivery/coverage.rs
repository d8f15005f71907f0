//! Which networks can wake their handsets now. A device is put to sleep only in one that can.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::config::Network;
use crate::model::WakeAddress;

/// A flag for each of `wakeup.networks`, shared by the shards and the links.
#[derive(Clone)]
pub struct Coverage(Arc<[AtomicBool]>);

impl Coverage {
    /// A network with a proxy is down until that has answered.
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

/// The network of each of a shard's devices that may sleep, by slot. The slot itself has no byte to spare.
#[derive(Default)]
pub struct Whereabouts(Vec<u16>);

impl Whereabouts {
    const UNKNOWN: u16 = u16::MAX;

    pub fn set(&mut self, slot: usize, network: usize) {
        // The first network goes without saying, so a server with only one pays nothing.
        if self.of(slot) != Some(network) {
            self.0.resize(self.0.len().max(slot + 1), 0);
            self.0[slot] = network as u16;
        }
    }

    /// A device that no network reaches is put in one past the last, which is never up.
    pub fn locate(&mut self, slot: usize, address: Option<&WakeAddress>, networks: &[Network]) {
        self.set(slot, address.and_then(|address| address.route(networks)).unwrap_or(networks.len()));
    }

    /// `None` if the networks have been reloaded since it was set.
    pub fn of(&self, slot: usize) -> Option<usize> {
        Some(self.0.get(slot).copied().unwrap_or(0))
            .filter(|network| *network != Self::UNKNOWN)
            .map(usize::from)
    }

    pub fn forget_one(&mut self, slot: usize) {
        self.set(slot, Self::UNKNOWN.into());
    }

    pub fn forget(&mut self, slots: usize) {
        self.0 = vec![Self::UNKNOWN; slots];
    }
}
