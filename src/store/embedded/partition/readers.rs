//! Submits the reads that operations wait for, no faster than the reader threads finish them.
//!
//! A read that waits here can still be reordered, refused or dropped. One that a reader has been given cannot.

use super::engine::Partition;
use super::messages::{Fetches, Requester};
use super::tasks::READERS;
use crate::store::Class;

/// A reader is given at least this many operations if that many wait, so that a light load uses only one thread.
const FETCHES_PER_TASK_MIN: usize = 64;

/// One fan-out step reads hundreds of records, so a client's read never shares a task with it. Background work gets
/// only one reader while clients are waiting, and never gets all of them.
const BACKGROUND_READERS_MAX: usize = READERS - 1;

impl Partition {
    pub(super) fn start_reads(&mut self) {
        while self.storage.free_readers() > 0 {
            let scheduler = &self.waiting.for_reader;
            let clients = scheduler.count(Class::Device) + scheduler.count(Class::Sender);
            let has_background = scheduler.count(Class::Background) > 0 || self.sweeper_read.is_some();
            let background_readers = if clients > 0 { 1 } else { BACKGROUND_READERS_MAX };
            let fetches = if has_background && self.background_reads < background_readers {
                self.background_reads += 1;
                self.take_background_fetches()
            } else if clients > 0 {
                let per_reader = clients.div_ceil(self.storage.free_readers()).max(FETCHES_PER_TASK_MIN);
                self.take_fetches(per_reader.min(self.storage.fetches_per_task()), |class| {
                    class != Class::Background
                })
            } else {
                return;
            };
            self.storage.fetch(fetches);
        }
    }

    fn take_background_fetches(&mut self) -> Fetches {
        let mut fetches = self.take_fetches(FETCHES_PER_TASK_MIN, |class| class == Class::Background);
        if let Some(read) = self.sweeper_read.take() {
            fetches.push((Requester::Sweeper, vec![read]));
        }
        fetches
    }

    fn take_fetches(&mut self, limit: usize, is_eligible: impl Fn(Class) -> bool) -> Fetches {
        let next = std::iter::from_fn(|| self.waiting.next_to_read(&is_eligible, self.now.tick));
        next.take(limit).map(|(queue, reads)| (Requester::Queue(queue), reads)).collect()
    }
}
