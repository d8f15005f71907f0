//! Tests of garbage collection passes over keyspaces that count as large, while records are added and removed.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fjall::AbstractTree;

use super::compaction::{GcLimits, GcPass, Throttle, flush};
use super::{payloads, tables};
use crate::mailbox::{Key, Value};
use crate::model::MessageId;
use crate::store::embedded::database::Database;
use crate::store::embedded::disk::Tables;
use crate::store::embedded::error::StorageError;

const STORED_BYTES: usize = 48 << 20;
const LIMITS: GcLimits = GcLimits { major_bytes_max: 0, move_bytes: 4 << 20 };

/// Adds and removes random records, and tracks what the keyspace should contain.
struct Load<'a> {
    database: &'a Database,
    kind: Key,
    value_bytes: usize,
    random: fastrand::Rng,
    expected: BTreeMap<Key, Value>,
}

impl Load<'_> {
    fn add(&mut self, count: usize) {
        let mut record = |_| {
            let mut value = vec![0; self.value_bytes];
            self.random.fill(&mut value);
            (self.kind.id(MessageId(self.random.u64(..))), Value::from(value))
        };
        let records = BTreeMap::from_iter((0..count).map(&mut record));
        let writes = Vec::from_iter(records.iter().map(|(key, value)| (*key, Some(value.clone()))));
        self.database.commit(&writes).unwrap();
        self.expected.extend(records);
    }

    fn remove_one_in(&mut self, count: usize) {
        let removed = self.expected.extract_if(.., |_, _| self.random.usize(..count) == 0);
        self.database.commit(&Vec::from_iter(removed.map(|(key, _)| (key, None)))).unwrap();
    }
}

/// Records the most disk space that a keyspace has used.
struct Peak<'a> {
    folder: &'a Path,
    bytes: u64,
}

impl Throttle for Peak<'_> {
    fn after_step(&mut self, _: Duration) -> Result<bool, StorageError> {
        self.bytes = self.bytes.max(folder_bytes(self.folder));
        Ok(true)
    }

    fn free_bytes(&self) -> u64 {
        u64::MAX
    }
}

fn folder_bytes(folder: &Path) -> u64 {
    let entries = std::fs::read_dir(folder).unwrap().flatten();
    let bytes = |path: &Path| {
        if path.is_dir() { folder_bytes(path) } else { path.metadata().map_or(0, |file| file.len()) }
    };
    entries.map(|entry| bytes(&entry.path())).sum()
}

fn check(kind: Key, value_bytes: usize, collect_garbage: fn(&mut GcPass) -> Result<bool, StorageError>) {
    let folder = tempfile::tempdir().unwrap();
    let database = Database::open(folder.path(), 1 << 20).unwrap();
    let random = fastrand::Rng::with_seed(1);
    let expected = BTreeMap::new();
    let keyspace = database.keyspace(&kind);
    let mut load = Load { database: &database, kind, value_bytes, random, expected };
    for _ in 0..24 {
        load.add(STORED_BYTES / 24 / value_bytes);
    }
    // As in a large store, nearly all records are in the last level, far below their tombstones.
    flush(&database, keyspace, 0).unwrap();
    keyspace.tree.major_compact(2 << 20, database.oldest_snapshot()).unwrap();
    load.remove_one_in(2);
    flush(&database, keyspace, 0).unwrap();
    let before = folder_bytes(keyspace.path());
    let mut peak = Peak { folder: keyspace.path(), bytes: 0 };

    let mut pass = GcPass {
        database: &database,
        keyspace,
        limits: LIMITS,
        garbage: 0,
        garbage_divisor: 8,
        throttle: &mut peak,
    };
    let is_over = AtomicBool::new(false);
    let outcome = std::thread::scope(|scope| {
        scope.spawn(|| {
            // These changes are few enough to leave the sizes about the same.
            for _ in (0..300).take_while(|_| !is_over.load(Relaxed)) {
                load.add(1);
                load.remove_one_in(2000);
            }
        });
        let outcome = collect_garbage(&mut pass);
        is_over.store(true, Relaxed);
        outcome
    });
    assert!(outcome.unwrap());
    let after = keyspace.disk_space();
    let peak = peak.bytes;
    let expected = load.expected;
    assert!(after < before * 6 / 10, "{before} bytes became {after}");
    assert!(peak < before + after / 2, "{before} bytes rose to {peak}");

    drop(database);
    let records = Database::open(folder.path(), 1 << 20).unwrap().range(&kind.all(), usize::MAX).unwrap();
    assert!(BTreeMap::from_iter(records) == expected);
}

#[test]
fn tables_shrink_one_at_a_time_and_no_record_is_lost_or_comes_back() {
    check(Key::MAIL, 500, tables::collect_garbage);
}

#[test]
fn blob_files_shrink_a_few_at_a_time_and_no_payload_is_lost_or_comes_back() {
    check(Key::PAYLOADS, 4000, payloads::collect_garbage);
}
