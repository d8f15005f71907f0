//! A node's life in the cluster: it enlists, keeps its lease and its copy of the registry, and leaves.

mod contents;
mod health;
mod identity;
mod leases;
mod registry;
mod secrets;
mod timekeeper;

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::{Mutex, mpsc};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout};

pub use self::identity::{FORMAT, Identity};
use self::leases::Leases;
pub use self::leases::scope_of;
use self::registry::RegistryCopy;
use self::secrets::SecretsCheck;
pub use self::timekeeper::{StoredMetadata, Timekeeper};
use super::backend::Backend;
use super::caller::Caller;
use super::migration::{self, FirstBucket};
use super::node::{Client, ControlRequest, Node, Phase};
use super::notifier::Notifier;
use crate::counters::Counters;
use crate::mailbox::Operation;
use crate::model::{Position, Secrets, Stream};
use crate::store::health::Health;
use crate::store::{Answer, Attendance, NoticeSink, Refusal, Reply, Request, StoreName};

/// How long a change waits for every node to have it. One that is slower gets it at its next renewal.
const SPREAD_PATIENCE: Duration = Duration::from_secs(1);
const SPREAD_CHECK_EVERY: Duration = Duration::from_millis(5);

const SECRETS_CHECK_EVERY: Duration = Duration::from_millis(50);

pub struct Control {
    caller: Rc<Caller>,
    notifier: Rc<Notifier>,
    conditions: Arc<Health>,
    identity: Rc<Identity>,
    leases: Rc<Leases>,
    secrets: Rc<SecretsCheck>,
    timekeeper: Timekeeper,
    registry: RegistryCopy,
    renewing: Mutex<()>,
}

impl Control {
    pub fn new(
        node: Arc<Node>,
        backend: Rc<dyn Backend>,
        sink: Box<dyn NoticeSink>,
        counters: Arc<Counters>,
        conditions: Arc<Health>,
        secrets: Option<Arc<Secrets>>,
    ) -> Rc<Self> {
        let (caller, notifier) = (Caller::new(node, backend), Notifier::start(sink));
        let secret_ids = secrets.as_ref().map(|secrets| secrets.used_ids()).unwrap_or_default();
        let leases = Rc::new(Leases::new(caller.clone(), counters.clone(), secret_ids));
        let secrets = Rc::new(SecretsCheck::new(secrets, leases.clone()));
        let identity = Rc::new(Identity::new(caller.clone()));
        Rc::new(Self {
            timekeeper: Timekeeper::new(caller.clone(), identity.clone(), secrets.clone(), counters),
            registry: RegistryCopy::new(caller.clone(), notifier.clone()),
            renewing: Mutex::new(()),
            caller,
            notifier,
            conditions,
            identity,
            leases,
            secrets,
        })
    }

    /// Has the nodes go on without what Redis has lost.
    pub async fn start_afresh(&self) -> Result<(), String> {
        self.identity.start_afresh().await
    }

    /// Returns once the workers are running, with the names of the other nodes. The error has the cause and the cure.
    pub async fn enlist(&self) -> Result<Vec<String>, String> {
        let (node, explain) = (&self.caller.node, |refusal| self.caller.explain(refusal));
        let first_bucket = migration::migrate_if_old(&self.caller, &self.identity, &self.timekeeper).await?;
        self.identity.open().await?;
        if let Some(StoreName::Redis { store_id, .. }) = node.predecessor
            && store_id != node.view.load().store_id
        {
            return Err(
                "store and redis.prefix name another store than the running server's; restart it instead"
                    .into(),
            );
        }
        match first_bucket {
            FirstBucket::UpToDate => self.timekeeper.begin_run().await?,
            // Only nodes that ran on a migrated store have left a copy.
            FirstBucket::Away(cause) => {
                let (stored, bucket) = self.registry.start_from_copy().await?.ok_or(cause)?;
                self.timekeeper.begin_run_from_copy(stored, bucket).await?;
            }
        }
        self.leases.choose_id();
        self.renew().await.map_err(explain)?;
        node.enter(Phase::Enlisted);
        self.await_workers().await;
        self.await_nodes_with_other_secrets().await.map_err(explain)?;
        health::publish(node, None, &self.caller.backend.status());
        health::publish_room(&self.conditions, &self.caller.backend.status());
        if node.predecessor.is_none() {
            node.enter(Phase::Running);
        }
        self.notifier.flush();
        Ok(self.leases.names_of_others())
    }

