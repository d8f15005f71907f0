//! The work that blocks on the disk, and so is done off the partition's own thread.

use std::time::Instant;

use super::messages::{Event, Fetches};
use crate::metrics::Counters;
use crate::store::embedded::cache::fetch_all;
use crate::store::embedded::checkpoint::Checkpoint;
use crate::store::embedded::disk::Tables;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::journal::{Batch, Writer};
use crate::store::embedded::space::Space;

/// A partition has at most one `Append` and one `Checkpoint` in progress.
pub enum Task {
    Append(Batch),
    Fetch(Fetches),
    Checkpoint(Checkpoint),
}

/// How many `Fetch` tasks a partition may have in progress.
pub const READERS: usize = 4;

/// With this many operations in each task, the readers can keep up with everything that a pass takes.
pub const FETCHES_PER_TASK_MAX: usize = 256;

/// Runs tasks, in any order, and posts each one's event to the partition.
pub trait Executor: Send {
    fn submit(&mut self, task: Task);

    /// How many single reads have finished, if the executor can tell that before their tasks end.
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
        match synced {
            Ok(synced) => Event::Written(synced, batch.frame),
            Err(error) => Event::Failed(error.into()),
        }
    }

    pub fn fetch(fetches: Fetches, tables: &dyn Tables) -> Event {
        Event::Fetched(
            fetches
                .into_iter()
                .map(|(requester, reads)| (requester, fetch_all(tables, reads, StorageError::is_damage)))
                .collect(),
        )
    }

    pub fn checkpoint(checkpoint: Checkpoint, tables: &dyn Tables, space: &Space) -> Event {
        checkpoint.write(tables, space).map_or_else(Event::Failed, Event::Checkpointed)
    }
}
