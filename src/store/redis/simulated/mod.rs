//! Runs a node's real workers, leases and commits against servers in memory. The simulation drives all its threads
//! and its clock.

mod inspection;
mod keyspace;
mod servers;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{Builder, LocalOptions, LocalRuntime};
use tokio::task::yield_now;

pub use self::servers::{Faults, Servers};
use super::control::Control;
use super::node::{Node, Phase};
use super::worker::{JobQueue, Worker};
use crate::model::{Clock, Timestamp};
use crate::queue::Queue;
use crate::store::{Job, StoreContext};

/// One simulated node. Calls that are in flight when it is dropped may still reach the servers, as after a crash.
pub struct Store {
    pub jobs: Vec<Arc<Queue<Job>>>,
    node: Arc<Node>,
    /// The time since the node started, and its host's calendar.
    clocks: Arc<Mutex<(Duration, Timestamp)>>,
    has_failed: Rc<Cell<bool>>,
    runtime: LocalRuntime,
}

impl Store {
    pub fn start(
        servers: &Servers,
        context: StoreContext,
        threads: usize,
        capacity: usize,
        calendar: Timestamp,
    ) -> Self {
        let clock = &context.clock;
        let clocks = Arc::new(Mutex::new((Duration::ZERO, calendar)));
        // Cancel out the real clock's reading, so that only the seed decides a run.
        clock.shift_time(calendar.ahead_of(clock.reading(Duration::ZERO, calendar).time));
        let read = clocks.clone();
        let read_clock = move |clock: &Clock| {
            let (elapsed, calendar) = *read.lock();
            clock.reading(elapsed, calendar)
        };
        let (node, inboxes) = Node::new(&context, servers.0.borrow().keys.clone(), read_clock, threads);
        let StoreContext { counters, health, sink, .. } = context;
        let mut builder = Builder::new_current_thread();
        let runtime = builder
            .enable_time()
            .start_paused(true)
            .event_interval(u32::MAX)
            .build_local(LocalOptions::default())
            .unwrap();

        let mut jobs = Vec::new();
        for (thread, inbox) in inboxes.workers.into_iter().enumerate() {
            let worker = Worker {
                thread,
                node: node.clone(),
                jobs: JobQueue::new(capacity),
                inbox,
                sink: sink(),
                counters: counters.clone(),
            };
            jobs.push(worker.jobs.queue.clone());
            runtime.spawn_local(worker.run(Rc::new(servers.clone())));
        }
        let has_failed = Rc::new(Cell::new(false));
        let control_node = node.clone();
        let failure = has_failed.clone();
        let servers = Rc::new(servers.clone());
        let sink = sink();
        runtime.spawn_local(async move {
            let control = Control::new(control_node, servers, sink, counters, health, None);
            match control.join().await {
                Ok(_) => control.serve(inboxes.control).await,
                Err(_) => failure.set(true),
            }
        });
        Self { jobs, node, clocks, has_failed, runtime }
    }

    /// Advances the time to `elapsed` since the node's start, and runs its tasks until they all wait.
    pub fn run(&self, elapsed: Duration, calendar: Timestamp) {
        let (before, _) = std::mem::replace(&mut *self.clocks.lock(), (elapsed, calendar));
        let panics = panics();
        self.runtime.block_on(async {
            tokio::time::advance(elapsed - before).await;
            yield_now().await;
        });
        assert_eq!(panics, self::panics(), "a task of the store has panicked");
    }

    pub fn is_running(&self) -> bool {
        self.node.phase() == Phase::Running
    }

    /// Whether the node has failed to start, as it does when Redis is unreachable.
    pub fn has_failed(&self) -> bool {
        self.has_failed.get()
    }
}

/// Returns how many panics there have been on this thread. The runtime catches its tasks' panics, which would
/// otherwise go unnoticed.
fn panics() -> u64 {
    static HOOK: std::sync::Once = std::sync::Once::new();
    thread_local!(static PANICS: Cell<u64> = const { Cell::new(0) });
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICS.set(PANICS.get() + 1);
            report(panic);
        }));
    });
    PANICS.get()
}
