//! Each node's lease. It is one field of a hash, so a node's death costs one write however many devices name it.
//!
//! A node renews its lease on every master that it can reach, and is alive while any of those has it. So nodes go on
//! taking over from each other, and starting, while one master is away.

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

use crate::counters::Counters;
use crate::mailbox::cluster::{Membership, NodeId};
use crate::model::{MessageId, SecretId, Timestamp, random, sha256};
use crate::store::redis::caller::{Caller, GARBLED};
use crate::store::redis::hints::{Batch, Notification};
use crate::store::redis::keys::{self, Bucket, FIRST};
use crate::store::redis::node::WorkerMessage;
use crate::store::redis::records::{SETTINGS, SLOTS};
use crate::store::{Refusal, StoreName};

pub const RENEWALS_A_LEASE: u32 = 5;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Lease {
    ends_at: Timestamp,
    span: Duration,
    /// Whether the node has stopped, which outweighs what any other master still holds of it.
    has_left: bool,
    slot: u16,
    pub name: String,
    /// Of its copy of the registry.
    revision: Option<MessageId>,
    /// Its current secret's, and then the retired. A command has none.
    pub secret_ids: Vec<SecretId>,
    /// The nodes with other secrets that it knows of.
    heard_of: Vec<NodeId>,
}

pub struct Renewal {
    /// The registry's, if the first bucket has answered.
    pub revision: Option<MessageId>,
    /// Whether what it found has changed what this node's lease should say.
    pub must_repeat: bool,
}

/// What one master has: the leases, and the registry's revision if it has that.
type Listing = (Vec<(NodeId, Lease)>, Option<MessageId>);

pub struct Leases {
    caller: Rc<Caller>,
    counters: Arc<Counters>,
    own: RefCell<Lease>,
    /// When the last lease that any master has taken ends.
    held_until: Cell<Option<Timestamp>>,
    living: RefCell<BTreeMap<NodeId, Lease>>,
    /// Each lease's end, and since when it has had that one.
    unchanged_since: RefCell<BTreeMap<NodeId, (Timestamp, Instant)>>,
}

/// What sets a node's local records apart, given `channel.node` or else its host's name.
pub fn scope_of(name: &[u8]) -> [u8; 8] {
    sha256(&[name])
}

impl Leases {
    pub fn new(caller: Rc<Caller>, counters: Arc<Counters>, secret_ids: Vec<SecretId>) -> Self {
        let settings = &caller.node.settings;
        let own = Lease {
            ends_at: Timestamp(0),
            span: *settings.redis.lease,
            has_left: false,
            slot: fastrand::u16(..SLOTS),
            name: settings
                .channel
                .node
                .clone()
                .unwrap_or_else(|| format!("{}:{}", host_name(), std::process::id())),
            revision: None,
            secret_ids,
            heard_of: Vec::new(),
        };
        let (held_until, living, unchanged_since) = Default::default();
        Self { caller, counters, own: own.into(), held_until, living, unchanged_since }
    }

    /// The clock must have been set.
    pub fn choose_id(&self) {
        let node = &self.caller.node;
        let mut own = NodeId::new(node.now().time, u32::from_ne_bytes(random()));
        if let Some(StoreName::Redis { node, slot, .. }) = node.predecessor {
            own = NodeId(node);
            // The last ids of that slot may be ahead of the clock.
            self.own.borrow_mut().slot = (slot + fastrand::u16(1..SLOTS)) % SLOTS;
        }
        let scope = scope_of(node.settings.channel.node.clone().unwrap_or_else(host_name).as_bytes());
        node.change_view(|view| view.nodes = Membership { own, scope, ..Membership::default() }.into());
    }

    fn own_id(&self) -> NodeId {
        self.caller.node.view.load().nodes.own
    }

