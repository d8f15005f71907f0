//! The routing table from buckets to masters. Discovery writes it, and every thread reads it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::connection::{Dialer, Endpoint};
use super::error::{ServerError, TlsSettingsError};
use crate::config::{RedisMode, RedisUrl, Settings};
use crate::log::LogThrottle;
use crate::store::redis::backend::{MasterId, Status};
use crate::store::redis::keys::{self, Bucket, Keys};

/// A call's failure counts against its master for this long.
const FAILURE_LASTS: Duration = Duration::from_millis(1200);

/// One server's term as a master. A restart, a failover or a lost connection ends it.
pub struct Master {
    pub id: MasterId,
    pub endpoint: Endpoint,
    /// Whether the replicas sync each write, and the master has `WAITAOF` to wait for that.
    pub uses_waitaof: AtomicBool,
    /// Set to have discovery test the replicas' syncing again.
    pub needs_sync_test: AtomicBool,
    /// Throttles the error that is logged when replicas do not confirm a write.
    pub unconfirmed: LogThrottle,
    failure: Mutex<Option<(Instant, ServerError)>>,
}

impl Master {
    pub fn new(endpoint: Endpoint) -> Arc<Self> {
        static COUNT: AtomicU64 = AtomicU64::new(1);
        let (uses_waitaof, needs_sync_test, unconfirmed, failure) = Default::default();
        let id = MasterId(COUNT.fetch_add(1, Ordering::Relaxed));
        Arc::new(Self { id, endpoint, uses_waitaof, needs_sync_test, unconfirmed, failure })
    }

    pub fn recent_failure(&self) -> Option<ServerError> {
        self.failure.lock().clone().filter(|(at, _)| at.elapsed() < FAILURE_LASTS).map(|(_, cause)| cause)
    }
}

#[derive(Default)]
pub struct Routes {
    pub by_bucket: Vec<Option<Arc<Master>>>,
    pub status: Arc<Status>,
}

impl Routes {
    pub fn master_of(&self, bucket: Bucket) -> Option<&Arc<Master>> {
        self.by_bucket.get(usize::from(bucket))?.as_ref()
    }

    pub fn includes(&self, id: MasterId) -> bool {
        self.status.masters.contains(&Some(id))
    }
}

/// What all of a node's threads need to reach Redis.
pub struct Topology {
    pub url: RedisUrl,
    pub settings: Arc<Settings>,
    pub keys: Arc<Keys>,
    pub dialer: Dialer,
    pub routes: watch::Sender<Arc<Routes>>,
    /// Has discovery probe the servers again without waiting for its interval.
    pub probe_soon: Notify,
    /// The last failure of any call, which discovery may have yet to see.
    pub last_failure: Mutex<Option<ServerError>>,
}

impl Topology {
    pub fn new(
        url: &RedisUrl,
        settings: Arc<Settings>,
        keys: Arc<Keys>,
    ) -> Result<Arc<Self>, TlsSettingsError> {
        let dialer = Dialer::new(url, &settings)?;
        let routes = watch::Sender::default();
        Ok(Arc::new(Self {
            url: url.clone(),
            settings,
            keys,
            dialer,
            routes,
            probe_soon: Notify::new(),
            last_failure: None.into(),
        }))
    }

    pub fn note_failure(&self, master: &Master, cause: ServerError) {
        *self.last_failure.lock() = Some(cause.clone());
        *master.failure.lock() = Some((Instant::now(), cause));
        self.probe_soon.notify_one();
    }

    /// On a cluster, returns the key that keeps a script from running while its hash slot moves.
    pub fn absent_key(&self, bucket: Bucket) -> Option<Vec<u8>> {
        (self.url.mode == RedisMode::Cluster).then(|| self.keys.named(bucket, keys::ABSENT))
    }
}
