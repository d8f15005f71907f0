//! A partition's records: each write goes to the journal and the cache, and a later checkpoint puts it in the tables.

use serde::Serialize;

use super::checkpoints::{Budget, Checkpoints};
use super::group_commit::GroupCommit;
use super::messages::Fetches;
use super::tasks::{Executor, READERS, Task};
use super::watchdog::Watchdog;
use crate::mailbox::{Key, Value};
use crate::model::{Now, Tick, Timestamp};
use crate::store::Class;
use crate::store::embedded::cache::Cache;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::journal::Frame;

pub struct Storage {
    pub cache: Cache,
    pub journal: GroupCommit,
    pub checkpoints: Checkpoints,
    executor: Box<dyn Executor>,
    pub watchdog: Watchdog,
    /// The earliest time at which a changed record needs a review. Reviews come from the index in the tables, so a
    /// checkpoint is due by then.
    review_at: Timestamp,
}

impl Storage {
    pub fn new(
        thread: usize,
        budget: Budget,
        executor: Box<dyn Executor>,
        watchdog: Watchdog,
        now: Now,
    ) -> Self {
        Self {
            cache: Cache::default(),
            journal: GroupCommit::default(),
            checkpoints: Checkpoints::new(thread, budget, now.tick),
            executor,
            watchdog,
            review_at: Timestamp::NEVER,
        }
    }

    /// Each class leaves some room for the classes above it, so devices are served however much mail waits for the
    /// disk.
    pub fn has_room(&self, class: Class) -> bool {
        self.journal.has_room(class) && self.checkpoints.has_room(class, &self.cache, &self.journal)
    }

    /// Whether the tables hold every change in the journal.
    pub fn is_caught_up(&self) -> bool {
        self.checkpoints.is_caught_up(&self.journal)
    }

    /// `stored` returns what the tables hold, if that is known.
    pub fn write(&mut self, key: Key, value: Option<Value>, stored: impl FnOnce() -> Option<Option<Value>>) {
        let frame = self.journal.log(&key, value.as_deref());
        self.cache.write(key, value, frame, stored);
    }

    /// Writes one of the store's own records, which may or may not be in the tables.
    pub fn put(&mut self, key: Key, value: &impl Serialize) -> Result<(), StorageError> {
        self.write(key, Some(postcard::to_allocvec(value)?.into()), || None);
        Ok(())
    }

    /// Writes one of the store's own records that is known not to be in the tables.
    pub fn create(&mut self, key: Key, value: &impl Serialize) -> Result<(), StorageError> {
        self.write(key, Some(postcard::to_allocvec(value)?.into()), || Some(None));
        Ok(())
    }

    pub fn remove(&mut self, key: Key) {
        self.write(key, None, || None);
    }

    pub fn free_readers(&self) -> usize {
        READERS.saturating_sub(self.watchdog.fetches.count)
    }

    pub fn fetches_per_task(&self) -> usize {
        self.executor.fetches_per_task()
    }

    /// Submits reads. There must be a free reader.
    pub fn fetch(&mut self, fetches: Fetches) {
        if !fetches.is_empty() {
            self.watchdog.fetches.begin();
            self.executor.submit(Task::Fetch(fetches));
        }
    }

    pub fn on_appended(&mut self, synced: u64, frame: Frame, now: Tick) {
        self.watchdog.appends.end();
        self.journal.on_written(synced, frame, now);
    }

    pub fn on_checkpointed(&mut self) {
        self.watchdog.checkpoints.end();
        self.checkpoints.on_written();
    }

    pub fn review_by(&mut self, time: Timestamp) {
        self.review_at = self.review_at.min(time);
    }

    /// Call this about once a second.
    pub fn on_tick(&mut self, now: Now) {
        self.watchdog.check(now.tick, self.executor.reads_done());
        if self.review_at <= now.time {
            self.review_at = Timestamp::NEVER;
            if self.cache.changed_bytes() > 0 {
                self.checkpoints.request_all();
            }
        }
    }

    /// Submits the journal batch and the checkpoint that are due. Returns whether the partition has just become idle.
    pub fn submit_tasks(&mut self, now: Now, is_busy: bool, has_stale_reads: bool) -> bool {
        if !has_stale_reads {
            self.checkpoints.on_readers_gone(&mut self.cache);
        }
        self.checkpoints.prepare(&self.cache, &mut self.journal, now.tick);
        if let Some(batch) = self.journal.poll_batch(now, is_busy, self.checkpoints.durable_frame()) {
            self.watchdog.appends.begin();
            self.executor.submit(Task::Append(batch));
        }
        if let Some(checkpoint) = self.checkpoints.poll(&mut self.cache, &self.journal, now.tick) {
            self.watchdog.checkpoints.begin();
            self.executor.submit(Task::Checkpoint(checkpoint));
        }
        self.checkpoints.evict(&mut self.cache, now.tick)
    }
}
