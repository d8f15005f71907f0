//! The part of the store that one thread runs. It drives that thread's partition, and refuses all jobs while there is
//! none.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam::atomic::AtomicCell;
use crossbeam::channel::Sender;
use crossbeam::queue::ArrayQueue;

use super::error::StorageError;
use super::partition::{NextPass, Partition, refuse};
use crate::model::{Now, Tick};
use crate::queue::{Queue, RETRY_AFTER};
use crate::store::{Job, NoticeSink};

const REFUSALS_PER_PASS: usize = 256;

/// This process's hold on the store, which changes in an upgrade. Jobs wait in their queues unless it is `Owned` or
/// `Failed`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ownership {
    /// The store is open, but the previous process still has the devices.
    Inherited,
    Owned,
    /// The store is read-only or unavailable, and so cannot be released.
    Failed,
    Releasing,
    Released,
}

/// The state that the store's handle and its supervisor share with the workers.
pub struct Control {
    pub jobs: Vec<Arc<Queue<Job>>>,
    /// For each worker, its partition of a new run, until the worker takes it.
    partitions: Vec<ArrayQueue<Partition>>,
    is_stopping: AtomicBool,
    is_closed: AtomicBool,
    ownership: AtomicCell<Ownership>,
    /// Set to cancel a release, so that the supervisor reopens the store.
    pub is_reclaimed: AtomicBool,
    /// Gets a message when a partition exits, with its error if it failed.
    exits: Sender<Option<StorageError>>,
}

impl Control {
    pub fn new(
        jobs: Vec<Arc<Queue<Job>>>,
        exits: Sender<Option<StorageError>>,
        ownership: Ownership,
    ) -> Self {
        Self {
            partitions: jobs.iter().map(|_| ArrayQueue::new(1)).collect(),
            jobs,
            is_stopping: false.into(),
            is_closed: false.into(),
            ownership: ownership.into(),
            is_reclaimed: false.into(),
            exits,
        }
    }

    /// Hands a worker its partition of a new run. Its previous partition must have exited.
    pub fn assign(&self, thread: usize, partition: Partition) {
        self.partitions[thread].force_push(partition);
        self.jobs[thread].notify();
    }

    pub fn stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.notify_workers();
    }

    pub fn note_closed(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
        self.notify_workers();
    }

    pub fn ownership(&self) -> Ownership {
        self.ownership.load()
    }

    /// Changes the ownership only if it is one of `from`, and returns whether it did.
    pub fn change_ownership(&self, from: &[Ownership], to: Ownership) -> bool {
        let has_changed = self.ownership.fetch_update(|old| from.contains(&old).then_some(to)).is_ok();
        self.notify_workers();
        has_changed
    }

    fn notify_workers(&self) {
        for jobs in &self.jobs {
            jobs.notify();
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }
}

pub struct Worker {
    thread: usize,
    control: Arc<Control>,
    sink: Box<dyn NoticeSink>,
    partition: Option<Partition>,
    is_running: bool,
    has_seen_stop: bool,
    /// The ownership as of the last pass.
    ownership: Ownership,
}

impl Worker {
    pub fn new(thread: usize, control: Arc<Control>, sink: Box<dyn NoticeSink>) -> Self {
        let ownership = control.ownership();
        Self { thread, control, sink, partition: None, is_running: false, has_seen_stop: false, ownership }
    }

    /// Allows background work, such as fan-outs and sweeps. Until this is called, the worker only answers requests.
    pub fn start_background_work(&mut self) {
        self.is_running = true;
    }

    /// Marks the thread as awake until [`Self::prepare_to_sleep`], which saves producers the system call that wakes it.
    pub fn awake(&self) {
        self.control.jobs[self.thread].awake();
    }

    /// Does a bounded amount of work. `is_busy` means that more input is probably waiting for the thread. Returns
    /// whether memory was freed that the allocator could return to the system.
    pub fn pass(&mut self, now: Now, is_busy: bool) -> bool {
        self.ownership = self.control.ownership();
        if self.partition.is_none() && (self.takes_jobs() || self.ownership == Ownership::Releasing) {
            self.partition = self.control.partitions[self.thread].pop();
        }
        self.has_seen_stop = self.control.is_stopping();
        let mut has_freed_memory = false;
        if let Some(partition) = &mut self.partition {
            if self.has_seen_stop || self.ownership == Ownership::Releasing {
                partition.stop();
            } else if self.is_running {
                partition.allow_background_work();
            }
            let outcome = if partition.shared().has_failed() {
                Ok(())
            } else {
                partition.pass(now, is_busy, &mut *self.sink)
            };
            has_freed_memory = partition.take_freed_memory();
            if outcome.is_err() {
                partition.shared().fail();
            }
            // A handover assumes that the shards have all of a partition's notices once it has exited.
            let has_backlog = self.ownership == Ownership::Releasing && self.sink.backlog() > 0;
            let has_ended = |partition: &mut Partition| {
                partition.shared().has_failed() || partition.is_closed() && !has_backlog
            };
            if let Some(partition) = self.partition.take_if(has_ended) {
                partition.abandon(&mut *self.sink);
                _ = self.control.exits.send(outcome.err());
            }
        } else if self.sink.backlog() == 0 && self.takes_jobs() {
            let jobs = std::iter::from_fn(|| self.control.jobs[self.thread].pop()).take(REFUSALS_PER_PASS);
            for job in jobs {
                refuse(job.into(), &mut *self.sink);
            }
        }
        self.sink.flush();
        has_freed_memory
    }

    fn takes_jobs(&self) -> bool {
        matches!(self.ownership, Ownership::Owned | Ownership::Failed)
    }

    /// Returns how long the thread may sleep before the next pass, or `None` for no limit. After this call, new work
    /// wakes the thread.
    pub fn prepare_to_sleep(&self, until: impl Fn(Tick) -> Duration) -> Option<Duration> {
        let has_jobs = !self.control.jobs[self.thread].may_sleep();
        if self.control.is_stopping() != self.has_seen_stop || self.control.ownership() != self.ownership {
            return Some(Duration::ZERO);
        }
        let next = match &self.partition {
            Some(partition) if partition.is_closed() => NextPass::Soon,
            Some(partition) => partition.next(&*self.sink),
            None if self.sink.backlog() > 0 => NextPass::Soon,
            None if !self.takes_jobs() => return None,
            None if has_jobs || !self.control.partitions[self.thread].is_empty() => NextPass::Immediately,
            None => return None,
        };
        Some(match next {
            NextPass::Immediately => Duration::ZERO,
            NextPass::Soon => RETRY_AFTER,
            NextPass::At(tick) => until(tick),
        })
    }

    pub fn is_closed(&self) -> bool {
        self.control.is_closed.load(Ordering::Relaxed)
    }
}
