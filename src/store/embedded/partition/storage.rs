//! A partition's records: each write goes to the journal and the cache, and in time a checkpoint takes it.

use serde::Serialize;

use super::checkpoints::{Budget, Checkpoints};
use super::group_commit::GroupCommit;
use super::messages::Reader;
use super::tasks::{Executor, Fetches, Task};
use crate::mailbox::{Key, Read, Value};
use crate::model::{Now, Timestamp};
use crate::store::embedded::cache::Cache;
use crate::store::embedded::fault::Fault;

/// A reader takes the records of this many operations at a time, so that a cold disk has several reads in flight.
const FETCHES_PER_TASK: usize = 64;

pub struct Storage {
    pub cache: Cache,
    pub journal: GroupCommit,
    pub checkpoints: Checkpoints,
    executor: Box<dyn Executor>,
    fetches: Fetches,
    /// The soonest that a changed record needs a review, which only the tables' index can bring about.
    review_at: Timestamp,
}

impl Storage {
    pub fn new(thread: usize, budget: Budget, executor: Box<dyn Executor>, now: Now) -> Self {
        let (cache, journal, fetches) = Default::default();
        Self {
            cache,
            journal,
            checkpoints: Checkpoints::new(thread, budget, now.tick),
            executor,
            fetches,
            review_at: Timestamp::NEVER,
        }
    }

    pub fn has_room(&self) -> bool {
        self.journal.has_room() && self.checkpoints.has_room(&self.cache, &self.journal)
    }

    /// Whether there is room for work that no sender waits on.
    pub fn has_room_to_spare(&self) -> bool {
        self.journal.has_room_to_spare() && self.checkpoints.has_room_to_spare(&self.cache)
    }

    /// Whether the tables need nothing of the journal.
    pub fn is_caught_up(&self) -> bool {
        self.checkpoints.is_caught_up(&self.journal)
    }

    /// `stored` gives what the tables hold, if that is known.
    pub fn write(&mut self, key: Key, value: Option<Value>, stored: impl FnOnce() -> Option<Option<Value>>) {
        let frame = self.journal.log(&key, value.as_deref());
        self.cache.write(key, value, frame, stored);
    }

    /// For a record of the store's own, which the tables may or may not hold.
    pub fn put(&mut self, key: Key, value: &impl Serialize) -> Result<(), Fault> {
        self.write(key, Some(postcard::to_allocvec(value)?.into()), || None);
        Ok(())
    }

    /// For one that they do not hold.
    pub fn create(&mut self, key: Key, value: &impl Serialize) -> Result<(), Fault> {
        self.write(key, Some(postcard::to_allocvec(value)?.into()), || Some(None));
        Ok(())
    }

    pub fn remove(&mut self, key: Key) {
        self.write(key, None, || None);
    }

    pub fn fetch(&mut self, reader: Reader, reads: Vec<Read>) {
        self.fetches.push((reader, reads));
    }

    pub fn review_by(&mut self, time: Timestamp) {
        self.review_at = self.review_at.min(time);
    }

    /// Is to be called every second or so.
    pub fn on_tick(&mut self, now: Now) {
        if self.review_at <= now.time {
            self.review_at = Timestamp::NEVER;
            if self.cache.changed_bytes() > 0 {
                self.checkpoints.request_all();
            }
        }
    }

    /// Hands over the work for the disk that is due. Says whether the partition has just come to rest.
    pub fn submit_tasks(&mut self, now: Now, is_busy: bool, has_stale_reads: bool) -> bool {
        while !self.fetches.is_empty() {
            let rest = self.fetches.split_off(self.fetches.len().min(FETCHES_PER_TASK));
            self.executor.submit(Task::Fetch(std::mem::replace(&mut self.fetches, rest)));
        }
        if !has_stale_reads {
            self.checkpoints.on_readers_gone(&mut self.cache);
        }
        self.checkpoints.prepare(&self.cache, &mut self.journal, now.tick);
        if let Some(batch) = self.journal.poll_batch(now, is_busy, self.checkpoints.durable_frame()) {
            self.executor.submit(Task::Append(batch));
        }
        if let Some(checkpoint) = self.checkpoints.poll(&mut self.cache, &self.journal, now.tick) {
            self.executor.submit(Task::Checkpoint(checkpoint));
        }
        self.checkpoints.evict(&mut self.cache, now.tick)
    }
}
