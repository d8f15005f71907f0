//! Where a world's records are kept, and a node's part in that.

use std::sync::Arc;
use std::time::Duration;

use super::audit::{Audit, Seen};
use super::bell::Bell;
use super::host::Host;
use super::one_in;
use crate::model::{Item, Layout, Now};
use crate::queue::Queue;
use crate::store::embedded::simulated::{self as embedded, Disk, DiskThread};
use crate::store::redis::simulated::{self as redis, Faults, Servers};
use crate::store::{Job, StoreContext};

/// It outlives the nodes.
pub enum Storage {
    /// For one node.
    Disk(Disk),
    /// For a cluster.
    Redis(Servers),
}

impl Storage {
    /// Names something that must go once all mail has been acknowledged.
    pub fn remnant_of_mail(&self) -> Option<String> {
        match self {
            Self::Disk(disk) => Some(disk.mail_records())
                .filter(|count| *count > 0)
                .map(|count| format!("{count} records of mail")),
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

    /// Checks what it can of itself, and counts what it has been through.
    pub fn audit(&self, audit: &mut Audit) {
        match self {
            Self::Disk(disk) => {
                disk.check_index();
                audit.count(Seen::TornWrite, disk.torn_files());
            }
            Self::Redis(servers) => {
                let Faults { conflicts, lost_calls, late_hints, lost_hints, outages, lost_writes } =
                    servers.faults();
                audit.count(Seen::Conflict, conflicts);
                audit.count(Seen::LostCall, lost_calls);
                audit.count(Seen::LateHint, late_hints);
                audit.count(Seen::LostHint, lost_hints);
                audit.count(Seen::MasterAway, outages);
                audit.count(Seen::LostWrite, lost_writes);
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DiskState {
    Sound,
    Slow,
    WritesHang,
    ReadsHang,
}

impl DiskState {
    /// How long a thread is busy after each of its steps, or `None` if it can take none.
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

/// What would be one of a store's threads.
#[derive(Clone, Copy)]
pub enum StoreThread {
    Partition(usize),
    Disk(usize, DiskThread),
    Supervisor,
    /// All those of a node in a cluster.
    Redis,
}

pub enum Store {
    Embedded {
        store: Box<embedded::Store>,
        jobs: Vec<Arc<Queue<Job>>>,
        /// For each partition: its bell, and when its next pass is due.
        turns: Vec<(Bell, Option<Duration>)>,
        /// About how many turns a checkpoint takes in a storm.
        checkpoint_turns: u32,
    },
    Redis(redis::Store),
}

impl Store {
    /// Its queues have this `capacity`.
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
                let turns = Vec::from_iter((0..layout.threads()).map(|_| (Bell::default(), Some(now))));
                let (jobs, clock) = (
                    Vec::from_iter(turns.iter().map(|(bell, _)| bell.queue(capacity))),
                    context.clock.clone(),
                );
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
                    checkpoint_turns: fastrand::choice([1, 30, 300]).unwrap(),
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

    /// Gives a thread a turn at this `time` of the world's, this long after its node started.
    pub fn turn(
        &mut self,
        thread: StoreThread,
        (time, elapsed): (Duration, Duration),
        now: Now,
        host: &Host,
        is_stormy: bool,
    ) {
        let (store, turns, checkpoint_turns) = match self {
            Self::Embedded { store, turns, checkpoint_turns, .. } => (store, turns, *checkpoint_turns),
            Self::Redis(store) => return store.run(elapsed, host.calendar(time)),
        };
        match thread {
            StoreThread::Partition(thread) => {
                let (worker, (bell, turn_at)) = (&mut store.workers[thread], &mut turns[thread]);
                if bell.has_rung() || turn_at.is_some_and(|at| at <= time) {
                    worker.awake();
                    worker.pass(now, one_in(2));
                    *turn_at = worker
                        .rest(|due| due.start().saturating_sub(now.tick.start()))
                        .map(|rest| time + rest);
                }
            }
            StoreThread::Disk(_, DiskThread::Journal) if is_stormy && !one_in(2) => {}
            StoreThread::Disk(_, DiskThread::Checkpoints) if is_stormy && !one_in(checkpoint_turns) => {}
            StoreThread::Disk(thread, kind) => _ = store.work(thread, kind),
            StoreThread::Supervisor => store.supervise(now, one_in(200)),
            StoreThread::Redis => unreachable!(),
        }
    }

    /// Whether its node may serve.
    pub fn is_open(&self) -> bool {
        !matches!(self, Self::Redis(store) if !store.is_running())
    }

    pub fn has_failed_to_open(&self) -> bool {
        matches!(self, Self::Redis(store) if store.has_failed())
    }

    /// Whether it holds no change that its storage lacks.
    pub fn is_at_rest(&self) -> bool {
        !matches!(self, Self::Embedded { store, .. } if !store.is_at_rest())
    }

    /// What its caches hold that cannot be evicted.
    pub fn unwritten_bytes(&self) -> usize {
        if let Self::Embedded { store, .. } = self { store.unwritten_bytes() } else { 0 }
    }

    pub fn tally(&self, audit: &mut Audit) {
        if let Self::Embedded { store, .. } = self {
            audit.count(Seen::DiskError, store.failures);
            audit.count(Seen::Checkpoint, store.checkpoints);
        }
    }
}
