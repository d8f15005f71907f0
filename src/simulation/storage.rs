//! The simulated disk or Redis that holds a world's records, and each node's store on top of it.

use std::sync::Arc;
use std::time::Duration;

use super::audit::{Audit, Occurrence};
use super::host::Host;
use super::random::one_in;
use super::wake_flag::WakeFlag;
use crate::model::{Item, Layout, Now};
use crate::queue::Queue;
use crate::store::embedded::simulated::{self as embedded, Disk, DiskThread};
use crate::store::redis::simulated::{self as redis, Faults, Servers};
use crate::store::{Job, StoreContext};

/// The durable state, which outlives the nodes.
pub enum Storage {
    /// For one node.
    Disk(Disk),
    /// For a cluster.
    Redis(Servers),
}

impl Storage {
    /// Describes records of mail that are still stored. None may remain once all mail has been acknowledged.
    pub fn leftover_mail(&self) -> Option<String> {
        match self {
            Self::Disk(disk) => match disk.mail_records() {
                0 => None,
                count => Some(format!("{count} records of mail")),
            },
            Self::Redis(servers) => {
                servers.remnant_of_mail().map(|remnant| format!("records of mail, such as {remnant}"))
            }
        }
    }

    pub fn items(&self) -> Vec<Item> {
        match self {
            Self::Disk(disk) => disk.items(),
            Self::Redis(servers) => servers.items(),
        }
    }

