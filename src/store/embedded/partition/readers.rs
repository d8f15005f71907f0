//! Hands the reads that operations wait for to the reader threads, only as fast as those finish.
//!
//! What waits here can still be put in order, refused or dropped. What a reader has been given cannot.

use super::engine::Partition;
use super::messages::Reader;
use super::tasks::{Fetches, READERS};
use crate::store::Class;

/// A reader takes at least this many operations if so many wait, so that a light load keeps to one thread.
const FETCHES_PER_TASK_MIN: usize = 64;

/// One step of a fan-out reads hundreds of records, so a client's read never shares a task with it. Such work gets
/// one reader while clients wait for any, and never the last.
const BACKGROUND_READERS_MAX: usize = READERS - 1;

impl Partition {
    pub(super) fn start_reads(&mut self) {
        while self.storage.free_readers() > 0 {
            let turns = &self.waiting.for_reader;
            let clients = turns.count(Class::Device) + turns.count(Class::Sender);
            let has_background = turns.count(Class::Background) > 0 || self.sweeper_read.is_some();
            let background_readers = if clients > 0 { 1 } else { BACKGROUND_READERS_MAX };
            let fetches = if has_background && self.background_reads < background_readers {
                self.background_reads += 1;
                self.take_background_fetches()
            } else if clients > 0 {
                let share = clients.div_ceil(self.storage.free_readers()).max(FETCHES_PER_TASK_MIN);
                self.take_fetches(share.min(self.storage.fetches_per_task()), |class| {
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
        fetches.extend(self.sweeper_read.take().map(|read| (Reader::Sweeper, vec![read])));
        fetches
    }

    fn take_fetches(&mut self, most: usize, is_eligible: impl Fn(Class) -> bool) -> Fetches {
        let next = std::iter::from_fn(|| self.waiting.next_to_read(&is_eligible, self.now.tick));
        next.take(most).map(|(line, reads)| (Reader::Line(line), reads)).collect()
    }
}
