//! Flushes and compacts in place of fjall's own threads, for a store that has a damaged table.
//!
//! After a compaction fails on one of fjall's threads, fjall rejects writes to every keyspace. Here a failed compaction
//! is just skipped. Its keyspace may then accumulate uncompacted runs, and fjall's journal is never rotated, so both
//! have a limit at which the store becomes read-only.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use fjall::{AbstractTree, Keyspace};
use parking_lot::Mutex;

use super::database::{Database, KEYSPACES};
use super::disk::Tables;
use super::error::StorageError;
use crate::mailbox::{Key, Value};

/// With this many runs in level 0, a commit would wait for a compaction.
const UNCOMPACTED_RUNS_MAX: usize = 20;

const MEMTABLE_BYTES: u64 = if cfg!(test) { 16 << 10 } else { 3 << 20 };
/// The memtable size for a keyspace whose last compaction failed. It lets more be written before there are too many
/// runs.
const LARGE_MEMTABLE_BYTES: u64 = 5 * MEMTABLE_BYTES;
/// The limit on fjall's journal, all of which is read at the next start.
const JOURNAL_BYTES_MAX: u64 = 1 << 30;
const COMPACTIONS_PER_FLUSH_MAX: usize = 8;
const OPEN_FILES_MAX: usize = 128;

pub struct Compactor {
    database: Database,
    /// One state for each keyspace. The lock is held during every write, since a flush must not include half a batch.
    states: Mutex<[State; KEYSPACES.len()]>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// No compaction has been tried since the store was opened.
    Unknown,
    Compacted,
    Failed,
}

impl Compactor {
    /// Opens a database with no threads of its own.
    pub fn open_database(path: &Path, cache_bytes: usize) -> Result<Database, StorageError> {
        let builder = fjall::Database::builder(path).cache_size(cache_bytes as u64);
        let fjall = builder.worker_threads_unchecked(0).max_cached_files(Some(OPEN_FILES_MAX)).open()?;
        if !KEYSPACES.iter().all(|name| fjall.keyspace_exists(name)) {
            return Err(StorageError::DamagedFile(path.join("keyspaces")));
        }
        let keyspaces =
            KEYSPACES.iter().map(|name| fjall.keyspace(name, Default::default)).collect::<Result<_, _>>()?;
        Ok(Database::new(fjall, keyspaces))
    }

    pub fn new(database: Database) -> Self {
        Self { database, states: [State::Unknown; KEYSPACES.len()].into() }
    }

    /// Does any flushes and compactions that are due, and then calls `write`.
    pub fn write(
        &self,
        write: impl FnOnce(&Database) -> Result<(), StorageError>,
    ) -> Result<(), StorageError> {
        let mut states = self.states.lock();
        for (keyspace, state) in self.database.keyspaces.iter().zip(&mut *states) {
            let memtable_bytes = if *state == State::Failed { LARGE_MEMTABLE_BYTES } else { MEMTABLE_BYTES };
            if keyspace.tree.active_memtable().size() >= memtable_bytes {
                keyspace.tree.rotate_memtable();
            }
            if keyspace.sealed_memtable_count() > 0 || *state == State::Unknown {
                flush(&self.database, keyspace)?;
                *state = compact(&self.database, keyspace)?;
            }
            if keyspace.tree.l0_run_count() >= UNCOMPACTED_RUNS_MAX {
                return Err(StorageError::Uncompacted);
            }
        }
        if self.database.fjall.journal_disk_space()? >= JOURNAL_BYTES_MAX {
            return Err(StorageError::Uncompacted);
        }
        write(&self.database)
    }
}

impl Tables for Compactor {
    fn get(&self, key: &Key) -> Result<Option<Value>, StorageError> {
        self.database.get(key)
    }

    fn range(&self, range: &Range<Key>, count: usize) -> Result<Vec<(Key, Value)>, StorageError> {
        self.database.range(range, count)
    }

    fn commit(&self, writes: &[(Key, Option<Value>)]) -> Result<(), StorageError> {
        self.write(|database| database.commit(writes))
    }

