//! The state that the partitions of one run share, and the queues between them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use arc_swap::ArcSwap;
use crossbeam::queue::{ArrayQueue, SegQueue};
use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

use super::messages::{Event, Work, refuse};
use super::watchdog::Stall;
use crate::mailbox::records::Monitors;
use crate::queue::Queue;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::keys::Run;
use crate::store::embedded::space::Space;
use crate::store::health::{Condition, Health};
use crate::store::{Job, NoticeSink};

/// The phases of a partition's life, in order.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Phase {
    /// Answers requests, but starts no background work, since no shard is running yet to receive its notices.
    Starting,
    Running,
    /// Stopping, and takes the jobs that are still queued.
    Draining,
    /// Takes only work from other partitions.
    Drained,
    /// Has answered all of its requests, but other partitions may still need it.
    Settled,
    /// Writes its last checkpoint.
    Closing,
}

pub struct Shared {
    pub run: Run,
    pub inboxes: Vec<Inbox>,
    pub space: Arc<Space>,
    /// Only the partition that owns stripe 0 changes the monitors.
    pub monitors: ArcSwap<Monitors>,
    pub health: Arc<Health>,
    /// Each partition's stall, if it has one. The lock is taken only when that changes.
    stalls: Mutex<Vec<Option<Stall>>>,
    /// While this is set, every request that needs durability is refused, and only read tasks are ever completed.
    pub is_read_only: AtomicBool,
    /// The error of a failed read, until the supervisor takes it. Further errors are dropped meanwhile.
    pub read_errors: ArrayQueue<StorageError>,
    /// How many backups are reading the tables.
    pub backups: AtomicUsize,
    has_failed: AtomicBool,
    /// How many partitions have reached each phase of a stop.
    reached: [AtomicUsize; Phase::Closing as usize + 1],
}

pub struct Inbox {
    /// Clients' requests, for any partition's records. This queue's notification also serves the two queues below.
    pub jobs: Arc<Queue<Job>>,
    /// Work from other partitions, which hold back their own jobs while this queue is long.
    pub forwarded: SegQueue<Work>,
    pub events: SegQueue<Event>,
    /// The last frame of this partition's journal that is durable.
    pub synced: CachePadded<AtomicU64>,
}

impl Shared {
    pub fn new(
        run: Run,
        jobs: &[Arc<Queue<Job>>],
        space: Arc<Space>,
        monitors: Monitors,
        health: Arc<Health>,
    ) -> Self {
        let inbox = |jobs: &Arc<_>| {
            let (forwarded, events, synced) = Default::default();
            Inbox { jobs: Arc::clone(jobs), forwarded, events, synced }
        };
        let inboxes = jobs.iter().map(inbox).collect();
        let monitors = ArcSwap::from_pointee(monitors);
        Self {
            run,
            inboxes,
            space,
            monitors,
            health,
            stalls: vec![None; jobs.len()].into(),
            is_read_only: false.into(),
            read_errors: ArrayQueue::new(1),
            backups: 0.into(),
            has_failed: false.into(),
            reached: Default::default(),
        }
    }

    pub fn post(&self, thread: usize, event: Event) {
        self.inboxes[thread].events.push(event);
        self.inboxes[thread].jobs.notify();
    }

    pub fn note_read_error(&self, error: StorageError) {
        _ = self.read_errors.push(error);
    }

    pub fn note_stall(&self, thread: usize, stall: Option<Stall>) {
        let mut stalls = self.stalls.lock();
        stalls[thread] = stall;
        self.health
            .set(Condition::Stalled, stalls.iter().flatten().next().map(|stall| stall.message().into()));
    }

    /// Ends the run for all partitions.
    pub fn fail(&self) {
        self.has_failed.store(true, Ordering::Relaxed);
        self.notify_all();
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Ordering::Relaxed)
    }

    pub fn note_reached(&self, phase: Phase) {
        self.reached[phase as usize].fetch_add(1, Ordering::AcqRel);
        self.notify_all();
    }

    pub fn have_all_reached(&self, phase: Phase) -> bool {
        self.reached[phase as usize].load(Ordering::Acquire) == self.inboxes.len()
    }

    fn notify_all(&self) {
        for inbox in &self.inboxes {
            inbox.jobs.notify();
        }
    }

    /// Refuses the work that the partitions had forwarded to each other. Call this once they have all exited.
    pub fn refuse_forwarded(&self, sink: &mut dyn NoticeSink) {
        for inbox in &self.inboxes {
            while let Some(work) = inbox.forwarded.pop() {
                refuse(work, sink);
            }
        }
        sink.flush();
    }
}

/// Sends work and events to the other partitions, and wakes each at most once a pass.
pub struct Peers {
    pub shared: Arc<Shared>,
    to_wake: Vec<usize>,
}

impl Peers {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, to_wake: Vec::new() }
    }

    pub fn backlog(&self, thread: usize) -> usize {
        self.shared.inboxes[thread].forwarded.len()
    }

    pub fn forward(&mut self, thread: usize, work: Work) {
        self.inbox(thread).forwarded.push(work);
    }

    pub fn post(&mut self, thread: usize, event: Event) {
        self.inbox(thread).events.push(event);
    }

    fn inbox(&mut self, thread: usize) -> &Inbox {
        if !self.to_wake.contains(&thread) {
            self.to_wake.push(thread);
        }
        &self.shared.inboxes[thread]
    }

    pub fn flush(&mut self) {
        for thread in self.to_wake.drain(..) {
            self.shared.inboxes[thread].jobs.notify();
        }
    }
}
