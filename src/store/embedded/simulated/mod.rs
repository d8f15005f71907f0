//! The real partitions, journals, checkpoints and recovery on a disk in memory. Its caller stands in for every thread.

mod disk;

use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam::channel::{Receiver, unbounded};
use parking_lot::Mutex;

pub use self::disk::Disk;
use super::fault::Fault;
use super::journal::{Batch, Frame, Writer};
use super::partition::{Budget, Event, Executor, Partition, Setup, Shared, Task};
use super::recovery::{Expected, Opening, Recovery};
use super::space::Space;
use super::worker::{Control, Worker};
use crate::model::{Layout, Now, Uptime};
use crate::queue::Queue;
use crate::store::{Job, StoreContext};

#[derive(Clone, Default)]
struct Tasks(Arc<Mutex<VecDeque<Task>>>);

impl Executor for Tasks {
    fn submit(&mut self, task: Task) {
        self.0.lock().push_back(task);
    }

    /// So few that operations wait for a reader.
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
    /// Reads that have been made, and whose partition has yet to be told.
    late_events: Vec<(usize, Event)>,
    ended: usize,
}

pub struct Store {
    disk: Disk,
    context: StoreContext,
    layout: Layout,
    control: Arc<Control>,
    ends: Receiver<Option<Fault>>,
    pub workers: Vec<Worker>,
    /// There is none from a fault until the store is reopened.
    run: Option<Run>,
    pub failures: usize,
    pub checkpoints: usize,
}

impl Store {
    /// A start that fails is tried again, as a service manager would.
    pub fn start(
        disk: Disk,
        context: StoreContext,
        layout: Layout,
        jobs: Vec<Arc<Queue<Job>>>,
        read_clock: &dyn Fn() -> Now,
        uptime: Option<Uptime>,
    ) -> Self {
        let (end, ends) = unbounded();
        let control = Arc::new(Control::new(jobs, end, super::worker::Tenure::Own));
        let mut workers = Vec::from_iter(
            (0..layout.threads()).map(|thread| Worker::new(thread, control.clone(), (context.sink)())),
        );
        workers.iter_mut().for_each(Worker::run);
        let mut store =
            Self { disk, context, layout, control, ends, workers, run: None, failures: 0, checkpoints: 0 };
        while store.run.is_none() {
            store.open(Opening::First(uptime), read_clock);
        }
        store
    }

    fn open(&mut self, opening: Opening, read_clock: &dyn Fn() -> Now) {
        let Self { context, layout, control, .. } = &*self;
        let (disk, space) = (self.disk.handle(), Arc::new(Space::new(&context.settings.limits)));
        let expected = Expected::Nothing;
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
            Err(fault) => return self.count_failure(&fault),
        };
        let shared = Arc::new(Shared::new(
            recovered.run,
            &control.jobs,
            space,
            recovered.monitors.clone(),
            context.health.clone(),
        ));
        let start = |thread| {
            let (tasks, StoreContext { settings, counters, clock, .. }) = (Tasks::default(), context);
            let (shared, settings, counters, clock) =
                (shared.clone(), settings.clone(), counters.clone(), clock.clone());
            let segment_bytes = Budget::new(&settings, layout.threads()).segment_bytes();
            let executor = Box::new(tasks.clone());
            control.assign(
                thread,
                Partition::new(Setup {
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

    fn count_failure(&mut self, fault: &Fault) {
        assert!(matches!(fault, Fault::Disk(_)), "the store failed: {fault}");
        self.failures += 1;
    }

    /// The supervisor's turn. After a fault it reopens the store, if it `may_reopen`.
    pub fn supervise(&mut self, now: Now, may_reopen: bool) {
        if let Some(fault) = self.run.as_ref().and_then(|run| run.shared.read_faults.pop()) {
            self.count_failure(&fault);
        }
        while let Ok(fault) = self.ends.try_recv() {
            fault.inspect(|fault| self.count_failure(fault));
            self.run.iter_mut().for_each(|run| run.ended += 1);
        }
        if let Some(run) = self.run.take_if(|run| run.ended == run.threads.len()) {
            run.shared.refuse_forwarded(&mut *(self.context.sink)());
        } else if self.run.is_none() && may_reopen && !self.control.is_stopping() {
            self.open(Opening::Again, &|| now);
        }
    }

    /// Has one of a partition's disk threads take a step, and says whether it had any to take.
    pub fn work(&mut self, thread: usize, kind: DiskThread) -> bool {
        let Some(Run { shared, threads, late_events, .. }) = &mut self.run else { return false };
        let ((Tasks(tasks), writer), tables) = (&mut threads[thread], self.disk.handle().tables);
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

    /// What the caches hold that the tables do not.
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
