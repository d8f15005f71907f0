//! The flushes and compactions that a pass over a keyspace is made of.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fjall::{AbstractTree, Keyspace};
use lsm_tree::compaction::PullDown;

use crate::store::embedded::database::{Database, TABLE_BYTES};
use crate::store::embedded::fault::Fault;
use crate::store::embedded::keys;

const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);
const FLUSH_CHECK_EVERY: Duration = Duration::from_millis(5);

/// How often a merge is tried while one of fjall's compactions has some of its tables.
const MERGE_ATTEMPTS: usize = 50;
const MERGE_RETRY_AFTER: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct Sizes {
    /// A major compaction keeps out all others, and so in the end halts writes. This much is done long before that.
    pub major_bytes_max: u64,
    /// How many bytes of payloads are moved between two merges of their index, if that is small and there is room.
    pub move_bytes: u64,
}

impl Sizes {
    pub const USUAL: Self = Self { major_bytes_max: 32 << 20, move_bytes: 32 << 20 };
}

pub trait Pace {
    /// Leaves the disk to others for a while. Says whether to go on.
    fn after_step(&mut self, took: Duration) -> Result<bool, Fault>;

    /// On the disk, as of the last step.
    fn free_bytes(&self) -> u64;
}

/// A pass over a keyspace.
pub struct Tidying<'a> {
    pub database: &'a Database,
    pub keyspace: &'a Keyspace,
    pub sizes: Sizes,
    /// The estimate that a restart is to find, until the pass is over.
    pub garbage: u64,
    /// A file is replaced if one part in this many is garbage.
    pub garbage_parts: u64,
    pub pace: &'a mut dyn Pace,
}

impl Tidying<'_> {
    pub fn flush(&self) -> Result<(), Fault> {
        flush(self.database, self.keyspace, self.garbage)
    }

    pub fn is_worth_replacing(&self, stored_bytes: u64, live_bytes: u64) -> bool {
        stored_bytes.saturating_sub(live_bytes) > stored_bytes / self.garbage_parts
    }

    /// Without its blob files.
    pub fn table_bytes(&self) -> u64 {
        self.keyspace.tree.current_version().iter_levels().map(|level| level.size()).sum()
    }

    pub fn is_small(&self) -> bool {
        self.table_bytes() <= self.sizes.major_bytes_max
    }

    pub fn major_compact(&self) -> Result<(), Fault> {
        let compacted = self.keyspace.tree.major_compact(TABLE_BYTES, self.database.oldest_snapshot());
        Ok(compacted.map_err(fjall::Error::from)?)
    }

    /// Merges a level into the next, beside fjall's own compactions. Says whether those let it.
    pub fn merge_level(&self, level: u8) -> Result<bool, Fault> {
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

/// Flushes the memtable, with a note of the `garbage`. fjall lets go of a memtable or a table that it has
/// replaced only when it next rotates a memtable that is not empty, so this is done twice.
pub fn flush(database: &Database, keyspace: &Keyspace, garbage: u64) -> Result<(), Fault> {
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
