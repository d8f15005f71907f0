//! Work that waits for the disk, and so is done away from a partition's own thread.

use std::time::Instant;

use super::messages::{Event, Reader};
use crate::counters::Counters;
use crate::mailbox::Read;
use crate::store::embedded::cache::fetch_all;
use crate::store::embedded::checkpoint::Checkpoint;
use crate::store::embedded::disk::Tables;
use crate::store::embedded::journal::{Batch, Writer};
use crate::store::embedded::space::Space;

/// A partition has at most one `Append` and one `Checkpoint` under way.
pub enum Task {
    Append(Batch),
    Fetch(Fetches),
    Checkpoint(Checkpoint),
}

pub type Fetches = Vec<(Reader, Vec<Read>)>;

/// Has tasks done, in any order, and posts each one's event.
pub trait Executor: Send {
    fn submit(&mut self, task: Task);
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
        let found = fetches.into_iter().map(|(reader, reads)| Ok((reader, fetch_all(tables, reads)?)));
        found.collect::<Result<_, _>>().map_or_else(Event::Failed, Event::Fetched)
    }

    pub fn checkpoint(checkpoint: Checkpoint, tables: &dyn Tables, space: &Space) -> Event {
        checkpoint.write(tables, space).map_or_else(Event::Failed, Event::Checkpointed)
    }
}