    /// Returns once the store has been told to stop, and has done every job.
    pub async fn serve(self: Rc<Self>, requests: mpsc::UnboundedReceiver<ControlRequest>) {
        let node = &self.caller.node;
        let tasks = [
            spawn_local(self.clone().keep_lease()),
            spawn_local(self.clone().take_requests(requests)),
            spawn_local(health::keep_checking(
                self.caller.clone(),
                self.identity.clone(),
                self.notifier.clone(),
                self.conditions.clone(),
            )),
        ];
        if node.predecessor.is_some() {
            node.reach(Phase::Running).await;
            self.leave_monitors();
        }
        node.reach(Phase::Stopping).await;
        self.await_workers().await;
        tasks.iter().for_each(|task| task.abort());
        if !node.has_successor.load(Ordering::Relaxed) {
            self.leases.end().await;
        }
        self.notifier.flush();
    }

    /// Their consumers were connected to the last process.
    fn leave_monitors(&self) {
        let (node, view) = (&self.caller.node, self.caller.node.view.load());
        for (&monitor, _) in
            view.registry.attendants.iter().filter(|(_, attendant)| **attendant == view.nodes.own)
        {
            let request = Request::ClaimMonitor { monitor, attendance: Attendance::Leave };
            node.submit(Operation::Request(request), Client::Nobody);
        }
    }

    async fn await_workers(&self) {
        let node = &self.caller.node;
        node.workers_ready.wait_until(|count| count >= node.threads()).await;
        node.workers_ready.update(|_| 0);
    }

    async fn keep_lease(self: Rc<Self>) {
        loop {
            _ = timeout(self.leases.renewal_interval(), self.caller.node.renew_soon.notified()).await;
            _ = self.renew().await;
        }
    }

    /// Renews the lease, and brings all that this node has a copy of up to date.
    async fn renew(&self) -> Result<(), Refusal> {
        let (_alone, patience) = (self.renewing.lock().await, self.leases.renewal_interval());
        loop {
            let renewal = self.leases.renew(self.registry.revision()).await?;
            self.secrets.compare();
            let mut is_lease_stale = renewal.must_repeat;
            if let Some(revision) = renewal.revision {
                is_lease_stale |= self.registry.update(revision).await?;
            }
            if is_lease_stale {
                continue;
            }
            // The first bucket's master may hang while the others need this node's lease.
            if renewal.revision.is_some() && timeout(patience, self.timekeeper.keep()).await == Ok(Ok(())) {
                _ = timeout(patience, self.registry.share_copy()).await;
            }
            return Ok(());
        }
    }

    /// Waits until each node with other secrets has heard of this one's, or has turned out to be dead. Until then
    /// either could take the other's credentials for forgeries, or withhold a verdict for a node that is gone.
    async fn await_nodes_with_other_secrets(&self) -> Result<(), Refusal> {
        let give_up_at = Instant::now() + 2 * *self.caller.node.settings.redis.lease;
        while self.leases.has_unaware_node() && Instant::now() < give_up_at {
            sleep(SECRETS_CHECK_EVERY).await;
            self.renew().await?;
        }
        Ok(())
    }

    async fn take_requests(self: Rc<Self>, mut requests: mpsc::UnboundedReceiver<ControlRequest>) {
        while let Some(ControlRequest(request, client)) = requests.recv().await {
            let control = self.clone();
            spawn_local(async move { control.notifier.reply(client, control.answer(request).await) });
        }
    }

    async fn answer(&self, request: Request) -> Reply {
        match request {
            Request::Metadata => self.timekeeper.stored_metadata().await,
            Request::SetMetadata { metadata, time } => {
                let _alone = self.renewing.lock().await;
                self.timekeeper.set_metadata(*metadata, time).await
            }
            Request::Rotation => Ok(Answer::Rotation(self.secrets.rotated_at(&self.caller.node))),
            Request::Contents { from } => contents::list(&self.caller, from).await,
            request => self.revise(request).await,
        }
    }

    /// Changes the registry, and waits until every node has the change.
    async fn revise(&self, request: Request) -> Reply {
        let node = &self.caller.node;
        let stopped = match request {
            Request::Watch { monitor, watch: None, .. }
            | Request::ClaimMonitor { monitor, attendance: Attendance::Leave } => Some(monitor),
            _ => None,
        };
        let answer = node.ask(Operation::Request(request)).await?;
        let give_up_at = Instant::now() + SPREAD_PATIENCE;
        while self.renew().await.is_ok()
            && !self.leases.all_have(self.registry.revision())
            && Instant::now() < give_up_at
        {
            sleep(SPREAD_CHECK_EVERY).await;
        }
        // Other nodes went on recording until they had heard.
        if let Some(id) = stopped
            && !node.view.load().registry.monitors.get(id).is_some_and(|monitor| monitor.is_recording())
        {
            _ = node
                .ask(Operation::Request(Request::Trim { stream: Stream::Monitor(id), before: Position::MAX }))
                .await;
        }
        Ok(answer)
    }
}
