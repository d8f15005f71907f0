//! fjall, set up for this store's records.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use fjall::compaction::Leveled;
use fjall::config::{
    BloomConstructionPolicy, FilterPolicy, FilterPolicyEntry, PartitioningPolicy, PinningPolicy,
};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode, Slice};

use super::Fault;
use super::records::{KEYSPACES, Key, Range, keyspace_of};
use super::tables::{Change, Medium, Writes};

/// The size at which a keyspace's writes leave memory. fjall keeps the value that it was created with.
const MEMTABLE_BYTES: u64 = 8 << 20;
/// A compaction syncs its last table under a lock that every read needs. With fjall's 64 MiB that stops the
/// planner for up to 200 ms.
const TABLE_BYTES: u64 = 8 << 20;
/// The least that fjall allows.
const JOURNAL_BYTES: u64 = 64 << 20;
const OPEN_FILES_MAX: usize = 128;
/// One to flush and one to compact each keyspace. fjall's first worker spins while all the others are busy.
const WORKERS: usize = 1 + KEYSPACES.len();

#[derive(Clone)]
pub struct Disk {
    pub database: Database,
    pub keyspaces: Vec<Keyspace>,
}

impl Disk {
    /// fjall cannot open a store that it was killed while making, so one gets its name only once it is whole.
    pub fn create(path: &Path, cache_bytes: usize) -> Result<(), Fault> {
        let draft = path.with_extension("new");
        if draft.exists() {
            fs::remove_dir_all(&draft)?;
        }
        drop(Self::open(&draft, cache_bytes)?);
        Ok(fs::rename(draft, path)?)
    }

    pub fn open(path: &Path, cache_bytes: usize) -> Result<Self, Fault> {
        let database = Database::builder(path)
            .cache_size(cache_bytes as u64)
            .worker_threads(WORKERS)
            .max_journaling_size(JOURNAL_BYTES)
            .max_cached_files(Some(OPEN_FILES_MAX))
            .open()?;
        // Filters and indexes are read in pieces through the cache, so that memory does not follow the size
        // of the store. Those of devices stay in memory, about 2 bytes each, since every push needs them.
        let options = |is_pinned: bool| {
            KeyspaceCreateOptions::default()
                .max_memtable_size(MEMTABLE_BYTES)
                .compaction_strategy(Arc::new(Leveled::default().with_table_target_size(TABLE_BYTES)))
                .filter_policy(FilterPolicy::all(FilterPolicyEntry::Bloom(
                    BloomConstructionPolicy::BitsPerKey(10.0),
                )))
                .filter_block_pinning_policy(PinningPolicy::all(is_pinned))
                .index_block_pinning_policy(PinningPolicy::all(is_pinned))
                .filter_block_partitioning_policy(PartitioningPolicy::all(!is_pinned))
                .index_block_partitioning_policy(PartitioningPolicy::all(!is_pinned))
        };
        let open =
            |(index, name)| database.keyspace(name, || options(index == keyspace_of(Key::DEVICES.bytes())));
        let keyspaces = KEYSPACES.into_iter().enumerate().map(open).collect::<Result<_, _>>()?;
        Ok(Self { database, keyspaces })
    }

    fn keyspace(&self, key: &[u8]) -> &Keyspace {
        &self.keyspaces[keyspace_of(key)]
    }
}

impl Medium for Disk {
    fn get(&self, key: &[u8]) -> Result<Option<Slice>, Fault> {
        Ok(self.keyspace(key).get(key)?)
    }

    fn range(&self, kind: Key, range: Range) -> Box<dyn Iterator<Item = Change>> {
        let records = self.keyspace(kind.bytes()).range(range);
        Box::new(records.map(|record| Ok(record.into_inner().map(|(key, value)| (key, Some(value)))?)))
    }

    fn commit(&self, writes: &Writes, sync: bool) -> Result<(), Fault> {
        let mut batch = self.database.batch().durability(Some(PersistMode::Buffer));
        for (key, value) in writes {
            match value {
                Some(value) => batch.insert(self.keyspace(key), key.clone(), value.clone()),
                None => batch.remove(self.keyspace(key), key.clone()),
            }
        }
        batch.commit()?;
        // Even an empty batch syncs: its askers may rely on an earlier one that did not.
        if sync {
            self.database.persist(PersistMode::SyncData)?;
        }
        Ok(())
    }
}
