//! What a connection can reach while it is being served.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};
use std::time::Duration;

use crossbeam::utils::CachePadded;

use super::ShardMessage;
use super::admission::{Admission, ClientAddresses};
use super::connection::Id;
use super::store_queue::StoreQueue;
use crate::config::Settings;
use crate::delivery::{Coverage, Presence, Whereabouts};
use crate::metrics::Counters;
use crate::model::{Clock, Layout, Now, Tick};
use crate::protocols::channel::Upward;
use crate::protocols::{Protocols, Site};
use crate::queue::Queue;
use crate::store::{FleetTable, Job, Request};
use crate::wire::http::Date;

/// What all shards share.
pub struct Node {
    /// As at the start. A shard's own `settings` and `protocols` follow reloads.
    pub site: Arc<Site>,
    pub fleets: Arc<FleetTable>,
    pub layout: Layout,
    /// The store's queues. Each shard keeps to one, which is its own thread's if every thread has one.
    pub jobs: Vec<Arc<Queue<Job>>>,
    /// The store's.
    pub clock: Clock,
    pub inboxes: Arc<[Arc<Queue<ShardMessage>>]>,
    /// To the Channel Service's links, if there are any.
    pub upward: Option<Arc<Queue<Upward>>>,
    /// Whether a channel client has signed in, or the settings expect one.
    pub has_channels: AtomicBool,
    /// As at the start.
    pub coverage: Coverage,
    pub admission: Admission,
    /// The `Kinds` of event that some monitor records.
    pub watched: Arc<AtomicU32>,
    pub capacity: Capacity,
    /// These three are written often, and so kept apart from what every pass reads.
    pub connections: CachePadded<AtomicUsize>,
    pub buffered_bytes: CachePadded<AtomicUsize>,
    pub store_queue_bytes: CachePadded<AtomicUsize>,
}

/// How many connections are served. Up to `reserve` more are taken, only to be told to come back later.
#[derive(Clone, Copy)]
pub struct Capacity {
    pub in_all: usize,
    pub each_shard: usize,
    pub reserve: usize,
}

impl Capacity {
    /// From the size and number of the tables that hold descriptors, and `limits.connections`.
    pub fn new(table_size: usize, tables: usize, limit: usize) -> Self {
        let reserve = (table_size / 16).min(256);
        let (each_shard, in_all) = (table_size - reserve, (table_size - reserve) * tables);
        Self { in_all: if limit == 0 { in_all } else { in_all.min(limit) }, each_shard, reserve }
    }
}

pub struct Context {
    pub index: usize,
    pub node: Arc<Node>,
    pub settings: Arc<Settings>,
    pub now: Now,
    /// The connection being served.
    pub current: Id,
    pub protocols: Protocols,
    pub presence: Presence,
    pub whereabouts: Whereabouts,
    pub coverage: Coverage,
    pub client_addresses: ClientAddresses,
    pub counters: Arc<Counters>,
    pub date: Date,
    /// When draining began, and the time to spread it over.
    pub drain: Option<(Tick, Duration)>,
    /// Set at the end of a drain.
    pub closes_senders: bool,
    /// For a handover.
    pub is_paused: bool,
    pub store: StoreQueue,
    /// Waiting for room in its queue. Spools bound what devices can add, and the links never stop taking it.
    upward: VecDeque<Upward>,
    /// Whether WebSocket messages come straight back, as a conformance suite needs.
    #[cfg(test)]
    pub echoes: bool,
}

impl Context {
    pub fn new(index: usize, node: Arc<Node>, counters: Arc<Counters>) -> Self {
        Self {
            index,
            settings: node.site.settings.clone(),
            protocols: Protocols::new(node.site.clone(), index, node.layout),
            store: StoreQueue::new(index, node.clone()),
            coverage: node.coverage.clone(),
            client_addresses: ClientAddresses::new(),
            node,
            now: Now::default(),
            current: Id(0),
            presence: Presence::default(),
            whereabouts: Whereabouts::default(),
            counters,
            date: Date::default(),
            drain: None,
            closes_senders: false,
            is_paused: false,
            upward: VecDeque::new(),
            #[cfg(test)]
            echoes: false,
        }
    }

    pub fn set_time(&mut self, now: Now) {
        self.now = now;
        self.protocols.set_time(now);
    }

    pub fn tell(&mut self, request: Request) {
        self.store.tell(request);
    }

    /// Whether the current connection must stop until the store has taken the job that it has just queued.
    pub fn parks(&mut self) -> bool {
        self.store.parks(self.current)
    }

    pub fn has_channels(&self) -> bool {
        self.node.has_channels.load(Ordering::Relaxed)
    }

    pub fn pass_up(&mut self, upward: Upward) {
        self.upward.extend(self.node.upward.is_some().then_some(upward));
    }

    pub fn send_upward(&mut self) {
        let Some(queue) = self.node.upward.as_ref().filter(|_| !self.upward.is_empty()) else { return };
        queue.push_from(&mut self.upward);
        queue.notify();
    }

    /// Whether anything is waiting for room in another thread's queue.
    pub fn has_unsent(&self) -> bool {
        self.store.has_unsent() || !self.upward.is_empty()
    }

    pub fn shrink(&mut self) {
        self.store.shrink();
        self.upward.shrink_to_fit();
        self.client_addresses.shrink_to_fit();
    }
}
