//! Turns what the rules have decided for a batch of operations into one script.

use std::collections::BTreeMap;

use super::document::{Document, Head, REGISTRY, overflow_bounds, overflow_member};
use super::snapshot::Snapshot;
use crate::mailbox::cluster::NodeId;
use crate::mailbox::records::Unfinished;
use crate::mailbox::{Effect, Key, Signal};
use crate::model::{DeviceId, MessageId, Stream, Timestamp};
use crate::store::redis::backend::{Guard, Script};
use crate::store::redis::hints::{HintBatch, Notification};
use crate::store::redis::keys::{self, Bucket, Keys};
use crate::store::redis::node::StoreId;

/// Returns a member of a bucket's `:waking` index.
pub fn waking_entry(node: NodeId, device: DeviceId) -> Vec<u8> {
    [&node.0.to_be_bytes()[..], &device.0].concat()
}

fn reserved_by(unfinished: Option<&[u8]>) -> Result<i64, postcard::Error> {
    let unfinished: Option<Unfinished> = unfinished.map(postcard::from_bytes).transpose()?;
    Ok(unfinished.map_or(0, |unfinished| unfinished.promised_bytes.cast_signed()))
}

pub struct Commit<'a> {
    keys: &'a Keys,
    bucket: Bucket,
    own: NodeId,
    script: Script,
    /// The hints for each other node, and under `None` those for all nodes.
    hints: BTreeMap<Option<NodeId>, HintBatch>,
    appended: Vec<Stream>,
    references: BTreeMap<MessageId, i64>,
    /// The changes to counts, by their record and field.
    counts: BTreeMap<(Key, u128), i64>,
    kept_until: BTreeMap<Key, Timestamp>,
    now: Timestamp,
    /// The earliest time at which the commit schedules a document.
    pub due: Timestamp,
    /// The commit's change to the room that is reserved for broadcasts.
    pub reserved_bytes: i64,
    /// Whether the script must be sent even if it changes nothing, to prove that the server is still the master. A
    /// replica answers reads, but rejects the script.
    pub needs_master: bool,
}

impl<'a> Commit<'a> {
    pub fn new(keys: &'a Keys, bucket: Bucket, own: NodeId, now: Timestamp) -> Self {
        let (script, hints, appended, references, counts, kept_until) = Default::default();
        Self {
            keys,
            bucket,
            own,
            script,
            hints,
            appended,
            references,
            counts,
            kept_until,
            now,
            due: Timestamp::NEVER,
            reserved_bytes: 0,
            needs_master: false,
        }
    }

    /// Adds an effect to the outbox. Effects must be added first, so that the script's first results are their
    /// serials.
    ///
    /// Serials go by the store's time. If they went by Redis's, a replica with a slower clock could take over and
    /// give out serials that other buckets would skip as already applied.
    pub fn add_effect(&mut self, effect: &Effect) -> Result<(), postcard::Error> {
        let command = self.script.add("ENQUEUE", self.keys.named(self.bucket, keys::OUTBOX));
        command.arg(self.now.0).arg("effect").bytes(postcard::to_allocvec(effect)?);
        Ok(())
    }

    /// Adds what a signal stores or publishes. Returns the signal if this node must also act on it after the commit.
    pub fn add_signal(&mut self, signal: Signal) -> Option<Signal> {
        match signal {
            Signal::Hint(node, hint) if node != self.own => {
                self.publish(Some(node), Notification::Device(hint))
            }
            Signal::References(broadcast, change) => *self.references.entry(broadcast).or_default() += change,
            Signal::Add(key, field, change) => *self.counts.entry((key, field)).or_default() += change,
            Signal::KeepUntil(key, time) => _ = self.kept_until.insert(key, time),
            Signal::Stored(device, true) => {
                self.script.add("ZADD", self.keys.named(self.bucket, keys::DEVICES)).arg(0).bytes(device.0);
            }
            Signal::Stored(device, false) => {
                self.script.add("ZREM", self.keys.named(self.bucket, keys::DEVICES)).bytes(device.0);
            }
            Signal::WakingNodeChanged { device, from, to } => {
                if let Some(from) = from {
                    self.script
                        .add("ZREM", self.keys.named(self.bucket, keys::WAKING))
                        .bytes(waking_entry(from, device));
                }
                if let Some(to) = to {
                    let command = self.script.add("ZADD", self.keys.named(self.bucket, keys::WAKING));
                    command.arg(0).bytes(waking_entry(to, device));
                }
            }
            Signal::Appended(stream) if self.appended.contains(&stream) => {}
            Signal::Appended(stream) => {
                self.appended.push(stream);
                self.publish(None, Notification::Appended(self.own, stream));
                return Some(signal);
            }
            signal => return Some(signal),
        }
        None
    }

    fn publish(&mut self, node: Option<NodeId>, notification: Notification) {
        self.hints.entry(node).or_default().push(notification);
    }

    /// Guards the commit by a document's version.
    pub fn guard(&mut self, name: &Key, document: &Document) -> &mut Guard {
        let version = document.head.version.map(|version| version.0.to_be_bytes());
        self.script.guard(self.keys.head(self.bucket, name), version)
    }

