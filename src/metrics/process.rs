//! All of a process's metrics.

use std::sync::Arc;

use parking_lot::Mutex;

use super::labels::{DeviceState, Reload};
use super::responses::STATUSES;
use super::{Counter, Counters, Distribution, Family, Histogram};
use crate::model::CloseReason;

/// Each thread's [`Counters`], which a reader sums, and the few that change too seldom to need a copy for each thread.
#[derive(Debug, Default)]
pub struct Metrics {
    writers: Mutex<Vec<Arc<Counters>>>,
    shards: Mutex<Vec<Arc<Counters>>>,
    pub reloads: [Counter; Reload::LABELLED.len()],
    pub upgrade_failures: Counter,
    /// When each certificate expires, in seconds since 1970, by the name of its setting.
    pub certificate_expiries: Family<1>,
    /// Whether each wake-up network that has a proxy is up, as 1 or 0.
    pub networks_up: Family<1>,
    /// Calls to wake-up proxies, by network and outcome.
    pub wakeup_calls: Family<2>,
    pub wakeup_proxy: WakeupProxy,
}

/// What only `rouse wakeup-proxy` counts.
#[derive(Debug, Default)]
pub struct WakeupProxy {
    pub online: Counter,
    /// The proxy's replies, by HTTP status.
    pub replies: Family<1>,
    /// Wake-ups over TCP, by outcome.
    pub tcp_wakeups: Family<1>,
}

impl Metrics {
    /// Counters for one more thread or task to write.
    pub fn add_writer(&self) -> Arc<Counters> {
        let counters = Arc::<Counters>::default();
        self.writers.lock().push(counters.clone());
        counters
    }

    /// Counters for one more shard. Shards must be added in the order of their numbers.
    pub fn add_shard(&self) -> Arc<Counters> {
        let counters = self.add_writer();
        self.shards.lock().push(counters.clone());
        counters
    }

    pub fn shards(&self) -> Vec<Arc<Counters>> {
        self.shards.lock().clone()
    }

    /// Sums one counter over all writers.
    pub fn sum(&self, which: impl Fn(&Counters) -> &Counter) -> u64 {
        self.writers.lock().iter().map(|counters| which(counters).get()).sum()
    }

    /// Sums a counter over all writers, for each value of a label.
    pub fn by<K: Copy, const N: usize>(
        &self,
        labelled: [(K, &'static str); N],
        which: impl Fn(&Counters, K) -> &Counter,
    ) -> [(&'static str, u64); N] {
        labelled.map(|(key, label)| (label, self.sum(|all| which(all, key))))
    }

    pub fn closes(&self) -> impl Iterator<Item = (&'static str, u64)> {
        CloseReason::ALL.iter().map(|reason| (reason.label(), self.sum(|all| all.closes(*reason))))
    }

    /// The devices of one dialect, by their state.
    pub fn census(&self, dialect: usize) -> [(&'static str, u64); DeviceState::LABELLED.len()] {
        self.by(DeviceState::LABELLED, |all, state| &all.census[dialect][state as usize])
    }

    /// HTTP responses, by status.
    pub fn responses(&self) -> [(u16, u64); STATUSES.len()] {
        std::array::from_fn(|index| (STATUSES[index], self.sum(|all| &all.responses.0[index])))
    }

    pub fn distribution(&self, which: impl Fn(&Counters) -> &Histogram) -> Distribution {
        let writers = self.writers.lock();
        writers.iter().map(|counters| which(counters)).fold(Distribution::default(), Distribution::add)
    }
}
