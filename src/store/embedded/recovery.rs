//! Starts a run: it replays every journal into the tables, and finishes what the threads had begun for each other.
//!
//! All of that is one commit, which also names the new run and so makes the old journals void. After it nothing on
//! disk depends on the old layout.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cache::{Cache, Fetched, View, fetch_all};
use super::checkpoint::{weigh, with_index};
use super::disk::Disk;
use super::fault::Fault;
use super::journal::replay;
use super::keys::{self, ID_LEASE, Run};
use super::overlay::Overlay;
use super::space::Space;
use crate::mailbox::absence::Absence;
use crate::mailbox::metadata::Metadata;
use crate::mailbox::records::{Device, Extent, FanOut, Monitors};
use crate::mailbox::{
    self, Context, Effect, Error, FanOutId, Ids, Key, Operation, Room, Transaction, Value, census,
};
use crate::model::Uptime;
use crate::model::{Layout, MessageId, Now, Stripe, Stripes, random};
use crate::store::{StoreContext, Versions};

#[derive(Clone, Copy)]
pub enum Opening {
    /// The first in a process checks the secrets, and sets the clock.
    First(Option<Uptime>),
    /// After a fault, or a handover that has failed.
    Again,
}

/// What is known of the journals from outside them.
pub enum Expected {
    /// Each thread of this run had synced at least so many frames.
    Synced(u64, Vec<u64>),
    Nothing,
    /// The operator has accepted the loss of whatever is damaged.
    Anything,
}

pub struct Recovery<'a> {
    pub disk: &'a Disk,
    pub context: &'a StoreContext,
    pub space: &'a Space,
    pub layout: Layout,
    pub opening: Opening,
    pub expected: Expected,
    pub read_clock: &'a dyn Fn() -> Now,
    /// Whether each journal is read by a thread of its own.
    pub is_parallel: bool,
}

/// What the threads of a new run start with.
pub struct Recovered {
    pub run: Run,
    pub now: Now,
    pub last_id: MessageId,
    pub metadata: Metadata,
    pub monitors: Monitors,
    pub versions: Versions,
    /// In the order in which they were accepted, each with its number of members.
    pub fan_outs: Vec<(FanOutId, u64)>,
    pub extents: Vec<Extent>,
    /// Why a record could not be read, if it went on without one.
    pub read_fault: Option<Fault>,
}

/// A read-only run cannot note the ids that it gives out, so every other run leaves it this many.
const READ_ONLY_IDS: u64 = ID_LEASE;

