//! The embedded store's handle: it opens the store, closes it, and releases it to the next process in an upgrade.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crossbeam::channel::Receiver;
use crossbeam::sync::Parker;

use super::backup;
use super::directory::Directory;
use super::error::StorageError;
use super::launcher::Launcher;
use super::open_error::OpenError;
use super::supervisor::{OutageReason, Supervisor};
use super::worker::{Control, Ownership, Worker};
use crate::metrics::Counters;
use crate::model::{Clock, Layout};
use crate::queue::{Queue, RETRY_AFTER};
use crate::store::{BackendError, HintProgress, Job, NoticeSink, StoreContext, StoreName};

const JOBS_MAX: usize = 1024;

/// How long a stopping server waits for the disk. Everything that it accepted is in the journals either way.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);

/// What the store needs from a thread that will run a [`Worker`].
pub struct WorkerThread {
    pub wake: Box<dyn Fn() + Send + Sync>,
    pub counters: Arc<Counters>,
    /// The sink must not block if the same thread also consumes its notices.
    pub sink: Box<dyn NoticeSink>,
}

pub struct Store {
    control: Arc<Control>,
    clock: Clock,
    outage_reason: OutageReason,
    name: StoreName,
    backup_source: backup::Source,
    /// Carries no messages. It disconnects when the store has closed.
    closed: Receiver<()>,
    is_for_command: bool,
}

/// Why the store could not be released to the next process.
#[derive(Debug, thiserror::Error)]
enum ReleaseError {
    /// Holds the [`OutageReason`].
    #[error("{0}")]
    Outage(String),
    #[error("the store is still being reopened; try again")]
    Reopening,
    #[error("the store did not close within upgrade.pause_timeout; look at its disk")]
    TimedOut,
    #[error("the store failed as it closed; look at its disk")]
    Failed,
}

impl Store {
    /// Recovers the store, and returns a worker for each thread of the layout. The store serves requests, and can be
    /// closed, only while the caller runs all of the workers.
    pub fn open_on(
        directory: Directory,
        context: StoreContext,
        layout: Layout,
        threads: Vec<WorkerThread>,
    ) -> Result<(Self, Vec<Worker>), OpenError> {
        Self::start(directory, context, layout, threads, false)
    }

    /// Recovers the store and runs its workers on threads of its own, for a process that has no shards.
    pub fn open(directory: Directory, context: StoreContext, threads: usize) -> Result<Self, OpenError> {
        let parkers = Vec::from_iter(std::iter::repeat_with(Parker::new).take(threads));
        let worker_thread = |parker: &Parker| {
            let unparker = parker.unparker().clone();
            WorkerThread {
                wake: Box::new(move || unparker.unpark()),
                counters: context.counters.clone(),
                sink: (context.sink)(),
            }
        };
        let worker_threads = parkers.iter().map(worker_thread).collect();
        let (store, workers) =
            Self::start(directory, context, Layout::new(threads, threads), worker_threads, true)?;
        for (worker, parker) in workers.into_iter().zip(parkers) {
            let clock = store.clock.clone();
            std::thread::Builder::new()
                .name("store-worker".into())
                .spawn(move || run_until_closed(worker, &parker, &clock))
                .map_err(OpenError::Spawn)?;
        }
        Ok(store)
    }

