//! The threads that do a partition's blocking I/O: one for its journal, one for its checkpoints, and a few for its
//! reads.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::queue::SegQueue;
use crossbeam::sync::{Parker, Unparker};

use super::checkpoint::Checkpoint;
use super::disk::Disk;
use super::journal::{Batch, Writer};
use super::partition::{Budget, Event, Executor, Fetches, READERS, Shared, Task, TimedTables};
use crate::metrics::Counters;

/// How long a thread idles before it returns free memory to the system.
const TRIM_AFTER: Duration = Duration::from_secs(1);

pub struct DiskThreads {
    journal: DiskThread<Batch>,
    checkpoints: DiskThread<Checkpoint>,
    readers: Vec<DiskThread<Fetches>>,
    tables: Arc<TimedTables>,
}

/// Starts a partition's threads, which end once their executor has been dropped and their tasks are done.
pub struct Spawner<'a> {
    pub thread: usize,
    pub shared: &'a Arc<Shared>,
    pub trim_memory: fn(),
    pub handles: &'a mut Vec<JoinHandle<()>>,
}

impl Spawner<'_> {
    pub fn start(mut self, disk: &Disk, budget: Budget, counters: Arc<Counters>) -> io::Result<DiskThreads> {
        let mut writer =
            Writer::new(disk.segments.clone(), self.shared.run.id, self.thread, budget.segment_bytes());
        let tables = disk.tables.clone();
        let space = self.shared.space.clone();
        let journal = self.spawn("journal", move |batch| Task::append(batch, &mut writer, &counters))?;
        let checkpoints =
            self.spawn("checkpoint", move |checkpoint| Task::checkpoint(checkpoint, &*tables, &space))?;
        let tables = Arc::new(TimedTables::new(disk.tables.clone()));
        let readers = std::iter::repeat_n(tables.clone(), READERS);
        let readers = readers.map(|tables| self.spawn("read", move |fetches| tables.fetch(fetches)));
        Ok(DiskThreads { journal, checkpoints, readers: readers.collect::<Result<_, _>>()?, tables })
    }

    fn spawn<T: Send + 'static>(
        &mut self,
        job: &str,
        mut work: impl FnMut(T) -> Event + Send + 'static,
    ) -> io::Result<DiskThread<T>> {
        let parker = Parker::new();
        let queue = Arc::new(TaskQueue { tasks: SegQueue::new(), unfinished: 0.into() });
        let own = DiskThread { queue: queue.clone(), unparker: parker.unparker().clone() };
        let thread = self.thread;
        let shared = self.shared.clone();
        let trim_memory = self.trim_memory;
        let run = move || {
            while let Some(task) = queue.next(&parker, trim_memory) {
                let event = work(task);
                queue.unfinished.fetch_sub(1, Relaxed);
                shared.post(thread, event);
            }
        };
        self.handles.push(std::thread::Builder::new().name(format!("{job}-{thread}")).spawn(run)?);
        Ok(own)
    }
}

impl Executor for DiskThreads {
    fn fetches_per_task(&self) -> usize {
        self.tables.fetches_per_task()
    }

    fn reads_done(&self) -> u64 {
        self.tables.reads_done()
    }

    fn submit(&mut self, task: Task) {
        match task {
            Task::Append(batch) => self.journal.submit(batch),
            Task::Checkpoint(checkpoint) => self.checkpoints.submit(checkpoint),
            // Picks the first of the least busy readers, so that a light load uses only one thread's memory.
            Task::Fetch(fetches) => {
                if let Some(reader) =
                    self.readers.iter().min_by_key(|reader| reader.queue.unfinished.load(Relaxed))
                {
                    reader.submit(fetches);
                }
            }
        }
    }
}

struct TaskQueue<T> {
    /// `None` ends the thread.
    tasks: SegQueue<Option<T>>,
    unfinished: AtomicUsize,
}

impl<T> TaskQueue<T> {
    /// Waits for the next task. This parks at once, where a channel would first spin and take CPU time from a shard.
    fn next(&self, parker: &Parker, trim_memory: fn()) -> Option<T> {
        let mut trim_at = Some(Instant::now() + TRIM_AFTER);
        loop {
            if let Some(task) = self.tasks.pop() {
                return task;
            }
            if trim_at.take_if(|at| *at <= Instant::now()).is_some() {
                trim_memory();
            }
            match trim_at {
                Some(at) => parker.park_deadline(at),
                None => parker.park(),
            }
        }
    }
}

struct DiskThread<T> {
    queue: Arc<TaskQueue<T>>,
    unparker: Unparker,
}

impl<T> DiskThread<T> {
    fn submit(&self, task: T) {
        self.queue.unfinished.fetch_add(1, Relaxed);
        self.queue.tasks.push(Some(task));
        self.unparker.unpark();
    }
}

impl<T> Drop for DiskThread<T> {
    fn drop(&mut self) {
        self.queue.tasks.push(None);
        self.unparker.unpark();
    }
}
