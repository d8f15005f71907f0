//! Keeps one thread subscribed to its buckets' hints, each on the master that has the bucket.
//!
//! These are sharded pub/sub channels, so a hint stays on its own master and that master's replicas, and capacity
//! grows with the number of masters.

use std::cell::Cell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use redis::{PushInfo, PushKind, Value};
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::connection::Connection;
use super::error::ServerError;
use super::routes::{Master, Topology};
use crate::mailbox::cluster::NodeId;
use crate::store::BucketSet;
use crate::store::redis::backend::{MasterId, SubscriptionEvent};
use crate::store::redis::keys::Bucket;

const PING_EVERY: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

pub struct Subscriptions {
    topology: Arc<Topology>,
    buckets: BucketSet,
    node: NodeId,
    by_channel: HashMap<Vec<u8>, Bucket>,
    events: mpsc::UnboundedSender<SubscriptionEvent>,
    /// How many masters have yet to be tried for the first time. Until all have, no device can have missed a hint.
    untried: Cell<usize>,
}

impl Subscriptions {
    pub fn new(
        topology: Arc<Topology>,
        buckets: BucketSet,
        node: NodeId,
        events: mpsc::UnboundedSender<SubscriptionEvent>,
    ) -> Rc<Self> {
        let channels = buckets.iter().flat_map(|bucket| {
            [None, Some(node)].map(|node| (topology.keys.channel(bucket, node).into(), bucket))
        });
        Rc::new(Self {
            by_channel: channels.collect(),
            topology,
            buckets,
            node,
            events,
            untried: Cell::new(0),
        })
    }

    pub async fn run(self: Rc<Self>) {
        let mut routes = self.topology.routes.subscribe();
        let mut tasks = Vec::<(MasterId, JoinHandle<()>)>::new();
        let mut is_first = true;
        loop {
            let current = routes.borrow_and_update().clone();
            let masters = Vec::from_iter(self.buckets.iter().filter_map(|bucket| current.master_of(bucket)));
            for (_, task) in tasks.extract_if(.., |(id, _)| masters.iter().all(|master| master.id != *id)) {
                task.abort();
            }
            for master in masters {
                if tasks.iter().all(|(id, _)| *id != master.id) {
                    let first_try = if is_first { Some(FirstTry::new(self.clone())) } else { None };
                    tasks.push((
                        master.id,
                        spawn_local(self.clone().run_on_master(master.clone(), first_try)),
                    ));
                }
            }
            if is_first {
                // This reports that the thread is subscribed if there is no master to try.
                drop(FirstTry::new(self.clone()));
                is_first = false;
            }
            if routes.changed().await.is_err() {
                return;
            }
        }
    }

    async fn run_on_master(self: Rc<Self>, master: Arc<Master>, mut first_try: Option<FirstTry>) {
        loop {
            if let Err(cause) = self.listen(&master, &mut first_try).await {
                self.topology.note_failure(&master, cause);
            }
            first_try = None;
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// Returns once the connection has ended.
    async fn listen(&self, master: &Master, first_try: &mut Option<FirstTry>) -> Result<(), ServerError> {
        let (sender, mut pushes) = mpsc::unbounded_channel();
        let connection = self.topology.dialer.dial(&master.endpoint, Some(sender)).await?;
        let mut routes = self.topology.routes.subscribe();
        let mut pings = interval(PING_EVERY);
        let mut subscribed = BucketSet::default();
        pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let current = routes.borrow_and_update().clone();
            let is_here =
                |bucket: &Bucket| current.master_of(*bucket).is_some_and(|other| other.id == master.id);
            // A bucket that comes back may have been elsewhere meanwhile, so it counts as newly subscribed.
            subscribed = subscribed.iter().filter(is_here).collect();
            let missing = self.buckets.iter().filter(is_here).filter(|bucket| !subscribed.has(*bucket));
            let added = self.subscribe(&connection, missing.collect()).await?;
            subscribed.add(added);
            if first_try.take().is_none() && !added.is_empty() {
                _ = self.events.send(SubscriptionEvent::Resubscribed(added));
            }
            loop {
                tokio::select! {
                    biased;
                    _ = routes.changed() => break,
                    _ = pings.tick() => break connection.query::<()>(&redis::cmd("PING")).await?,
                    push = pushes.recv() => match push {
                        Some(PushInfo { kind: PushKind::Disconnection, .. }) | None => return Ok(()),
                        Some(push) => self.take(push, &mut subscribed),
                    },
                }
            }
        }
    }

    /// Returns the buckets that were subscribed to. It leaves out those whose hash slots have moved.
    async fn subscribe(
        &self,
        connection: &Connection,
        buckets: Vec<Bucket>,
    ) -> Result<BucketSet, ServerError> {
        let mut pipeline = redis::pipe();
        let mut added = BucketSet::default();
        for bucket in &buckets {
            for node in [None, Some(self.node)] {
                pipeline.cmd("SSUBSCRIBE").arg(self.topology.keys.channel(*bucket, node));
            }
        }
        let results = if buckets.is_empty() { Vec::new() } else { connection.send_all(&pipeline).await? };
        for (bucket, results) in buckets.into_iter().zip(results.chunks(2)) {
            match results
                .iter()
                .find_map(|result| if let Value::ServerError(error) = result { Some(error) } else { None })
            {
                None => added.insert(bucket),
                Some(error) if matches!(error.code(), "MOVED" | "ASK" | "TRYAGAIN") => {}
                Some(error) => return Err(connection.rejection(error)),
            }
        }
        Ok(added)
    }

    fn take(&self, PushInfo { kind, data }: PushInfo, subscribed: &mut BucketSet) {
        let mut data = data.into_iter();
        let Some(Value::BulkString(channel)) = data.next() else { return };
        let Some(&bucket) = self.by_channel.get(&channel) else { return };
        match (kind, data.next()) {
            (PushKind::SMessage, Some(Value::BulkString(published))) => {
                _ = self.events.send(SubscriptionEvent::Hints(bucket, published))
            }
            // Redis ends a subscription when its hash slot moves.
            (PushKind::SUnsubscribe, _) => {
                *subscribed = subscribed.iter().filter(|other| *other != bucket).collect();
                self.topology.probe_soon.notify_one();
            }
            _ => {}
        }
    }
}

/// Counts one master's first attempt. Dropping the last of these sends [`SubscriptionEvent::Subscribed`].
struct FirstTry(Rc<Subscriptions>);

impl FirstTry {
    fn new(subscriptions: Rc<Subscriptions>) -> Self {
        subscriptions.untried.update(|count| count + 1);
        Self(subscriptions)
    }
}

impl Drop for FirstTry {
    fn drop(&mut self) {
        self.0.untried.update(|count| count - 1);
        if self.0.untried.get() == 0 {
            _ = self.0.events.send(SubscriptionEvent::Subscribed);
        }
    }
}