    /// Checks the disk's index, and adds the faults that the storage has had to the totals.
    pub fn audit(&self, audit: &mut Audit) {
        match self {
            Self::Disk(disk) => {
                disk.check_index();
                audit.count(Occurrence::TornWrite, disk.torn_files());
            }
            Self::Redis(servers) => {
                let Faults { conflicts, lost_calls, late_hints, lost_hints, outages, lost_writes } =
                    servers.faults();
                audit.count(Occurrence::Conflict, conflicts);
                audit.count(Occurrence::LostCall, lost_calls);
                audit.count(Occurrence::LateHint, late_hints);
                audit.count(Occurrence::LostHint, lost_hints);
                audit.count(Occurrence::MasterAway, outages);
                audit.count(Occurrence::LostWrite, lost_writes);
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DiskState {
    Healthy,
    Slow,
    WritesHang,
    ReadsHang,
}

impl DiskState {
    /// How long a disk thread is busy after each of its steps, or `None` if it hangs.
    pub fn delay_of(self, thread: DiskThread) -> Option<Duration> {
        match (self, thread) {
            (Self::WritesHang, DiskThread::Journal | DiskThread::Checkpoints) => None,
            (Self::ReadsHang, DiskThread::Reader) => None,
            (Self::Slow, DiskThread::Reader) => Some(Duration::from_millis(20)),
            (Self::Slow, _) => Some(Duration::from_millis(80)),
            _ => Some(Duration::ZERO),
        }
    }
}

/// A thread of the real store, which the simulation runs in turns.
#[derive(Clone, Copy)]
pub enum StoreThread {
    Partition(usize),
    Disk(usize, DiskThread),
    Supervisor,
    /// All of a cluster node's store threads, run as one.
    Redis,
}

pub enum Store {
    Embedded {
        store: Box<embedded::Store>,
        jobs: Vec<Arc<Queue<Job>>>,
        /// For each partition: its wake flag, and when its next pass is due.
        turns: Vec<(WakeFlag, Option<Duration>)>,
        /// About how many turns a checkpoint takes while faults are injected.
        turns_per_checkpoint: u32,
    },
    Redis(redis::Store),
}

impl Store {
    /// `capacity` is that of each job queue.
    pub fn start(
        storage: &Storage,
        context: StoreContext,
        layout: Layout,
        capacity: usize,
        host: &Host,
        now: Duration,
    ) -> Self {
        match storage {
            Storage::Disk(disk) => {
                let turns = Vec::from_iter((0..layout.threads()).map(|_| (WakeFlag::default(), Some(now))));
                let jobs = Vec::from_iter(turns.iter().map(|(wake_flag, _)| wake_flag.queue(capacity)));
                let clock = context.clock.clone();
                let read_clock = || clock.reading(Duration::ZERO, host.calendar(now));
                let store = embedded::Store::start(
                    disk.clone(),
                    context,
                    layout,
                    jobs.clone(),
                    &read_clock,
                    Some(host.uptime(now)),
                );
                Self::Embedded {
                    store: store.into(),
                    jobs,
                    turns,
                    turns_per_checkpoint: fastrand::choice([1, 30, 300]).unwrap(),
                }
            }
            Storage::Redis(servers) => Self::Redis(redis::Store::start(
                servers,
                context,
                layout.threads(),
                capacity,
                host.calendar(now),
            )),
        }
    }

    pub fn jobs(&self) -> Vec<Arc<Queue<Job>>> {
        match self {
            Self::Embedded { jobs, .. } | Self::Redis(redis::Store { jobs, .. }) => jobs.clone(),
        }
    }

    pub fn threads(&self) -> Vec<StoreThread> {
        let Self::Embedded { turns, .. } = self else { return vec![StoreThread::Redis] };
        let mut threads = vec![StoreThread::Supervisor];
        for thread in 0..turns.len() {
            threads.push(StoreThread::Partition(thread));
            threads.extend(DiskThread::ALL.map(|kind| StoreThread::Disk(thread, kind)));
        }
        threads
    }

    /// Gives a thread a turn. `time` is the world's, and `elapsed` counts from the node's start.
    pub fn turn(
        &mut self,
        thread: StoreThread,
        (time, elapsed): (Duration, Duration),
        now: Now,
        host: &Host,
        injects_faults: bool,
    ) {
        let (store, turns, turns_per_checkpoint) = match self {
            Self::Embedded { store, turns, turns_per_checkpoint, .. } => {
                (store, turns, *turns_per_checkpoint)
            }
            Self::Redis(store) => return store.run(elapsed, host.calendar(time)),
        };
        match thread {
            StoreThread::Partition(thread) => {
                let (worker, (wake_flag, next_turn_at)) = (&mut store.workers[thread], &mut turns[thread]);
                if wake_flag.take() || next_turn_at.is_some_and(|at| at <= time) {
                    worker.awake();
                    worker.pass(now, one_in(2));
                    *next_turn_at = worker
                        .prepare_to_sleep(|due| due.start().saturating_sub(now.tick.start()))
                        .map(|rest| time + rest);
                }
            }
            StoreThread::Disk(_, DiskThread::Journal) if injects_faults && !one_in(2) => {}
            StoreThread::Disk(_, DiskThread::Checkpoints)
                if injects_faults && !one_in(turns_per_checkpoint) => {}
            StoreThread::Disk(thread, kind) => _ = store.work(thread, kind),
            StoreThread::Supervisor => store.supervise(now, one_in(200)),
            StoreThread::Redis => unreachable!(),
        }
    }

    /// Whether the store is running, so that its node may serve.
    pub fn is_open(&self) -> bool {
        !matches!(self, Self::Redis(store) if !store.is_running())
    }

    pub fn has_failed_to_open(&self) -> bool {
        matches!(self, Self::Redis(store) if store.has_failed())
    }

    /// Whether every change has been written to the storage.
    pub fn is_at_rest(&self) -> bool {
        !matches!(self, Self::Embedded { store, .. } if !store.is_at_rest())
    }

    /// The bytes in the caches that cannot be evicted until they are written.
    pub fn unwritten_bytes(&self) -> usize {
        if let Self::Embedded { store, .. } = self { store.unwritten_bytes() } else { 0 }
    }

    pub fn record_totals(&self, audit: &mut Audit) {
        if let Self::Embedded { store, .. } = self {
            audit.count(Occurrence::DiskError, store.failures);
            audit.count(Occurrence::Checkpoint, store.checkpoints);
        }
    }
}
