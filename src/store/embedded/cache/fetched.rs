//! What has been read from the tables for one operation, and the records as that operation sees them.

use std::collections::BTreeMap;
use std::ops::Range;

use super::write_back::Cache;
use crate::mailbox::{Key, Read, Records, Value};
use crate::store::embedded::disk::Tables;
use crate::store::embedded::fault::Fault;

/// A longer scan is a search of a whole mailbox, whose records are not about to be asked for one by one.
const CACHED_SCAN_MAX: usize = 1024;

pub enum Found {
    Key(Key, Option<Value>),
    /// All the records in a range, which may be shorter than the one that was asked for.
    Range(Range<Key>, Vec<(Key, Value)>),
    /// The record, or the range that starts there, is in a part of a file that is damaged.
    Unreadable(Key, Fault),
}

/// So many devices in the order of their ids, as a fan-out asks for, are first looked for by a scan. That takes a
/// tenth as long for each record, and gives up if they are fewer than half of those that it passes.
const SCANNED_DEVICES_MIN: usize = 64;

/// Waits for the disk. A fault that `is_lasting` makes only its own record unreadable, and any other fails all.
pub fn fetch_all(
    tables: &dyn Tables,
    reads: Vec<Read>,
    is_lasting: fn(&Fault) -> bool,
) -> Result<Vec<Found>, Fault> {
    let devices = reads.iter().map_while(|read| if let Read::Key(key) = read { Some(*key) } else { None });
    let devices = Vec::from_iter(devices.take_while(|key| key.is_a(Key::DEVICES)));
    let mut found = Vec::with_capacity(reads.len());
    if let [first, .., last] = devices[..]
        && devices.len() >= SCANNED_DEVICES_MIN
        && devices.is_sorted()
    {
        // If it fails, the lookups below find out whose records are the cause.
        let mut records = tables.range(&(first..last.successor()), 2 * devices.len()).into_iter().flatten();
        let scanned = devices.iter().map_while(|key| records.find(|(other, _)| other == key));
        found.extend(scanned.map(|(key, value)| Found::Key(key, Some(value))));
    }
    for read in reads.into_iter().skip(found.len()) {
        let (Read::Key(key) | Read::Range { range: Range { start: key, .. }, .. }) = read;
        found.push(match fetch(tables, read) {
            Err(fault) if is_lasting(&fault) => Found::Unreadable(key, fault),
            outcome => outcome?,
        });
    }
    Ok(found)
}

fn fetch(tables: &dyn Tables, read: Read) -> Result<Found, Fault> {
    match read {
        Read::Key(key) => Ok(Found::Key(key, tables.get(&key)?)),
        Read::Range { mut range, count } => {
            let records = tables.range(&range, count)?;
            if let Some((last, _)) = records.last().filter(|_| records.len() == count) {
                range.end = last.successor();
            }
            Ok(Found::Range(range, records))
        }
    }
}

/// The cache may evict anything that it was given, so an operation keeps its own reads until it ends.
#[derive(Default)]
pub struct Fetched {
    records: BTreeMap<Key, Option<Value>>,
    /// The ranges in which it has every record.
    covered: Vec<Range<Key>>,
    unreadable: Vec<Key>,
}

impl Fetched {
    /// Has each further scan at least double what has been read, so that an operation is run again only a few times.
    pub fn widen(&self, reads: &mut [Read]) {
        for read in reads {
            if let Read::Range { count, .. } = read {
                *count = (*count).max(self.records.len()).max(1);
            }
        }
    }

    /// Also gives the cache what is likely to be used again. Gives back any damage.
    ///
    /// A `walk` goes once through many devices, as a fan-out or an inventory does, and would push out those in use.
    pub fn add(&mut self, found: Found, cache: &mut Cache, is_walk: bool) -> Option<Fault> {
        match found {
            Found::Unreadable(key, fault) => {
                self.unreadable.push(key);
                return Some(fault);
            }
            Found::Key(key, value) => {
                if !(key.is_a(Key::PAYLOADS) || is_walk && key.is_a(Key::DEVICES)) {
                    cache.fill(key, value.clone());
                }
                self.records.insert(key, value);
            }
            Found::Range(range, records) => {
                // These are about to be acknowledged.
                if (range.start.is_a(Key::MAIL) || range.start.is_a(Key::ITEMS))
                    && records.len() <= CACHED_SCAN_MAX
                {
                    records.iter().for_each(|(key, value)| cache.fill(*key, Some(value.clone())));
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

    /// `None` if it does not know.
    pub fn get(&self, key: &Key) -> Option<Option<&Value>> {
        match self.records.get(key) {
            Some(value) => Some(value.as_ref()),
            None => self.covered.iter().any(|range| range.contains(key)).then_some(None),
        }
    }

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
