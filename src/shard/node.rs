//! What all the shards of one server process share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use crossbeam::utils::CachePadded;

use super::inbox::ShardMessage;
use super::rate_limit::AddressLimits;
use crate::delivery::NetworkHealth;
use crate::model::{Clock, Layout};
use crate::protocols::Site;
use crate::protocols::channel::Upward;
use crate::queue::Queue;
use crate::store::{FleetTable, Job};

pub struct Node {
    /// The site as it was at the start. Each shard has its own copy, which follows reloads.
    pub site: Arc<Site>,
    pub fleets: Arc<FleetTable>,
    pub layout: Layout,
    /// The store's queues. Each shard uses one, which is its own thread's if every thread has one.
    pub jobs: Vec<Arc<Queue<Job>>>,
    /// The store's clock.
    pub clock: Clock,
    pub inboxes: Arc<[Arc<Queue<ShardMessage>>]>,
    /// The queue to the Channel Service's links, if there are any.
    pub upward: Option<Arc<Queue<Upward>>>,
    /// Whether a channel client has signed in, or the settings expect one.
    pub has_channels: AtomicBool,
    /// The health of the wake-up networks that were configured at the start. Each shard's copy follows reloads.
    pub network_health: NetworkHealth,
    pub address_limits: AddressLimits,
    /// The `EventKinds` of event that some monitor records.
    pub watched: Arc<AtomicU32>,
    pub capacity: Capacity,
    // Totals over all shards. They are written often, and so are padded away from what every pass reads.
    pub connections: CachePadded<AtomicUsize>,
    pub buffered_bytes: CachePadded<AtomicUsize>,
    pub store_queue_bytes: CachePadded<AtomicUsize>,
}

/// How many connections are served. Up to `reserve` more are accepted, only to be told to come back later.
#[derive(Clone, Copy)]
pub struct Capacity {
    pub total: usize,
    pub per_shard: usize,
    pub reserve: usize,
}

impl Capacity {
    /// Takes the size and number of the tables that hold descriptors, and `limits.connections`, where 0 is no limit.
    pub fn new(table_size: usize, tables: usize, limit: usize) -> Self {
        let reserve = (table_size / 16).min(256);
        let per_shard = table_size - reserve;
        let room = per_shard * tables;
        Self { total: if limit == 0 { room } else { room.min(limit) }, per_shard, reserve }
    }
}
