//! Work that waits for the disk, and so is done away from a partition's own thread.

use std::time::Instant;

use super::messages::{Event, Reader};
use crate::counters::Counters;
use crate::mailbox::Read;
use crate::store::embedded::cache::{Found, fetch_all};
use crate::store::embedded::checkpoint::Checkpoint;
use crate::store::embedded::disk::Tables;
use crate::store::embedded::fault::Fault;
use crate::store::embedded::journal::{Batch, Writer};
use crate::store::embedded::space::Space;

/// A partition has at most one `Append` and one `Checkpoint` under way.
pub enum Task {
    Append(Batch),
    Fetch(Fetches),
    Checkpoint(Checkpoint),
}

pub type Fetches = Vec<(Reader, Vec<Read>)>;
pub type FetchResults = Vec<(Reader, Result<Vec<Found>, Fault>)>;

/// How many `Fetch` tasks a partition may have under way.
pub const READERS: usize = 4;

/// With this many operations in each, its readers can keep up with all that a pass takes.
pub const FETCHES_PER_TASK_MAX: usize = 256;

/// Has tasks done, in any order, and posts each one's event.
pub trait Executor: Send {
    fn submit(&mut self, task: Task);

    /// How many reads have ended, if it can tell before their tasks do.
    fn reads_done(&self) -> u64 {
        0
    }

    /// How many operations' records one task should fetch, so that it ends soon.
    fn fetches_per_task(&self) -> usize {
        FETCHES_PER_TASK_MAX
    }
}

impl Task {
    pub fn append(mut batch: Batch, writer: &mut Writer, counters: &Counters) -> Event {
        let began = Instant::now();
        let synced = writer.write(&mut batch);
        if batch.syncs {
            counters.commit_time.observe(began.elapsed());
        }
        synced.map_or_else(|error| Event::Failed(error.into()), |synced| Event::Written(synced, batch.frame))
    }

    pub fn fetch(fetches: Fetches, tables: &dyn Tables) -> Event {
        Event::Fetched(
            fetches
                .into_iter()
                .map(|(reader, reads)| (reader, fetch_all(tables, reads, Fault::is_damage)))
                .collect(),
        )
    }

    pub fn checkpoint(checkpoint: Checkpoint, tables: &dyn Tables, space: &Space) -> Event {
        checkpoint.write(tables, space).map_or_else(Event::Failed, Event::Checkpointed)
    }
}