    /// Uses an ordinary commit, since each ingestion would add a run.
    fn ingest(&self, payloads: &[(Key, Value)]) -> Result<(), StorageError> {
        self.commit(&Vec::from_iter(payloads.iter().map(|(key, value)| (*key, Some(value.clone())))))
    }
}

/// The store takes no snapshots here, so the flush keeps only the latest value of each record.
fn flush(database: &Database, keyspace: &Keyspace) -> Result<(), StorageError> {
    let lock = keyspace.tree.get_flush_lock();
    keyspace.tree.flush(&lock, database.fjall.visible_seqno()).map_err(fjall::Error::from)?;
    Ok(())
}

fn compact_once(database: &Database, keyspace: &Keyspace) -> Result<(), StorageError> {
    let strategy = keyspace.config.compaction_strategy.clone();
    Ok(keyspace.tree.compact(strategy, database.fjall.visible_seqno()).map_err(fjall::Error::from)?)
}

/// Compacts until nothing changes. This is worth trying even after a failure: with more runs, fjall may choose
/// undamaged tables.
fn compact(database: &Database, keyspace: &Keyspace) -> Result<State, StorageError> {
    for _ in 0..COMPACTIONS_PER_FLUSH_MAX {
        let version = keyspace.tree.current_version().id();
        let files_before = files(keyspace);
        match compact_once(database, keyspace) {
            Ok(()) if keyspace.tree.current_version().id() == version => break,
            Ok(()) => {}
            Err(error) if error.is_damage() => {
                // The compaction failed while reading, so no manifest lists its output. fjall would keep those files
                // until it is reopened.
                for file in files(keyspace)?.difference(&files_before?) {
                    fs::remove_file(file)?;
                }
                return Ok(State::Failed);
            }
            Err(error) if error.is_unreadable() => return Ok(State::Failed),
            Err(error) => return Err(error),
        }
    }
    Ok(State::Compacted)
}

fn files(keyspace: &Keyspace) -> std::io::Result<BTreeSet<PathBuf>> {
    let mut files = BTreeSet::new();
    for folder in
        ["tables", "blobs"].map(|name| keyspace.path().join(name)).iter().filter(|path| path.exists())
    {
        for entry in fs::read_dir(folder)? {
            files.insert(entry?.path());
        }
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CACHE_BYTES: usize = 1 << 20;

    /// Each round overwrites the same keys, with more data than a large memtable holds.
    fn records(kind: Key, round: u8) -> Vec<(Key, Option<Value>)> {
        (0..100).map(|number| (kind.with(&[number]), Some(Value::from(&[round; 1000][..])))).collect()
    }

    #[test]
    fn writes_go_on_around_a_damaged_table_until_too_many_runs_are_uncompacted() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("store");
        Database::create(&path, CACHE_BYTES).unwrap();
        let open = || Compactor::new(Compactor::open_database(&path, CACHE_BYTES).unwrap());
        let compactor = open();
        compactor.commit(&records(Key::DEVICES, 0)).and_then(|()| compactor.commit(&[])).unwrap();
        let table = files(&compactor.database.keyspaces[0]).unwrap().pop_first().unwrap();
        drop(compactor);
        let mut bytes = fs::read(&table).unwrap();
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
        fs::write(&table, bytes).unwrap();

        let compactor = open();
        let mut rounds = 0;
        let commit =
            |round| compactor.commit(&[records(Key::DEVICES, round), records(Key::MAIL, round)].concat());
        let error = loop {
            match commit(rounds + 1) {
                Ok(()) => rounds += 1,
                Err(error) => break error,
            }
        };
        assert!(matches!(error, StorageError::Uncompacted), "{error}");
        assert_eq!(usize::from(rounds), UNCOMPACTED_RUNS_MAX);
        let [devices, mail, ..] = &compactor.database.keyspaces[..] else { unreachable!() };
        assert!(mail.tree.l0_run_count() < 4, "the other keyspaces are compacted");
        assert_eq!(
            files(devices).unwrap().len(),
            devices.table_count(),
            "a failed compaction leaves no file"
        );
        drop(compactor);

        let compactor = open();
        for (key, value) in [records(Key::DEVICES, rounds), records(Key::MAIL, rounds)].concat() {
            assert_eq!(compactor.get(&key).unwrap(), value);
        }
    }
}
