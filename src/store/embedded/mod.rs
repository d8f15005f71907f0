//! The store in the data directory. Each thread that runs shards also runs a *partition* of it, and so applies the
//! rules for its own devices.
//!
//! ```text
//!                 ┌─ journal ───── its thread writes and syncs a frame, and then senders are answered
//! jobs ─ partition ─ cache ─────── a checkpoint's thread puts the changes that last in the tables
//!                 └─ blocked work ─ readers fetch its records from the tables
//! ```
//!
//! The tables are fjall's, and all partitions share them. Most mail is acknowledged before a checkpoint takes it,
//! and never gets there. Recovery replays the journals into the tables, so the number of threads can change.

mod fault;
mod keys;

mod disk;

mod cache;
mod database;
mod directory;
mod inspection;
mod journal;
mod slow_unlink;

mod space;

mod checkpoint;

mod recovery;

mod partition;

mod disk_threads;
mod watermark;
mod worker;

mod maintenance;
mod migration;
pub mod repair;

mod supervisor;

#[cfg(test)]
pub mod simulated;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use crossbeam::sync::Parker;
use parking_lot::Mutex;

pub use self::directory::Directory;
use self::fault::Fault;
use self::supervisor::Supervisor;
use self::worker::Control;
pub use self::worker::Worker;
use super::{Job, NoticeSink, StoreContext};
use crate::counters::Counters;
use crate::model::{Clock, Layout};
use crate::queue::Queue;

const JOBS_MAX: usize = 1024;

/// A thread that is to run a [`Worker`].
pub struct Host {
    pub wake: Box<dyn Fn() + Send + Sync>,
    pub counters: Arc<Counters>,
    /// It must not wait, if the thread also reads what is sent to it.
    pub sink: Box<dyn NoticeSink>,
}

pub struct Store {
    control: Arc<Control>,
    clock: Clock,
    is_available: Arc<AtomicBool>,
    supervisor: Mutex<Option<JoinHandle<()>>>,
}

impl Store {
    /// Recovers the store, with a host for each thread of the layout. It serves, and can be closed, only while all
    /// its workers are run. The error is one line.
    pub fn open_on(
        directory: Directory,
        context: StoreContext,
        layout: Layout,
        hosts: Vec<Host>,
    ) -> Result<(Self, Vec<Worker>), String> {
        let parts = hosts
            .into_iter()
            .map(|host| (Arc::new(Queue::new(JOBS_MAX, host.wake)), host.counters, host.sink));
        let (jobs, counters, sinks): (Vec<_>, Vec<_>, Vec<_>) = parts.collect();
        let (end, ends) = crossbeam::channel::unbounded();
        let (control, is_available) = (Arc::new(Control::new(jobs, end)), Arc::<AtomicBool>::default());
        let workers = sinks
            .into_iter()
            .enumerate()
            .map(|(thread, sink)| Worker::new(thread, control.clone(), sink))
            .collect();

        let (path, clock) = (directory.path().to_owned(), context.clock.clone());
        let supervisor = Supervisor {
            directory,
            context,
            layout,
            counters,
            control: control.clone(),
            ends,
            is_available: is_available.clone(),
        };
        let supervisor = supervisor.start().map_err(|fault| {
            let cure = match (&fault, Directory::secret_file(&path)) {
                (Fault::Secret(_), Some(file)) => {
                    format!("; the one that rouse generated is in {}", file.display())
                }
                (Fault::Secret(_), None) => String::new(),
                _ => "; check the disk, or restore a backup".into(),
            };
            format!("cannot open the store in {}: {fault}{cure}", path.display())
        })?;
        Ok((Self { control, clock, is_available, supervisor: Some(supervisor).into() }, workers))
    }

    /// The same where there are no shards, on so many threads of its own.
    pub fn open(directory: Directory, context: StoreContext, threads: usize) -> Result<Self, String> {
        let parkers = Vec::from_iter(std::iter::repeat_with(Parker::new).take(threads));
        let host = |parker: &Parker| {
            let unparker = parker.unparker().clone();
            Host {
                wake: Box::new(move || unparker.unpark()),
                counters: context.counters.clone(),
                sink: (context.sink)(),
            }
        };
        let hosts = parkers.iter().map(host).collect();
        let (store, workers) = Self::open_on(directory, context, Layout::new(threads, threads), hosts)?;
        for (mut worker, parker) in workers.into_iter().zip(parkers) {
            let clock = store.clock.clone();
            let run = move || {
                worker.run();
                while !worker.is_closed() {
                    worker.awake();
                    worker.pass(clock.now(), false);
                    match worker.rest(|due| clock.until(due)) {
                        Some(rest) => parker.park_timeout(rest),
                        None if worker.is_closed() => break,
                        None => parker.park(),
                    }
                }
            };
            std::thread::Builder::new()
                .name("store-worker".into())
                .spawn(run)
                .map_err(|error| format!("cannot start a thread: {error}"))?;
        }
        Ok(store)
    }
}

impl super::Store for Store {
    fn jobs(&self) -> &[Arc<Queue<Job>>] {
        &self.control.jobs
    }

    fn clock(&self) -> &Clock {
        &self.clock
    }

    /// There is some from a disk error until the store has been reopened.
    fn trouble(&self) -> Option<String> {
        (!self.is_available.load(Ordering::Relaxed)).then(|| "the store is unavailable".into())
    }

    fn close(&self) {
        self.control.stop();
        if let Some(supervisor) = self.supervisor.lock().take() {
            _ = supervisor.join();
        }
        self.control.note_closed();
    }
}
