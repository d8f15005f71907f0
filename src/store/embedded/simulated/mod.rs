//! Runs the real partitions, journals, checkpoints and recovery on an in-memory disk. The caller drives every thread.

mod disk;

use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam::channel::{Receiver, unbounded};
use parking_lot::Mutex;

pub use self::disk::Disk;
use super::error::StorageError;
use super::journal::{Batch, Frame, Writer};
use super::partition::{Budget, Event, Executor, Partition, PartitionSetup, Shared, Task};
use super::recovery::{Opening, Recovery, SyncedFrames};
use super::space::Space;
use super::worker::{Control, Ownership, Worker};
use crate::model::{Layout, Now, Uptime};
use crate::queue::Queue;
use crate::store::{Job, StoreContext};

#[derive(Clone, Default)]
struct Tasks(Arc<Mutex<VecDeque<Task>>>);

impl Executor for Tasks {
    fn submit(&mut self, task: Task) {
        self.0.lock().push_back(task);
    }

    /// This is small, so that operations have to wait for a reader.
    fn fetches_per_task(&self) -> usize {
        4
    }
}

/// The kinds of thread that wait for the disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DiskThread {
    Journal,
    Checkpoints,
    Reader,
}

impl DiskThread {
    pub const ALL: [Self; 3] = [Self::Journal, Self::Checkpoints, Self::Reader];

    fn of(task: &Task) -> Self {
        match task {
            Task::Append(_) => Self::Journal,
            Task::Checkpoint(_) => Self::Checkpoints,
            Task::Fetch(_) => Self::Reader,
        }
    }
}

struct Run {
    shared: Arc<Shared>,
    threads: Vec<(Tasks, Writer)>,
    /// The results of finished reads that have not yet been posted to their partition.
    late_events: Vec<(usize, Event)>,
    ended: usize,
}

pub struct Store {
    disk: Disk,
    context: StoreContext,
    layout: Layout,
    control: Arc<Control>,
    exits: Receiver<Option<StorageError>>,
    pub workers: Vec<Worker>,
    /// `None` from a failure until the store is reopened.
    run: Option<Run>,
    pub failures: usize,
    pub checkpoints: usize,
}

impl Store {
    /// Retries until the store has started, as a service manager would.
    pub fn start(
        disk: Disk,
        context: StoreContext,
        layout: Layout,
        jobs: Vec<Arc<Queue<Job>>>,
        read_clock: &dyn Fn() -> Now,
        uptime: Option<Uptime>,
    ) -> Self {
        let (exit_sender, exits) = unbounded();
        let control = Arc::new(Control::new(jobs, exit_sender, Ownership::Owned));
        let mut workers = Vec::from_iter(
            (0..layout.threads()).map(|thread| Worker::new(thread, control.clone(), (context.sink)())),
        );
        for worker in &mut workers {
            worker.start_background_work();
        }
        let mut store =
            Self { disk, context, layout, control, exits, workers, run: None, failures: 0, checkpoints: 0 };
        while store.run.is_none() {
            store.open(Opening::First(uptime), read_clock);
        }
        store
    }

    fn open(&mut self, opening: Opening, read_clock: &dyn Fn() -> Now) {
        let Self { context, layout, control, .. } = &*self;
        let disk = self.disk.handle();
        let space = Arc::new(Space::new(&context.settings.limits));
        let expected = SyncedFrames::Unknown;
        let recovery = Recovery {
            disk: &disk,
            context,
            space: &space,
            layout: *layout,
            opening,
            expected,
            read_clock,
            is_parallel: false,
        };
        let recovered = match recovery.run() {
            Ok(recovered) => recovered,
            Err(error) => return self.count_failure(&error),
        };
        let shared = Arc::new(Shared::new(
            recovered.run,
            &control.jobs,
            space,
            recovered.monitors.clone(),
            context.health.clone(),
        ));
        let start = |thread| {
            let tasks = Tasks::default();
            let StoreContext { settings, counters, clock, .. } = context;
            let shared = shared.clone();
            let settings = settings.clone();
            let counters = counters.clone();
            let clock = clock.clone();
            let segment_bytes = Budget::new(&settings, layout.threads()).segment_bytes();
            let executor = Box::new(tasks.clone());
            control.assign(
                thread,
                Partition::new(PartitionSetup {
                    thread,
                    shared,
                    recovered: &recovered,
                    settings,
                    fleets: context.fleets.clone(),
                    counters,
                    clock,
                    executor,
                }),
            );
            (tasks, Writer::new(disk.segments.clone(), recovered.run.id, thread, segment_bytes))
        };
        self.run = Some(Run {
            threads: (0..layout.threads()).map(start).collect(),
            shared,
            late_events: Vec::new(),
            ended: 0,
        });
    }

