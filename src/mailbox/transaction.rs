//! What the rules read from, and where they put what they decide. Nothing leaves a transaction until it ends.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::absence::Absence;
use super::cluster::{Cluster, NodeId};
use super::fleets::Fleets;
use super::key::Key;
use super::metadata::Metadata;
use super::operation::{Effect, FanOutId};
use super::records::Monitors;
use super::request::{Attempts, BucketSet, Refusal, Tally, Versions, Wake};
use super::room::Room;
use super::usage::Measure;
use crate::config::Settings;
use crate::counters::{Outcome, Quota};
use crate::model::{
    Address, CloseReason, DeviceId, FleetId, Mail, MessageId, Now, Stream, Stripe, Stripes, Timestamp,
};

pub type Value = Arc<[u8]>;

/// The records that are at hand.
pub trait Records {
    /// `None` if it is not known whether there is such a record.
    fn get(&self, key: &Key) -> Option<Option<&[u8]>>;

    /// The first record in a range. The error is the key from which on the range is not known.
    fn first(&self, range: &Range<Key>) -> Result<Option<(Key, &[u8])>, Key>;

    /// Whether a record that is not known, or a range from there on, has been fetched and could not be read.
    fn is_unreadable(&self, _key: &Key) -> bool {
        false
    }
}

/// Records that must be fetched.
#[derive(Debug)]
pub enum Read {
    Key(Key),
    /// `count` is about how many of the range's first records will be used.
    Range {
        range: Range<Key>,
        count: usize,
    },
}

#[derive(Debug)]
pub enum Error {
    /// What has been written so far stands.
    Refused(Refusal),
    /// Nothing stands. Fetch these records, and try again.
    Missing(Vec<Read>),
    /// A record cannot be read, or contradicts another.
    Damaged,
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// Everything beside records that the rules depend on.
pub struct Context<'a> {
    pub now: Now,
    pub settings: &'a Settings,
    pub fleets: &'a Fleets,
    /// The stripes whose records may be read and written.
    pub stripes: Stripes,
    pub ids: Ids,
    pub room: Room,
    /// Whether there is room for events, which must never be the reason that a sender is refused.
    pub has_disk_to_spare: bool,
    pub absence: &'a Absence,
    pub metadata: &'a Metadata,
    pub monitors: &'a Monitors,
    /// How many broadcasts to an address that is owned here have yet to reach everyone.
    pub unfinished_broadcasts: &'a dyn Fn(&Address) -> usize,
    /// Whether any work of this owner's has yet to reach other records.
    pub has_unfinished_work: bool,
    /// If other nodes share the store. The last two are then not used, since no one node can know them.
    pub cluster: Option<Cluster<'a>>,
}

/// A rising sequence of ids. Each owner has a different remainder by `step`, so no two give out the same id.
#[derive(Clone, Copy, Debug)]
pub struct Ids {
    pub last: MessageId,
    pub step: u64,
}

impl Ids {
    pub fn next(&mut self) -> MessageId {
        self.last.0 += self.step;
        self.last
    }

    /// Makes later ids greater than one from another store.
    pub fn go_past(&mut self, id: MessageId) {
        self.last.0 += id.0.saturating_sub(self.last.0).next_multiple_of(self.step);
    }
}

pub struct Write {
    /// `None` removes the record.
    pub value: Option<Value>,
    /// Whether the key is known to have had no record before the transaction.
    pub is_new: bool,
}

/// News for whoever runs the rules, to act on or to pass on. None of it is stored.
#[derive(Debug)]
pub enum Signal {
    Mail(DeviceId, Mail),
    Wake(DeviceId, Wake),
    Disconnect(DeviceId, CloseReason),
    Versions(Arc<Versions>),
    Count(Outcome, usize),
    /// An `Operation::GiveUp` is due at that time.
    GiveUpAt(Timestamp, DeviceId, Attempts),
    BroadcastAccepted {
        address: Address,
        id: MessageId,
        buckets: BucketSet,
    },
    FanOutStarted {
        fan_out: FanOutId,
        members: u64,
    },
    FanOutFinished(FanOutId),
    Appended(Stream),
    /// The stream needs an `Operation::Sweep` soon.
    Unswept(Stream),
    Emptied(Stream),
    /// The stripe needs another `Operation::SweepLapses` soon.
    MoreLapses(Stripe, Timestamp),
    EventRecorded,
    /// By how much monitors' backlogs have grown or shrunk.
    EventBytes(i64),
    EventsDropped {
        monitor: u32,
        count: usize,
        in_all: u64,
        cause: &'static str,
    },
    Metadata(Box<Metadata>, Timestamp),
    /// By how much a fleet's usage has changed.
    Usage(FleetId, Measure, i64),
    OverQuota(FleetId, Quota),

    // Only in a cluster.
    Hint(NodeId, Hint),
    /// For the index by which nodes find their own rounds of wake-ups, and those of the dead.
    WakerChanged {
        device: DeviceId,
        from: Option<NodeId>,
        to: Option<NodeId>,
    },
    /// The store must count this change in the references to a broadcast as it commits, and remove that at zero.
    References(MessageId, i64),
    /// The address needs an `Operation::NextFanOut` soon.
    FanOutWaiting(Address),
    /// The store must add this to a field of those `Counts` as it commits.
    Add(Key, u128, i64),
    /// The store must remove the record by itself at that time.
    KeepUntil(Key, Timestamp),
    /// All of the bucket's counts, with other nodes' changes.
    Census(Vec<Tally>),
    /// Whether the device now has a record, for the store's list of those.
    Stored(DeviceId, bool),
}

