//! fjall, set up for this store's records.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fjall::compaction::Leveled;
use fjall::config::{
    BloomConstructionPolicy, FilterPolicy, FilterPolicyEntry, PartitioningPolicy, PinningPolicy,
};
use fjall::{
    AbstractTree, CompressionType, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode,
};

use super::disk::Tables;
use super::fault::Fault;
use crate::mailbox::{Key, Value};

/// Records that change at a like pace share a keyspace, so that compacting one kind leaves the others be.
pub const KEYSPACES: [&str; 6] = ["devices", "mail", "payloads", "subscriptions", "streams", "indexes"];

pub fn keyspace_of(key: &Key) -> usize {
    match key.kind() {
        b'd' => 0,
        b'm' | b'b' => 1,
        b'p' => 2,
        b'x' | b'e' | b'o' => 4,
        b'q' | b'c' | b'g' | b'h' | b'n' | b'f' => 5,
        _ => 3,
    }
}

/// The size at which a keyspace's writes leave memory. fjall keeps the value that it was created with.
const MEMTABLE_BYTES: u64 = 3 << 20;
/// A compaction syncs its last table under a lock that every read needs. With fjall's 64 MiB that stops
/// reads for up to 200 ms.
const TABLE_BYTES: u64 = 8 << 20;
const BLOB_FILE_BYTES: u64 = 16 << 20;
/// The least that fjall allows.
const JOURNAL_BYTES: u64 = 64 << 20;
const OPEN_FILES_MAX: usize = 128;
/// One to flush and one to compact each keyspace. fjall's first worker spins while all the others are busy.
const WORKERS: usize = 1 + KEYSPACES.len();

/// fjall holds back its own writes at about this many uncompacted runs, but not an ingestion.
const UNCOMPACTED_RUNS_MAX: usize = 16;
const COMPACTION_CHECK_EVERY: Duration = Duration::from_millis(10);
const COMPACTION_CHECKS_MAX: usize = 500;

#[derive(Clone)]
pub struct Database {
    pub fjall: fjall::Database,
    pub keyspaces: Vec<Keyspace>,
}

impl Database {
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
        Self::open_keyspaces(path, cache_bytes, &KEYSPACES)
    }

    pub fn open_keyspaces(path: &Path, cache_bytes: usize, names: &[&str]) -> Result<Self, Fault> {
        let fjall = fjall::Database::builder(path)
            .cache_size(cache_bytes as u64)
            .worker_threads(WORKERS)
            .max_journaling_size(JOURNAL_BYTES)
            .max_cached_files(Some(OPEN_FILES_MAX))
            .open()?;
        let keyspaces =
            names.iter().map(|name| fjall.keyspace(name, || options(name))).collect::<Result<_, _>>()?;
        Ok(Self { fjall, keyspaces })
    }

    /// What has been written and is not yet in tables.
    pub fn memtable_bytes(&self) -> u64 {
        let bytes = |keyspace: &Keyspace| {
            keyspace.tree.active_memtable().size() + keyspace.sealed_memtable_count() as u64 * MEMTABLE_BYTES
        };
        self.keyspaces.iter().map(bytes).sum()
    }

    fn keyspace(&self, key: &Key) -> &Keyspace {
        &self.keyspaces[keyspace_of(key)]
    }
}

fn options(keyspace: &str) -> KeyspaceCreateOptions {
    // Filters and indexes are read in pieces through the cache, so that memory does not follow the size
    // of the store. Those of devices stay in memory, about 2 bytes each, since most requests need them.
    let is_pinned = keyspace == KEYSPACES[keyspace_of(&Key::DEVICES)];
    // Payloads are mostly ciphertext, which does not compress.
    let separation = KvSeparationOptions::default()
        .separation_threshold(256)
        .file_target_size(BLOB_FILE_BYTES)
        .age_cutoff(1.0)
        .compression(CompressionType::None);
    KeyspaceCreateOptions::default()
        .max_memtable_size(MEMTABLE_BYTES)
        .compaction_strategy(Arc::new(Leveled::default().with_table_target_size(TABLE_BYTES)))
        .filter_policy(FilterPolicy::all(FilterPolicyEntry::Bloom(BloomConstructionPolicy::BitsPerKey(10.0))))
        .filter_block_pinning_policy(PinningPolicy::all(is_pinned))
        .index_block_pinning_policy(PinningPolicy::all(is_pinned))
        .filter_block_partitioning_policy(PartitioningPolicy::all(!is_pinned))
        .index_block_partitioning_policy(PartitioningPolicy::all(!is_pinned))
        .with_kv_separation((keyspace == KEYSPACES[keyspace_of(&Key::PAYLOADS)]).then_some(separation))
}

impl Tables for Database {
    fn get(&self, key: &Key) -> Result<Option<Value>, Fault> {
        Ok(self.keyspace(key).get(key.bytes())?.map(|value| Value::from(&*value)))
    }

    fn range(&self, range: &Range<Key>, count: usize) -> Result<Vec<(Key, Value)>, Fault> {
        let records = self.keyspace(&range.start).range(range.start.bytes()..range.end.bytes()).take(count);
        let read = |record: fjall::Guard| {
            let (key, value) = record.into_inner()?;
            Ok((Key::parse(&key).ok_or(Fault::Damaged)?, Value::from(&*value)))
        };
        records.map(read).collect()
    }

    fn commit(&self, writes: &[(Key, Option<Value>)]) -> Result<(), Fault> {
        let mut batch = self.fjall.batch().durability(Some(PersistMode::SyncData));
        for (key, value) in writes {
            match value {
                Some(value) => batch.insert(self.keyspace(key), key.bytes(), &**value),
                None => batch.remove(self.keyspace(key), key.bytes()),
            }
        }
        Ok(batch.commit()?)
    }

    fn ingest(&self, payloads: &[(Key, Value)]) -> Result<(), Fault> {
        let keyspace = self.keyspace(&Key::PAYLOADS);
        // The wait has an end, since a failed compaction would never say so.
        for _ in
            (0..COMPACTION_CHECKS_MAX).take_while(|_| keyspace.tree.l0_run_count() >= UNCOMPACTED_RUNS_MAX)
        {
            std::thread::sleep(COMPACTION_CHECK_EVERY);
        }
        let mut ingestion = keyspace.start_ingestion()?;
        for (key, value) in payloads {
            ingestion.write(key.bytes(), &**value)?;
        }
        Ok(ingestion.finish()?)
    }
}
