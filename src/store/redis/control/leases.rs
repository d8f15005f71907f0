//! Renews this node's lease, and tracks the other nodes'. A lease is one field of a hash, so a node's death costs
//! one write however many devices were connected to it.
//!
//! A node renews its lease on every master that it can reach, and is alive while any of those has it. So nodes can
//! still start, and take over from each other, while one master is unreachable.

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

use crate::mailbox::cluster::{Membership, NodeId};
use crate::metrics::Counters;
use crate::model::{MessageId, SecretId, Timestamp, random, sha256};
use crate::store::redis::hints::{HintBatch, Notification};
use crate::store::redis::keys::{self, Bucket, FIRST_BUCKET};
use crate::store::redis::node::WorkerMessage;
use crate::store::redis::records::{NODES_MAX, REGISTRY};
use crate::store::redis::retrying_client::{BAD_REPLY, RetryingClient};
use crate::store::{Refusal, StoreName};

pub const RENEWALS_PER_LEASE: u32 = 5;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Lease {
    ends_at: Timestamp,
    span: Duration,
    /// Whether the node has stopped. This overrides any lease of the node's that another master still holds.
    has_left: bool,
    node_index: u16,
    pub name: String,
    /// The revision of the node's copy of the registry.
    revision: Option<MessageId>,
    /// The id of the node's current secret, and then those of its retired ones. A command has none.
    pub secret_ids: Vec<SecretId>,
    /// The nodes that this one has seen to have different secrets.
    mismatched_nodes: Vec<NodeId>,
}

pub struct Renewal {
    /// The registry's revision, if the first bucket has answered.
    pub revision: Option<MessageId>,
    /// Whether the renewal has changed this node's lease, which must then be written again.
    pub must_repeat: bool,
}

/// One master's leases, and the registry's revision if that master has the first bucket.
type Listing = (Vec<(NodeId, Lease)>, Option<MessageId>);

pub struct Leases {
    client: Rc<RetryingClient>,
    counters: Arc<Counters>,
    own: RefCell<Lease>,
    /// The end of the last lease of this node's that any master has stored.
    held_until: Cell<Option<Timestamp>>,
    living: RefCell<BTreeMap<NodeId, Lease>>,
    /// Each lease's end time, and when this node first saw that value.
    unchanged_since: RefCell<BTreeMap<NodeId, (Timestamp, Instant)>>,
}

/// Returns the scope of a node's local records. `name` is `channel.node`, or else the host's name.
pub fn scope_of(name: &[u8]) -> [u8; 8] {
    sha256(&[name])
}

impl Leases {
    pub fn new(client: Rc<RetryingClient>, counters: Arc<Counters>, secret_ids: Vec<SecretId>) -> Self {
        let settings = &client.node.settings;
        let own = Lease {
            ends_at: Timestamp(0),
            span: *settings.redis.lease,
            has_left: false,
            node_index: fastrand::u16(..NODES_MAX),
            name: settings
                .channel
                .node
                .clone()
                .unwrap_or_else(|| format!("{}:{}", host_name(), std::process::id())),
            revision: None,
            secret_ids,
            mismatched_nodes: Vec::new(),
        };
        let (held_until, living, unchanged_since) = Default::default();
        Self { client, counters, own: own.into(), held_until, living, unchanged_since }
    }

    /// Chooses this node's id, or takes its predecessor's. The clock must have been set.
    pub fn choose_id(&self) {
        let node = &self.client.node;
        let mut own = NodeId::new(node.now().time, u32::from_ne_bytes(random()));
        if let Some(StoreName::Redis { node, node_index: old_index, .. }) = node.predecessor {
            own = NodeId(node);
            // Take another index, since the predecessor's last message ids may be ahead of the clock.
            self.own.borrow_mut().node_index = (old_index + fastrand::u16(1..NODES_MAX)) % NODES_MAX;
        }
        let scope = scope_of(node.settings.channel.node.clone().unwrap_or_else(host_name).as_bytes());
        node.change_view(|view| view.nodes = Membership { own, scope, ..Membership::default() }.into());
    }

    fn own_id(&self) -> NodeId {
        self.client.node.view.load().nodes.own
    }

    pub fn renewal_interval(&self) -> Duration {
        self.own.borrow().span / RENEWALS_PER_LEASE
    }

