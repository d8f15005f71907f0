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
mod manifest;
mod overlay;
mod page_cache;
mod slow_unlink;

mod space;

mod checkpoint;
mod compactor;

mod recovery;

mod partition;

mod disk_threads;
mod watermark;
mod worker;

mod inquiry;
mod maintenance;
mod measurement;
mod migration;
mod probe;
pub mod repair;
mod table_watch;
mod torn_batch;

pub mod backup;
mod launcher;

mod supervisor;

#[cfg(test)]
pub mod simulated;
#[cfg(test)]
mod tests;

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crossbeam::channel::Receiver;
use crossbeam::sync::Parker;

pub use self::directory::Directory;
use self::fault::Fault;
use self::launcher::Launcher;
use self::supervisor::{Supervisor, Trouble};
pub use self::worker::Worker;
use self::worker::{Control, Tenure};
use super::{HintProgress, Job, NoticeSink, StoreContext, StoreName};
use crate::counters::Counters;
use crate::model::{Clock, Layout};
use crate::queue::{Queue, RETRY_AFTER};

const JOBS_MAX: usize = 1024;

/// A server's stop waits so long for the disk. All that it has accepted is in the journals either way.
const CLOSE_WITHIN: Duration = Duration::from_secs(10);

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
    trouble: Trouble,
    name: StoreName,
    source: backup::Source,
    /// Nothing is sent on it. It is disconnected once the store has been closed.
    closed: Receiver<()>,
    is_for_command: bool,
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
        Self::start(directory, context, layout, hosts, false)
    }

    fn start(
        directory: Directory,
        context: StoreContext,
        layout: Layout,
        hosts: Vec<Host>,
        is_for_command: bool,
    ) -> Result<(Self, Vec<Worker>), String> {
        let parts = hosts
            .into_iter()
            .map(|host| (Arc::new(Queue::new(JOBS_MAX, host.wake)), host.counters, host.sink));
        let (jobs, counters, sinks): (Vec<_>, Vec<_>, Vec<_>) = parts.collect();
        let (end, ends) = crossbeam::channel::unbounded();
        let tenure = if context.predecessor.is_some() { Tenure::Inherited } else { Tenure::Own };
        let (control, trouble) = (Arc::new(Control::new(jobs, end, tenure)), Trouble::default());
        let (name, source) = (directory.name()?, backup::Source::new(directory.journals()));
        let workers = sinks
            .into_iter()
            .enumerate()
            .map(|(thread, sink)| Worker::new(thread, control.clone(), sink))
            .collect();

        let (path, clock) = (directory.path().to_owned(), context.clock.clone());
        let launcher = Launcher {
            directory,
            context,
            layout,
            counters,
            control: control.clone(),
            is_for_command,
            has_written: false,
        };
        let closed =
            Supervisor::new(launcher, ends, trouble.clone(), source.clone()).start().map_err(|fault| {
                let cure = match (&fault, Directory::secret_file(&path)) {
                    (Fault::Secret(_), Some(file)) => {
                        format!("; the one that rouse generated is in {}", file.display())
                    }
                    (Fault::Secret(_), None) => String::new(),
                    _ => format!("; {}", fault.advice()),
                };
                format!("cannot open the store in {}: {fault}{cure}", path.display())
            })?;
        Ok((Self { control, clock, trouble, name, source, closed, is_for_command }, workers))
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
        let (store, workers) = Self::start(directory, context, Layout::new(threads, threads), hosts, true)?;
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
        self.trouble.lock().clone()
    }

    fn close(&self) {
        self.control.stop();
        // A signal ends a command at once, and one may go on to open the directory again.
        if self.is_for_command {
            _ = self.closed.recv();
        } else if self.closed.recv_timeout(CLOSE_WITHIN).is_err_and(|error| error.is_timeout()) {
            tracing::warn!(
                "stopping without waiting longer for the disk; the next start recovers the store from its journals"
            );
        }
        self.control.note_closed();
    }

    fn name(&self) -> StoreName {
        self.name
    }

    fn release(&self, within: Duration) -> Result<(), String> {
        let give_up_at = Instant::now() + within;
        self.control.is_reclaimed.store(false, Ordering::Relaxed);
        if !self.control.change_tenure(&[Tenure::Own], Tenure::Releasing) {
            return Err(self.trouble().unwrap_or("the store is still being reopened; try again".into()));
        }
        loop {
            match self.control.tenure() {
                Tenure::Released => return Ok(()),
                Tenure::Releasing if Instant::now() < give_up_at => std::thread::sleep(RETRY_AFTER),
                Tenure::Releasing => {
                    return Err(
                        "the store did not close within upgrade.pause_timeout; look at its disk".into()
                    );
                }
                _ => return Err("the store failed as it closed; look at its disk".into()),
            }
        }
    }

    fn reclaim(&self) {
        self.control.is_reclaimed.store(true, Ordering::Relaxed);
    }

    fn hand_over(&self) -> HintProgress {
        HintProgress::default()
    }

    fn take_over(&self, _: HintProgress) {
        // Its run may have failed since it was opened.
        let tenure = if self.source.has_run() { Tenure::Own } else { Tenure::Failed };
        self.control.change_tenure(&[Tenure::Inherited], tenure);
    }

    fn back_up(&self, out: &mut dyn Write) -> Result<(), String> {
        self.source.send(out)
    }
}