impl Recovery<'_> {
    pub fn run(&self) -> Result<Recovered, Fault> {
        let (recovered, cache) = self.recover(true)?;
        self.commit(cache).map(|()| recovered)
    }

    /// Writes nothing, and gives the tables as the commit would leave them, but for the index of deadlines. A
    /// checkpoint of the last run may still be under way, since all that it writes is in the overlay too.
    pub fn run_in_memory(&self) -> Result<(Recovered, Overlay), Fault> {
        let (recovered, mut cache) = self.recover(false)?;
        let records = cache.begin_checkpoint(u64::MAX).into_iter().map(|change| (change.key, change.new));
        Ok((recovered, Overlay::new(self.disk.tables.clone(), records.collect())))
    }

    fn recover(&self, will_commit: bool) -> Result<(Recovered, Cache), Fault> {
        // A read-only run keeps the journals, so it loses nothing by passing over a sector that may be read again.
        let is_lasting = if will_commit { Fault::is_damage } else { Fault::is_unreadable };
        let mut pending = Pending { disk: self.disk, cache: Cache::default(), is_lasting, read_fault: None };
        let last_run: Option<Run> = pending.get(keys::RUN)?;
        for journal in last_run.map_or(Ok(Vec::new()), |run| self.replay_all(run, will_commit))? {
            for (key, value, stored) in journal.records {
                pending.cache.write(key, value, 0, || stored);
            }
            pending.read_fault = pending.read_fault.or(journal.read_fault);
        }
        let metadata = self.resume(pending.get(Key::METADATA)?)?;
        let now = (self.read_clock)();
        let mut monitors = Monitors::default();
        for (key, monitor) in pending.scan(Key::MONITORS)? {
            monitors.set(u32::from_be_bytes(key.suffix()), Some(monitor));
        }
        // Starting from the calendar too keeps ids apart after an old backup is restored.
        let ceilings = pending.take_all::<MessageId>(keys::ID_CEILINGS)?.into_values();
        let last = ceilings.fold(MessageId(now.calendar.0 << 20), MessageId::max);
        let last = MessageId(last.0 + if will_commit { READ_ONLY_IDS } else { 0 });

        let (settings, absence) =
            (&*self.context.settings, Absence::new(*self.context.settings.limits.absence, now.time));
        let mut context = Context {
            now,
            settings,
            fleets: &self.context.fleets.load(),
            stripes: Stripe::ALL,
            ids: Ids { last, step: 1 },
            room: Room::UNLIMITED,
            has_disk_to_spare: true,
            absence: &absence,
            metadata: &metadata,
            monitors: &monitors,
            unfinished_broadcasts: &|_| 0,
            has_unfinished_work: false,
            cluster: None,
        };
        let last_layout = last_run.map_or(Layout::SINGLE, |run| run.layout);
        pending.drain_outboxes(&mut context, last_layout)?;
        if !last_layout.has_same_stripes(self.layout) {
            pending.transact(&mut context, Stripe::ALL, |tx| mailbox::repartition(tx, self.layout))?;
        }

        self.sum_usage(&mut pending, &mut context)?;

        let (run, last_id) =
            (Run { id: u64::from_ne_bytes(random()), layout: self.layout }, context.ids.last);
        pending.take_all::<u64>(keys::CHECKPOINTS)?;
        pending.put(keys::RUN, &run)?;
        pending.put(keys::ID_CEILINGS, &MessageId(last_id.0 + ID_LEASE))?;
        pending.put(Key::METADATA, &metadata)?;
        let fan_outs = pending.scan::<FanOut>(Key::FAN_OUTS)?.into_iter().map(|(key, fan_out)| {
            let (broadcast, start) = key.id_and_stripe();
            (FanOutId { address: fan_out.address, broadcast, start }, fan_out.members)
        });
        let (fan_outs, extents) = (fan_outs.collect(), pending.scan(Key::EXTENTS)?.into_values().collect());
        let versions = pending.get(Key::VERSIONS)?.unwrap_or_default();
        let Pending { cache, read_fault, .. } = pending;
        Ok((
            Recovered { run, now, last_id, metadata, monitors, versions, fan_outs, extents, read_fault },
            cache,
        ))
    }

    /// If the counts cannot be read, every fleet starts from none, and so is refused nothing for them.
    fn sum_usage(&self, pending: &mut Pending, context: &mut Context) -> Result<(), Fault> {
        let tallies = match pending.transact(context, Stripe::ALL, census::read) {
            Err(Fault::Damaged) => {
                pending.read_fault.get_or_insert(Fault::Damaged);
                Vec::new()
            }
            tallies => tallies?,
        };
        let fleets = &self.context.fleets;
        fleets.clear_usage();
        tallies
            .iter()
            .for_each(|tally| fleets.count(tally.fleet, tally.measure, tally.count, context.now.time));
        Ok(())
    }

    fn replay_all(&self, run: Run, reads_stored: bool) -> Result<Vec<Replayed>, Fault> {
        let (disk, expected, threads) = (self.disk, &self.expected, 0..run.layout.threads());
        let replay = move |thread| replay_one(disk, run.id, thread, expected, reads_stored);
        if self.is_parallel {
            std::thread::scope(|scope| {
                let spawn = |thread| {
                    std::thread::Builder::new()
                        .name("store-replay".into())
                        .spawn_scoped(scope, move || replay(thread))
                };
                let replays = threads.map(spawn).collect::<Result<Vec<_>, _>>()?;
                replays.into_iter().map(|replay| replay.join().unwrap_or(Err(Fault::Damaged))).collect()
            })
        } else {
            threads.map(replay).collect()
        }
    }

    fn resume(&self, stored: Option<Metadata>) -> Result<Metadata, Fault> {
        let now = (self.read_clock)();
        let Opening::First(uptime) = self.opening else {
            let mut metadata = stored.ok_or(Fault::Damaged)?;
            // A process that failed to take over may have noted its own secret, and has made nothing with it.
            if let Some(secrets) = &self.context.secrets {
                metadata.note_secret(secrets.current_id(), now.time);
            }
            return Ok(metadata);
        };
        let mut metadata = stored.unwrap_or_else(|| Metadata::new(now.calendar, now.calendar));
        let time = metadata.timeline.resume(now.calendar, uptime);
        if let Some(secrets) = &self.context.secrets {
            metadata.admit(secrets, time)?;
        }
        self.context.clock.shift_time(time.ahead_of(now.time));
        Ok(metadata)
    }

    fn commit(&self, mut cache: Cache) -> Result<(), Fault> {
        let mut changes = cache.begin_checkpoint(u64::MAX);
        changes.sort_unstable_by_key(|change| change.key);
        self.space.add_written(changes.iter().map(|change| weigh(change, self.space)).sum());
        self.disk.tables.commit(&with_index(changes)?.0)?;
        let segments = &self.disk.segments;
        Ok(segments.list()?.into_iter().try_for_each(|name| segments.remove(name))?)
    }
}

#[derive(Default)]
struct Replayed {
    /// Each record's last value in a journal, and its value in the tables if that is known.
    records: Vec<(Key, Option<Value>, Option<Option<Value>>)>,
    read_fault: Option<Fault>,
}

