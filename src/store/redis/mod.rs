//! The store in Redis or Valkey, which any number of nodes share. `docs/cluster.md` describes it.
//!
//! Redis only keeps records. Each node runs the rules in `mailbox/` on them, with a worker thread for each thread of
//! shards, and a control thread for its membership of the cluster.

// What is stored, and the calls that read and write it.
mod backend;
mod hints;
mod keys;

mod client;
#[cfg(test)]
pub mod simulated;

// What the workers and the control thread both use.
mod error;
mod node;
mod notifier;
mod records;
mod reserved;
mod retrying_client;
mod watch_cell;

mod control;
mod worker;

use std::io::Write;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{Builder, LocalOptions, LocalRuntime};
use tokio::task::spawn_local;

use self::client::{Discovery, NetworkBackend, Topology};
use self::control::Control;
pub use self::error::OpenError;
pub use self::keys::FORMAT;
use self::keys::Keys;
use self::node::{Inboxes, Node, Phase};
use self::worker::{JobQueue, Worker};
use super::{BackendError, Degraded, HintProgress, Job, StoreContext, StoreName};
use crate::config::RedisUrl;
use crate::metrics::Counters;
use crate::model::Clock;
use crate::queue::Queue;

const JOBS_MAX: usize = 4096;

/// Tokio's event interval. One response wakes a task for each call in it, and polling the sockets between those
/// would find nothing.
const TASKS_BETWEEN_POLLS: u32 = 1024;

/// With more workers, each would have too few message ids, and the buckets would not divide evenly.
const THREADS_MAX: usize = 64;

pub const NO_BACKUP: &str = "the store is in Redis, which backs itself up while it runs; use BGSAVE or a copy of its \
    append-only files, and keep the setting of secrets with that";

#[derive(Debug, thiserror::Error)]
#[error("{NO_BACKUP}")]
struct NoBackupError;

pub struct Store {
    node: Arc<Node>,
    jobs: Vec<Arc<Queue<Job>>>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    /// The names of the other nodes that were running when the store opened.
    pub other_nodes: Vec<String>,
}

impl Store {
    /// Opens the store for a command or a test, with one set of counters for all workers.
    pub fn open(url: &RedisUrl, context: StoreContext, threads: usize) -> Result<Self, OpenError> {
        let counters = vec![context.counters.clone(); threads];
        Self::open_with(url, context, counters)
    }

    /// Opens the store with a worker for each of the `counters`, and returns once this node has its lease.
    pub fn open_with(
        url: &RedisUrl,
        context: StoreContext,
        mut counters: Vec<Arc<Counters>>,
    ) -> Result<Self, OpenError> {
        counters.truncate(THREADS_MAX);
        let (node, inboxes, topology) = assemble(url, &context, counters.len())?;
        let mut store =
            Self { node: node.clone(), jobs: Vec::new(), threads: Mutex::default(), other_nodes: Vec::new() };
        for (thread, (inbox, counters)) in inboxes.workers.into_iter().zip(counters).enumerate() {
            let worker = Worker {
                thread,
                node: node.clone(),
                jobs: JobQueue::new(JOBS_MAX),
                inbox,
                sink: (context.sink)(),
                counters,
            };
            store.jobs.push(worker.jobs.queue.clone());
            let topology = topology.clone();
            store.spawn(format!("store-{thread}"), async move || {
                worker.run(NetworkBackend::start(topology)).await
            })?;
        }
        let (opened, outcome) = crossbeam::channel::bounded(1);
        store.spawn("store-control".into(), async move || {
            let joining = async {
                let control = connect(node.clone(), topology, context).await?;
                control.join().await.map(|others| (control, others))
            };
            match joining.await {
                Ok((control, others)) => {
                    _ = opened.send(Ok(others));
                    control.serve(inboxes.control).await;
                }
                Err(cause) => _ = opened.send(Err(cause)),
            }
            node.enter_phase(Phase::Closed);
        })?;
        store.other_nodes = outcome.recv()??;
        Ok(store)
    }

