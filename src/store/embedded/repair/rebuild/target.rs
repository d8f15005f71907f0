//! The new store, for the rules to run on. Writes are gathered, and committed in batches.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::mailbox::{self, Context, Error, Key, Operation, Read, Records, Transaction, Value};
use crate::store::embedded::cache::Change;
use crate::store::embedded::checkpoint::with_index;
use crate::store::embedded::database::Database;
use crate::store::embedded::disk::Tables;
use crate::store::embedded::fault::Fault;

const BATCH_BYTES: usize = 4 << 20;

/// The least that is fetched of a range.
const RANGE_RECORDS_MIN: usize = 64;

pub struct Target<'a> {
    pub context: Context<'a>,
    database: &'a Database,
    known: Known,
    unwritten: BTreeSet<Key>,
    bytes: usize,
}

/// What has been read or written since the last commit.
#[derive(Default)]
struct Known {
    records: BTreeMap<Key, Option<Value>>,
    /// Every record in these is known.
    ranges: Vec<Range<Key>>,
}

impl<'a> Target<'a> {
    pub fn new(database: &'a Database, context: Context<'a>) -> Self {
        Self { context, database, known: Known::default(), unwritten: BTreeSet::new(), bytes: 0 }
    }

    pub fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, Fault> {
        let value = self.known.records.get(&key).cloned().map_or_else(|| self.database.get(&key), Ok)?;
        Ok(value.as_deref().map(postcard::from_bytes).transpose()?)
    }

    pub fn put(&mut self, key: Key, value: &impl Serialize) -> Result<(), Fault> {
        self.write(key, Some(postcard::to_allocvec(value)?.into()))
    }

    pub fn write(&mut self, key: Key, value: Option<Value>) -> Result<(), Fault> {
        self.bytes += size_of::<Change>() + value.as_ref().map_or(0, |value| value.len());
        self.known.records.insert(key, value);
        self.unwritten.insert(key);
        if self.bytes >= BATCH_BYTES { self.commit() } else { Ok(()) }
    }

    /// Says whether the rules took it. If not, nothing has changed.
    pub fn apply(&mut self, operation: &Operation) -> Result<bool, Fault> {
        let mut scratch = Vec::new();
        let changes = loop {
            let mut tx = Transaction::new(&self.context, &self.known, &mut scratch);
            match mailbox::apply(&mut tx, operation) {
                Ok(_) => break tx.finish(),
                Err(Error::Missing(reads)) => reads.into_iter().try_for_each(|read| self.fetch(read))?,
                Err(Error::Damaged | Error::Refused(_)) => return Ok(false),
            }
        };
        self.context.ids = changes.ids;
        changes.writes.into_iter().try_for_each(|(key, write)| self.write(key, write.value))?;
        Ok(true)
    }

    fn fetch(&mut self, read: Read) -> Result<(), Fault> {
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

    pub fn commit(&mut self) -> Result<(), Fault> {
        let (mut known, mut payloads, mut changes) =
            (std::mem::take(&mut self.known), Vec::new(), Vec::new());
        self.bytes = 0;
        for key in std::mem::take(&mut self.unwritten) {
            match known.records.remove(&key).flatten() {
                Some(payload) if key.is_a(Key::PAYLOADS) => payloads.push((key, payload)),
                // Only a device's old record matters to the index, and each is written once.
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
