//! The [`Backend`] over sockets, for a single Redis, a Redis Cluster, or the master that Sentinels name.
//!
//! The `redis` crate speaks the protocol. Its cluster and Sentinel clients are not used: they resend a command after
//! a lost connection, and believe the first server that answers, so they could write twice or to a master that is
//! cut off.

mod cluster;
mod connection;
mod discovery;
mod error;
mod master_check;
mod pipeline;
mod replicas;
mod routes;
mod script;
mod sentinel;
mod subscriptions;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{JoinSet, spawn_local};

pub use self::discovery::Discovery;
pub use self::error::{ServerError, TlsSettingsError};
use self::pipeline::QueuedCall;
pub use self::routes::Topology;
use self::routes::{Master, Routes};
use self::subscriptions::Subscriptions;
use super::backend::{Backend, Call, CallError, MasterId, Response, Status, SubscriptionEvent};
use super::keys::Bucket;
use crate::mailbox::cluster::NodeId;
use crate::store::BucketSet;

/// One thread's queues for one master. Each queue's task connects when it is first used.
struct MasterQueues {
    master: MasterId,
    calls: mpsc::UnboundedSender<QueuedCall>,
    waiters: mpsc::UnboundedSender<replicas::Waiter>,
    /// Dropping this ends the queues' tasks, and with them their connections.
    _tasks: JoinSet<()>,
}

pub struct NetworkBackend {
    topology: Arc<Topology>,
    /// This thread's copy of the routes, so that a call takes no lock.
    routes: RefCell<(watch::Receiver<Arc<Routes>>, Arc<Routes>)>,
    queues_by_master: RefCell<Vec<MasterQueues>>,
}

impl NetworkBackend {
    pub fn start(topology: Arc<Topology>) -> Rc<Self> {
        let mut changes = topology.routes.subscribe();
        let routes = RefCell::new((changes.clone(), changes.borrow().clone()));
        let backend = Rc::new(Self { topology, routes, queues_by_master: RefCell::default() });
        let watcher = backend.clone();
        // Drop a master's queues as soon as discovery gives it up, so that calls to one that hangs fail at once.
        spawn_local(async move {
            while changes.changed().await.is_ok() {
                let routes = watcher.routes();
                watcher.queues_by_master.borrow_mut().retain(|queues| routes.includes(queues.master));
            }
        });
        backend
    }

    fn routes(&self) -> Arc<Routes> {
        let (changes, routes) = &mut *self.routes.borrow_mut();
        if changes.has_changed().unwrap_or(false) {
            *routes = changes.borrow_and_update().clone();
        }
        routes.clone()
    }

    fn with_queues(&self, master: &Arc<Master>, act: impl FnOnce(&MasterQueues)) {
        let mut queues_by_master = self.queues_by_master.borrow_mut();
        if let Some(queues) = queues_by_master.iter().find(|queues| queues.master == master.id) {
            return act(queues);
        }
        let (calls, queued_calls) = mpsc::unbounded_channel();
        let (waiters, queued_waiters) = mpsc::unbounded_channel();
        let mut tasks = JoinSet::new();
        tasks.spawn_local(pipeline::send_calls(self.topology.clone(), master.clone(), queued_calls));
        tasks.spawn_local(replicas::confirm_writes(self.topology.clone(), master.clone(), queued_waiters));
        act(queues_by_master.push_mut(MasterQueues { master: master.id, calls, waiters, _tasks: tasks }));
    }
}

impl Backend for NetworkBackend {
    fn call(&self, bucket: Bucket, call: &Rc<Call>) -> oneshot::Receiver<Result<Response, CallError>> {
        let (reply_to, result) = oneshot::channel();
        match self.routes().master_of(bucket) {
            Some(master) => {
                let call = QueuedCall { bucket, call: call.clone(), reply_to };
                self.with_queues(master, |queues| _ = queues.calls.send(call));
            }
            None => _ = reply_to.send(Err(CallError::Retryable)),
        }
        result
    }

    fn await_replicas(&self, bucket: Bucket, id: MasterId) -> oneshot::Receiver<bool> {
        let (waiter, confirmation) = oneshot::channel();
        let routes = self.routes();
        match routes.master_of(bucket) {
            Some(master) if master.id == id && !routes.status.unreplicated.has(bucket) => {
                self.with_queues(master, |queues| _ = queues.waiters.send((bucket, waiter)))
            }
            _ => _ = waiter.send(false),
        }
        confirmation
    }

    fn listen(&self, buckets: BucketSet, node: NodeId) -> mpsc::UnboundedReceiver<SubscriptionEvent> {
        let (sender, events) = mpsc::unbounded_channel();
        spawn_local(Subscriptions::new(self.topology.clone(), buckets, node, sender).run());
        events
    }

    fn status(&self) -> Arc<Status> {
        self.routes().status.clone()
    }

    fn last_failure(&self) -> Option<String> {
        self.topology.last_failure.lock().as_ref().map(ServerError::to_string)
    }
}
