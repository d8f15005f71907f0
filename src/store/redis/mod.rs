//! The store in Redis or Valkey, which any number of nodes share. `docs/cluster.md` describes it.
//!
//! Redis only keeps records. Each node runs the rules in `mailbox/` on them, with a worker thread for each of its
//! shards' threads, and one more thread for its place in the cluster.

// What is stored, and how Redis is asked for it.
mod backend;
mod hints;
mod keys;

mod client;
#[cfg(test)]
pub mod simulated;

// What a node's threads have in common.
mod caller;
mod node;
mod notifier;
mod promised;
mod records;
mod watched;

mod control;
mod migration;
mod worker;

use std::io::Write;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{Builder, LocalOptions};
use tokio::task::spawn_local;

use self::client::{Client, Survey, Topology};
use self::control::Control;
pub use self::control::FORMAT;
use self::keys::Keys;
use self::node::{Inboxes, Node, Phase};
use self::worker::{Jobs, Worker};
use super::{Degraded, HintProgress, Job, StoreContext, StoreName};
use crate::config::RedisUrl;
use crate::counters::Counters;
use crate::model::Clock;
use crate::queue::Queue;

const JOBS_MAX: usize = 4096;

/// A response wakes a task for each call in it, and looking at the sockets between those would find nothing.
const TASKS_BETWEEN_POLLS: u32 = 1024;

/// More would leave each too few buckets to share out evenly, and too few ids.
const THREADS_MAX: usize = 64;

pub const NO_BACKUP: &str = "the store is in Redis, which backs itself up while it runs; use BGSAVE or a copy of its \
    append-only files, and keep the setting of secrets with that";

pub struct Store {
    node: Arc<Node>,
    jobs: Vec<Arc<Queue<Job>>>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    /// The names of the other nodes that were running when it opened.
    pub others: Vec<String>,
}

impl Store {
    /// For a store that no server is around.
    pub fn open(url: &RedisUrl, context: StoreContext, threads: usize) -> Result<Self, String> {
        let counters = vec![context.counters.clone(); threads];
        Self::open_with(url, context, counters)
    }

    /// It has a worker for each of the `counters`. Returns once this node has its lease. The error is one line, with the
    /// cause and the cure.
    pub fn open_with(
        url: &RedisUrl,
        context: StoreContext,
        mut counters: Vec<Arc<Counters>>,
    ) -> Result<Self, String> {
        counters.truncate(THREADS_MAX);
        let (node, inboxes, topology) = assemble(url, &context, counters.len())?;
        let mut store =
            Self { node: node.clone(), jobs: Vec::new(), threads: Mutex::default(), others: Vec::new() };
        for (thread, (inbox, counters)) in inboxes.workers.into_iter().zip(counters).enumerate() {
            let worker = Worker {
                thread,
                node: node.clone(),
                jobs: Jobs::new(JOBS_MAX),
                inbox,
                sink: (context.sink)(),
                counters,
            };
            store.jobs.push(worker.jobs.queue.clone());
            let topology = topology.clone();
            store
                .spawn(format!("store-{thread}"), async move || worker.run(Client::start(topology)).await)?;
        }
        let (opened, outcome) = crossbeam::channel::bounded(1);
        store.spawn("store-control".into(), async move || {
            let enlisting = async {
                let control = connect(node.clone(), topology, context).await?;
                control.enlist().await.map(|others| (control, others))
            };
            match enlisting.await {
                Ok((control, others)) => {
                    _ = opened.send(Ok(others));
                    control.serve(inboxes.control).await;
                }
                Err(cause) => _ = opened.send(Err(cause)),
            }
            node.enter(Phase::Closed);
        })?;
        store.others = outcome.recv().unwrap_or_else(|error| Err(error.to_string()))?;
        Ok(store)
    }

    /// Has the nodes go on without what Redis has lost.
    pub fn start_afresh(url: &RedisUrl, context: StoreContext) -> Result<(), String> {
        let (node, _, topology) = assemble(url, &context, 1)?;
        run(async { connect(node, topology, context).await?.start_afresh().await })?
    }

    fn spawn(&self, name: String, work: impl AsyncFnOnce() + Send + 'static) -> Result<(), String> {
        let (started, outcome) = crossbeam::channel::bounded(1);
        let serve = move || {
            let running = run(async {
                _ = started.send(Ok(()));
                work().await
            });
            _ = running.map_err(|cause| started.send(Err(cause)));
        };
        let thread =
            std::thread::Builder::new().name(name).spawn(serve).map_err(|error| error.to_string())?;
        self.threads.lock().push(thread);
        outcome.recv().unwrap_or_else(|error| Err(error.to_string()))
    }
}

fn assemble(
    url: &RedisUrl,
    context: &StoreContext,
    threads: usize,
) -> Result<(Arc<Node>, Inboxes, Arc<Topology>), String> {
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
) -> Result<Rc<Control>, String> {
    spawn_local(Survey::start(topology.clone()).await?.keep());
    Ok(Control::new(
        node,
        Client::start(topology),
        (context.sink)(),
        context.counters,
        context.health,
        context.secrets,
    ))
}

/// Runs it on the calling thread, and then ends every task that it has started.
fn run<T>(work: impl Future<Output = T>) -> Result<T, String> {
    let runtime = Builder::new_current_thread()
        .enable_all()
        .event_interval(TASKS_BETWEEN_POLLS)
        .build_local(LocalOptions::default());
    Ok(runtime
        .map_err(|error| format!("cannot start: {error}; raise the limit on open files"))?
        .block_on(work))
}

impl super::Store for Store {
    fn jobs(&self) -> &[Arc<Queue<Job>>] {
        &self.jobs
    }

    fn clock(&self) -> &Clock {
        &self.node.clock
    }

    fn trouble(&self) -> Option<String> {
        self.node.health.lock().trouble.clone()
    }

    fn degraded(&self) -> Option<Degraded> {
        self.node.health.lock().degraded.clone()
    }

    fn close(&self) {
        self.node.enter(Phase::Stopping);
        self.threads.lock().drain(..).for_each(|thread| _ = thread.join());
    }

    fn name(&self) -> StoreName {
        let view = self.node.view.load();
        StoreName::Redis { format: FORMAT, store_id: view.store_id, node: view.nodes.own.0, slot: view.slot }
    }

    /// Two processes can have it open, since the next one does nothing until it takes over.
    fn release(&self, _: Duration) -> Result<(), String> {
        Ok(())
    }

    /// The next process has written the lease too.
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
        self.node.enter(Phase::Running);
        self.node.renew_soon.notify_one();
    }

    fn back_up(&self, _: &mut dyn Write) -> Result<(), String> {
        Err(NO_BACKUP.into())
    }
}
