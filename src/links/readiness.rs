//! Whether a server should be sent clients, and if not, why. `/readyz`, the metrics and the dashboard all report it.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::store::Store;
use crate::store::health::{Condition, Health};

/// How far a server is between its start and its stop.
#[derive(Clone, Copy, PartialEq)]
pub enum Lifecycle {
    Starting,
    AwaitingRelay,
    AwaitingRouter,
    Serving,
    Stopping,
}

impl fmt::Display for Lifecycle {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Starting => "starting",
            Self::AwaitingRelay => "waiting for one of channel.inbound_relays",
            Self::AwaitingRouter => "waiting for one of channel.outbound_routers",
            Self::Serving => "serving",
            Self::Stopping => "stopping",
        })
    }
}

/// A server is ready while it is serving and its store takes mail.
pub struct Readiness {
    lifecycle: Mutex<Lifecycle>,
    store: Arc<dyn Store>,
    health: Arc<Health>,
    published: Arc<AtomicBool>,
}

impl Readiness {
    pub fn new(store: Arc<dyn Store>, health: Arc<Health>) -> Self {
        Self { lifecycle: Mutex::new(Lifecycle::Starting), store, health, published: Arc::default() }
    }

    /// Returns the flag by which the shards answer `/readyz`. It is as of the last [`Self::publish`].
    pub fn flag(&self) -> Arc<AtomicBool> {
        self.published.clone()
    }

    pub fn set_lifecycle(&self, lifecycle: Lifecycle) {
        *self.lifecycle.lock() = lifecycle;
        self.publish();
    }

    /// Updates the shards' flag, and returns the [`Self::unready_cause`] that it was set by.
    pub fn publish(&self) -> Option<String> {
        // The lock is held to the end, so that an older answer cannot overwrite a newer one.
        let lifecycle = self.lifecycle.lock();
        let cause = self.cause_during(*lifecycle);
        self.published.store(cause.is_none(), Ordering::Relaxed);
        cause
    }

    /// Returns why the server is not ready, in one line.
    pub fn unready_cause(&self) -> Option<String> {
        self.cause_during(*self.lifecycle.lock())
    }

    fn cause_during(&self, lifecycle: Lifecycle) -> Option<String> {
        if lifecycle == Lifecycle::Serving { self.store_outage() } else { Some(lifecycle.to_string()) }
    }

    /// Returns why the store takes no mail at all, in one line.
    pub fn store_outage(&self) -> Option<String> {
        let gravest = self.conditions().into_iter().find(|(condition, _)| condition.ends_readiness());
        gravest.map(|(_, cause)| cause).or_else(|| self.store.outage_cause())
    }

    /// Returns what the store is refusing while it serves the rest, in one line.
    pub fn degradation(&self) -> Option<String> {
        let mut causes = Vec::from_iter(self.store.degraded().map(|degraded| degraded.cause));
        causes.extend(self.conditions().into_iter().map(|(_, cause)| cause));
        (!causes.is_empty()).then(|| causes.join("; "))
    }

    /// Returns the conditions that the store is in, each with its cause.
    pub fn conditions(&self) -> Vec<(Condition, String)> {
        self.health.conditions()
    }

    /// Counts the Redis buckets that are refusing requests while the rest are served.
    pub fn unavailable_buckets(&self) -> u64 {
        self.store.degraded().map_or(0, |degraded| degraded.buckets)
    }
}
