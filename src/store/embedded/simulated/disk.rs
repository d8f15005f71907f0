//! An in-memory disk that fails on demand. A power cut leaves it with a random part of what was not synced.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::mailbox::metadata::Metadata;
use crate::mailbox::records::Device;
use crate::mailbox::{Deadline, Key, Value};
use crate::model::{DeviceId, Item, Timestamp};
use crate::store::embedded::disk::{self, Segment, SegmentName, Segments, Tables};
use crate::store::embedded::error::StorageError;
use crate::store::embedded::keys::{self, DeadlineQueue};

/// The unit of an atomic write. It is small, so that even a short frame can be torn.
const SECTOR_BYTES: usize = 64;

/// The disk outlives the simulated node, so that a restart can recover from it.
#[derive(Clone, Default)]
pub struct Disk(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    records: BTreeMap<Key, Value>,
    /// For each commit whose sync failed, the writes that would undo it.
    unsynced: Vec<Vec<(Key, Option<Value>)>>,
    files: BTreeMap<SegmentName, File>,
    /// The files that were removed since the folder was last synced.
    unlinked: BTreeMap<SegmentName, File>,
    /// How many calls succeed before one fails.
    fails_in: Option<u32>,
    torn_files: usize,
    syncs: usize,
}

#[derive(Default)]
struct File {
    /// The contents as a reader sees them.
    bytes: Vec<u8>,
    /// The durable contents of each sector that has been written since the last sync.
    unsynced: BTreeMap<usize, Vec<u8>>,
}

impl File {
    /// Reverts random unsynced sectors. Returns whether some were kept and some were lost.
    fn lose_unsynced(&mut self) -> bool {
        let odds = fastrand::choice([0.0, 0.05, 0.5, 1.0]).unwrap();
        let count = self.unsynced.len();
        let mut lost = 0;
        for (sector, old) in std::mem::take(&mut self.unsynced) {
            if fastrand::f32() < odds {
                self.bytes[sector * SECTOR_BYTES..][..SECTOR_BYTES].copy_from_slice(&old);
                lost += 1;
            }
        }
        (1..count).contains(&lost)
    }
}

impl State {
    fn check(&mut self) -> io::Result<()> {
        let fails = self.fails_in == Some(0);
        self.fails_in = self.fails_in.and_then(|count| count.checked_sub(1));
        if fails { Err(io::Error::other("simulated")) } else { Ok(()) }
    }

    /// Applies the writes, and returns the writes that would undo them.
    fn apply(&mut self, writes: &[(Key, Option<Value>)]) -> Vec<(Key, Option<Value>)> {
        let swap = |(key, value): &(Key, Option<Value>)| match value {
            Some(value) => (*key, self.records.insert(*key, value.clone())),
            None => (*key, self.records.remove(key)),
        };
        writes.iter().map(swap).collect()
    }
}

impl Disk {
    pub(super) fn handle(&self) -> disk::Disk {
        disk::Disk { tables: Arc::new(self.clone()), segments: Arc::new(self.clone()) }
    }

    pub fn fail_soon(&self) {
        self.0.lock().fails_in = Some(fastrand::u32(..8));
    }

    /// Cancels a failure that has yet to happen.
    pub fn cancel_failure(&self) {
        self.0.lock().fails_in = None;
    }

    pub fn lose_power(&self) {
        let state = &mut *self.0.lock();
        let kept = fastrand::usize(..=state.unsynced.len());
        for undo in std::mem::take(&mut state.unsynced)[kept..].iter().rev() {
            state.apply(undo);
        }
        state.files.extend(std::mem::take(&mut state.unlinked).into_iter().filter(|_| fastrand::bool()));
        state.torn_files +=
            state.files.values_mut().map(|file| usize::from(file.lose_unsynced())).sum::<usize>();
    }

    /// How often a power cut has left only part of a file's unsynced writes.
    pub fn torn_files(&self) -> usize {
        self.0.lock().torn_files
    }

    /// How many times a journal has been synced.
    pub fn syncs(&self) -> usize {
        self.0.lock().syncs
    }

    /// Flips a bit early in each segment.
    pub fn damage_journals(&self) {
        for file in self.0.lock().files.values_mut() {
            file.bytes[50] ^= 1;
        }
    }

    /// Converts a store time to calendar time, using the calendar steps that recovery would know of.
    pub fn calendar_at(&self, time: Timestamp) -> Timestamp {
        let copy = Self(Arc::new(Mutex::new(self.0.lock().without_faults())));
        let run: keys::Run = postcard::from_bytes(&copy.records(keys::RUN)[0].1).unwrap();
        let checkpointed = copy.records(keys::of_thread(keys::CHECKPOINTS, 0));
        let checkpointed = checkpointed.first().map_or(0, |(_, frame)| postcard::from_bytes(frame).unwrap());
        let journalled = crate::store::embedded::journal::replay(&copy, run.id, 0, checkpointed)
            .unwrap()
            .writes
            .remove(&Key::METADATA);
        let value = journalled.flatten().unwrap_or_else(|| copy.records(Key::METADATA).remove(0).1);
        time.shifted(postcard::from_bytes::<Metadata>(&value).unwrap().timeline.steps_ms())
    }

