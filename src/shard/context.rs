//! What a connection can reach while it is being served: everything in its shard but the driver and other connections.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::node::Node;
use super::state::{ClientAddresses, ConnectionId};
use super::store_queue::StoreQueue;
use crate::config::Settings;
use crate::delivery::{NetworkBySlot, NetworkHealth, Presence};
use crate::metrics::Counters;
use crate::model::{Now, Tick};
use crate::protocols::Protocols;
use crate::protocols::channel::Upward;
use crate::wire::http::Date;

pub struct Context {
    /// The shard's number.
    pub index: usize,
    pub node: Arc<Node>,
    pub settings: Arc<Settings>,
    pub now: Now,
    /// The connection being served.
    pub current: ConnectionId,
    pub protocols: Protocols,
    pub presence: Presence,
    pub network_by_slot: NetworkBySlot,
    pub network_health: NetworkHealth,
    pub client_addresses: ClientAddresses,
    pub counters: Arc<Counters>,
    pub date: Date,
    pub drain: Option<Drain>,
    /// Whether HTTP connections are closed as they fall idle, which is the last step of a drain.
    pub closes_senders: bool,
    /// Whether the shard is paused for a handover.
    pub is_paused: bool,
    pub store: StoreQueue,
    /// Messages that wait for room in the queue to the Channel Service's links. Spools bound what devices can add, and
    /// the links never stop reading.
    unsent_to_links: VecDeque<Upward>,
    /// Whether WebSocket messages are sent straight back, as a conformance suite needs.
    #[cfg(test)]
    pub echoes: bool,
}

/// The closing of all devices before the server stops.
#[derive(Clone, Copy)]
pub struct Drain {
    pub began: Tick,
    /// The time over which the closes are spread.
    pub spread: Duration,
}

impl Context {
    pub fn new(index: usize, node: Arc<Node>, counters: Arc<Counters>) -> Self {
        Self {
            index,
            settings: node.site.settings.clone(),
            protocols: Protocols::new(node.site.clone(), index, node.layout),
            store: StoreQueue::new(index, node.clone()),
            network_health: node.network_health.clone(),
            client_addresses: ClientAddresses::default(),
            node,
            now: Now::default(),
            current: ConnectionId(0),
            presence: Presence::default(),
            network_by_slot: NetworkBySlot::default(),
            counters,
            date: Date::default(),
            drain: None,
            closes_senders: false,
            is_paused: false,
            unsent_to_links: VecDeque::new(),
            #[cfg(test)]
            echoes: false,
        }
    }

    pub fn set_time(&mut self, now: Now) {
        self.now = now;
        self.protocols.set_time(now);
    }

    pub fn has_channels(&self) -> bool {
        self.node.has_channels.load(Ordering::Relaxed)
    }

    pub fn set_has_channels(&self) {
        // Every shard reads the flag's cache line, so it is written only once.
        if !self.has_channels() {
            self.node.has_channels.store(true, Ordering::Relaxed);
        }
    }

    /// Queues a message for the Channel Service's links, or drops it if there are none.
    pub fn send_to_links(&mut self, message: Upward) {
        if self.node.upward.is_some() {
            self.unsent_to_links.push_back(message);
        }
    }

    /// Passes the links as many messages as they have room for.
    pub fn flush_to_links(&mut self) {
        if let Some(queue) = &self.node.upward
            && !self.unsent_to_links.is_empty()
        {
            queue.push_from(&mut self.unsent_to_links);
            queue.notify();
        }
    }

    /// Whether anything is waiting for room in the store's queue or the links'.
    pub fn has_unsent(&self) -> bool {
        self.store.has_unsent() || !self.unsent_to_links.is_empty()
    }

    pub fn shrink(&mut self) {
        self.store.shrink();
        self.unsent_to_links.shrink_to_fit();
        self.client_addresses.shrink();
    }
}
