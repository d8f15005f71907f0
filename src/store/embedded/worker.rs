//! A thread's place in the store. It runs that thread's partition, and refuses all jobs while there is none.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam::atomic::AtomicCell;
use crossbeam::channel::Sender;
use crossbeam::queue::ArrayQueue;

use super::fault::Fault;
use super::partition::{Next, Partition, refuse};
use crate::model::{Now, Tick};
use crate::queue::{Queue, RETRY_AFTER};
use crate::store::{Job, NoticeSink};

const REFUSALS_PER_PASS: usize = 256;

/// Whose the store is. Unless it is `Own` or `Failed`, jobs wait in their queues.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tenure {
    /// It is open, but the last process still has the devices.
    Inherited,
    Own,
    /// It is read-only or unavailable, and so cannot be released.
    Failed,
    Releasing,
    Released,
}

/// What whoever opens the store shares with the workers.
pub struct Control {
    pub jobs: Vec<Arc<Queue<Job>>>,
    /// Each worker's partition of a new run, until it takes that.
    partitions: Vec<ArrayQueue<Partition>>,
    is_stopping: AtomicBool,
    is_closed: AtomicBool,
    tenure: AtomicCell<Tenure>,
    /// Set to end a release.
    pub is_reclaimed: AtomicBool,
    /// Each partition's end, with the fault that it met, if any.
    ends: Sender<Option<Fault>>,
}

impl Control {
    pub fn new(jobs: Vec<Arc<Queue<Job>>>, ends: Sender<Option<Fault>>, tenure: Tenure) -> Self {
        Self {
            partitions: jobs.iter().map(|_| ArrayQueue::new(1)).collect(),
            jobs,
            is_stopping: false.into(),
            is_closed: false.into(),
            tenure: tenure.into(),
            is_reclaimed: false.into(),
            ends,
        }
    }

    /// The last run's partition must have ended.
    pub fn assign(&self, thread: usize, partition: Partition) {
        self.partitions[thread].force_push(partition);
        self.jobs[thread].notify();
    }

    pub fn stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.jobs.iter().for_each(|jobs| jobs.notify());
    }

    pub fn note_closed(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
        self.jobs.iter().for_each(|jobs| jobs.notify());
    }

    pub fn tenure(&self) -> Tenure {
        self.tenure.load()
    }

    /// Says whether it was one of those that it may change `from`.
    pub fn change_tenure(&self, from: &[Tenure], to: Tenure) -> bool {
        let has_changed = self.tenure.fetch_update(|old| from.contains(&old).then_some(to)).is_ok();
        self.jobs.iter().for_each(|jobs| jobs.notify());
        has_changed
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
    /// As of its last pass.
    tenure: Tenure,
}

impl Worker {
    pub fn new(thread: usize, control: Arc<Control>, sink: Box<dyn NoticeSink>) -> Self {
        let tenure = control.tenure();
        Self { thread, control, sink, partition: None, is_running: false, has_seen_stop: false, tenure }
    }

    /// Lets it start work of its own, such as fan-outs. Until then it only answers requests.
    pub fn run(&mut self) {
        self.is_running = true;
    }

    /// Spares those who queue work a system call, until [`Self::rest`].
    pub fn awake(&self) {
        self.control.jobs[self.thread].awake();
    }

    /// The thread `is_busy` if more input is likely to be waiting. Says whether it has freed memory that the allocator
    /// could give back.
    pub fn pass(&mut self, now: Now, is_busy: bool) -> bool {
        self.tenure = self.control.tenure();
        if self.partition.is_none() && (self.takes_jobs() || self.tenure == Tenure::Releasing) {
            self.partition = self.control.partitions[self.thread].pop();
        }
        self.has_seen_stop = self.control.is_stopping();
        let mut has_freed_memory = false;
        if let Some(partition) = &mut self.partition {
            if self.has_seen_stop || self.tenure == Tenure::Releasing {
                partition.stop();
            } else if self.is_running {
                partition.run();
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
            // Once it has ended, a handover takes it that the shards have all its notices.
            let has_backlog = self.tenure == Tenure::Releasing && self.sink.backlog() > 0;
            let has_ended = |partition: &mut Partition| {
                partition.shared().has_failed() || partition.is_closed() && !has_backlog
            };
            if let Some(partition) = self.partition.take_if(has_ended) {
                partition.abandon(&mut *self.sink);
                _ = self.control.ends.send(outcome.err());
            }
        } else if self.sink.backlog() == 0 && self.takes_jobs() {
            let jobs = std::iter::from_fn(|| self.control.jobs[self.thread].pop()).take(REFUSALS_PER_PASS);
            jobs.for_each(|job| refuse(job.into(), &mut *self.sink));
        }
        self.sink.flush();
        has_freed_memory
    }

    fn takes_jobs(&self) -> bool {
        matches!(self.tenure, Tenure::Own | Tenure::Failed)
    }

    /// How long it can do without a pass. From here on, new work wakes its thread.
    pub fn rest(&self, until: impl Fn(Tick) -> Duration) -> Option<Duration> {
        let has_jobs = !self.control.jobs[self.thread].may_sleep();
        let next = match &self.partition {
            _ if self.control.is_stopping() != self.has_seen_stop => Next::AtOnce,
            _ if self.control.tenure() != self.tenure => Next::AtOnce,
            Some(partition) if partition.is_closed() => Next::Soon,
            Some(partition) => partition.next(&*self.sink),
            None if self.sink.backlog() > 0 => Next::Soon,
            None if !self.takes_jobs() => return None,
            None if has_jobs || !self.control.partitions[self.thread].is_empty() => Next::AtOnce,
            None => return None,
        };
        Some(match next {
            Next::AtOnce => Duration::ZERO,
            Next::Soon => RETRY_AFTER,
            Next::At(tick) => until(tick),
        })
    }

    pub fn is_closed(&self) -> bool {
        self.control.is_closed.load(Ordering::Relaxed)
    }
}