    fn start(
        directory: Directory,
        context: StoreContext,
        layout: Layout,
        threads: Vec<WorkerThread>,
        is_for_command: bool,
    ) -> Result<(Self, Vec<Worker>), OpenError> {
        let parts = threads
            .into_iter()
            .map(|thread| (Arc::new(Queue::new(JOBS_MAX, thread.wake)), thread.counters, thread.sink));
        let (jobs, counters, sinks): (Vec<_>, Vec<_>, Vec<_>) = parts.collect();
        let (exit_sender, exits) = crossbeam::channel::unbounded();
        let ownership = if context.predecessor.is_some() { Ownership::Inherited } else { Ownership::Owned };
        let control = Arc::new(Control::new(jobs, exit_sender, ownership));
        let outage_reason = OutageReason::default();
        let name = directory.name()?;
        let backup_source = backup::Source::new(directory.journals());
        let workers = sinks
            .into_iter()
            .enumerate()
            .map(|(thread, sink)| Worker::new(thread, control.clone(), sink))
            .collect();

        let path = directory.path().to_owned();
        let clock = context.clock.clone();
        let launcher = Launcher {
            directory,
            context,
            layout,
            counters,
            control: control.clone(),
            is_for_command,
            has_written: false,
        };
        let supervisor = Supervisor::new(launcher, exits, outage_reason.clone(), backup_source.clone());
        let closed = supervisor.start().map_err(|error| match error {
            StorageError::Secret(error) => {
                OpenError::WrongSecret { generated: Directory::secret_file(&path), path, error }
            }
            error => OpenError::Storage { path, error },
        })?;
        Ok((Self { control, clock, outage_reason, name, backup_source, closed, is_for_command }, workers))
    }

    fn release_within(&self, timeout: Duration) -> Result<(), ReleaseError> {
        let give_up_at = Instant::now() + timeout;
        self.control.is_reclaimed.store(false, Ordering::Relaxed);
        if !self.control.change_ownership(&[Ownership::Owned], Ownership::Releasing) {
            return Err(self
                .outage_reason
                .lock()
                .clone()
                .map_or(ReleaseError::Reopening, ReleaseError::Outage));
        }
        loop {
            match self.control.ownership() {
                Ownership::Released => return Ok(()),
                Ownership::Releasing if Instant::now() < give_up_at => std::thread::sleep(RETRY_AFTER),
                Ownership::Releasing => return Err(ReleaseError::TimedOut),
                _ => return Err(ReleaseError::Failed),
            }
        }
    }
}

fn run_until_closed(mut worker: Worker, parker: &Parker, clock: &Clock) {
    worker.start_background_work();
    while !worker.is_closed() {
        worker.awake();
        worker.pass(clock.now(), false);
        match worker.prepare_to_sleep(|due| clock.until(due)) {
            Some(timeout) => parker.park_timeout(timeout),
            None if worker.is_closed() => break,
            None => parker.park(),
        }
    }
}

impl crate::store::Store for Store {
    fn jobs(&self) -> &[Arc<Queue<Job>>] {
        &self.control.jobs
    }

    fn clock(&self) -> &Clock {
        &self.clock
    }

    /// Returns a reason from a disk error until the store has been reopened.
    fn outage_cause(&self) -> Option<String> {
        self.outage_reason.lock().clone()
    }

    fn close(&self) {
        self.control.stop();
        // A command waits with no timeout: it may go on to reopen the directory, and a signal ends it at once anyway.
        if self.is_for_command {
            _ = self.closed.recv();
        } else if self.closed.recv_timeout(CLOSE_TIMEOUT).is_err_and(|error| error.is_timeout()) {
            tracing::warn!(
                "stopping without waiting longer for the disk; the next start recovers the store from its journals"
            );
        }
        self.control.note_closed();
    }

    fn name(&self) -> StoreName {
        self.name
    }

    fn release(&self, within: Duration) -> Result<(), BackendError> {
        Ok(self.release_within(within)?)
    }

    fn reclaim(&self) {
        self.control.is_reclaimed.store(true, Ordering::Relaxed);
    }

    fn hand_over(&self) -> HintProgress {
        HintProgress::default()
    }

    fn take_over(&self, _: HintProgress) {
        // The run may have failed since the store was opened.
        let ownership = if self.backup_source.has_run() { Ownership::Owned } else { Ownership::Failed };
        self.control.change_ownership(&[Ownership::Inherited], ownership);
    }

    fn back_up(&self, out: &mut dyn Write) -> Result<(), BackendError> {
        Ok(self.backup_source.send(out)?)
    }
}
