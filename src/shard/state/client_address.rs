//! The IP addresses of HTTP clients. The slot has no room for one, so they are kept in a map beside it, and only while
//! the connection speaks HTTP.

use std::collections::HashMap;
use std::net::IpAddr;

#[derive(Clone, Copy)]
pub struct ClientAddress {
    pub address: IpAddr,
    pub state: AddressState,
}

#[derive(Clone, Copy, PartialEq)]
pub enum AddressState {
    /// The peer is a trusted proxy, and its PROXY header has yet to come.
    AwaitingHeader,
    Allowed,
    /// A proxy began a health check in place of its header. It may make no other request.
    HealthCheck,
    /// The address is over its rate of connections, so the first request is refused.
    OverRate,
}

/// By slot.
#[derive(Default)]
pub struct ClientAddresses(HashMap<usize, ClientAddress>);

impl ClientAddresses {
    pub fn get(&self, slot: usize) -> Option<ClientAddress> {
        self.0.get(&slot).copied()
    }

    pub fn insert(&mut self, slot: usize, client: ClientAddress) {
        self.0.insert(slot, client);
    }

    pub fn remove(&mut self, slot: usize) {
        // Unlike a look-up, a removal hashes its key even if the map is empty.
        if !self.0.is_empty() {
            self.0.remove(&slot);
        }
    }

    pub fn shrink(&mut self) {
        self.0.shrink_to_fit();
    }
}