    /// Gives up what Redis has lost, so that the nodes go on with what is left.
    pub fn start_afresh(url: &RedisUrl, context: StoreContext) -> Result<(), OpenError> {
        let (node, _, topology) = assemble(url, &context, 1)?;
        new_runtime()?.block_on(async { connect(node, topology, context).await?.start_afresh().await })
    }

    /// Runs `work` on a new thread, and returns once that thread's runtime has started.
    fn spawn(&self, name: String, work: impl AsyncFnOnce() + Send + 'static) -> Result<(), OpenError> {
        let (started, outcome) = crossbeam::channel::bounded(1);
        let serve = move || match new_runtime() {
            Ok(runtime) => {
                _ = started.send(Ok(()));
                runtime.block_on(async { work().await });
            }
            Err(error) => _ = started.send(Err(error)),
        };
        let thread = std::thread::Builder::new().name(name).spawn(serve).map_err(OpenError::Thread)?;
        self.threads.lock().push(thread);
        outcome.recv()?
    }
}

fn assemble(
    url: &RedisUrl,
    context: &StoreContext,
    threads: usize,
) -> Result<(Arc<Node>, Inboxes, Arc<Topology>), OpenError> {
    let settings = &context.settings;
    let keys = Arc::new(Keys::new(&settings.redis.prefix, url.database));
    let topology = Topology::new(url, settings.clone(), keys.clone())?;
    let (node, inboxes) = Node::new(context, keys, Clock::now, threads);
    Ok((node, inboxes, topology))
}

async fn connect(
    node: Arc<Node>,
    topology: Arc<Topology>,
    context: StoreContext,
) -> Result<Rc<Control>, OpenError> {
    spawn_local(Discovery::start(topology.clone()).await?.run());
    Ok(Control::new(
        node,
        NetworkBackend::start(topology),
        (context.sink)(),
        context.counters,
        context.health,
        context.secrets,
    ))
}

/// Builds a runtime for the calling thread. Dropping it ends every task that was spawned on it.
fn new_runtime() -> Result<LocalRuntime, OpenError> {
    Builder::new_current_thread()
        .enable_all()
        .event_interval(TASKS_BETWEEN_POLLS)
        .build_local(LocalOptions::default())
        .map_err(OpenError::Runtime)
}

impl super::Store for Store {
    fn jobs(&self) -> &[Arc<Queue<Job>>] {
        &self.jobs
    }

    fn clock(&self) -> &Clock {
        &self.node.clock
    }

    fn outage_cause(&self) -> Option<String> {
        self.node.readiness.lock().failure.clone()
    }

    fn degraded(&self) -> Option<Degraded> {
        self.node.readiness.lock().degraded.clone()
    }

    fn close(&self) {
        self.node.enter_phase(Phase::Stopping);
        for thread in self.threads.lock().drain(..) {
            _ = thread.join();
        }
    }

    fn name(&self) -> StoreName {
        let view = self.node.view.load();
        StoreName::Redis {
            format: FORMAT,
            store_id: view.store_id,
            node: view.nodes.own.0,
            node_index: view.node_index,
        }
    }

    /// Does nothing: two processes can have the store open, since the new one is idle until it takes over.
    fn release(&self, _: Duration) -> Result<(), BackendError> {
        Ok(())
    }

    /// Renews the lease at once, since the new process has overwritten it.
    fn reclaim(&self) {
        self.node.renew_soon.notify_one();
    }

    fn hand_over(&self) -> HintProgress {
        self.node.hint_progress.lock().0.clear();
        self.node.has_successor.store(true, Ordering::Relaxed);
        self.close();
        std::mem::take(&mut self.node.hint_progress.lock())
    }

    fn take_over(&self, progress: HintProgress) {
        *self.node.hint_progress.lock() = progress;
        self.node.enter_phase(Phase::Running);
        self.node.renew_soon.notify_one();
    }

    fn back_up(&self, _: &mut dyn Write) -> Result<(), BackendError> {
        Err(NoBackupError.into())
    }
}
