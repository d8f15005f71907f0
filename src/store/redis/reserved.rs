//! This node's estimate of the room that is reserved for unfinished broadcasts, in the whole cluster.
//!
//! Each bucket keeps the count for its own addresses. A node adds its own commits at once, and reads the count at
//! each sweep of the bucket, so it learns of other nodes' commits within about a lease.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use super::keys::{BUCKETS, Bucket};

pub struct ReservedRoom {
    by_bucket: [AtomicI64; BUCKETS],
    total: AtomicI64,
}

impl Default for ReservedRoom {
    fn default() -> Self {
        Self { by_bucket: [const { AtomicI64::new(0) }; BUCKETS], total: AtomicI64::new(0) }
    }
}

impl ReservedRoom {
    pub fn bytes(&self) -> u64 {
        self.total.load(Relaxed).max(0).cast_unsigned()
    }

    /// Only the bucket's own worker changes its count.
    pub fn add(&self, bucket: Bucket, change: i64) {
        if change != 0 {
            self.set(bucket, self.by_bucket[usize::from(bucket)].load(Relaxed).saturating_add(change));
        }
    }

    pub fn set(&self, bucket: Bucket, bytes: i64) {
        // The count can go negative if this node finishes a fan-out before it has learned of its start.
        let bytes = bytes.max(0);
        self.total.fetch_add(bytes - self.by_bucket[usize::from(bucket)].swap(bytes, Relaxed), Relaxed);
    }
}
