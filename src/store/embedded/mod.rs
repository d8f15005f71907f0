//! The store in the data directory, on fjall. Four threads run it:
//!
//! - the *planner* turns requests into writes, and gathers them in a batch;
//! - the *committer* writes and syncs the batch before that one, then answers its senders;
//! - the *janitor* watches the disk, and gives back space and memory when things are quiet;
//! - the *shredder* frees deleted files slowly enough that nobody waits for it.
//!
//! A batch is handed over the moment the committer is free, so its size follows the load and nothing waits
//! on a timer. The planner reads through both batches, and goes on serving devices during a sync.

mod apps;
mod broadcast;
mod collapse;
mod committer;
mod devices;
mod directory;
mod disk;
mod inspection;
mod ledger;
mod mailbox;
mod maintenance;
mod metadata;
mod pass;
mod planner;
mod recent;
mod records;
mod rounds;
mod shelves;
#[cfg(test)]
pub mod simulated;
mod slow_unlink;
mod streams;
mod subscriptions;
mod sweep;
mod tables;
#[cfg(test)]
mod tests;
mod transfer;
mod versions;
mod watches;
mod watermark;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use crossbeam::sync::{Parker, Unparker};

pub use directory::Directory;

use super::metadata::UnknownSecret;
use super::{Job, StoreContext};
use crate::model::Clock;
use crate::queue::Queue;

const JOBS_MAX: usize = 4096;

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("{0}")]
    Disk(#[from] std::io::Error),
    #[error("{0}")]
    Engine(fjall::Error),
    #[error("a record is damaged")]
    Damaged,
    #[error("{} is missing or damaged", .0.display())]
    File(PathBuf),
    #[error("{} or {} is missing or damaged", .0.display(), .1.display())]
    Mismatch(PathBuf, PathBuf),
    #[error(
        "it has lost synced writes, so store/*.jnl or a folder in store/keyspaces is missing or damaged (to go on \
         with what is left, delete {})", watermark.display()
    )]
    Shortened { watermark: PathBuf },
    #[error("{0}")]
    Secret(#[from] UnknownSecret),
}

impl From<fjall::Error> for Fault {
    fn from(error: fjall::Error) -> Self {
        match error {
            fjall::Error::Io(error) => Self::Disk(error),
            other => Self::Engine(other),
        }
    }
}

/// What the planner shares with the rest of the process.
struct Shared {
    jobs: Arc<Queue<Job>>,
    planner: Unparker,
    available: AtomicBool,
    stopping: AtomicBool,
}

pub struct Store {
    shared: Arc<Shared>,
    clock: Clock,
    planner: parking_lot::Mutex<Option<JoinHandle<()>>>,
}

impl Store {
    /// Recovers the store, and returns once it can serve. The error is one line.
    pub fn open(directory: Directory, context: StoreContext) -> Result<Self, String> {
        let parker = Parker::new();
        let unparker = parker.unparker().clone();
        let shared = Arc::new(Shared {
            jobs: Arc::new(Queue::new(JOBS_MAX, move || unparker.unpark())),
            planner: parker.unparker().clone(),
            available: AtomicBool::new(true),
            stopping: AtomicBool::new(false),
        });
        let (path, clock) = (directory.path().to_owned(), context.clock.clone());
        let planner = planner::start(directory, context, shared.clone(), parker).map_err(|fault| {
            let cure = match (&fault, Directory::secret_file(&path)) {
                (Fault::Secret(_), Some(file)) => {
                    format!("; the one that rouse generated is in {}", file.display())
                }
                (Fault::Secret(_), None) => String::new(),
                _ => "; check the disk, or restore a backup".into(),
            };
            format!("cannot open the store in {}: {fault}{cure}", path.display())
        })?;
        Ok(Self { shared, clock, planner: Some(planner).into() })
    }
}

impl super::Store for Store {
    fn jobs(&self) -> &Arc<Queue<Job>> {
        &self.shared.jobs
    }

    fn clock(&self) -> &Clock {
        &self.clock
    }

    /// There is some from a disk error until the store has been reopened.
    fn trouble(&self) -> Option<String> {
        (!self.shared.available.load(Ordering::Relaxed)).then(|| "the store is unavailable".into())
    }

    fn close(&self) {
        self.shared.stopping.store(true, Ordering::SeqCst);
        self.shared.planner.unpark();
        if let Some(planner) = self.planner.lock().take() {
            _ = planner.join();
        }
    }
}