    /// Guards the commit by a document's version, and writes the document if its records or its `due` time have
    /// changed.
    pub fn add_document(
        &mut self,
        name: &Key,
        document: &Document,
        due: Timestamp,
        version: MessageId,
    ) -> Result<(), postcard::Error> {
        let Document { head: old, overflow, writes, .. } = document;
        let records = old.records.map(writes.entries().len(), |value| &value[..]);
        let mut head = Head { version: old.version, due, overflow: old.overflow.clone(), records };
        let mut has_changed = due != old.due;
        for (key, new) in writes.entries() {
            let stored = old.records.get(key).or_else(|| overflow.get(key)).map(|value| &value[..]);
            if new.as_deref() == stored {
                continue;
            }
            has_changed = true;
            if key.is_a(Key::UNFINISHED) {
                self.reserved_bytes += reserved_by(new.as_deref())? - reserved_by(stored)?;
            }
            if overflow.contains_key(key) {
                let [from, until] = overflow_bounds(name, &(*key..key.successor()));
                self.script
                    .add("ZREMRANGEBYLEX", self.keys.overflow(self.bucket, name))
                    .bytes(from)
                    .bytes(until);
                head.count_in_overflow(key.kind(), -1);
            }
            match new {
                Some(value) => head.records.insert(*key, value),
                None => head.records.remove(key),
            }
        }
        if !has_changed {
            self.guard(name, document);
            return Ok(());
        }
        while let Some(kind) = head.kind_to_spill() {
            self.spill(name, &mut head, kind);
        }
        if head.records.is_empty() && head.overflow.is_empty() {
            self.guard(name, document);
            self.script.add("DEL", self.keys.head(self.bucket, name));
        } else {
            self.guard(name, document).replacement = head.write(name, version)?;
        }
        if due != old.due {
            self.schedule(name, due);
        }
        if *name == REGISTRY {
            self.publish(None, Notification::ClusterChanged);
        }
        Ok(())
    }

    fn spill(&mut self, name: &Key, head: &mut Head<&[u8]>, kind: u8) {
        // Lua can pass only so many arguments to one command.
        const MEMBERS_PER_COMMAND: usize = 256;
        let spilled = head.records.remove_kind(kind);
        head.count_in_overflow(kind, spilled.len() as i64);
        for records in spilled.chunks(MEMBERS_PER_COMMAND) {
            let command = self.script.add("ZADD", self.keys.overflow(self.bucket, name));
            for (key, value) in records {
                command.arg(0).bytes(overflow_member(name, key, value));
            }
        }
    }

    pub fn schedule(&mut self, name: &Key, due: Timestamp) {
        let index = self.keys.named(self.bucket, keys::DUE);
        if due == Timestamp::NEVER {
            self.script.add("ZREM", index).bytes(name.bytes());
        } else {
            self.script.add("ZADD", index).arg(due.0).bytes(name.bytes());
        }
        self.due = self.due.min(due);
    }

    /// Returns `None` if there is nothing to write or to publish, unless `needs_master` is set.
    pub fn finish(mut self, snapshot: &Snapshot, store_id: StoreId) -> Option<Script> {
        self.add_blobs(snapshot);
        let Self { keys, bucket, mut script, hints, reserved_bytes, needs_master, .. } = self;
        if reserved_bytes != 0 {
            script
                .add("REFER", keys.named(bucket, keys::PROMISED))
                .arg(keys::PROMISED_FIELD)
                .arg(reserved_bytes);
        }
        for (node, batch) in hints {
            script.add_hints(keys, bucket, node, batch);
        }
        let is_idle =
            script.commands.is_empty() && script.guards.iter().all(|guard| guard.replacement.is_empty());
        if is_idle && !needs_master {
            return None;
        }
        // A guard on an existing document already proves that the bucket has not been emptied. Otherwise guard by
        // the store's id.
        if script.guards.iter().all(|guard| guard.prefix.is_none()) {
            script.guard(keys.named(bucket, keys::STORE), Some(store_id));
        }
        Some(script)
    }

    fn add_blobs(&mut self, snapshot: &Snapshot) {
        let Self { keys, bucket, script, references, counts, kept_until, now, .. } = self;
        for (key, write) in &snapshot.blob_writes {
            match &write.value {
                Some(value) if key.is_a(Key::BROADCASTS) => {
                    let command = script.add("HSET", keys.broadcast(*bucket, key.id_and_stripe().0));
                    command.arg(keys::BROADCAST_FIELD).bytes(&value[..]);
                }
                Some(value) => _ = script.add("SET", keys.blob(*bucket, key)).bytes(&value[..]),
                None => _ = script.add("DEL", keys.blob(*bucket, key)),
            }
        }
        for (broadcast, change) in references {
            script.add("REFER", keys.broadcast(*bucket, *broadcast)).arg(keys::REFERENCES_FIELD).arg(*change);
        }
        for ((key, field), change) in counts.iter().filter(|(_, change)| **change != 0) {
            script.add("COUNT", keys.blob(*bucket, key)).arg(*field).arg(*change);
        }
        // Expiry is sent as a duration, since Redis's clock is not the store's.
        for (key, time) in kept_until {
            script.add("PEXPIRE", keys.blob(*bucket, key)).arg(time.since(*now).as_millis().max(1));
        }
    }
}
