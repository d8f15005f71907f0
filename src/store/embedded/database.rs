//! fjall, set up for this store's records.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use fjall::compaction::Leveled;
use fjall::config::{
    BloomConstructionPolicy, FilterPolicy, FilterPolicyEntry, PartitioningPolicy, PinningPolicy,
};
use fjall::{
    AbstractTree, CompressionType, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, OwnedWriteBatch,
    PersistMode, SeqNo,
};
use parking_lot::{Mutex, MutexGuard};

use super::disk::Tables;
use super::error::StorageError;
use crate::mailbox::{Key, Value};

/// Records that change at a similar rate share a keyspace, so that compacting one kind does not rewrite the others.
pub const KEYSPACES: [&str; 6] = ["devices", "mail", "payloads", "subscriptions", "streams", "indexes"];

/// The index in [`KEYSPACES`] of the keyspace that holds `key`.
pub fn keyspace_of(key: &Key) -> usize {
    match key.kind() {
        b'd' => 0,
        b'm' | b'b' => 1,
        b'p' => 2,
        b'x' | b'e' | b'o' => 4,
        b'q' | b'c' | b'g' | b'h' | b'n' | b'f' | b'T' | b'K' => 5,
        _ => 3,
    }
}

/// The size at which a memtable is flushed. A keyspace keeps the value that it was created with.
const MEMTABLE_BYTES: u64 = 3 << 20;
/// A compaction syncs its last table under a lock that every read needs. With fjall's 64 MiB that stops
/// reads for up to 200 ms.
pub const TABLE_BYTES: u64 = 8 << 20;
const BLOB_FILE_BYTES: u64 = 16 << 20;
/// The smallest journal limit that fjall allows.
const JOURNAL_BYTES: u64 = 64 << 20;
const OPEN_FILES_MAX: usize = 128;
/// One worker to flush, and one to compact each keyspace. fjall's first worker spins while all the others are busy.
const WORKERS: usize = 1 + KEYSPACES.len();

/// fjall stalls a commit at 30 uncompacted runs or 4 sealed memtables, and waits forever if the worker that should
/// clear the backlog has failed. So writers wait in [`Database::lock_writes`] instead, at limits low enough that one
/// write cannot reach fjall's.
const UNCOMPACTED_RUNS_MAX: usize = 26;
const SEALED_MEMTABLES_MAX: usize = 1;
const BACKLOG_CHECK_EVERY: Duration = Duration::from_millis(2);
const BACKLOG_TIMEOUT: Duration = Duration::from_secs(60);
/// fjall schedules a compaction only after a flush, and nothing is flushed while writers wait. So a writer that has
/// waited this long runs a compaction itself.
const COMPACT_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Database {
    pub fjall: fjall::Database,
    pub keyspaces: Vec<Keyspace>,
    writer: Arc<Mutex<()>>,
}

/// Permission to make one write. No other thread changes a record while it is held.
pub struct WriteLock<'a> {
    _guard: MutexGuard<'a, ()>,
}

impl WriteLock<'_> {
    pub fn commit(self, batch: OwnedWriteBatch) -> Result<(), StorageError> {
        Ok(batch.durability(Some(PersistMode::SyncData)).commit()?)
    }
}

impl Database {
    /// fjall cannot open a database whose creation was interrupted, so this creates it under another name and then
    /// renames it.
    pub fn create(path: &Path, cache_bytes: usize) -> Result<(), StorageError> {
        let draft = path.with_extension("new");
        if draft.exists() {
            fs::remove_dir_all(&draft)?;
        }
        drop(Self::open(&draft, cache_bytes)?);
        Ok(fs::rename(draft, path)?)
    }

    pub fn open(path: &Path, cache_bytes: usize) -> Result<Self, StorageError> {
        Self::open_keyspaces(path, cache_bytes, &KEYSPACES)
    }

