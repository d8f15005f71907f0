//! Tracks how full the store and its disk are. Maintenance measures both, and the partitions add what they have written
//! since.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

use super::database::{KEYSPACES, keyspace_of};
use crate::config::Limits;
use crate::mailbox::{Capacity, Key};
use crate::store::Refusal;

/// Monitors' events take more than their own size while in memory, and still take space after their removal, until a
/// compaction. To allow for that, this multiple of their size is exempt from the quota, up to a total limit.
const EVENT_SLACK_FACTOR: u64 = 6;
const EVENT_SLACK_BYTES_MAX: u64 = 64 << 20;

#[derive(Default)]
pub struct Space {
    quota: u64,
    reserve: u64,
    stored: AtomicU64,
    free: AtomicU64,
    /// The bytes that checkpoints have written since the last measurement.
    written: AtomicU64,
    /// The bytes that are in the partitions' caches and not yet in the tables.
    cached: AtomicI64,
    /// The bytes that accepted broadcasts will take. They count only against further broadcasts.
    promised: AtomicI64,
    /// The bytes that monitors' events take now, and have taken in total. Events have limits of their own.
    events: AtomicI64,
    events_ever: AtomicU64,
    /// For each keyspace, an estimate of the bytes that a compaction would free.
    pub garbage: [AtomicU64; KEYSPACES.len()],
}

impl Space {
    /// The disk counts as empty until it is measured.
    pub fn new(limits: &Limits) -> Self {
        let quota = limits.store_size.bytes() as u64;
        let reserve = limits.disk_reserve.bytes() as u64;
        Self { quota, reserve, free: u64::MAX.into(), ..Self::default() }
    }

    fn unmeasured(&self) -> u64 {
        self.written.load(Relaxed).saturating_add_signed(self.cached.load(Relaxed))
    }

    fn promised(&self) -> u64 {
        self.promised.load(Relaxed).max(0).cast_unsigned()
    }

    /// The store's capacity is its quota, or the disk space above the reserve if that is less.
    pub fn room(&self) -> Capacity {
        let unmeasured = self.unmeasured();
        let slack = (EVENT_SLACK_FACTOR * self.events_ever.load(Relaxed)).min(EVENT_SLACK_BYTES_MAX);
        let used = (self.stored() + unmeasured).saturating_sub(self.event_bytes() + slack);
        let in_quota = self.quota.saturating_sub(used);
        let on_disk = self.free().saturating_sub(self.reserve + unmeasured);
        let refusal = match (in_quota, on_disk) {
            (0, _) => Some(Refusal::OverQuota),
            (_, 0) => Some(Refusal::DiskLow),
            _ => None,
        };
        let left = in_quota.min(on_disk);
        Capacity {
            refusal,
            promised_bytes: self.promised(),
            ..Capacity::new(used.saturating_add(left), left)
        }
    }

    pub fn has_disk_to_spare(&self) -> bool {
        self.free() >= 2 * self.reserve + self.unmeasured()
    }

    pub fn stored(&self) -> u64 {
        self.stored.load(Relaxed)
    }

    pub fn free(&self) -> u64 {
        self.free.load(Relaxed)
    }

    pub fn written(&self) -> u64 {
        self.written.load(Relaxed)
    }

    /// The bytes that the store holds, in its tables or on the way there.
    pub fn used(&self) -> u64 {
        self.stored() + self.unmeasured() + self.promised()
    }

    pub fn event_bytes(&self) -> u64 {
        self.events.load(Relaxed).max(0).cast_unsigned()
    }

    /// `written` is the value of [`Self::written`] from before the measurement.
    pub fn set_measured(&self, stored: u64, free: u64, written: u64) {
        self.stored.store(stored, Relaxed);
        self.free.store(free, Relaxed);
        self.written.fetch_sub(written, Relaxed);
    }

    pub fn add_written(&self, bytes: usize) {
        self.written.fetch_add(bytes as u64, Relaxed);
    }

    pub fn add_cached(&self, bytes: i64) {
        self.cached.fetch_add(bytes, Relaxed);
    }

    pub fn add_promised(&self, bytes: i64) {
        self.promised.fetch_add(bytes, Relaxed);
    }

    pub fn add_events(&self, added_bytes: u64, removed_bytes: u64) {
        self.events.fetch_add(added_bytes.wrapping_sub(removed_bytes).cast_signed(), Relaxed);
        self.events_ever.fetch_add(added_bytes, Relaxed);
    }

    pub fn add_garbage(&self, kind: &Key, bytes: usize) {
        self.garbage[keyspace_of(kind)].fetch_add(bytes as u64, Relaxed);
    }
}
