//! Lets tests drive a shard directly, in place of a server and its threads.

use std::sync::Arc;
use std::time::Duration;

use super::Shard;
use crate::config::Settings;
use crate::delivery::NetworkHealth;
use crate::io::Driver;
use crate::model::{Clock, Layout, Now};
use crate::protocols::Site;
use crate::queue::Queue;
use crate::shard::{AddressLimits, Capacity, Node, ShardMessage};
use crate::store::Job;

impl Node {
    /// A node with no links, and room for `sockets` on each shard.
    pub fn bare(
        settings: Arc<Settings>,
        layout: Layout,
        jobs: Vec<Arc<Queue<Job>>>,
        inboxes: Arc<[Arc<Queue<ShardMessage>>]>,
        sockets: usize,
    ) -> Arc<Self> {
        Arc::new(Self {
            network_health: NetworkHealth::new(&settings.wakeup.networks),
            capacity: Capacity::new(sockets, inboxes.len(), 0),
            site: Site::for_tests(settings).into(),
            fleets: Arc::default(),
            layout,
            jobs,
            clock: Clock::start(),
            inboxes,
            upward: None,
            has_channels: false.into(),
            address_limits: AddressLimits::default(),
            watched: Arc::default(),
            connections: Default::default(),
            buffered_bytes: Default::default(),
            store_queue_bytes: Default::default(),
        })
    }
}

impl<D: Driver> Shard<D> {
    /// Listener 0 is plain, and listener 1 has TLS.
    pub fn pretend_to_listen(&mut self, tls: Arc<rustls::ServerConfig>) {
        self.listeners = vec![None, Some(tls)];
    }

    pub fn enable_echo(&mut self) {
        self.cx.echoes = true;
    }

    /// Runs one pass. Returns how long the shard may then sleep, if no event or message comes.
    pub fn run_pass(&mut self, now: Now) -> Option<Duration> {
        self.inbox.awake();
        if self.pass(now, true).unwrap() {
            return Some(Duration::ZERO);
        }
        self.prepare_to_sleep(|due| due.start().saturating_sub(now.tick.start()))
    }

    /// Takes a message, and returns whether it reached a connection.
    pub fn is_touched_by(&mut self, message: ShardMessage) -> bool {
        let marked = self.table.marked_count();
        self.on_message(message).unwrap();
        // As if it had come by the inbox, so that a pass follows.
        self.inbox.notify();
        self.table.marked_count() > marked
    }

    /// Counts that are all zero once every client has gone.
    pub fn holdings(&self) -> Vec<(&'static str, usize)> {
        let census = self.cx.counters.census.as_flattened().iter().map(|count| count.get() as usize);
        vec![
            ("slots", self.table.len()),
            ("timers", self.wheel.next_due().into_iter().count()),
            ("present devices", self.cx.presence.count()),
            ("counted devices", census.sum()),
            ("buffered bytes", self.cx.counters.buffered_bytes.get() as usize),
            ("bytes of unanswered requests", self.cx.counters.store_queue_bytes.get() as usize),
            ("unsent jobs", self.cx.has_unsent().into()),
            ("sockets between shards", self.migrations.len()),
            ("handshakes", self.handshakes.len()),
        ]
    }
}