    pub fn open_keyspaces(path: &Path, cache_bytes: usize, names: &[&str]) -> Result<Self, StorageError> {
        let fjall = fjall::Database::builder(path)
            .cache_size(cache_bytes as u64)
            .worker_threads(WORKERS)
            .max_journaling_size(JOURNAL_BYTES)
            .max_cached_files(Some(OPEN_FILES_MAX))
            .open()?;
        let keyspaces =
            names.iter().map(|name| fjall.keyspace(name, || options(name))).collect::<Result<_, _>>()?;
        Ok(Self::new(fjall, keyspaces))
    }

    pub fn new(fjall: fjall::Database, keyspaces: Vec<Keyspace>) -> Self {
        Self { fjall, keyspaces, writer: Arc::default() }
    }

    /// The bytes that have been written but not yet flushed to tables.
    pub fn memtable_bytes(&self) -> u64 {
        let bytes = |keyspace: &Keyspace| {
            keyspace.tree.active_memtable().size() + keyspace.sealed_memtable_count() as u64 * MEMTABLE_BYTES
        };
        self.keyspaces.iter().map(bytes).sum()
    }

    pub fn keyspace(&self, key: &Key) -> &Keyspace {
        &self.keyspaces[keyspace_of(key)]
    }

    /// A compaction may drop superseded versions that are older than this sequence number.
    pub fn oldest_snapshot(&self) -> SeqNo {
        self.fjall.supervisor.snapshot_tracker.get_seqno_safe_to_gc()
    }

    /// Waits until fjall can take a write without stalling. Fails if a worker has failed, or after a timeout.
    pub fn lock_writes(&self) -> Result<WriteLock<'_>, StorageError> {
        self.lock_writes_within(BACKLOG_TIMEOUT)
    }

    fn lock_writes_within(&self, timeout: Duration) -> Result<WriteLock<'_>, StorageError> {
        let guard = self.writer.lock();
        let started = Instant::now();
        let needs_compaction = |keyspace: &Keyspace| keyspace.tree.l0_run_count() >= UNCOMPACTED_RUNS_MAX;
        let is_behind = |keyspace: &&Keyspace| {
            keyspace.sealed_memtable_count() > SEALED_MEMTABLES_MAX || needs_compaction(keyspace)
        };
        while let Some(keyspace) = self.keyspaces.iter().find(is_behind) {
            // `persist` is the only call that reports a failed worker without writing anything.
            self.fjall.persist(PersistMode::Buffer)?;
            if started.elapsed() >= timeout {
                let cause = format!(
                    "flushes or compactions in {} have held up a write for {}s",
                    keyspace.path().display(),
                    timeout.as_secs()
                );
                return Err(io::Error::new(io::ErrorKind::TimedOut, cause).into());
            }
            if started.elapsed() >= COMPACT_AFTER && needs_compaction(keyspace) {
                keyspace.tree.compact(strategy(), self.oldest_snapshot()).map_err(fjall::Error::from)?;
            }
            std::thread::sleep(BACKLOG_CHECK_EVERY);
        }
        Ok(WriteLock { _guard: guard })
    }
}

fn strategy() -> Arc<Leveled> {
    Arc::new(Leveled::default().with_table_target_size(TABLE_BYTES))
}

fn options(keyspace: &str) -> KeyspaceCreateOptions {
    // Filters and indexes are read in blocks through the cache, so that memory does not grow with the store. Those of
    // the `devices` keyspace are pinned, at about 2 bytes a device, since most requests need them.
    let is_pinned = keyspace == KEYSPACES[keyspace_of(&Key::DEVICES)];
    // Payloads are mostly ciphertext, which does not compress.
    let separation = KvSeparationOptions::default()
        .separation_threshold(256)
        .file_target_size(BLOB_FILE_BYTES)
        // fjall would copy the live blobs of all stale files at once, regardless of free space. Maintenance does it in
        // steps instead.
        .age_cutoff(0.0)
        .compression(CompressionType::None);
    KeyspaceCreateOptions::default()
        .max_memtable_size(MEMTABLE_BYTES)
        .compaction_strategy(strategy())
        .filter_policy(FilterPolicy::all(FilterPolicyEntry::Bloom(BloomConstructionPolicy::BitsPerKey(10.0))))
        .filter_block_pinning_policy(PinningPolicy::all(is_pinned))
        .index_block_pinning_policy(PinningPolicy::all(is_pinned))
        .filter_block_partitioning_policy(PartitioningPolicy::all(!is_pinned))
        .index_block_partitioning_policy(PartitioningPolicy::all(!is_pinned))
        .with_kv_separation((keyspace == KEYSPACES[keyspace_of(&Key::PAYLOADS)]).then_some(separation))
}