    pub fn living(&self) -> Ref<'_, BTreeMap<NodeId, Lease>> {
        self.living.borrow()
    }

    pub fn names_of_others(&self) -> Vec<String> {
        self.living()
            .iter()
            .filter(|(id, _)| **id != self.own_id())
            .map(|(_, lease)| lease.name.clone())
            .collect()
    }

    pub fn all_have(&self, revision: Option<MessageId>) -> bool {
        self.living().values().all(|lease| lease.revision == revision)
    }

    /// Whether some node with different secrets has yet to see this one.
    pub fn has_unaware_node(&self) -> bool {
        let living = self.living();
        let id = self.own_id();
        self.own
            .borrow()
            .mismatched_nodes
            .iter()
            .filter_map(|other| living.get(other))
            .any(|lease| !lease.mismatched_nodes.contains(&id))
    }

    /// `revision` is that of this node's copy of the registry.
    pub async fn renew(&self, revision: Option<MessageId>) -> Result<Renewal, Refusal> {
        let sent_at = self.client.node.now().time;
        let lease = {
            let mut own = self.own.borrow_mut();
            own.ends_at = sent_at + own.span;
            own.revision = revision;
            own.clone()
        };
        let listings = self.write_everywhere(&lease, self.held_until.get().is_none()).await;
        if listings.is_empty() {
            return Err(Refusal::Unavailable);
        }
        let previous_end = self.held_until.replace(Some(lease.ends_at));
        if previous_end.is_some_and(|end| end <= self.client.node.now().time) {
            tracing::warn!(
                "this node's lease ran out, and others may have taken over its work; raise redis.lease if that recurs"
            );
            self.client.node.send_to_workers(|| WorkerMessage::ResyncAll);
        }
        let revision = listings.iter().find_map(|(_, (_, revision))| *revision);
        let mut leases = BTreeMap::<NodeId, Lease>::new();
        for (id, lease) in listings.iter().flat_map(|(_, (leases, _))| leases) {
            if leases
                .get(id)
                .is_none_or(|known| (known.has_left, known.ends_at) < (lease.has_left, lease.ends_at))
            {
                leases.insert(*id, lease.clone());
            }
        }
        self.note_ends(&leases);
        let has_new_index = self.avoid_taken_index(&leases)?;
        let have_mismatches_changed = self.update_membership(&leases, sent_at);
        let must_repeat = has_new_index || have_mismatches_changed;
        for (bucket, (listed, _)) in listings {
            // An ended lease is kept for one more span, so that every node sees it end and its index is not reused
            // at once.
            let is_stale =
                |id: &NodeId| leases.get(id).is_some_and(|lease| self.has_ended(*id, lease, lease.span));
            self.remove(bucket, listed.into_iter().map(|(id, _)| id).filter(is_stale).collect()).await;
        }
        Ok(Renewal { revision, must_repeat })
    }

    pub async fn end(&self) {
        let lease =
            Lease { ends_at: self.client.node.now().time, has_left: true, ..self.own.borrow().clone() };
        self.write_everywhere(&lease, true).await;
    }

    /// Writes the lease to every master, and returns the listing of each that answers. With `notifies_others` it
    /// also publishes a hint, so that the other nodes read the leases at once.
    async fn write_everywhere(&self, lease: &Lease, notifies_others: bool) -> Vec<(Bucket, Listing)> {
        // One master that hangs must not cost the node its lease on the others.
        let masters = self.client.backend.status().first_of_each_master();
        let time_limit =
            if masters.len() > 1 && !notifies_others { 2 * self.renewal_interval() } else { Duration::MAX };
        let write = async |bucket| {
            Some((bucket, timeout(time_limit, self.write(bucket, lease, notifies_others)).await.ok()?.ok()?))
        };
        join_all(masters.into_iter().map(write)).await.into_iter().flatten().collect()
    }

    async fn write(&self, bucket: Bucket, lease: &Lease, notifies_others: bool) -> Result<Listing, Refusal> {
        let client = &self.client;
        let keys = &self.client.node.keys;
        let mut script = client.script(bucket);
        let value = postcard::to_allocvec(lease).map_err(|_| BAD_REPLY)?;
        script
            .add("HSET", client.key(bucket, keys::LEASES))
            .bytes(self.own_id().0.to_be_bytes())
            .bytes(value);
        script.add("HGETALL", client.key(bucket, keys::LEASES));
        script.add("GETRANGE", keys.head(bucket, &REGISTRY)).arg(0).arg(7);
        if notifies_others {
            script.add_hints(keys, bucket, None, HintBatch::of(Notification::ClusterChanged));
        }
        let mut results = client.run::<Vec<redis::Value>>(bucket, script).await?;
        results.truncate(3);
        type Renewed = (u8, Vec<([u8; 8], Vec<u8>)>, Vec<u8>);
        let (_, leases, revision): Renewed =
            redis::from_redis_value(redis::Value::Array(results)).map_err(|_| BAD_REPLY)?;
        let read = |(id, lease): ([u8; 8], Vec<u8>)| {
            Some((NodeId(u64::from_be_bytes(id)), postcard::from_bytes(&lease).ok()?))
        };
        let revision = MessageId(revision.try_into().map_or(0, u64::from_be_bytes));
        Ok((leases.into_iter().filter_map(read).collect(), (bucket == FIRST_BUCKET).then_some(revision)))
    }

    async fn remove(&self, bucket: Bucket, ids: Vec<NodeId>) {
        if ids.is_empty() {
            return;
        }
        let mut script = self.client.script(bucket);
        for id in ids {
            script.add("HDEL", self.client.key(bucket, keys::LEASES)).bytes(id.0.to_be_bytes());
        }
        _ = timeout(self.renewal_interval(), self.client.run::<()>(bucket, script)).await;
    }

    fn note_ends(&self, leases: &BTreeMap<NodeId, Lease>) {
        let mut unchanged_since = self.unchanged_since.borrow_mut();
        unchanged_since
            .retain(|id, (ends_at, _)| leases.get(id).is_some_and(|lease| lease.ends_at == *ends_at));
        for (id, lease) in leases {
            unchanged_since.entry(*id).or_insert_with(|| (lease.ends_at, Instant::now()));
        }
    }

    /// Whether a lease ended at least `ago`. A lease that has not been renewed for its span has ended, even if the
    /// store's time has since gone back.
    fn has_ended(&self, id: NodeId, lease: &Lease, ago: Duration) -> bool {
        let unchanged_for =
            self.unchanged_since.borrow().get(&id).map_or(Duration::ZERO, |(_, since)| since.elapsed());
        lease.ends_at + ago <= self.client.node.now().time || unchanged_for >= lease.span + ago
    }

    /// Returns whether this node had to choose another index. It uses an index only once a renewal shows that no
    /// other node has it.
    fn avoid_taken_index(&self, leases: &BTreeMap<NodeId, Lease>) -> Result<bool, Refusal> {
        let mut own = self.own.borrow_mut();
        let id = self.own_id();
        let is_free = |node_index: &u16| {
            leases.iter().all(|(other, lease)| *other == id || lease.node_index != *node_index)
        };
        if is_free(&own.node_index) {
            self.client.node.change_view(|view| view.node_index = own.node_index);
            return Ok(false);
        }
        own.node_index = fastrand::choice(Vec::from_iter((0..NODES_MAX).filter(is_free))).ok_or_else(|| {
            tracing::error!("a cluster can have {NODES_MAX} nodes, and so many have a lease; stop one, or wait out redis.lease twice");
            Refusal::Unavailable
        })?;
        Ok(true)
    }

    /// Updates the view of which nodes are alive. Returns whether the set of nodes with different secrets has
    /// changed.
    fn update_membership(&self, leases: &BTreeMap<NodeId, Lease>, sent_at: Timestamp) -> bool {
        let node = &self.client.node;
        let own_id = self.own_id();
        let (living, expired): (BTreeMap<_, _>, BTreeMap<_, _>) =
            leases.clone().into_iter().partition(|(id, lease)| {
                *id == own_id || !(lease.has_left || self.has_ended(*id, lease, Duration::ZERO))
            });
        let mut own = self.own.borrow_mut();
        node.change_view(|view| {
            view.nodes = Arc::new(Membership {
                living: living.iter().map(|(id, lease)| (*id, lease.name.clone())).collect(),
                expired: expired.into_keys().collect(),
                complete_before: sent_at.shifted(-(own.span.as_millis() as i64)),
                ..*view.nodes
            })
        });
        if self.living().keys().any(|id| !living.contains_key(id)) {
            node.send_to_workers(|| WorkerMessage::SweepAll);
        }
        self.counters.nodes.set(living.len());
        let differs = |lease: &Lease| {
            !(lease.secret_ids.is_empty() || own.secret_ids.is_empty() || lease.secret_ids == own.secret_ids)
        };
        let mismatched_nodes =
            Vec::from_iter(living.iter().filter(|(_, lease)| differs(lease)).map(|(id, _)| *id));
        self.living.replace(living);
        let has_changed = mismatched_nodes != own.mismatched_nodes;
        own.mismatched_nodes = mismatched_nodes;
        has_changed
    }
}

fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}