    /// The records in the tables that have this prefix.
    pub fn records(&self, prefix: Key) -> Vec<(Key, Value)> {
        self.0.lock().records.range(prefix.all()).map(|(key, value)| (*key, value.clone())).collect()
    }

    /// The first byte of each key in the tables.
    pub fn kinds(&self) -> String {
        self.0.lock().records.keys().map(|key| char::from(key.kind())).collect()
    }

    /// The items of all streams.
    pub fn items(&self) -> Vec<Item> {
        self.records(Key::ITEMS).iter().map(|(_, item)| postcard::from_bytes(item).unwrap()).collect()
    }

    fn devices(&self) -> impl Iterator<Item = (DeviceId, Device)> {
        self.records(Key::DEVICES)
            .into_iter()
            .map(|(key, record)| (DeviceId(key.suffix()), postcard::from_bytes(&record).unwrap()))
    }

    /// How many records hold mail, or exist only because of mail.
    pub fn mail_records(&self) -> usize {
        let of_mail = self.kinds().matches(['m', 'p', 'c', 'g', 'b', 'n', 'h', 'f', 'o']).count();
        of_mail + self.devices().filter(|(_, record)| !record.mailbox.is_empty()).count()
    }

    #[track_caller]
    pub fn check_index(&self) {
        let mut expected = BTreeSet::new();
        for (device, record) in self.devices() {
            let key = |deadline: Deadline| {
                Some(DeadlineQueue::of(deadline, device).at(deadline.of(&record)?).device(device))
            };
            expected.extend(Deadline::ALL.into_iter().filter_map(key));
        }
        let found = self.records(keys::DEADLINES).into_iter().map(|(key, _)| key).collect();
        assert_eq!(expected, found, "the index of deadlines does not match the devices");
    }
}

impl State {
    fn without_faults(&self) -> Self {
        let files = self
            .files
            .iter()
            .map(|(name, file)| (*name, File { bytes: file.bytes.clone(), ..File::default() }));
        Self { records: self.records.clone(), files: files.collect(), ..Self::default() }
    }
}

impl Tables for Disk {
    fn get(&self, key: &Key) -> Result<Option<Value>, StorageError> {
        let mut state = self.0.lock();
        state.check()?;
        Ok(state.records.get(key).cloned())
    }

    fn range(&self, range: &Range<Key>, count: usize) -> Result<Vec<(Key, Value)>, StorageError> {
        let mut state = self.0.lock();
        state.check()?;
        Ok(state.records.range(range.clone()).take(count).map(|(key, value)| (*key, value.clone())).collect())
    }

    /// A commit that fails may still have been written.
    fn commit(&self, writes: &[(Key, Option<Value>)]) -> Result<(), StorageError> {
        let mut state = self.0.lock();
        state.check()?;
        let undo = state.apply(writes);
        state.unsynced.push(undo);
        state.check()?;
        state.unsynced.clear();
        Ok(())
    }

    fn ingest(&self, payloads: &[(Key, Value)]) -> Result<(), StorageError> {
        self.commit(&Vec::from_iter(payloads.iter().map(|(key, value)| (*key, Some(value.clone())))))
    }
}

impl Segments for Disk {
    fn list(&self) -> io::Result<Vec<SegmentName>> {
        Ok(self.0.lock().files.keys().copied().collect())
    }

    fn read(&self, name: SegmentName) -> io::Result<Vec<u8>> {
        let mut state = self.0.lock();
        state.check().map(|()| state.files[&name].bytes.clone())
    }

    fn create(&self, name: SegmentName) -> io::Result<Box<dyn Segment>> {
        {
            let mut state = self.0.lock();
            state.check()?;
            state.unlinked.clear();
            assert!(state.files.insert(name, File::default()).is_none(), "a segment was made twice");
        }
        self.open(name)
    }

    fn open(&self, name: SegmentName) -> io::Result<Box<dyn Segment>> {
        Ok(Box::new(OpenFile { disk: self.clone(), name, offset: 0 }))
    }

    fn remove(&self, name: SegmentName) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.check()?;
        state.unlinked.extend(state.files.remove_entry(&name));
        Ok(())
    }
}

struct OpenFile {
    disk: Disk,
    name: SegmentName,
    offset: usize,
}

impl Segment for OpenFile {
    fn grow(&mut self, bytes: usize) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.check().map(|()| state.files.get_mut(&self.name).unwrap().bytes.resize(bytes, 0))
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.check()?;
        let file = state.files.get_mut(&self.name).unwrap();
        let end = self.offset + bytes.len();
        for sector in self.offset / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES) {
            file.unsynced
                .entry(sector)
                .or_insert_with(|| file.bytes[sector * SECTOR_BYTES..][..SECTOR_BYTES].into());
        }
        file.bytes[std::mem::replace(&mut self.offset, end)..end].copy_from_slice(bytes);
        Ok(())
    }

    /// After a failed sync the kernel may drop what it could not write.
    fn sync(&mut self) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        let outcome = state.check();
        state.syncs += 1;
        let file = state.files.get_mut(&self.name).unwrap();
        if outcome.is_err() {
            file.lose_unsynced();
        }
        file.unsynced.clear();
        outcome
    }
}
