//! Writes changed records to the tables, and keeps the index of deadlines in step with them.
//!
//! The index is neither journalled nor cached. It is derived from the device records in the tables, so mail that is
//! acknowledged before a checkpoint never touches it.

use super::cache::Change;
use super::disk::Tables;
use super::error::StorageError;
use super::keys::{self, DeadlineQueue};
use super::space::Space;
use crate::mailbox::records::{Device, Entry, PayloadPlace};
use crate::mailbox::{Deadline, Key, Value};
use crate::model::{DeviceId, Timestamp};

/// Payloads that total less than this go through fjall's memtable and journal, which merge them into larger files.
const INGEST_BYTES_MIN: usize = if cfg!(test) { 4 << 10 } else { 1 << 20 };

/// Roughly what the tables use for a record, in addition to its key and value.
const RECORD_OVERHEAD_BYTES: usize = 16;

pub struct Checkpoint {
    pub thread: usize,
    /// Once these changes are written, the journal's frames up to this one are no longer needed.
    pub through: u64,
    pub changes: Vec<Change>,
}

/// The earliest deadline that a checkpoint added to each queue that it touched.
pub type NewDeadlines = Vec<(DeadlineQueue, Timestamp)>;

impl Checkpoint {
    /// The journal must already be synced up to where it ended when the changes were taken. That makes it harmless if a
    /// crash leaves only the payloads written.
    pub fn write(mut self, tables: &dyn Tables, space: &Space) -> Result<NewDeadlines, StorageError> {
        self.changes.sort_unstable_by_key(|change| change.key);
        let bytes = self.changes.iter().map(|change| record_bytes(&change.key, &change.new)).sum();
        let garbage = Vec::from_iter(self.changes.iter().flat_map(garbage_of));
        let is_payload = |change: &Change| change.key.is_a(Key::PAYLOADS) && change.new.is_some();
        let payloads = self.changes.iter().filter(|change| is_payload(change));
        let payloads = Vec::from_iter(payloads.filter_map(|change| Some((change.key, change.new.clone()?))));
        if payloads.iter().map(|(_, payload)| payload.len()).sum::<usize>() >= INGEST_BYTES_MIN {
            tables.ingest(&payloads)?;
            self.changes.retain(|change| !is_payload(change));
        }
        let (mut writes, deadlines) = with_index(self.changes)?;
        writes.push((
            keys::of_thread(keys::CHECKPOINTS, self.thread),
            Some(postcard::to_allocvec(&self.through)?.into()),
        ));
        tables.commit(&writes)?;
        // Garbage is counted only after the commit. Otherwise a compaction could clear the count before the garbage
        // exists.
        for (kind, bytes) in &garbage {
            space.add_garbage(&Key::of_kind(*kind), *bytes);
        }
        space.add_written(bytes);
        Ok(deadlines)
    }
}

/// Counts the garbage that a change leaves in the tables, and returns roughly how many bytes it adds to them.
pub fn account_for(change: &Change, space: &Space) -> usize {
    for (kind, bytes) in garbage_of(change) {
        space.add_garbage(&Key::of_kind(kind), bytes);
    }
    record_bytes(&change.key, &change.new)
}

fn record_bytes(key: &Key, value: &Option<Value>) -> usize {
    RECORD_OVERHEAD_BYTES + key.bytes().len() + value.as_ref().map_or(0, |value| value.len())
}

/// The garbage that a change leaves in the tables, as record kinds and bytes. Only a removal leaves any.
fn garbage_of(Change { key, old, new }: &Change) -> impl Iterator<Item = (u8, usize)> + use<> {
    let is_removal = new.is_none();
    let own = is_removal.then(|| (key.kind(), record_bytes(key, old)));
    // A payload is removed without being read, so only its mailbox entry knows its size.
    let removed_entry = match old {
        Some(old) if is_removal && key.is_a(Key::MAIL) => postcard::from_bytes::<Entry>(old).ok(),
        _ => None,
    };
    let payload = removed_entry
        .filter(|entry| entry.payload_place() == PayloadPlace::Separate)
        .map(|entry| (Key::PAYLOADS.kind(), entry.payload_bytes));
    own.into_iter().chain(payload)
}

type Writes = Vec<(Key, Option<Value>)>;

/// Turns changes into writes, and adds the writes that keep the index of deadlines in step with them.
pub fn with_index(changes: Vec<Change>) -> Result<(Writes, NewDeadlines), StorageError> {
    let mut writes = Vec::with_capacity(changes.len() + 1);
    let mut index = Vec::new();
    let mut earliest = NewDeadlines::new();
    let nothing = Value::default();
    for Change { key, old, new } in changes {
        if key.is_a(Key::DEVICES) {
            let device = DeviceId(key.suffix());
            let [old, new] =
                [&old, &new].map(|value| value.as_deref().map(postcard::from_bytes::<Device>).transpose());
            let records = [old?, new?];
            for deadline in Deadline::ALL {
                let queue = DeadlineQueue::of(deadline, device);
                let [old, new] = records.each_ref().map(|record| deadline.of(record.as_ref()?));
                if old == new {
                    continue;
                }
                if let Some(time) = old {
                    index.push((queue.at(time).device(device), None));
                }
                if let Some(time) = new {
                    index.push((queue.at(time).device(device), Some(nothing.clone())));
                    match earliest.iter_mut().rfind(|(other, _)| *other == queue) {
                        Some((_, earliest)) => *earliest = time.min(*earliest),
                        None => earliest.push((queue, time)),
                    }
                }
            }
        }
        writes.push((key, new));
    }
    index.sort_unstable_by_key(|(key, _)| *key);
    writes.append(&mut index);
    Ok((writes, earliest))
}
