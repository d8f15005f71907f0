//! What a node knows of the room that accepted broadcasts will take, in the whole cluster.
//!
//! Each bucket counts that for its own addresses. A node adds its own commits at once, and reads the count at each
//! sweep of the bucket, so it hears of other nodes' within about a lease.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use super::keys::{BUCKETS, Bucket};

pub struct Promised {
    by_bucket: [AtomicI64; BUCKETS],
    total: AtomicI64,
}

impl Default for Promised {
    fn default() -> Self {
        Self { by_bucket: [const { AtomicI64::new(0) }; BUCKETS], total: AtomicI64::new(0) }
    }
}

impl Promised {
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
        // This node may end a fan-out whose start it has yet to hear of.
        let bytes = bytes.max(0);
        self.total.fetch_add(bytes - self.by_bucket[usize::from(bucket)].swap(bytes, Relaxed), Relaxed);
    }
}
