//! The flushes and compactions that make up a garbage collection pass over a keyspace.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fjall::{AbstractTree, Keyspace};
use lsm_tree::compaction::PullDown;

use crate::store::embedded::database::{Database, TABLE_BYTES};
use crate::store::embedded::error::StorageError;
use crate::store::embedded::keys;

const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);
const FLUSH_CHECK_EVERY: Duration = Duration::from_millis(5);

/// How many times a merge is tried while one of fjall's own compactions holds some of its tables.
const MERGE_ATTEMPTS: usize = 50;
const MERGE_RETRY_AFTER: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct GcLimits {
    /// The largest keyspace that gets a major compaction. That blocks all other compactions, and so eventually stalls
    /// writes, but this size finishes long before then.
    pub major_bytes_max: u64,
    /// How many bytes of payloads are moved between two merges of their index, if the index is small and the disk has
    /// room.
    pub move_bytes: u64,
}

impl GcLimits {
    pub const DEFAULT: Self = Self { major_bytes_max: 32 << 20, move_bytes: 32 << 20 };
}

/// Paces a pass, so that it does not monopolise the disk.
pub trait Throttle {
    /// Pauses after a step that `took` so long. Returns whether the pass should continue.
    fn after_step(&mut self, took: Duration) -> Result<bool, StorageError>;

    /// The disk's free space, as of the last step.
    fn free_bytes(&self) -> u64;
}

/// One garbage collection pass over a keyspace.
pub struct GcPass<'a> {
    pub database: &'a Database,
    pub keyspace: &'a Keyspace,
    pub limits: GcLimits,
    /// The estimate of the keyspace's garbage, in bytes. Flushes store it, so that a restart during the pass finds it.
    pub garbage: u64,
    /// A file is rewritten if its garbage is more than its size divided by this.
    pub garbage_divisor: u64,
    pub throttle: &'a mut dyn Throttle,
}

impl GcPass<'_> {
    pub fn flush(&self) -> Result<(), StorageError> {
        flush(self.database, self.keyspace, self.garbage)
    }

    pub fn is_worth_replacing(&self, stored_bytes: u64, live_bytes: u64) -> bool {
        stored_bytes.saturating_sub(live_bytes) > stored_bytes / self.garbage_divisor
    }

    /// The size of the keyspace's tables, without its blob files.
    pub fn table_bytes(&self) -> u64 {
        self.keyspace.tree.current_version().iter_levels().map(|level| level.size()).sum()
    }

    pub fn is_small(&self) -> bool {
        self.table_bytes() <= self.limits.major_bytes_max
    }

    pub fn major_compact(&self) -> Result<(), StorageError> {
        let compacted = self.keyspace.tree.major_compact(TABLE_BYTES, self.database.oldest_snapshot());
        Ok(compacted.map_err(fjall::Error::from)?)
    }

    /// Merges a level into the next, alongside fjall's own compactions. Returns false if those kept getting in the way.
    pub fn merge_level(&self, level: u8) -> Result<bool, StorageError> {
        let tree = &self.keyspace.tree;
        let tables =
            || tree.current_version().level(level.into()).map(|level| level.list_ids()).unwrap_or_default();
        for _ in 0..MERGE_ATTEMPTS {
            let before = tables();
            if !before.is_empty() {
                let strategy = Arc::new(PullDown(level, level + 1));
                tree.compact(strategy, self.database.oldest_snapshot()).map_err(fjall::Error::from)?;
            }
            if tables().is_disjoint(&before) {
                return Ok(true);
            }
            std::thread::sleep(MERGE_RETRY_AFTER);
        }
        Ok(false)
    }
}

/// Stores the `garbage` estimate and flushes the memtable. fjall frees a replaced memtable or table only when it next
/// rotates a memtable that is not empty, so this is done twice.
pub fn flush(database: &Database, keyspace: &Keyspace, garbage: u64) -> Result<(), StorageError> {
    for _ in 0..2 {
        {
            let _lock = database.lock_writes()?;
            keyspace.insert(keys::GARBAGE.bytes(), postcard::to_allocvec(&garbage)?)?;
            keyspace.rotate_memtable()?;
        }
        let deadline = Instant::now() + FLUSH_TIMEOUT;
        while keyspace.sealed_memtable_count() > 0 && Instant::now() < deadline {
            std::thread::sleep(FLUSH_CHECK_EVERY);
        }
    }
    Ok(())
}
