//! The tables as a partition's readers use them, with a measure of how fast those get on.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use super::messages::Event;
use super::tasks::{FETCHES_PER_TASK_MAX, Fetches, Task};
use crate::mailbox::{Key, Value};
use crate::store::embedded::disk::Tables;
use crate::store::embedded::fault::Fault;

/// A task of reads is made about this long, since those in it are answered only once all have been read.
const FETCH_AT_MOST: Duration = Duration::from_millis(100);

pub struct TimedTables {
    tables: Arc<dyn Tables>,
    reads_done: AtomicU64,
    fetches_per_task: AtomicUsize,
}

impl TimedTables {
    pub fn new(tables: Arc<dyn Tables>) -> Self {
        Self { tables, reads_done: 0.into(), fetches_per_task: 1.into() }
    }

    /// Notes how many fetches would fit in a task at this one's pace. That at most doubles, since some need no disk.
    pub fn fetch(&self, fetches: Fetches) -> Event {
        let (began, count) = (Instant::now(), fetches.len());
        let is_of_clients = fetches.first().is_some_and(|(reader, _)| !reader.is_background());
        let event = Task::fetch(fetches, self);
        if is_of_clients {
            let fitting = (FETCH_AT_MOST.div_duration_f64(began.elapsed()) * count as f64) as usize;
            let most = (2 * self.fetches_per_task()).min(FETCHES_PER_TASK_MAX);
            self.fetches_per_task.store(fitting.clamp(1, most), Relaxed);
        }
        event
    }

    pub fn fetches_per_task(&self) -> usize {
        self.fetches_per_task.load(Relaxed)
    }

    pub fn reads_done(&self) -> u64 {
        self.reads_done.load(Relaxed)
    }

    fn count<T>(&self, outcome: T) -> T {
        self.reads_done.fetch_add(1, Relaxed);
        outcome
    }
}

impl Tables for TimedTables {
    fn get(&self, key: &Key) -> Result<Option<Value>, Fault> {
        self.count(self.tables.get(key))
    }

    fn range(&self, range: &Range<Key>, count: usize) -> Result<Vec<(Key, Value)>, Fault> {
        self.count(self.tables.range(range, count))
    }

    fn commit(&self, writes: &[(Key, Option<Value>)]) -> Result<(), Fault> {
        self.tables.commit(writes)
    }

    fn ingest(&self, payloads: &[(Key, Value)]) -> Result<(), Fault> {
        self.tables.ingest(payloads)
    }
}
