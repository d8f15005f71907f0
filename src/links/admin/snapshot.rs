//! The state that is read on demand for the metrics and the dashboard: readiness, queues, shards, networks and the
//! process.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use serde::Serialize;

use super::Admin;
use super::fleets::summary::Summary;
use crate::io::host;
use crate::metrics::Outcome;
use crate::model::{Clock, Secrets, Timestamp};
use crate::store::health::Condition;

/// The unit of times in `/proc`, on every architecture that Rust supports.
const PROC_TICK: Duration = Duration::from_millis(10);

/// A server's state at one moment. Until its shards run, `shards` is empty and `capacity` is 0.
pub struct Snapshot {
    pub unready_cause: Option<String>,
    pub is_store_up: bool,
    pub degradation: Option<String>,
    pub unavailable_buckets: u64,
    /// Each of the store's conditions, with 1 if it holds.
    pub conditions: [(&'static str, u64); Condition::ALL.len()],
    pub store_queue: StoreQueue,
    pub capacity: u64,
    /// `None` unless the store is embedded.
    pub space: Option<StoreSpace>,
    pub queues: [(&'static str, u64); 3],
    pub shards: Vec<Shard>,
    pub networks: Vec<Network>,
    pub fleets: Vec<Summary>,
    pub secrets: Arc<Secrets>,
}

/// The size of the requests that await the store's reply, and `limits.store_queue`.
#[derive(Clone, Copy, Serialize)]
pub struct StoreQueue {
    pub bytes: u64,
    pub max_bytes: u64,
}

/// The size of the embedded store, `limits.store_size`, and the free space on its disk.
#[derive(Clone, Copy, Serialize)]
pub struct StoreSpace {
    pub bytes: u64,
    pub max_bytes: u64,
    pub disk_free_bytes: u64,
}

#[derive(Serialize)]
pub struct Shard {
    pub connections: u64,
    pub devices: u64,
    pub delivered: u64,
    #[serde(rename = "queue")]
    pub queued: u64,
}

#[derive(Serialize)]
pub struct Network {
    pub name: String,
    #[serde(rename = "proxy")]
    pub has_proxy: bool,
    #[serde(rename = "up")]
    pub is_up: bool,
    pub sent: u64,
    pub due: u64,
}

impl Snapshot {
    pub fn read(admin: &Admin) -> Self {
        let (metrics, node) = (&admin.metrics, admin.node.get());
        let mut shards = Vec::new();
        if let Some(node) = node {
            shards.extend(metrics.shards().iter().zip(&*node.inboxes).map(|(counters, inbox)| Shard {
                connections: counters.connections.get(),
                devices: counters.devices.get(),
                delivered: counters.messages(Outcome::Delivered).get(),
                queued: inbox.depth() as u64,
            }));
        }
        let table = admin.networks.table();
        let counted = table.settings.wakeup.networks.iter().zip(&table.counters).enumerate();
        let networks = Vec::from_iter(counted.map(|(index, (network, counters))| Network {
            name: network.name(),
            has_proxy: network.proxy.is_some(),
            is_up: table.network_health.is_up(index),
            sent: counters.sent.get(),
            due: counters.due.get(),
        }));
        let bytes = metrics.sum(|all| &all.store_bytes);
        let disk_free_bytes = metrics.sum(|all| &all.disk_free_bytes);
        let mut space = None;
        if let Some(node) = node
            && (bytes > 0 || disk_free_bytes > 0)
        {
            let max_bytes = node.site.settings.limits.store_size.bytes() as u64;
            space = Some(StoreSpace { bytes, max_bytes, disk_free_bytes });
        }
        let (conditions, waiting) =
            (admin.readiness.conditions(), metrics.sum(|all| &all.waiting_operations));
        let holds = |condition| conditions.iter().any(|(held, _)| *held == condition);
        Self {
            unready_cause: admin.readiness.unready_cause(),
            is_store_up: admin.readiness.store_outage().is_none(),
            degradation: admin.readiness.degradation(),
            unavailable_buckets: admin.readiness.unavailable_buckets(),
            conditions: Condition::ALL.map(|condition| (condition.label(), holds(condition).into())),
            store_queue: StoreQueue {
                bytes: metrics.sum(|all| &all.store_queue_bytes) + admin.store.replies.bytes() as u64,
                max_bytes: node.map_or(0, |node| node.site.settings.limits.store_queue.bytes() as u64),
            },
            capacity: node.map_or(0, |node| node.capacity.total as u64),
            space,
            queues: [
                ("store", admin.store.queued() as u64 + metrics.sum(|all| &all.unsent_jobs) + waiting),
                ("shards", shards.iter().map(|shard| shard.queued).sum()),
                ("links", node.and_then(|node| node.upward.as_ref()).map_or(0, |queue| queue.depth() as u64)),
            ],
            shards,
            networks,
            fleets: Summary::of_all(&admin.census),
            secrets: admin.secrets.clone(),
        }
    }
}

pub struct Process {
    pub resident_bytes: u64,
    pub cpu: Duration,
    pub started_at: Timestamp,
}

/// Roughly when the process started: this is evaluated as the admin port opens. `/proc` has the exact time, but
/// relative to the boot time, which a hardened service cannot read.
pub static STARTED_AT: LazyLock<Timestamp> = LazyLock::new(|| Clock::start().now().calendar);

impl Process {
    /// Reads `/proc/self/stat`, or returns `None` if there is no `/proc`.
    pub fn read() -> Option<Self> {
        let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
        // Fields are numbered as in proc(5). The second is the program's name, which may contain any character.
        let fields = stat.rsplit_once(')')?.1.split_whitespace();
        let field = |number: usize| fields.clone().nth(number - 3)?.parse::<u64>().ok();
        Some(Self {
            resident_bytes: field(24)? * host::page_bytes() as u64,
            cpu: PROC_TICK.mul_f64((field(14)? + field(15)?) as f64),
            started_at: *STARTED_AT,
        })
    }
}
