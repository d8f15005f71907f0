//! What the server counts. Each shard, and each other thread, has counters of its own, and a reader sums them.

mod monitor;
pub mod udp_push;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};
use prometheus_client::registry::Registry;

use crate::model::CloseReason;

/// What became of a message.
#[derive(Clone, Copy)]
pub enum Outcome {
    Accepted,
    Delivered,
    Acknowledged,
    Expired,
    /// A broadcast passed over a member whose mailbox was full, live-only mail found its device far behind,
    /// or a receipt found its sender's stream full.
    Skipped,
    Replaced,
    Withdrawn,
    /// A browser got it, and its application then failed on it.
    Nacked,
    /// From a device, and taken for an outside service or a GCM sender.
    Relayed,
    /// From a device, and answered with a NACK.
    NotRelayed,
    /// From an outside service, and written to its device.
    Forwarded,
    NotConnected,
    /// From an outside service, and neither written nor reported on.
    Dropped,
}

impl Outcome {
    pub const LABELLED: [(Self, &str); 13] = [
        (Self::Accepted, "accepted"),
        (Self::Delivered, "delivered"),
        (Self::Acknowledged, "acknowledged"),
        (Self::Expired, "expired"),
        (Self::Skipped, "skipped"),
        (Self::Replaced, "replaced"),
        (Self::Withdrawn, "withdrawn"),
        (Self::Nacked, "nacked"),
        (Self::Relayed, "relayed"),
        (Self::NotRelayed, "not_relayed"),
        (Self::Forwarded, "forwarded"),
        (Self::NotConnected, "not_connected"),
        (Self::Dropped, "dropped"),
    ];
}

/// What has passed on GCM's XMPP connections.
#[derive(Clone, Copy)]
pub enum Stanza {
    Ack,
    /// A nack, or a stanza error in its place.
    Nack,
    /// An upstream message or a receipt, each time that it is sent.
    Upstream,
    UpstreamAck,
}

impl Stanza {
    pub const LABELLED: [(Self, &str); 4] = [
        (Self::Ack, "ack"),
        (Self::Nack, "nack"),
        (Self::Upstream, "upstream"),
        (Self::UpstreamAck, "upstream_ack"),
    ];
}

#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, count: usize) {
        self.0.fetch_add(count as u64, Ordering::Relaxed);
    }

    pub fn subtract(&self, count: usize) {
        self.0.fetch_sub(count as u64, Ordering::Relaxed);
    }

    pub fn set(&self, value: usize) {
        self.0.store(value as u64, Ordering::Relaxed);
    }
}

/// One writer's counters, on cache lines of their own.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Counters {
    pub connections: Counter,
    pub devices: Counter,
    pub buffered_bytes: Counter,
    pub wakeups: Counter,
    pub spooled_bytes: Counter,
    /// The Channel Service's open links, by role.
    pub links: [Counter; 3],
    /// That share the store, this one included.
    pub nodes: Counter,
    pub xmpp_connections: Counter,
    pub stanzas: [Counter; Stanza::LABELLED.len()],
    pub udp_push: udp_push::UdpPush,
    pub monitors: monitor::Monitors,
    messages: [Counter; Outcome::LABELLED.len()],
    closes: [Counter; CloseReason::ALL.len()],
}

impl Counters {
    pub fn messages(&self, outcome: Outcome) -> &Counter {
        &self.messages[outcome as usize]
    }

    pub fn closes(&self, reason: CloseReason) -> &Counter {
        &self.closes[reason as usize]
    }
}

/// Every writer's counters, and the metrics that links keep for themselves.
#[derive(Debug, Default)]
pub struct Totals(Mutex<Vec<Arc<Counters>>>, Mutex<Registry>);

impl Totals {
    pub fn enrol(&self) -> Arc<Counters> {
        let counters = Arc::<Counters>::default();
        self.0.lock().push(counters.clone());
        counters
    }

    pub fn registry(&self) -> MutexGuard<'_, Registry> {
        self.1.lock()
    }

    pub fn sum(&self, which: impl Fn(&Counters) -> &Counter) -> u64 {
        self.0.lock().iter().map(|counters| which(counters).0.load(Ordering::Relaxed)).sum()
    }
}
