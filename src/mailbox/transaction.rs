//! The transaction through which the rules read and write records. No change is visible outside it until it ends.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::context::{Context, IdSequence};
use super::effect::Effect;
use super::key::Key;
use super::records::{Device, DeviceHeader, Monitors};
use super::request::Refusal;
use super::signal::Signal;
use crate::metrics::Outcome;
use crate::model::{DeviceId, MessageId, Timestamp};

pub type Value = Arc<[u8]>;

/// The records that a store has in memory for a transaction.
pub trait Records {
    /// Returns `None` if the key has not been fetched, and `Some(None)` if it is known to have no record.
    fn get(&self, key: &Key) -> Option<Option<&[u8]>>;

    /// The first record in a range. The error is the first key of the part of the range that has not been fetched.
    fn first(&self, range: &Range<Key>) -> Result<Option<(Key, &[u8])>, Key>;

    /// Whether a fetch of this key, or of a range that starts at it, has failed because the data cannot be read.
    fn is_unreadable(&self, _key: &Key) -> bool {
        false
    }
}

/// Records that must be fetched.
#[derive(Debug)]
pub enum Read {
    Key(Key),
    /// `count` estimates how many of the range's first records will be used.
    Range {
        range: Range<Key>,
        count: usize,
    },
}

#[derive(Debug)]
pub enum Error {
    /// The request is refused, but the writes so far are committed.
    Refused(Refusal),
    /// Nothing is committed. Fetch these records, and run the operation again.
    Missing(Vec<Read>),
    /// A record cannot be read, or contradicts another.
    Damaged,
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

pub struct Write {
    /// `None` removes the record.
    pub value: Option<Value>,
    /// Whether the key is known to have had no record before the transaction.
    pub is_new: bool,
}

/// What a transaction has decided.
pub struct Changes {
    pub writes: BTreeMap<Key, Write>,
    /// The effects that other owners must apply.
    pub effects: Vec<Effect>,
    pub signals: Vec<Signal>,
    pub ids: IdSequence,
    /// If set, replaces the context's monitors.
    pub monitors: Option<Box<Monitors>>,
    /// The earliest time at which a device that was written needs an `Operation::Review`.
    pub review_at: Timestamp,
}

pub struct Transaction<'a> {
    pub cx: &'a Context<'a>,
    records: &'a dyn Records,
    changes: Changes,
    /// What each write has replaced, while the writes may still be rolled back.
    undo_log: Option<Vec<(Key, Option<Write>)>>,
    /// The header of the device record that was read last, until any device record is written. Saving a record
    /// needs its old header, and this saves a second lookup.
    last_device: Cell<Option<(DeviceId, DeviceHeader)>>,
    scratch: &'a mut Vec<u8>,
}

impl<'a> Transaction<'a> {
    /// `scratch` is only a buffer to reuse.
    pub fn new(cx: &'a Context<'a>, records: &'a dyn Records, scratch: &'a mut Vec<u8>) -> Self {
        let changes = Changes {
            writes: BTreeMap::new(),
            effects: Vec::new(),
            signals: Vec::new(),
            ids: cx.ids,
            monitors: None,
            review_at: Timestamp::NEVER,
        };
        Self { cx, records, changes, undo_log: None, last_device: Cell::new(None), scratch }
    }

    pub fn finish(self) -> Changes {
        self.changes
    }

    pub fn time(&self) -> Timestamp {
        self.cx.now.time
    }

    pub fn ids(&mut self) -> &mut IdSequence {
        &mut self.changes.ids
    }

    pub fn last_id(&self) -> MessageId {
        self.changes.ids.last
    }

    pub fn monitors(&self) -> &Monitors {
        self.changes.monitors.as_deref().unwrap_or(self.cx.monitors)
    }

    pub fn monitors_mut(&mut self) -> &mut Monitors {
        self.changes.monitors.get_or_insert_with(|| self.cx.monitors.clone().into())
    }

    pub fn signal(&mut self, signal: Signal) {
        self.changes.signals.push(signal);
    }

    pub fn count(&mut self, outcome: Outcome, count: usize) {
        if count > 0 {
            self.signal(Signal::Count(outcome, count));
        }
    }

    pub fn review_by(&mut self, time: Timestamp) {
        self.changes.review_at = self.changes.review_at.min(time);
    }

