//! The control thread. It joins the cluster, keeps the node's lease and its copy of the registry up to date, answers
//! requests about the whole cluster, and leaves.

mod clock_sync;
mod contents;
mod health;
mod identity;
mod leases;
mod migration;
mod registry;
mod secrets;

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::{Mutex, mpsc};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout};

use self::clock_sync::ClockSync;
use self::identity::Identity;
use self::leases::Leases;
use self::migration::FirstBucket;
use self::registry::RegistryCopy;
use self::secrets::SecretsCheck;
use super::backend::Backend;
use super::error::OpenError;
use super::node::{ControlRequest, Node, Phase, Requester};
use super::notifier::Notifier;
use super::retrying_client::RetryingClient;
use crate::mailbox::Operation;
use crate::metrics::Counters;
use crate::model::{Position, Secrets, Stream};
use crate::store::health::Health;
use crate::store::{Answer, MonitorClaim, NoticeSink, Refusal, Reply, Request, StoreName};

/// How long a change to the registry waits for every node to have it. A slower node gets it at its next renewal.
const PROPAGATION_TIMEOUT: Duration = Duration::from_secs(1);
const PROPAGATION_CHECK_EVERY: Duration = Duration::from_millis(5);

const SECRETS_CHECK_EVERY: Duration = Duration::from_millis(50);