impl Tables for Database {
    fn get(&self, key: &Key) -> Result<Option<Value>, StorageError> {
        Ok(self.keyspace(key).get(key.bytes())?.map(|value| Value::from(&*value)))
    }

    fn range(&self, range: &Range<Key>, count: usize) -> Result<Vec<(Key, Value)>, StorageError> {
        let records = self.keyspace(&range.start).range(range.start.bytes()..range.end.bytes()).take(count);
        let read = |record: fjall::Guard| {
            let (key, value) = record.into_inner()?;
            Ok((Key::parse(&key).ok_or(StorageError::DamagedRecord)?, Value::from(&*value)))
        };
        records.map(read).collect()
    }

    fn commit(&self, writes: &[(Key, Option<Value>)]) -> Result<(), StorageError> {
        let mut batch = self.fjall.batch();
        for (key, value) in writes {
            match value {
                Some(value) => batch.insert(self.keyspace(key), key.bytes(), &**value),
                None => batch.remove(self.keyspace(key), key.bytes()),
            }
        }
        self.lock_writes()?.commit(batch)
    }

    fn ingest(&self, payloads: &[(Key, Value)]) -> Result<(), StorageError> {
        let mut ingestion = self.keyspace(&Key::PAYLOADS).start_ingestion()?;
        for (key, value) in payloads {
            ingestion.write(key.bytes(), &**value)?;
        }
        let _lock = self.lock_writes()?;
        Ok(ingestion.finish()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::MessageId;

    /// Commits a memtable's worth at a time, until that fails.
    fn commit_until_failure(database: &Database) -> StorageError {
        let value = Value::from(vec![0; MEMTABLE_BYTES as usize]);
        let commit = |id| database.commit(&[(Key::MAIL.id(MessageId(id)), Some(value.clone()))]);
        (0..100).find_map(|id| commit(id).err()).expect("every commit succeeded")
    }

    #[test]
    fn a_write_that_waits_for_a_flush_fails_with_it_or_at_its_deadline() {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::open(folder.path(), 1 << 20).unwrap();
        let mail = database.keyspace(&Key::MAIL);
        std::thread::scope(|scope| {
            let flush_lock = mail.tree.get_flush_lock();
            for id in 0..=SEALED_MEMTABLES_MAX as u64 {
                database.commit(&[(Key::MAIL.id(MessageId(id)), Some(Value::default()))]).unwrap();
                mail.rotate_memtable().unwrap();
            }
            let late = database.lock_writes_within(Duration::ZERO).err();
            assert!(
                matches!(late, Some(StorageError::Disk(error)) if error.kind() == io::ErrorKind::TimedOut)
            );

            let commits = scope.spawn(|| commit_until_failure(&database));
            let ingestion = scope.spawn(|| database.ingest(&[(Key::PAYLOADS, vec![0; 1000].into())]));
            while !database.writer.is_locked() {
                std::thread::yield_now();
            }
            fs::remove_dir_all(mail.path().join("tables")).unwrap();
            drop(flush_lock);
            assert!(matches!(commits.join().unwrap(), StorageError::Fjall(fjall::Error::Poisoned)));
            assert!(matches!(ingestion.join().unwrap(), Err(StorageError::Fjall(fjall::Error::Poisoned))));
        });
    }
}