    fn count_failure(&mut self, error: &StorageError) {
        assert!(matches!(error, StorageError::Disk(_)), "the store failed: {error}");
        self.failures += 1;
    }

    /// Does the supervisor's work. After a failure it reopens the store, if `may_reopen` is true.
    pub fn supervise(&mut self, now: Now, may_reopen: bool) {
        if let Some(error) = self.run.as_ref().and_then(|run| run.shared.read_errors.pop()) {
            self.count_failure(&error);
        }
        while let Ok(error) = self.exits.try_recv() {
            if let Some(error) = &error {
                self.count_failure(error);
            }
            if let Some(run) = &mut self.run {
                run.ended += 1;
            }
        }
        if let Some(run) = self.run.take_if(|run| run.ended == run.threads.len()) {
            run.shared.refuse_forwarded(&mut *(self.context.sink)());
        } else if self.run.is_none() && may_reopen && !self.control.is_stopping() {
            self.open(Opening::Again, &|| now);
        }
    }

    /// Runs one step of one of a partition's disk threads, and returns whether it had anything to do.
    pub fn work(&mut self, thread: usize, kind: DiskThread) -> bool {
        let Some(Run { shared, threads, late_events, .. }) = &mut self.run else { return false };
        let (Tasks(tasks), writer) = &mut threads[thread];
        let tables = self.disk.handle().tables;
        let mut tasks = tasks.lock();
        // There are several readers, so reads end in any order.
        let index = fastrand::choice(Vec::from_iter(
            (0..tasks.len()).filter(|index| DiskThread::of(&tasks[*index]) == kind),
        ));
        let event = match index.and_then(|index| tasks.remove(index)) {
            // A crash may come between the write and the sync.
            Some(Task::Append(batch)) if batch.syncs && !batch.frame.is_empty() => {
                let sync = Batch { frame: Frame::default(), ..batch };
                match Task::append(Batch { syncs: false, ..batch }, writer, &self.context.counters) {
                    Event::Written(..) => {
                        tasks.push_back(Task::Append(sync));
                        return true;
                    }
                    failure => failure,
                }
            }
            Some(Task::Append(batch)) => Task::append(batch, writer, &self.context.counters),
            Some(Task::Checkpoint(checkpoint)) => {
                self.checkpoints += 1;
                Task::checkpoint(checkpoint, &*tables, &shared.space)
            }
            // A checkpoint may end between a read and its use.
            Some(Task::Fetch(fetches)) => {
                late_events.push((thread, Task::fetch(fetches, &*tables)));
                return true;
            }
            None => {
                match late_events.iter().position(|(of, _)| *of == thread && kind == DiskThread::Reader) {
                    Some(index) => late_events.swap_remove(index).1,
                    None => return false,
                }
            }
        };
        shared.post(thread, event);
        true
    }

    pub fn stop(&self) {
        self.control.stop();
    }

    /// The bytes that the caches hold and the tables do not.
    pub fn unwritten_bytes(&self) -> usize {
        self.run.as_ref().map_or(0, |run| (run.shared.space.used() - run.shared.space.written()) as usize)
    }

    pub fn is_open(&self) -> bool {
        self.run.is_some()
    }

    /// Whether the tables hold every change, with no broadcast under way.
    pub fn is_at_rest(&self) -> bool {
        self.run.as_ref().is_some_and(|run| run.shared.space.used() == run.shared.space.written())
    }
}