/// What the node that holds a device's socket is told. Nodes send these to each other as they are declared here.
#[derive(Debug, Deserialize, Serialize)]
pub enum Hint {
    /// `previous` is the device's last stored mail before this.
    Mail {
        device: DeviceId,
        mail: Mail,
        previous: MessageId,
    },
    Recheck(DeviceId),
    Disconnect(DeviceId, CloseReason),
}

/// What a transaction has decided.
pub struct Changes {
    pub writes: BTreeMap<Key, Write>,
    /// For other owners.
    pub effects: Vec<Effect>,
    pub signals: Vec<Signal>,
    pub ids: Ids,
    /// Replaces the context's.
    pub monitors: Option<Box<Monitors>>,
    /// The soonest that a device that it has written needs an `Operation::Review`.
    pub review_at: Timestamp,
}

pub struct Transaction<'a> {
    pub cx: &'a Context<'a>,
    records: &'a dyn Records,
    changes: Changes,
    /// What each write has replaced, while it may have to be taken back.
    undo_log: Option<Vec<(Key, Option<Write>)>>,
    scratch: &'a mut Vec<u8>,
}

impl<'a> Transaction<'a> {
    /// `scratch` is only a buffer to reuse.
    pub fn new(cx: &'a Context<'a>, records: &'a dyn Records, scratch: &'a mut Vec<u8>) -> Self {
        let (writes, effects, signals, monitors) = Default::default();
        let changes =
            Changes { writes, effects, signals, ids: cx.ids, monitors, review_at: Timestamp::NEVER };
        Self { cx, records, changes, undo_log: None, scratch }
    }

    pub fn finish(self) -> Changes {
        self.changes
    }

    pub fn time(&self) -> Timestamp {
        self.cx.now.time
    }

    pub fn ids(&mut self) -> &mut Ids {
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

    pub fn cause(&mut self, effect: Effect) {
        self.changes.effects.push(effect);
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.changes.effects)
    }

    pub fn get_bytes(&self, key: Key) -> Result<Option<&[u8]>, Error> {
        match self.changes.writes.get(&key) {
            Some(write) => Ok(write.value.as_deref()),
            None => self.records.get(&key).ok_or_else(|| self.lack(&key, Read::Key(key))),
        }
    }

    /// The error for a `read` that starts at a key which is not at hand.
    fn lack(&self, key: &Key, read: Read) -> Error {
        if self.records.is_unreadable(key) { Error::Damaged } else { Error::Missing(vec![read]) }
    }

    pub fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, Error> {
        self.get_bytes(key)?.map(decode).transpose()
    }

    /// For a record that another refers to.
    pub fn expect<T: DeserializeOwned>(&self, key: Key) -> Result<T, Error> {
        self.get(key)?.ok_or(Error::Damaged)
    }

    /// Asks for all of these that are missing at once, which saves a fetch for each.
    pub fn require(&self, keys: impl IntoIterator<Item = Key>) -> Result<(), Error> {
        let is_missing = |key: &Key| {
            !self.changes.writes.contains_key(key)
                && self.records.get(key).is_none()
                && !self.records.is_unreadable(key)
        };
        let reads = Vec::from_iter(keys.into_iter().filter(is_missing).map(Read::Key));
        if reads.is_empty() { Ok(()) } else { Err(Error::Missing(reads)) }
    }

    /// Acts on each item. It goes on past missing records, only to ask for those of all items at once.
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
                // An earlier item's half-made change may have caused it.
                Err(_) => break,
            }
        }
        if reads.is_empty() { Ok(()) } else { Err(Error::Missing(reads)) }
    }

    /// The same where each item is another's, so that one's damage must not hold up the rest. Such an item is left
    /// out, with all that it had changed. Says how many were.
    pub fn for_each_undamaged<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut act: impl FnMut(&mut Self, T) -> Result<(), Error>,
    ) -> Result<usize, Error> {
        let (mut damaged, mut lacks_records) = (0, false);
        let outcome = self.for_each(items, |tx, item| {
            let (effects, signals) = (tx.changes.effects.len(), tx.changes.signals.len());
            tx.undo_log.get_or_insert_default().clear();
            match act(tx, item) {
                // After a missing record, an earlier item's half-made change may have caused it.
                Err(Error::Damaged) if !lacks_records => {
                    tx.undo(effects, signals);
                    damaged += 1;
                    Ok(())
                }
                outcome => outcome.inspect_err(|_| lacks_records = true),
            }
        });
        self.undo_log = None;
        outcome.map(|()| damaged)
    }

    /// A refusal takes back all that `act` has changed.
    pub fn all_or_nothing<T>(&mut self, act: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        let (effects, signals) = (self.changes.effects.len(), self.changes.signals.len());
        self.undo_log = Some(Vec::new());
        let outcome = act(self);
        if let Err(Error::Refused(_)) = outcome {
            self.undo(effects, signals);
        }
        self.undo_log = None;
        outcome
    }

    /// Takes back the logged writes, and all but so many effects and signals.
    fn undo(&mut self, effects: usize, signals: usize) {
        for (key, write) in self.undo_log.take().into_iter().flatten().rev() {
            match write {
                Some(write) => self.changes.writes.insert(key, write),
                None => self.changes.writes.remove(&key),
            };
        }
        self.changes.effects.truncate(effects);
        self.changes.signals.truncate(signals);
    }

    /// The records in a range, in order. `count` is about how many will be used.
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
                        return Some(Err(self.lack(&from, read)));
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

    /// For a key that has no record, unless this transaction has read or removed one. The value is followed by
    /// `trailer` as it is. If the record is soon removed, the disk never hears of either.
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
