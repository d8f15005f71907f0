//! What is read when somebody asks, and so costs nothing to keep: queues, shards, networks and the process.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use super::Admin;
use super::fleets::summary::Summary;
use crate::io::host;
use crate::metrics::Outcome;
use crate::model::{Clock, Secrets, Timestamp};
use crate::store::health::Condition;

/// The unit of times in `/proc`, on every architecture that Rust supports.
const PROC_TICK: Duration = Duration::from_millis(10);

/// A server's. Until its shards run it has none, and no capacity.
pub struct Vitals {
    pub trouble: Option<String>,
    pub is_store_up: bool,
    pub degradation: Option<String>,
    pub unavailable_buckets: u64,
    /// Each of the store's conditions, with 1 if it holds.
    pub conditions: [(&'static str, u64); Condition::ALL.len()],
    /// What waits for the store's answer takes, and `limits.store_queue`.
    pub store_queue: [u64; 2],
    pub capacity: u64,
    /// What the embedded store takes, its quota, and the free disk.
    pub space: Option<[u64; 3]>,
    pub queues: [(&'static str, u64); 3],
    pub shards: Vec<Shard>,
    pub networks: Vec<Network>,
    pub fleets: Vec<Summary>,
    pub secrets: Arc<Secrets>,
}

pub struct Shard {
    pub connections: u64,
    pub devices: u64,
    pub delivered: u64,
    pub queued: u64,
}

pub struct Network {
    pub name: String,
    pub has_proxy: bool,
    pub is_up: bool,
    pub sent: u64,
    pub due: u64,
}

impl Vitals {
    pub fn read(admin: &Admin) -> Self {
        let (metrics, node) = (&admin.metrics, admin.node.get());
        let mut shards = Vec::new();
        if let Some(node) = node {
            shards.extend(metrics.shards().iter().zip(&*node.inboxes).map(|(own, inbox)| Shard {
                connections: own.connections.get(),
                devices: own.devices.get(),
                delivered: own.messages(Outcome::Delivered).get(),
                queued: inbox.depth() as u64,
            }));
        }
        let roster = admin.wakeups.roster();
        let counted = roster.settings.wakeup.networks.iter().zip(&roster.tallies).enumerate();
        let networks = Vec::from_iter(counted.map(|(index, (network, own))| Network {
            name: network.name(),
            has_proxy: network.proxy.is_some(),
            is_up: roster.coverage.is_up(index),
            sent: own.sent.get(),
            due: own.due.get(),
        }));
        let [stored, free] = [metrics.sum(|all| &all.store_bytes), metrics.sum(|all| &all.disk_free_bytes)];
        let quota = node.map(|node| node.site.settings.limits.store_size.bytes() as u64);
        let (conditions, waiting) = (admin.health.conditions(), metrics.sum(|all| &all.waiting_operations));
        let holds = |condition| conditions.iter().any(|(held, _)| *held == condition);
        Self {
            trouble: admin.trouble(),
            is_store_up: admin.store_trouble().is_none(),
            degradation: admin.degradation(),
            unavailable_buckets: admin.store.degraded().map_or(0, |degraded| degraded.buckets),
            conditions: Condition::ALL.map(|condition| (condition.label(), holds(condition).into())),
            store_queue: [
                metrics.sum(|all| &all.store_queue_bytes) + admin.asker.waiting.bytes() as u64,
                node.map_or(0, |node| node.site.settings.limits.store_queue.bytes() as u64),
            ],
            capacity: node.map_or(0, |node| node.capacity.in_all as u64),
            space: quota.filter(|_| stored > 0 || free > 0).map(|quota| [stored, quota, free]),
            queues: [
                ("store", admin.asker.queued() as u64 + metrics.sum(|all| &all.unsent_jobs) + waiting),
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

/// Forced as an admin port opens. `/proc` has it too, but a hardened service cannot see the time of boot.
pub static STARTED_AT: LazyLock<Timestamp> = LazyLock::new(|| Clock::start().now().calendar);

impl Process {
    /// `None` where there is no `/proc`.
    pub fn read() -> Option<Self> {
        let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
        // Numbered as in proc(5). The second field is the program's name, which may hold anything.
        let fields = stat.rsplit_once(')')?.1.split_whitespace();
        let field = |number: usize| fields.clone().nth(number - 3)?.parse::<u64>().ok();
        Some(Self {
            resident_bytes: field(24)? * host::page_bytes() as u64,
            cpu: PROC_TICK.mul_f64((field(14)? + field(15)?) as f64),
            started_at: *STARTED_AT,
        })
    }
}
