//! Starts a run: replays every journal into the tables, and applies the effects that were still in the threads'
//! outboxes.
//!
//! All of that is one commit, which also records the new run's id and so invalidates the old journals. After it,
//! nothing on disk depends on the old layout.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cache::{Cache, Fetched, View, fetch_all};
use super::checkpoint::{account_for, with_index};
use super::disk::Disk;
use super::error::StorageError;
use super::journal::replay;
use super::keys::{self, ID_LEASE, Run};
use super::overlay::Overlay;
use super::space::Space;
use crate::mailbox::absence::Absence;
use crate::mailbox::metadata::Metadata;
use crate::mailbox::records::{Device, Extent, FanOut, Monitors};
use crate::mailbox::{
    self, Capacity, Context, Effect, Error, FanOutId, IdSequence, Key, Operation, Transaction, Value, census,
};
use crate::model::{Layout, MessageId, Now, Stripe, Stripes, Uptime, random};
use crate::store::{StoreContext, Versions};

#[derive(Clone, Copy)]
pub enum Opening {
    /// The first opening in a process, which checks the secrets and sets the clock.
    First(Option<Uptime>),
    /// A reopening, after an error or a failed handover.
    Again,
}

/// What the `watermark` file says about how far the journals were synced.
pub enum SyncedFrames {
    /// Each thread of the run with this id had synced at least this many frames.
    AtLeast { run: u64, frames: Vec<u64> },
    /// The file has no valid line about the journals.
    Unknown,
    /// There is no file. Deleting it is how an operator accepts the loss of whatever is damaged.
    LossAccepted,
}

pub struct Recovery<'a> {
    pub disk: &'a Disk,
    pub context: &'a StoreContext,
    pub space: &'a Space,
    pub layout: Layout,
    pub opening: Opening,
    pub expected: SyncedFrames,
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
    /// The unfinished fan-outs in the order of acceptance, each with its number of members.
    pub fan_outs: Vec<(FanOutId, u64)>,
    pub extents: Vec<Extent>,
    /// The error from an unreadable record that recovery skipped, if there was one.
    pub read_error: Option<StorageError>,
}

/// A read-only run cannot record the ids that it assigns, so every writable run skips this many to leave them free.
const READ_ONLY_IDS: u64 = ID_LEASE;

