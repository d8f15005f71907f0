//! The new store, on which the rules run. Writes are buffered, and committed in batches.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::mailbox::{self, Context, Error, Key, Operation, Read, Records, Transaction, Value};
use crate::store::embedded::cache::Change;
use crate::store::embedded::checkpoint::with_index;
use crate::store::embedded::database::Database;
use crate::store::embedded::disk::Tables;
use crate::store::embedded::error::StorageError;

const BATCH_BYTES: usize = 4 << 20;

/// The fewest records that a range read fetches.
const RANGE_RECORDS_MIN: usize = 64;

pub struct Target<'a> {
    pub context: Context<'a>,
    database: &'a Database,
    known: Known,
    unwritten: BTreeSet<Key>,
    bytes: usize,
}

/// The records that have been read or written since the last commit.
#[derive(Default)]
struct Known {
    records: BTreeMap<Key, Option<Value>>,
    /// The ranges for which `records` is complete.
    ranges: Vec<Range<Key>>,
}

impl<'a> Target<'a> {
    pub fn new(database: &'a Database, context: Context<'a>) -> Self {
        Self { context, database, known: Known::default(), unwritten: BTreeSet::new(), bytes: 0 }
    }

    pub fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, StorageError> {
        let value = self.known.records.get(&key).cloned().map_or_else(|| self.database.get(&key), Ok)?;
        Ok(value.as_deref().map(postcard::from_bytes).transpose()?)
    }

    pub fn put(&mut self, key: Key, value: &impl Serialize) -> Result<(), StorageError> {
        self.write(key, Some(postcard::to_allocvec(value)?.into()))
    }

    pub fn write(&mut self, key: Key, value: Option<Value>) -> Result<(), StorageError> {
        self.bytes += size_of::<Change>() + value.as_ref().map_or(0, |value| value.len());
        self.known.records.insert(key, value);
        self.unwritten.insert(key);
        if self.bytes >= BATCH_BYTES { self.commit() } else { Ok(()) }
    }

    /// Runs the rules on an operation. Returns false, and changes nothing, if they refuse it.
    pub fn apply(&mut self, operation: &Operation) -> Result<bool, StorageError> {
        let mut scratch = Vec::new();
        let changes = loop {
            let mut tx = Transaction::new(&self.context, &self.known, &mut scratch);
            match mailbox::apply(&mut tx, operation) {
                Ok(_) => break tx.finish(),
                Err(Error::Missing(reads)) => {
                    for read in reads {
                        self.fetch(read)?;
                    }
                }
                Err(Error::Damaged | Error::Refused(_)) => return Ok(false),
            }
        };
        self.context.ids = changes.ids;
        for (key, write) in changes.writes {
            self.write(key, write.value)?;
        }
        Ok(true)
    }

    fn fetch(&mut self, read: Read) -> Result<(), StorageError> {
        let found = match read {
            Read::Key(key) => vec![(key, self.database.get(&key)?)],
            Read::Range { range, count } => {
                let count = count.max(RANGE_RECORDS_MIN);
                let records = self.database.range(&range, count)?;
                let end = records.get(count - 1).map_or(range.end, |(key, _)| key.successor());
                self.known.ranges.push(range.start..end);
                records.into_iter().map(|(key, value)| (key, Some(value))).collect()
            }
        };
        for (key, value) in found {
            self.bytes += size_of::<Change>() + value.as_ref().map_or(0, |value| value.len());
            self.known.records.entry(key).or_insert(value);
        }
        Ok(())
    }

    pub fn commit(&mut self) -> Result<(), StorageError> {
        let mut known = std::mem::take(&mut self.known);
        let mut payloads = Vec::new();
        let mut changes = Vec::new();
        self.bytes = 0;
        for key in std::mem::take(&mut self.unwritten) {
            match known.records.remove(&key).flatten() {
                Some(payload) if key.is_a(Key::PAYLOADS) => payloads.push((key, payload)),
                // The index needs the old value only of a device's record, and each of those is written once, so there
                // is none.
                new => changes.push(Change { key, old: None, new }),
            }
        }
        if !payloads.is_empty() {
            self.database.ingest(&payloads)?;
        }
        self.database.commit(&with_index(changes)?.0)
    }
}

impl Records for Known {
    fn get(&self, key: &Key) -> Option<Option<&[u8]>> {
        self.records.get(key).map(Option::as_deref)
    }

    fn first(&self, range: &Range<Key>) -> Result<Option<(Key, &[u8])>, Key> {
        let mut start = range.start;
        while start < range.end {
            let end =
                self.ranges.iter().find(|known| known.contains(&start)).ok_or(start)?.end.min(range.end);
            let first =
                self.records.range(start..end).find_map(|(key, value)| Some((*key, value.as_deref()?)));
            if first.is_some() {
                return Ok(first);
            }
            start = end;
        }
        Ok(None)
    }
}
