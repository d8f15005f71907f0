//! Writes changed records to the tables, and keeps the index of deadlines in step with them.
//!
//! The index is in no journal and no cache. It follows from the devices' records in the tables, so mail that is
//! acknowledged before a checkpoint costs it nothing.

use super::cache::Change;
use super::disk::Tables;
use super::fault::Fault;
use super::keys::{self, DeadlineQueue};
use super::space::Space;
use crate::mailbox::records::{Device, Entry, PayloadPlace};
use crate::mailbox::{Deadline, Key, Value};
use crate::model::{DeviceId, Timestamp};

/// Fewer payloads than this go through fjall's memory and journal, which gather them into larger files.
const INGEST_BYTES_MIN: usize = if cfg!(test) { 4 << 10 } else { 1 << 20 };

/// About what the tables take for a record, beside its key and value.
const RECORD_OVERHEAD_BYTES: usize = 16;

pub struct Checkpoint {
    pub thread: usize,
    /// With these changes the tables need no frame up to this one.
    pub through: u64,
    pub changes: Vec<Change>,
}

/// The earliest time that has been added to each of some queues.
pub type NewDeadlines = Vec<(DeadlineQueue, Timestamp)>;

impl Checkpoint {
    /// The journal must be synced as far as it went when the changes were taken. Then it does no harm that a
    /// crash may leave only the payloads written.
    pub fn write(mut self, tables: &dyn Tables, space: &Space) -> Result<NewDeadlines, Fault> {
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
        // Any sooner, a compaction could write off this garbage without finding it.
        garbage.iter().for_each(|(kind, bytes)| space.add_garbage(&Key::of_kind(*kind), *bytes));
        space.add_written(bytes);
        Ok(deadlines)
    }
}

/// Says about how much a change adds to the tables, and counts the garbage that it leaves there.
pub fn weigh(change: &Change, space: &Space) -> usize {
    garbage_of(change).for_each(|(kind, bytes)| space.add_garbage(&Key::of_kind(kind), bytes));
    record_bytes(&change.key, &change.new)
}

fn record_bytes(key: &Key, value: &Option<Value>) -> usize {
    RECORD_OVERHEAD_BYTES + key.bytes().len() + value.as_ref().map_or(0, |value| value.len())
}

/// The bytes that a removal leaves in the tables, by the kind of their record.
fn garbage_of(Change { key, old, new }: &Change) -> impl Iterator<Item = (u8, usize)> + use<> {
    let own = new.is_none().then(|| (key.kind(), record_bytes(key, old)));
    // A payload is removed unread, so only its entry knows its size.
    let payload = old
        .as_ref()
        .filter(|_| new.is_none() && key.is_a(Key::MAIL))
        .and_then(|old| postcard::from_bytes::<Entry>(old).ok())
        .filter(|entry| entry.payload_place() == PayloadPlace::Separate)
        .map(|entry| (Key::PAYLOADS.kind(), entry.payload_bytes));
    own.into_iter().chain(payload)
}

type Writes = Vec<(Key, Option<Value>)>;

/// The writes that make these changes, and the index's with them.
pub fn with_index(changes: Vec<Change>) -> Result<(Writes, NewDeadlines), Fault> {
    let (mut writes, mut index, mut earliest) =
        (Vec::with_capacity(changes.len() + 1), Vec::new(), NewDeadlines::new());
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
                if let Some(time) = old.filter(|_| old != new) {
                    index.push((queue.at(time).device(device), None));
                }
                if let Some(time) = new.filter(|_| old != new) {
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
