//! What the partitions of one run share, and how they write to each other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use arc_swap::ArcSwap;
use crossbeam::queue::{ArrayQueue, SegQueue};
use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

use super::messages::{Event, Work, refuse};
use crate::mailbox::records::Monitors;
use crate::queue::Queue;
use crate::store::embedded::fault::Fault;
use crate::store::embedded::keys::Run;
use crate::store::embedded::space::Space;
use crate::store::health::{Condition, Health};
use crate::store::{Job, NoticeSink};

/// A partition's life, in order.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Phase {
    /// It answers requests, but starts no work of its own, since no shard is there yet to hear of it.
    Starting,
    Running,
    /// It takes the jobs that are queued.
    Draining,
    /// It takes only what comes from other partitions.
    Drained,
    /// It has answered all that it was asked, but others may still need it.
    Settled,
    /// It writes its last checkpoint.
    Closing,
}

pub struct Shared {
    pub run: Run,
    pub inboxes: Vec<Inbox>,
    pub space: Arc<Space>,
    /// Only the owner of stripe 0 changes them.
    pub monitors: ArcSwap<Monitors>,
    pub health: Arc<Health>,
    /// What each partition's watchdog says. The lock is taken only when that changes.
    stalls: Mutex<Vec<Option<&'static str>>>,
    /// While it is set, all that must be durable is refused, and no task but a read need ever end.
    pub is_read_only: AtomicBool,
    /// Why a record could not be read, until the supervisor has looked into that.
    pub read_faults: ArrayQueue<Fault>,
    /// How many backups are reading the tables.
    pub backups: AtomicUsize,
    has_failed: AtomicBool,
    /// How many partitions have reached each phase of a stop.
    reached: [AtomicUsize; Phase::Closing as usize + 1],
}

pub struct Inbox {
    /// Requests about any record. Its notification is also that of the queues below.
    pub jobs: Arc<Queue<Job>>,
    /// From other partitions, which hold back their own jobs while this is long.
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
        let (inboxes, monitors) = (jobs.iter().map(inbox).collect(), ArcSwap::from_pointee(monitors));
        Self {
            run,
            inboxes,
            space,
            monitors,
            health,
            stalls: vec![None; jobs.len()].into(),
            is_read_only: false.into(),
            read_faults: ArrayQueue::new(1),
            backups: 0.into(),
            has_failed: false.into(),
            reached: Default::default(),
        }
    }

    pub fn post(&self, thread: usize, event: Event) {
        self.inboxes[thread].events.push(event);
        self.inboxes[thread].jobs.notify();
    }

    pub fn note_read_fault(&self, fault: Fault) {
        _ = self.read_faults.push(fault);
    }

    pub fn note_stall(&self, thread: usize, stall: Option<&'static str>) {
        let mut stalls = self.stalls.lock();
        stalls[thread] = stall;
        self.health.set(Condition::Stalled, stalls.iter().find_map(|stall| Some((*stall)?.into())));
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
        self.inboxes.iter().for_each(|inbox| inbox.jobs.notify());
    }

    /// Once all partitions have ended: refuses what they had forwarded to each other.
    pub fn refuse_forwarded(&self, sink: &mut dyn NoticeSink) {
        for inbox in &self.inboxes {
            std::iter::from_fn(|| inbox.forwarded.pop()).for_each(|work| refuse(work, sink));
        }
        sink.flush();
    }
}

/// A partition's way to the others. Each is woken at most once a pass.
pub struct Peers {
    pub shared: Arc<Shared>,
    written: Vec<usize>,
}

impl Peers {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, written: Vec::new() }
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
        if !self.written.contains(&thread) {
            self.written.push(thread);
        }
        &self.shared.inboxes[thread]
    }

    pub fn flush(&mut self) {
        self.written.drain(..).for_each(|thread| self.shared.inboxes[thread].jobs.notify());
    }
}
