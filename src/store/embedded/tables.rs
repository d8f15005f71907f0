//! The records as the planner sees them: what is on disk, under the writes that are not yet.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use fjall::compaction::Leveled;
use fjall::config::{
    BloomConstructionPolicy, FilterPolicy, FilterPolicyEntry, PartitioningPolicy, PinningPolicy,
};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, Slice};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Fault;
use super::recent::Recent;
use super::records::{KEYSPACES, Key, Range, keyspace_of};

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

    pub fn keyspace(&self, key: &[u8]) -> &Keyspace {
        &self.keyspaces[keyspace_of(key)]
    }
}

/// A key's new value, or `None` to remove it. Only the last change to a key in a batch reaches the disk.
pub type Writes = BTreeMap<Slice, Option<Slice>>;

type Change = Result<(Slice, Option<Slice>), Fault>;

pub struct Tables {
    disk: Disk,
    /// With the committer.
    committing: Arc<Writes>,
    pending: Writes,
    pending_bytes: usize,
    pub recent: Recent,
    scratch: Vec<u8>,
}

impl Tables {
    pub fn new(disk: Disk) -> Self {
        Self {
            disk,
            committing: Arc::default(),
            pending: Writes::new(),
            pending_bytes: 0,
            recent: Recent::default(),
            scratch: Vec::new(),
        }
    }

    pub fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, Fault> {
        let key = key.bytes();
        let recent = is_device(key).then(|| self.recent.get(key)).flatten();
        let value = match recent.or_else(|| self.pending.get(key)).or_else(|| self.committing.get(key)) {
            Some(written) => written.clone(),
            None => self.disk.keyspace(key).get(key)?,
        };
        value.as_deref().map(decode).transpose()
    }

    /// The records in `range`, in order. `kind` is the prefix that they share.
    pub fn scan<T: DeserializeOwned>(
        &self,
        kind: Key,
        range: Range,
    ) -> impl Iterator<Item = Result<(Slice, T), Fault>> {
        let stored = self.disk.keyspace(kind.bytes()).range(range.clone());
        let stored = stored.map(|record| Ok(record.into_inner().map(|(key, value)| (key, Some(value)))?));
        let [committing, pending] = [&*self.committing, &self.pending]
            .map(|writes| writes.range(range.clone()).map(|(key, value)| Ok((key.clone(), value.clone()))));
        overlay(pending, overlay(committing, stored)).filter_map(|change| match change {
            Ok((key, value)) => value.map(|value| Ok((key, decode(&value)?))),
            Err(fault) => Some(Err(fault)),
        })
    }

    pub fn put(&mut self, key: Key, value: &impl Serialize) -> Result<(), Fault> {
        self.scratch.clear();
        self.scratch =
            postcard::to_extend(value, std::mem::take(&mut self.scratch)).map_err(|_| Fault::Damaged)?;
        self.write(key, Some(self.scratch.as_slice().into()));
        Ok(())
    }

    /// Puts the value, or removes the key if there is none.
    pub fn set(&mut self, key: Key, value: Option<&impl Serialize>) -> Result<(), Fault> {
        match value {
            Some(value) => self.put(key, value)?,
            None => self.remove(key),
        }
        Ok(())
    }

    pub fn remove(&mut self, key: Key) {
        self.write(key, None);
    }

    fn write(&mut self, key: Key, value: Option<Slice>) {
        let size = |value: &Option<Slice>| key.bytes().len() + value.as_ref().map_or(0, |value| value.len());
        self.pending_bytes += size(&value);
        if is_device(key.bytes()) {
            self.recent.set(key.bytes().into(), value.clone());
        }
        self.pending_bytes -= self.pending.insert(key.bytes().into(), value).as_ref().map_or(0, size);
    }

    pub fn pending_bytes(&self) -> usize {
        self.pending_bytes
    }

    /// Starts a new batch and returns the old one. The one before that must be on disk.
    pub fn seal(&mut self) -> Arc<Writes> {
        self.pending_bytes = 0;
        self.committing = Arc::new(std::mem::take(&mut self.pending));
        self.committing.clone()
    }

    pub fn committed(&mut self) {
        self.committing = Arc::default();
    }
}

fn is_device(key: &[u8]) -> bool {
    key.starts_with(Key::DEVICES.bytes())
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Fault> {
    postcard::from_bytes(bytes).map_err(|_| Fault::Damaged)
}

/// Merges two sorted streams. Where both have a key, `newer` wins.
fn overlay(
    newer: impl Iterator<Item = Change>,
    older: impl Iterator<Item = Change>,
) -> impl Iterator<Item = Change> {
    let (mut newer, mut older) = (newer.peekable(), older.peekable());
    std::iter::from_fn(move || {
        let order = match (newer.peek(), older.peek()) {
            (Some(Ok((new, _))), Some(Ok((old, _)))) => new.cmp(old),
            (None, _) | (_, Some(Err(_))) => Ordering::Greater,
            _ => Ordering::Less,
        };
        if order == Ordering::Equal {
            older.next();
        }
        if order == Ordering::Greater { older.next() } else { newer.next() }
    })
}