pub struct Control {
    client: Rc<RetryingClient>,
    notifier: Rc<Notifier>,
    conditions: Arc<Health>,
    identity: Rc<Identity>,
    leases: Rc<Leases>,
    secrets: Rc<SecretsCheck>,
    clock_sync: ClockSync,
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
        let client = RetryingClient::new(node, backend);
        let notifier = Notifier::start(sink);
        let secret_ids = secrets.as_ref().map(|secrets| secrets.used_ids()).unwrap_or_default();
        let leases = Rc::new(Leases::new(client.clone(), counters.clone(), secret_ids));
        let secrets = Rc::new(SecretsCheck::new(secrets, leases.clone()));
        let identity = Rc::new(Identity::new(client.clone()));
        Rc::new(Self {
            clock_sync: ClockSync::new(client.clone(), identity.clone(), secrets.clone(), counters),
            registry: RegistryCopy::new(client.clone(), notifier.clone()),
            renewing: Mutex::new(()),
            client,
            notifier,
            conditions,
            identity,
            leases,
            secrets,
        })
    }

    /// Gives up what Redis has lost, so that the nodes go on with what is left.
    pub async fn start_afresh(&self) -> Result<(), OpenError> {
        self.identity.start_afresh().await
    }

    /// Joins the cluster. Returns the names of the other nodes once the workers are ready.
    pub async fn join(&self) -> Result<Vec<String>, OpenError> {
        let node = &self.client.node;
        let explain = |refusal| self.client.explain(refusal);
        let first_bucket = migration::migrate_if_old(&self.client, &self.identity, &self.clock_sync).await?;
        self.identity.open().await?;
        if let Some(StoreName::Redis { store_id, .. }) = node.predecessor
            && store_id != node.view.load().store_id
        {
            return Err(OpenError::NotPredecessorsStore);
        }
        match first_bucket {
            FirstBucket::UpToDate => self.clock_sync.start().await?,
            // A copy exists only if nodes have run on an up-to-date store, so finding one settles the format.
            FirstBucket::Unreachable(cause) => {
                let (stored, bucket) = self.registry.start_from_copy().await?.ok_or(cause)?;
                self.clock_sync.start_from_copy(stored, bucket).await?;
            }
        }
        self.leases.choose_id();
        self.renew().await.map_err(explain)?;
        node.enter_phase(Phase::Joined);
        self.await_workers().await;
        self.await_nodes_with_other_secrets().await.map_err(explain)?;
        health::publish(node, None, &self.client.backend.status());
        health::publish_room(&self.conditions, &self.client.backend.status());
        if node.predecessor.is_none() {
            node.enter_phase(Phase::Running);
        }
        self.notifier.flush();
        Ok(self.leases.names_of_others())
    }

    /// Returns once the store has been told to stop, and has done every job.
    pub async fn serve(self: Rc<Self>, requests: mpsc::UnboundedReceiver<ControlRequest>) {
        let node = &self.client.node;
        let tasks = [
            spawn_local(self.clone().run_renewals()),
            spawn_local(self.clone().receive_requests(requests)),
            spawn_local(health::run_checks(
                self.client.clone(),
                self.identity.clone(),
                self.notifier.clone(),
                self.conditions.clone(),
            )),
        ];
        if node.predecessor.is_some() {
            node.wait_for_phase(Phase::Running).await;
            self.leave_monitors();
        }
        node.wait_for_phase(Phase::Stopping).await;
        self.await_workers().await;
        for task in &tasks {
            task.abort();
        }
        if !node.has_successor.load(Ordering::Relaxed) {
            self.leases.end().await;
        }
        self.notifier.flush();
    }

    /// Gives up this node's claims on monitors, whose consumers were connected to the old process.
    fn leave_monitors(&self) {
        let node = &self.client.node;
        let view = self.client.node.view.load();
        for (&monitor, &attendant) in &view.registry.consumer_nodes {
            if attendant == view.nodes.own {
                let request = Request::ClaimMonitor { monitor, claim: MonitorClaim::Release };
                node.submit(Operation::Request(request), Requester::Nobody);
            }
        }
    }

    async fn await_workers(&self) {
        let node = &self.client.node;
        node.workers_ready.wait_until(|count| count >= node.threads()).await;
        node.workers_ready.update(|_| 0);
    }

    async fn run_renewals(self: Rc<Self>) {
        loop {
            _ = timeout(self.leases.renewal_interval(), self.client.node.renew_soon.notified()).await;
            _ = self.renew().await;
        }
    }

    /// Renews the lease, and refreshes this node's copies of the registry and the metadata.
    async fn renew(&self) -> Result<(), Refusal> {
        let _guard = self.renewing.lock().await;
        let time_limit = self.leases.renewal_interval();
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
            // These have time limits, since the first bucket's master may hang while the other masters still need
            // the lease renewed.
            if renewal.revision.is_some()
                && timeout(time_limit, self.clock_sync.sync()).await.is_ok_and(|synced| synced.is_ok())
            {
                _ = timeout(time_limit, self.registry.write_copies()).await;
            }
            return Ok(());
        }
    }

    /// Waits until each node with different secrets has seen this node's, or has turned out to be dead. Until then
    /// either node could reject the other's credentials as forged, or defer a rejection because of a node that is
    /// gone.
    async fn await_nodes_with_other_secrets(&self) -> Result<(), Refusal> {
        let give_up_at = Instant::now() + 2 * *self.client.node.settings.redis.lease;
        while self.leases.has_unaware_node() && Instant::now() < give_up_at {
            sleep(SECRETS_CHECK_EVERY).await;
            self.renew().await?;
        }
        Ok(())
    }

    async fn receive_requests(self: Rc<Self>, mut requests: mpsc::UnboundedReceiver<ControlRequest>) {
        while let Some(ControlRequest(request, requester)) = requests.recv().await {
            let control = self.clone();
            spawn_local(async move { control.notifier.reply(requester, control.answer(request).await) });
        }
    }

    async fn answer(&self, request: Request) -> Reply {
        match request {
            Request::Metadata => self.clock_sync.stored_metadata().await,
            Request::SetMetadata { metadata, time } => {
                let _guard = self.renewing.lock().await;
                self.clock_sync.set_metadata(*metadata, time).await
            }
            Request::Rotation => Ok(Answer::Rotation(self.secrets.rotated_at(&self.client.node))),
            Request::Contents { from } => contents::list(&self.client, from).await,
            request => self.change_registry(request).await,
        }
    }

    /// Changes the registry, and waits until every node has the change.
    async fn change_registry(&self, request: Request) -> Reply {
        let node = &self.client.node;
        let stopped = match request {
            Request::Watch { monitor, watch: None, .. }
            | Request::ClaimMonitor { monitor, claim: MonitorClaim::Release } => Some(monitor),
            _ => None,
        };
        let answer = node.execute(Operation::Request(request)).await?;
        let give_up_at = Instant::now() + PROPAGATION_TIMEOUT;
        while self.renew().await.is_ok()
            && !self.leases.all_have(self.registry.revision())
            && Instant::now() < give_up_at
        {
            sleep(PROPAGATION_CHECK_EVERY).await;
        }
        // Other nodes went on recording the monitor's events until they saw the change, so drop those.
        if let Some(id) = stopped
            && !node.view.load().registry.monitors.get(id).is_some_and(|monitor| monitor.is_recording())
        {
            _ = node
                .execute(Operation::Request(Request::Trim {
                    stream: Stream::Monitor(id),
                    before: Position::MAX,
                }))
                .await;
        }
        Ok(answer)
    }
}