    pub fn renewal_interval(&self) -> Duration {
        self.own.borrow().span / RENEWALS_A_LEASE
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

    /// Whether some node with other secrets has yet to hear of this one.
    pub fn has_unaware_node(&self) -> bool {
        let (living, id) = (self.living(), self.own_id());
        self.own
            .borrow()
            .heard_of
            .iter()
            .filter_map(|other| living.get(other))
            .any(|lease| !lease.heard_of.contains(&id))
    }

    /// `revision` is that of this node's copy of the registry.
    pub async fn renew(&self, revision: Option<MessageId>) -> Result<Renewal, Refusal> {
        let asked_at = self.caller.node.now().time;
        let lease = {
            let mut own = self.own.borrow_mut();
            (own.ends_at, own.revision) = (asked_at + own.span, revision);
            own.clone()
        };
        let listings = self.write_everywhere(&lease, self.held_until.get().is_none()).await;
        if listings.is_empty() {
            return Err(Refusal::Unavailable);
        }
        if self
            .held_until
            .replace(Some(lease.ends_at))
            .is_some_and(|until| until <= self.caller.node.now().time)
        {
            tracing::warn!(
                "this node's lease ran out, and others may have taken over its work; raise redis.lease if that recurs"
            );
            self.caller.node.tell_workers(|| WorkerMessage::DoubtAll);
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
        let must_repeat = self.avoid_taken_slot(&leases)? | self.follow(&leases, asked_at);
        for (bucket, (listed, _)) in listings {
            // An ended lease stays for as long again, so that all hear of its end and its slot is not reused at once.
            let is_stale =
                |id: &NodeId| leases.get(id).is_some_and(|lease| self.has_ended(*id, lease, lease.span));
            self.remove(bucket, listed.into_iter().map(|(id, _)| id).filter(is_stale).collect()).await;
        }
        Ok(Renewal { revision, must_repeat })
    }

    pub async fn end(&self) {
        let lease =
            Lease { ends_at: self.caller.node.now().time, has_left: true, ..self.own.borrow().clone() };
        self.write_everywhere(&lease, true).await;
    }

    /// Gives what each master that has answered holds. If it `is_news`, the other nodes are told to look.
    async fn write_everywhere(&self, lease: &Lease, is_news: bool) -> Vec<(Bucket, Listing)> {
        // One master that hangs must not cost the node its lease on the others.
        let masters = self.caller.backend.status().first_of_each_master();
        let patience =
            if masters.len() > 1 && !is_news { 2 * self.renewal_interval() } else { Duration::MAX };
        let write = async |bucket| {
            Some((bucket, timeout(patience, self.write(bucket, lease, is_news)).await.ok()?.ok()?))
        };
        join_all(masters.into_iter().map(write)).await.into_iter().flatten().collect()
    }

    async fn write(&self, bucket: Bucket, lease: &Lease, is_news: bool) -> Result<Listing, Refusal> {
        let (caller, keys) = (&self.caller, &self.caller.node.keys);
        let (mut script, value) = (caller.script(bucket), postcard::to_allocvec(lease).map_err(|_| GARBLED)?);
        script
            .add("HSET", caller.key(bucket, keys::LEASES))
            .bytes(self.own_id().0.to_be_bytes())
            .bytes(value);
        script.add("HGETALL", caller.key(bucket, keys::LEASES));
        script.add("GETRANGE", keys.head(bucket, &SETTINGS)).arg(0).arg(7);
        if is_news {
            script.add_hints(keys, bucket, None, Batch::of(Notification::Revised));
        }
        let mut results = caller.run::<Vec<redis::Value>>(bucket, script).await?;
        results.truncate(3);
        type Renewed = (u8, Vec<([u8; 8], Vec<u8>)>, Vec<u8>);
        let (_, leases, revision): Renewed =
            redis::from_redis_value(redis::Value::Array(results)).map_err(|_| GARBLED)?;
        let read = |(id, lease): ([u8; 8], Vec<u8>)| {
            Some((NodeId(u64::from_be_bytes(id)), postcard::from_bytes(&lease).ok()?))
        };
        let revision = MessageId(revision.try_into().map_or(0, u64::from_be_bytes));
        Ok((leases.into_iter().filter_map(read).collect(), (bucket == FIRST).then_some(revision)))
    }

    async fn remove(&self, bucket: Bucket, ids: Vec<NodeId>) {
        let mut script = self.caller.script(bucket);
        for id in &ids {
            script.add("HDEL", self.caller.key(bucket, keys::LEASES)).bytes(id.0.to_be_bytes());
        }
        if !ids.is_empty() {
            _ = timeout(self.renewal_interval(), self.caller.run::<()>(bucket, script)).await;
        }
    }

    fn note_ends(&self, leases: &BTreeMap<NodeId, Lease>) {
        let mut unchanged_since = self.unchanged_since.borrow_mut();
        unchanged_since
            .retain(|id, (ends_at, _)| leases.get(id).is_some_and(|lease| lease.ends_at == *ends_at));
        for (id, lease) in leases {
            unchanged_since.entry(*id).or_insert_with(|| (lease.ends_at, Instant::now()));
        }
    }

    /// Whether a lease ended this long `ago`. One that is not renewed has, even if the store's time has since gone back.
    fn has_ended(&self, id: NodeId, lease: &Lease, ago: Duration) -> bool {
        let unchanged_for =
            self.unchanged_since.borrow().get(&id).map_or(Duration::ZERO, |(_, since)| since.elapsed());
        lease.ends_at + ago <= self.caller.node.now().time || unchanged_for >= lease.span + ago
    }

    /// Says whether this node has had to choose another slot, which is not its own until it is seen to be alone there.
    fn avoid_taken_slot(&self, leases: &BTreeMap<NodeId, Lease>) -> Result<bool, Refusal> {
        let (mut own, id) = (self.own.borrow_mut(), self.own_id());
        let is_free = |slot: &u16| leases.iter().all(|(other, lease)| *other == id || lease.slot != *slot);
        if is_free(&own.slot) {
            self.caller.node.change_view(|view| view.slot = own.slot);
            return Ok(false);
        }
        own.slot = fastrand::choice(Vec::from_iter((0..SLOTS).filter(is_free))).ok_or_else(|| {
            tracing::error!("a cluster can have {SLOTS} nodes, and so many have a lease; stop one, or wait out redis.lease twice");
            Refusal::Unavailable
        })?;
        Ok(true)
    }

    /// Takes note of who is alive. Says whether that changes whom this node has heard of.
    fn follow(&self, leases: &BTreeMap<NodeId, Lease>, asked_at: Timestamp) -> bool {
        let (node, own_id) = (&self.caller.node, self.own_id());
        let (living, expired): (BTreeMap<_, _>, BTreeMap<_, _>) =
            leases.clone().into_iter().partition(|(id, lease)| {
                *id == own_id || !(lease.has_left || self.has_ended(*id, lease, Duration::ZERO))
            });
        let mut own = self.own.borrow_mut();
        node.change_view(|view| {
            view.nodes = Arc::new(Membership {
                living: living.iter().map(|(id, lease)| (*id, lease.name.clone())).collect(),
                expired: expired.into_keys().collect(),
                complete_before: asked_at.shifted(-(own.span.as_millis() as i64)),
                ..*view.nodes
            })
        });
        if self.living().keys().any(|id| !living.contains_key(id)) {
            node.tell_workers(|| WorkerMessage::SweepAll);
        }
        self.counters.nodes.set(living.len());
        let differs = |lease: &Lease| {
            !(lease.secret_ids.is_empty() || own.secret_ids.is_empty() || lease.secret_ids == own.secret_ids)
        };
        let heard_of = Vec::from_iter(living.iter().filter(|(_, lease)| differs(lease)).map(|(id, _)| *id));
        self.living.replace(living);
        std::mem::replace(&mut own.heard_of, heard_of) != own.heard_of
    }
}

fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}
