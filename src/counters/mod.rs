//! What the server counts. Each shard, and each other thread, has counters of its own, and a reader sums them.

mod histogram;
mod labels;
mod monitor;
mod responses;
pub mod udp_push;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};
use prometheus_client::registry::Registry;

pub use self::histogram::{BOUNDS_MICROS, Distribution, Histogram};
pub(crate) use self::labels::labels;
pub use self::labels::{Condition, Denial, Handshake, Outcome, Quota, Speech, Stanza};
use crate::model::{CloseReason, Exclusion};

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

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// An array this long has no `Default` of its own.
#[derive(Debug)]
struct Closes([Counter; CloseReason::ALL.len()]);

impl Default for Closes {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter::default()))
    }
}

/// Something for each `Speech` and `Condition`.
pub type ByKind<T> = [[T; Condition::LABELLED.len()]; Speech::LABELLED.len()];

/// One writer's counters, on cache lines of their own.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Counters {
    pub connections: Counter,
    pub devices: Counter,
    pub census: ByKind<Counter>,
    /// Requests that wait for room in the store's queue.
    pub unsent_jobs: Counter,
    /// In the embedded store, for a reader or for room to write.
    pub waiting_operations: Counter,
    /// What counts against `limits.store_queue`.
    pub store_queue_bytes: Counter,
    pub buffered_bytes: Counter,
    pub sign_ins: [Counter; Speech::LABELLED.len()],
    /// Devices whose socket ended with no close frame.
    pub drops: Counter,
    pub tls_handshakes: [Counter; Handshake::LABELLED.len()],
    pub tls_compactions: Counter,
    pub tls_errors: Counter,
    pub responses: responses::Responses,
    pub accept_time: Histogram,
    pub commit_time: Histogram,
    /// Only the embedded store knows these two.
    pub store_bytes: Counter,
    pub disk_free_bytes: Counter,
    pub wakeups: Counter,
    /// Sleepers with a wake-up still to come.
    pub waking: Counter,
    pub spooled_bytes: Counter,
    /// The Channel Service's open links, by role.
    pub links: [Counter; 3],
    /// That share the store, this one included.
    pub nodes: Counter,
    /// Of the host's clock, or in a cluster of Redis's.
    pub clock_steps: Counter,
    /// Between the host's clock and Redis's, either way.
    pub clock_skew_ms: Counter,
    /// Channel devices that have slept since before the secret was rotated.
    pub sleepers_to_rekey: Counter,
    pub xmpp_connections: Counter,
    pub stanzas: [Counter; Stanza::LABELLED.len()],
    pub udp_push: udp_push::UdpPush,
    pub monitors: monitor::Monitors,
    messages: [Counter; Outcome::LABELLED.len()],
    closes: Closes,
    refusals: [Counter; Denial::LABELLED.len()],
    exclusions: [Counter; Exclusion::ALL.len()],
}

impl Counters {
    pub fn messages(&self, outcome: Outcome) -> &Counter {
        &self.messages[outcome as usize]
    }

    pub fn closes(&self, reason: CloseReason) -> &Counter {
        &self.closes.0[reason as usize]
    }

    pub fn refusals(&self, denial: Denial) -> &Counter {
        &self.refusals[denial as usize]
    }

    pub fn exclusions(&self, exclusion: Exclusion) -> &Counter {
        &self.exclusions[exclusion as usize]
    }
}

/// Every writer's counters, and the metrics that links keep for themselves.
#[derive(Debug, Default)]
pub struct Totals {
    writers: Mutex<Vec<Arc<Counters>>>,
    shards: Mutex<Vec<Arc<Counters>>>,
    registry: Mutex<Registry>,
}

impl Totals {
    pub fn enrol(&self) -> Arc<Counters> {
        let counters = Arc::<Counters>::default();
        self.writers.lock().push(counters.clone());
        counters
    }

    /// Shards must come in the order of their numbers.
    pub fn enrol_shard(&self) -> Arc<Counters> {
        let counters = self.enrol();
        self.shards.lock().push(counters.clone());
        counters
    }

    pub fn shards(&self) -> Vec<Arc<Counters>> {
        self.shards.lock().clone()
    }

    pub fn registry(&self) -> MutexGuard<'_, Registry> {
        self.registry.lock()
    }

    pub fn sum(&self, which: impl Fn(&Counters) -> &Counter) -> u64 {
        self.writers.lock().iter().map(|counters| which(counters).get()).sum()
    }

    /// Each label with its sum.
    pub fn by<K, const N: usize>(
        &self,
        labelled: [(K, &'static str); N],
        which: impl Fn(&Counters, K) -> &Counter,
    ) -> [(&'static str, u64); N]
    where
        K: Copy,
    {
        labelled.map(|(key, label)| (label, self.sum(|all| which(all, key))))
    }

    pub fn closes(&self) -> impl Iterator<Item = (&'static str, u64)> {
        CloseReason::ALL.iter().map(|reason| (reason.label(), self.sum(|all| all.closes(*reason))))
    }

    pub fn census(&self, speech: Speech) -> [(&'static str, u64); Condition::LABELLED.len()] {
        self.by(Condition::LABELLED, |all, condition| &all.census[speech as usize][condition as usize])
    }

    pub fn distribution(&self, which: impl Fn(&Counters) -> &Histogram) -> Distribution {
        self.writers
            .lock()
            .iter()
            .map(|counters| which(counters))
            .fold(Distribution::default(), Distribution::add)
    }
}
