//! Wraps the tables for a partition's readers, and measures how fast their reads are.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use super::messages::{Event, Fetches};
use super::tasks::{FETCHES_PER_TASK_MAX, Task};
use crate::mailbox::{Key, Value};
use crate::store::embedded::disk::Tables;
use crate::store::embedded::error::StorageError;

/// The target duration of a fetch task. Its operations are answered only once all of its reads are done.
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

    /// Runs a fetch task, and sizes the next by its speed. The size at most doubles, since some fetches are fast only
    /// because they need no disk.
    pub fn fetch(&self, fetches: Fetches) -> Event {
        let began = Instant::now();
        let count = fetches.len();
        let is_for_clients = fetches.first().is_some_and(|(requester, _)| !requester.is_background());
        let event = Task::fetch(fetches, self);
        if is_for_clients {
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
    fn get(&self, key: &Key) -> Result<Option<Value>, StorageError> {
        self.count(self.tables.get(key))
    }

    fn range(&self, range: &Range<Key>, count: usize) -> Result<Vec<(Key, Value)>, StorageError> {
        self.count(self.tables.range(range, count))
    }

    fn commit(&self, writes: &[(Key, Option<Value>)]) -> Result<(), StorageError> {
        self.tables.commit(writes)
    }

    fn ingest(&self, payloads: &[(Key, Value)]) -> Result<(), StorageError> {
        self.tables.ingest(payloads)
    }
}