    pub fn add_effect(&mut self, effect: Effect) {
        self.changes.effects.push(effect);
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.changes.effects)
    }

    pub fn get_bytes(&self, key: Key) -> Result<Option<&[u8]>, Error> {
        match self.changes.writes.get(&key) {
            Some(write) => Ok(write.value.as_deref()),
            None => self.records.get(&key).ok_or_else(|| self.missing(&key, Read::Key(key))),
        }
    }

    /// The error for a `read` that starts at a key which has not been fetched.
    fn missing(&self, key: &Key, read: Read) -> Error {
        if self.records.is_unreadable(key) { Error::Damaged } else { Error::Missing(vec![read]) }
    }

    pub fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, Error> {
        self.get_bytes(key)?.map(decode).transpose()
    }

    /// Reads a device's record, and remembers its header for [`Self::device_header`].
    pub fn get_device(&self, device: DeviceId) -> Result<Option<Device>, Error> {
        self.get_bytes(Key::DEVICES.device(device))?
            .map(|bytes| self.decode_device(device, bytes))
            .transpose()
    }

    /// Like [`Self::get_device`], and also returns the record's encoded size.
    pub fn get_device_and_size(&self, device: DeviceId) -> Result<Option<(Device, usize)>, Error> {
        let Some(bytes) = self.get_bytes(Key::DEVICES.device(device))? else { return Ok(None) };
        Ok(Some((self.decode_device(device, bytes)?, bytes.len())))
    }

    fn decode_device(&self, device: DeviceId, bytes: &[u8]) -> Result<Device, Error> {
        let record: Device = decode(bytes)?;
        self.last_device.set(Some((device, record.header())));
        Ok(record)
    }

    /// The header of a device's record. It needs no lookup if that record was the last one read.
    pub fn device_header(&self, device: DeviceId) -> Result<Option<DeviceHeader>, Error> {
        match self.last_device.get() {
            Some((last, header)) if last == device => Ok(Some(header)),
            _ => self.get(Key::DEVICES.device(device)),
        }
    }

    /// Reads a record that must exist, because another refers to it.
    pub fn expect<T: DeserializeOwned>(&self, key: Key) -> Result<T, Error> {
        self.get(key)?.ok_or(Error::Damaged)
    }

    /// Asks for all of these keys that have not been fetched, in one fetch.
    pub fn require(&self, keys: impl IntoIterator<Item = Key>) -> Result<(), Error> {
        let is_missing = |key: &Key| {
            !self.changes.writes.contains_key(key)
                && self.records.get(key).is_none()
                && !self.records.is_unreadable(key)
        };
        let reads = Vec::from_iter(keys.into_iter().filter(is_missing).map(Read::Key));
        if reads.is_empty() { Ok(()) } else { Err(Error::Missing(reads)) }
    }

    /// Runs `act` on each item. It continues past missing records, so as to ask for those of all items in one fetch.
    pub fn for_each<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut act: impl FnMut(&mut Self, T) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut reads = Vec::new();
        for item in items {
            match act(self, item) {
                Ok(()) => {}
                Err(Error::Missing(more)) => reads.extend(more),
                Err(error) if reads.is_empty() => return Err(error),
                // This error may come from an earlier item's half-made change.
                Err(_) => break,
            }
        }
        if reads.is_empty() { Ok(()) } else { Err(Error::Missing(reads)) }
    }

    /// Like [`Self::for_each`], for independent items: one with a damaged record is rolled back and skipped, so
    /// that it does not block the others. Returns how many were skipped.
    pub fn for_each_undamaged<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut act: impl FnMut(&mut Self, T) -> Result<(), Error>,
    ) -> Result<usize, Error> {
        let (mut damaged, mut lacks_records) = (0, false);
        let outcome = self.for_each(items, |tx, item| {
            let effects = tx.changes.effects.len();
            let signals = tx.changes.signals.len();
            tx.undo_log.get_or_insert_default().clear();
            match act(tx, item) {
                // After a missing record, the damage may come from an earlier item's half-made change.
                Err(Error::Damaged) if !lacks_records => {
                    tx.undo(effects, signals);
                    damaged += 1;
                    Ok(())
                }
                Err(error) => {
                    lacks_records = true;
                    Err(error)
                }
                Ok(()) => Ok(()),
            }
        });
        self.undo_log = None;
        outcome.map(|()| damaged)
    }

    /// Runs `act`, and rolls back all its changes if it is refused.
    pub fn all_or_nothing<T>(&mut self, act: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        let effects = self.changes.effects.len();
        let signals = self.changes.signals.len();
        self.undo_log = Some(Vec::new());
        let outcome = act(self);
        if let Err(Error::Refused(_)) = outcome {
            self.undo(effects, signals);
        }
        self.undo_log = None;
        outcome
    }

    /// Rolls back the logged writes, and truncates the effects and signals to these lengths.
    fn undo(&mut self, effects: usize, signals: usize) {
        self.last_device.set(None);
        for (key, write) in self.undo_log.take().unwrap_or_default().into_iter().rev() {
            match write {
                Some(write) => self.changes.writes.insert(key, write),
                None => self.changes.writes.remove(&key),
            };
        }
        self.changes.effects.truncate(effects);
        self.changes.signals.truncate(signals);
    }

    /// The records in a range, in order. `count` estimates how many the caller will use.
    pub fn scan_bytes(
        &self,
        mut range: Range<Key>,
        count: usize,
    ) -> impl Iterator<Item = Result<(Key, &[u8]), Error>> {
        std::iter::from_fn(move || {
            while !range.is_empty() {
                let written = self.changes.writes.range(range.clone()).next();
                let before = range.start..written.map_or(range.end, |(key, _)| *key);
                let stored = if before.is_empty() { Ok(None) } else { self.records.first(&before) };
                let (key, value) = match stored {
                    Ok(Some((key, value))) => (key, Some(value)),
                    Ok(None) => written.map(|(key, write)| (*key, write.value.as_deref()))?,
                    Err(from) => {
                        let read = Read::Range { range: from..range.end, count };
                        range.start = range.end;
                        return Some(Err(self.missing(&from, read)));
                    }
                };
                range.start = key.successor();
                if let Some(value) = value {
                    return Some(Ok((key, value)));
                }
            }
            None
        })
    }

    pub fn scan<T: DeserializeOwned>(
        &self,
        range: Range<Key>,
        count: usize,
    ) -> impl Iterator<Item = Result<(Key, T), Error>> {
        self.scan_bytes(range, count).map(|record| record.and_then(|(key, bytes)| Ok((key, decode(bytes)?))))
    }

    pub fn put(&mut self, key: Key, value: &impl Serialize) -> Result<(), Error> {
        let value = self.encode(value, &[])?;
        self.write(key, Some(value), false);
        Ok(())
    }

    pub fn put_bytes(&mut self, key: Key, value: &[u8]) {
        self.write(key, Some(value.into()), false);
    }

    /// Writes the value, followed by the raw bytes of `trailer`. The key must have no record, unless this
    /// transaction has read or removed it. If the new record is soon removed, the store can skip both writes.
    pub fn create(&mut self, key: Key, value: &impl Serialize, trailer: &[u8]) -> Result<(), Error> {
        let value = self.encode(value, trailer)?;
        self.write(key, Some(value), true);
        Ok(())
    }

    /// Puts the value, or removes the key if there is none.
    pub fn set(&mut self, key: Key, value: Option<&impl Serialize>) -> Result<(), Error> {
        let value = value.map(|value| self.encode(value, &[])).transpose()?;
        self.write(key, value, false);
        Ok(())
    }

    pub fn remove(&mut self, key: Key) {
        self.write(key, None, false);
    }

    fn write(&mut self, key: Key, value: Option<Value>, is_new: bool) {
        if key.is_a(Key::DEVICES) {
            self.last_device.set(None);
        }
        let replaced = match self.changes.writes.entry(key) {
            Entry::Occupied(mut write) => Some(write.insert(Write { value, is_new: write.get().is_new })),
            Entry::Vacant(place) => {
                place.insert(Write { value, is_new });
                None
            }
        };
        if let Some(log) = &mut self.undo_log {
            log.push((key, replaced));
        }
    }

    fn encode(&mut self, value: &impl Serialize, trailer: &[u8]) -> Result<Value, Error> {
        self.scratch.clear();
        *self.scratch =
            postcard::to_extend(value, std::mem::take(self.scratch)).map_err(|_| Error::Damaged)?;
        self.scratch.extend_from_slice(trailer);
        Ok(self.scratch.as_slice().into())
    }
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    postcard::from_bytes(bytes).map_err(|_| Error::Damaged)
}