impl Recovery<'_> {
    pub fn run(&self) -> Result<Recovered, StorageError> {
        let (recovered, cache) = self.recover(true)?;
        self.commit(cache).map(|()| recovered)
    }

    /// Recovers without writing. The overlay shows the tables as the commit would leave them, except for the index of
    /// deadlines. A checkpoint of the previous run may still be in progress, since everything that it writes is in the
    /// overlay too.
    pub fn run_in_memory(&self) -> Result<(Recovered, Overlay), StorageError> {
        let (recovered, mut cache) = self.recover(false)?;
        let records = cache.begin_checkpoint(u64::MAX).into_iter().map(|change| (change.key, change.new));
        Ok((recovered, Overlay::new(self.disk.tables.clone(), records.collect())))
    }

    fn recover(&self, will_commit: bool) -> Result<(Recovered, Cache), StorageError> {
        // A read-only run keeps the journals, so it loses nothing by skipping a sector that might be readable later.
        let is_permanent = if will_commit { StorageError::is_damage } else { StorageError::is_unreadable };
        let mut pending =
            PendingRecords { disk: self.disk, cache: Cache::default(), is_permanent, read_error: None };
        let last_run: Option<Run> = pending.get(keys::RUN)?;
        for journal in last_run.map_or(Ok(Vec::new()), |run| self.replay_all(run, will_commit))? {
            for (key, value, stored) in journal.records {
                pending.cache.write(key, value, 0, || stored);
            }
            pending.read_error = pending.read_error.or(journal.read_error);
        }
        let metadata = self.resume(pending.get(Key::METADATA)?)?;
        let now = (self.read_clock)();
        let mut monitors = Monitors::default();
        for (key, monitor) in pending.scan(Key::MONITORS)? {
            monitors.set(u32::from_be_bytes(key.suffix()), Some(monitor));
        }
        // Ids also start above the calendar time, so that none repeats after an old backup is restored.
        let ceilings = pending.take_all::<MessageId>(keys::ID_CEILINGS)?.into_values();
        let last = ceilings.fold(MessageId(now.calendar.0 << 20), MessageId::max);
        let last = MessageId(last.0 + if will_commit { READ_ONLY_IDS } else { 0 });

        let settings = &*self.context.settings;
        let absence = Absence::new(*self.context.settings.limits.absence, now.time);
        let mut context = Context {
            now,
            settings,
            fleets: &self.context.fleets.load(),
            stripes: Stripe::ALL,
            ids: IdSequence { last, step: 1 },
            capacity: Capacity::UNLIMITED,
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

        let run = Run { id: u64::from_ne_bytes(random()), layout: self.layout };
        let last_id = context.ids.last;
        pending.take_all::<u64>(keys::CHECKPOINTS)?;
        pending.put(keys::RUN, &run)?;
        pending.put(keys::ID_CEILINGS, &MessageId(last_id.0 + ID_LEASE))?;
        pending.put(Key::METADATA, &metadata)?;
        let fan_outs = pending.scan::<FanOut>(Key::FAN_OUTS)?.into_iter().map(|(key, fan_out)| {
            let (broadcast, start) = key.id_and_stripe();
            (FanOutId { address: fan_out.address, broadcast, start }, fan_out.members)
        });
        let fan_outs = fan_outs.collect();
        let extents = pending.scan(Key::EXTENTS)?.into_values().collect();
        let versions = pending.get(Key::VERSIONS)?.unwrap_or_default();
        let PendingRecords { cache, read_error, .. } = pending;
        Ok((
            Recovered { run, now, last_id, metadata, monitors, versions, fan_outs, extents, read_error },
            cache,
        ))
    }

    /// Loads each fleet's usage. If the counts are unreadable, every fleet starts from zero, so no quota refuses it on
    /// their account.
    fn sum_usage(&self, pending: &mut PendingRecords, context: &mut Context) -> Result<(), StorageError> {
        let tallies = match pending.transact(context, Stripe::ALL, census::read) {
            Err(StorageError::DamagedRecord) => {
                pending.read_error.get_or_insert(StorageError::DamagedRecord);
                Vec::new()
            }
            tallies => tallies?,
        };
        let fleets = &self.context.fleets;
        fleets.clear_usage();
        for tally in &tallies {
            fleets.count(tally.fleet, tally.measure, tally.count, context.now.time);
        }
        Ok(())
    }

    fn replay_all(&self, run: Run, reads_stored: bool) -> Result<Vec<Replayed>, StorageError> {
        let disk = self.disk;
        let expected = &self.expected;
        let threads = 0..run.layout.threads();
        let replay = move |thread| replay_one(disk, run.id, thread, expected, reads_stored);
        if self.is_parallel {
            std::thread::scope(|scope| {
                let spawn = |thread| {
                    std::thread::Builder::new()
                        .name("store-replay".into())
                        .spawn_scoped(scope, move || replay(thread))
                };
                let replays = threads.map(spawn).collect::<Result<Vec<_>, _>>()?;
                replays
                    .into_iter()
                    .map(|replay| replay.join().unwrap_or(Err(StorageError::DamagedRecord)))
                    .collect()
            })
        } else {
            threads.map(replay).collect()
        }
    }

    /// Brings the stored metadata up to date. The first opening also checks the secrets, and sets the clock by the
    /// timeline.
    fn resume(&self, stored: Option<Metadata>) -> Result<Metadata, StorageError> {
        let now = (self.read_clock)();
        let Opening::First(uptime) = self.opening else {
            let mut metadata = stored.ok_or(StorageError::DamagedRecord)?;
            // A process that failed to take over may have recorded its own secret, but has issued nothing with it.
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

    fn commit(&self, mut cache: Cache) -> Result<(), StorageError> {
        let mut changes = cache.begin_checkpoint(u64::MAX);
        changes.sort_unstable_by_key(|change| change.key);
        self.space.add_written(changes.iter().map(|change| account_for(change, self.space)).sum());
        self.disk.tables.commit(&with_index(changes)?.0)?;
        let segments = &self.disk.segments;
        for name in segments.list()? {
            segments.remove(name)?;
        }
        Ok(())
    }
}

#[derive(Default)]
struct Replayed {
    /// Each record's last value in a journal, and its value in the tables if that is known.
    records: Vec<(Key, Option<Value>, Option<Option<Value>>)>,
    read_error: Option<StorageError>,
}

fn replay_one(
    disk: &Disk,
    run: u64,
    thread: usize,
    expected: &SyncedFrames,
    reads_stored: bool,
) -> Result<Replayed, StorageError> {
    let checkpointed = disk.tables.get(&keys::of_thread(keys::CHECKPOINTS, thread))?;
    let checkpointed = checkpointed.map_or(Ok(0), |value| postcard::from_bytes(&value))?;
    let journal = replay(&*disk.segments, run, thread, checkpointed)?;
    let synced = match expected {
        SyncedFrames::AtLeast { run: noted_run, frames } if *noted_run == run => {
            journal.synced.max(frames.get(thread).copied().unwrap_or(0))
        }
        SyncedFrames::LossAccepted => 0,
        _ => journal.synced,
    };
    if journal.reached < synced {
        return Err(StorageError::DamagedJournal { thread });
    }
    let mut replayed = Replayed::default();
    for (key, value) in journal.writes {
        let stored = if reads_stored { read_stored(disk, &key).map(Some) } else { Ok(None) };
        let stored = match stored {
            // The journal's value replaces the unreadable one. At worst the index keeps a deadline that the device no
            // longer has.
            Err(error) if error.is_unreadable() => {
                replayed.read_error = Some(error);
                None
            }
            stored => stored?,
        };
        replayed.records.push((key, value, stored));
    }
    Ok(replayed)
}

/// Reads a record from the tables, and checks that it can be decoded if it is a device's.
fn read_stored(disk: &Disk, key: &Key) -> Result<Option<Value>, StorageError> {
    let stored = disk.tables.get(key)?;
    if key.is_a(Key::DEVICES)
        && let Some(device) = &stored
    {
        postcard::from_bytes::<Device>(device)?;
    }
    Ok(stored)
}

/// The records as they will be after the recovery's commit. Unlike a partition, this blocks on the disk.
struct PendingRecords<'a> {
    disk: &'a Disk,
    cache: Cache,
    is_permanent: fn(&StorageError) -> bool,
    read_error: Option<StorageError>,
}

impl PendingRecords<'_> {
    fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, StorageError> {
        let value =
            self.cache.get(&key).map_or_else(|| self.disk.tables.get(&key), |value| Ok(value.cloned()))?;
        Ok(value.as_deref().map(postcard::from_bytes).transpose()?)
    }

    fn scan<T: DeserializeOwned>(&self, kind: Key) -> Result<BTreeMap<Key, T>, StorageError> {
        let stored = self.disk.tables.range(&kind.all(), usize::MAX)?;
        let mut records = BTreeMap::from_iter(stored.into_iter().map(|(key, value)| (key, Some(value))));
        self.cache.for_each_in(&kind.all(), |key, value| _ = records.insert(key, value));
        let present = records.into_iter().filter_map(|(key, value)| Some((key, value?)));
        present.map(|(key, value)| Ok((key, postcard::from_bytes(&value)?))).collect()
    }

    /// Removes all records of a kind, and returns them.
    fn take_all<T: DeserializeOwned>(&mut self, kind: Key) -> Result<BTreeMap<Key, T>, StorageError> {
        let records = self.scan(kind)?;
        for key in records.keys() {
            self.cache.write(*key, None, 0, || None);
        }
        Ok(records)
    }

    fn put(&mut self, key: Key, value: &impl Serialize) -> Result<(), StorageError> {
        self.cache.write(key, Some(postcard::to_allocvec(value)?.into()), 0, || None);
        Ok(())
    }

    /// Applies each effect in the outboxes, for each thread of the previous run that had not yet received it.
    fn drain_outboxes(&mut self, context: &mut Context, layout: Layout) -> Result<(), StorageError> {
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

    /// Runs a rule on the given stripes, and fetches the records that it lacks until it succeeds.
    fn transact<T>(
        &mut self,
        context: &mut Context,
        stripes: Stripes,
        rule: impl Fn(&mut Transaction) -> Result<T, Error>,
    ) -> Result<T, StorageError> {
        context.stripes = stripes;
        let mut fetched = Fetched::default();
        let mut scratch = Vec::new();
        let (outcome, changes) = loop {
            let view = View { cache: &self.cache, fetched: &fetched };
            let mut tx = Transaction::new(context, &view, &mut scratch);
            let mut reads = match rule(&mut tx) {
                Ok(outcome) => break (outcome, tx.finish()),
                Err(Error::Missing(reads)) => reads,
                Err(Error::Damaged | Error::Refused(_)) => return Err(StorageError::DamagedRecord),
            };
            fetched.widen(&mut reads);
            for found in fetch_all(&*self.disk.tables, reads, self.is_permanent)? {
                if let Some(error) = fetched.add(found, &mut self.cache, false) {
                    self.read_error = Some(error);
                }
            }
        };
        context.ids = changes.ids;
        for (key, write) in changes.writes {
            // The index of deadlines is updated from a device's old record, so the cache needs that too.
            self.cache.write(key, write.value, 0, || fetched.get(&key).map(|value| value.cloned()));
        }
        Ok(outcome)
    }
}