fn replay_one(
    disk: &Disk,
    run: u64,
    thread: usize,
    expected: &Expected,
    reads_stored: bool,
) -> Result<Replayed, Fault> {
    let checkpointed = disk.tables.get(&keys::of_thread(keys::CHECKPOINTS, thread))?;
    let checkpointed = checkpointed.map_or(Ok(0), |value| postcard::from_bytes(&value))?;
    let journal = replay(&*disk.segments, run, thread, checkpointed)?;
    let synced = match expected {
        Expected::Synced(of, frames) if *of == run => {
            journal.synced.max(frames.get(thread).copied().unwrap_or(0))
        }
        Expected::Anything => 0,
        _ => journal.synced,
    };
    if journal.reached < synced {
        return Err(Fault::Journal { thread });
    }
    let mut replayed = Replayed::default();
    for (key, value) in journal.writes {
        let stored = match reads_stored.then(|| read_stored(disk, &key)).transpose() {
            // The journal's value replaces it. At worst the index keeps a deadline that is no longer the device's.
            Err(fault) if fault.is_unreadable() => {
                replayed.read_fault = Some(fault);
                None
            }
            stored => stored?,
        };
        replayed.records.push((key, value, stored));
    }
    Ok(replayed)
}

fn read_stored(disk: &Disk, key: &Key) -> Result<Option<Value>, Fault> {
    let stored = disk.tables.get(key)?;
    if let Some(device) = stored.as_deref().filter(|_| key.is_a(Key::DEVICES)) {
        postcard::from_bytes::<Device>(device)?;
    }
    Ok(stored)
}

/// The records as they will be after the commit. Unlike a shard, it may wait for the disk.
struct Pending<'a> {
    disk: &'a Disk,
    cache: Cache,
    is_lasting: fn(&Fault) -> bool,
    read_fault: Option<Fault>,
}

impl Pending<'_> {
    fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, Fault> {
        let value =
            self.cache.get(&key).map_or_else(|| self.disk.tables.get(&key), |value| Ok(value.cloned()))?;
        Ok(value.as_deref().map(postcard::from_bytes).transpose()?)
    }

    fn scan<T: DeserializeOwned>(&self, kind: Key) -> Result<BTreeMap<Key, T>, Fault> {
        let stored = self.disk.tables.range(&kind.all(), usize::MAX)?;
        let mut records = BTreeMap::from_iter(stored.into_iter().map(|(key, value)| (key, Some(value))));
        self.cache.for_each_in(&kind.all(), |key, value| _ = records.insert(key, value));
        let present = records.into_iter().filter_map(|(key, value)| Some((key, value?)));
        present.map(|(key, value)| Ok((key, postcard::from_bytes(&value)?))).collect()
    }

    /// Removes the records of a kind, and gives them.
    fn take_all<T: DeserializeOwned>(&mut self, kind: Key) -> Result<BTreeMap<Key, T>, Fault> {
        let records = self.scan(kind)?;
        records.keys().for_each(|key| self.cache.write(*key, None, 0, || None));
        Ok(records)
    }

    fn put(&mut self, key: Key, value: &impl Serialize) -> Result<(), Fault> {
        self.cache.write(key, Some(postcard::to_allocvec(value)?.into()), 0, || None);
        Ok(())
    }

    /// Applies each effect for the threads of the last run that it had yet to reach.
    fn drain_outboxes(&mut self, context: &mut Context, layout: Layout) -> Result<(), Fault> {
        let received = self.take_all::<u64>(keys::RECEIVED)?;
        let outboxes = self.take_all::<Effect>(keys::OUTBOXES)?.into_iter().map(|(key, effect)| {
            (usize::from(u16::from_be_bytes(key.part(1))), u64::from_be_bytes(key.suffix()), Arc::new(effect))
        });
        let outboxes = Vec::from_iter(outboxes);
        for thread in 0..layout.threads() {
            let stripes = layout.stripes(thread);
            let owed = outboxes.iter().filter(|(source, serial, effect)| {
                *source != thread
                    && effect.concerns(&stripes)
                    && received.get(&keys::received(*source, thread)).is_none_or(|last| last < serial)
            });
            let operation = Operation::Apply {
                source: stripes.start,
                effects: owed.map(|(.., effect)| effect.clone()).collect(),
            };
            self.transact(context, stripes, |tx| mailbox::apply(tx, &operation).map(drop))?;
        }
        Ok(())
    }

    fn transact<T>(
        &mut self,
        context: &mut Context,
        stripes: Stripes,
        rule: impl Fn(&mut Transaction) -> Result<T, Error>,
    ) -> Result<T, Fault> {
        context.stripes = stripes;
        let (mut fetched, mut scratch) = (Fetched::default(), Vec::new());
        let (outcome, changes) = loop {
            let view = View { cache: &self.cache, fetched: &fetched };
            let mut tx = Transaction::new(context, &view, &mut scratch);
            let mut reads = match rule(&mut tx) {
                Ok(outcome) => break (outcome, tx.finish()),
                Err(Error::Missing(reads)) => reads,
                Err(Error::Damaged | Error::Refused(_)) => return Err(Fault::Damaged),
            };
            fetched.widen(&mut reads);
            for found in fetch_all(&*self.disk.tables, reads, self.is_lasting)? {
                if let Some(fault) = fetched.add(found, &mut self.cache, false) {
                    self.read_fault = Some(fault);
                }
            }
        };
        context.ids = changes.ids;
        for (key, write) in changes.writes {
            // The index of deadlines follows from what a device's record was.
            self.cache.write(key, write.value, 0, || fetched.get(&key).map(|value| value.cloned()));
        }
        Ok(outcome)
    }
}
