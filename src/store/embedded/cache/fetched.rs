//! What has been read from the tables for one operation, and the records as that operation sees them.

use std::collections::BTreeMap;
use std::ops::Range;

use super::write_back::Cache;
use crate::mailbox::{Key, Read, Records, Value};
use crate::store::embedded::disk::Tables;
use crate::store::embedded::error::StorageError;

/// The records of a longer scan are not cached: it is a search of a whole mailbox, and they will not be needed one by
/// one.
const CACHED_SCAN_MAX: usize = 1024;

pub enum Found {
    Key(Key, Option<Value>),
    /// All the records in a range, which may end before the range that was requested.
    Range(Range<Key>, Vec<(Key, Value)>),
    /// The record with this key, or the range that starts at it, is in a damaged part of a file.
    Unreadable(Key, StorageError),
}

/// A read of at least this many devices in id order, as a fan-out makes, is first tried as a scan. A scan costs a tenth
/// as much for each record. It is abandoned if fewer than half of the records that it passes are wanted.
const SCANNED_DEVICES_MIN: usize = 64;

/// Does the reads, and blocks on the disk. An error that `is_permanent` makes only its own record unreadable. Any other
/// error fails the whole call.
pub fn fetch_all(
    tables: &dyn Tables,
    reads: Vec<Read>,
    is_permanent: fn(&StorageError) -> bool,
) -> Result<Vec<Found>, StorageError> {
    let devices = reads.iter().map_while(|read| if let Read::Key(key) = read { Some(*key) } else { None });
    let devices = Vec::from_iter(devices.take_while(|key| key.is_a(Key::DEVICES)));
    let mut found = Vec::with_capacity(reads.len());
    if let [first, .., last] = devices[..]
        && devices.len() >= SCANNED_DEVICES_MIN
        && devices.is_sorted()
    {
        // If the scan fails, the lookups below find out which records are the cause.
        let mut records = tables.range(&(first..last.successor()), 2 * devices.len()).into_iter().flatten();
        let scanned = devices.iter().map_while(|key| records.find(|(other, _)| other == key));
        found.extend(scanned.map(|(key, value)| Found::Key(key, Some(value))));
    }
    for read in reads.into_iter().skip(found.len()) {
        let (Read::Key(key) | Read::Range { range: Range { start: key, .. }, .. }) = read;
        found.push(match fetch(tables, read) {
            Err(error) if is_permanent(&error) => Found::Unreadable(key, error),
            outcome => outcome?,
        });
    }
    Ok(found)
}

fn fetch(tables: &dyn Tables, read: Read) -> Result<Found, StorageError> {
    match read {
        Read::Key(key) => Ok(Found::Key(key, tables.get(&key)?)),
        Read::Range { mut range, count } => {
            let records = tables.range(&range, count)?;
            if records.len() == count
                && let Some((last, _)) = records.last()
            {
                range.end = last.successor();
            }
            Ok(Found::Range(range, records))
        }
    }
}

/// The records that were read for one operation. The cache may evict any of them, so the operation keeps its own copies
/// until it ends.
#[derive(Default)]
pub struct Fetched {
    records: BTreeMap<Key, Option<Value>>,
    /// The ranges for which `records` is complete.
    covered: Vec<Range<Key>>,
    unreadable: Vec<Key>,
}

impl Fetched {
    /// Enlarges each further scan to at least double what has been read, so that an operation is rerun only a few
    /// times.
    pub fn widen(&self, reads: &mut [Read]) {
        for read in reads {
            if let Read::Range { count, .. } = read {
                *count = (*count).max(self.records.len()).max(1);
            }
        }
    }

    /// Adds the result of a read, and also caches what is likely to be used again. Returns the error of an unreadable
    /// record.
    ///
    /// `is_walk` is for an operation that visits many devices once, such as a fan-out or an inventory. Its devices are
    /// not cached, since they would evict those in use.
    pub fn add(&mut self, found: Found, cache: &mut Cache, is_walk: bool) -> Option<StorageError> {
        match found {
            Found::Unreadable(key, error) => {
                self.unreadable.push(key);
                return Some(error);
            }
            Found::Key(key, value) => {
                if !(key.is_a(Key::PAYLOADS) || is_walk && key.is_a(Key::DEVICES)) {
                    cache.fill(key, value.clone());
                }
                self.records.insert(key, value);
            }
            Found::Range(range, records) => {
                // Mail and stream items that are read are usually acknowledged soon after.
                if (range.start.is_a(Key::MAIL) || range.start.is_a(Key::ITEMS))
                    && records.len() <= CACHED_SCAN_MAX
                {
                    for (key, value) in &records {
                        cache.fill(*key, Some(value.clone()));
                    }
                }
                self.records.extend(records.into_iter().map(|(key, value)| (key, Some(value))));
                if !Cache::can_scan(&range) {
                    cache.for_each_in(&range, |key, value| _ = self.records.insert(key, value));
                }
                self.covered.push(range);
            }
        }
        None
    }

    /// Returns `None` if the key has not been read, and `Some(None)` if the record is known not to exist.
    pub fn get(&self, key: &Key) -> Option<Option<&Value>> {
        match self.records.get(key) {
            Some(value) => Some(value.as_ref()),
            None => self.covered.iter().any(|range| range.contains(key)).then_some(None),
        }
    }

    /// The first record in a range. The error is the key from which the range has not been read.
    fn first(&self, Range { mut start, end }: Range<Key>) -> Result<Option<(Key, &[u8])>, Key> {
        while start < end {
            let known_until = self.covered.iter().find(|range| range.contains(&start)).ok_or(start)?.end;
            let mut records = self.records.range(start..known_until.min(end));
            if let Some(record) = records.find_map(|(key, value)| Some((*key, value.as_deref()?))) {
                return Ok(Some(record));
            }
            start = known_until;
        }
        Ok(None)
    }
}

/// The records as one operation sees them: the cache, on top of what was fetched for it.
pub struct View<'a> {
    pub cache: &'a Cache,
    pub fetched: &'a Fetched,
}

impl Records for View<'_> {
    fn is_unreadable(&self, key: &Key) -> bool {
        self.fetched.unreadable.contains(key)
    }

    fn get(&self, key: &Key) -> Option<Option<&[u8]>> {
        Some(self.cache.get(key).or_else(|| self.fetched.get(key))?.map(|value| &**value))
    }

    fn first(&self, range: &Range<Key>) -> Result<Option<(Key, &[u8])>, Key> {
        let mut range = range.clone();
        while !range.is_empty() {
            let cached = self.cache.first_in(&range);
            if let Some(record) = self.fetched.first(range.start..cached.map_or(range.end, |(key, _)| key))? {
                return Ok(Some(record));
            }
            match cached {
                Some((key, Some(value))) => return Ok(Some((key, value))),
                Some((key, None)) => range.start = key.successor(),
                None => break,
            }
        }
        Ok(None)
    }
}
