//! The calls that a node makes to Redis, independent of the transport. `client/` implements them over sockets, and
//! `simulated/` in memory.

use std::rc::Rc;
use std::sync::Arc;

use redis::{ToRedisArgs, Value};
use tokio::sync::{mpsc, oneshot};

use super::hints::HintBatch;
use super::keys::{self, Bucket, Keys};
use crate::mailbox::Capacity;
use crate::mailbox::cluster::NodeId;
use crate::store::{BucketSet, Refusal};

/// One thread's access to Redis.
pub trait Backend {
    /// Queues a call at once. It is never sent twice. A receiver that closes with no result means
    /// [`CallError::OutcomeUnknown`].
    fn call(&self, bucket: Bucket, call: &Rc<Call>) -> oneshot::Receiver<Result<Response, CallError>>;

    /// Waits until `redis.replicas` replicas have every write that `master` has already answered. Yields whether
    /// they do.
    fn await_replicas(&self, bucket: Bucket, master: MasterId) -> oneshot::Receiver<bool>;

    /// Subscribes to these buckets' hints for a node, and subscribes again after any failure.
    fn listen(&self, buckets: BucketSet, node: NodeId) -> mpsc::UnboundedReceiver<SubscriptionEvent>;

    fn status(&self) -> Arc<Status>;

    /// Returns why a call last failed, in one line.
    fn last_failure(&self) -> Option<String>;
}

/// An atomic step on the keys of one bucket.
pub enum Call {
    /// Reads strings. The reply has each one's value, or nil.
    Get(Vec<Vec<u8>>),
    /// The reply has each command's result, or is nil if a guard has failed and nothing was done.
    Script(Script),
    /// A command with no key, for the bucket's master. If the master rejects it, the reply is the server's error.
    Keyless(redis::Cmd),
}

/// Commands that run atomically, and only if every guard holds.
#[derive(Default)]
pub struct Script {
    pub guards: Vec<Guard>,
    pub commands: Vec<Command>,
}

/// A compare-and-set on one string key.
pub struct Guard {
    pub key: Vec<u8>,
    /// The bytes that the value must start with, or `None` if the key must not exist.
    pub prefix: Option<[u8; 8]>,
    /// The key's new value, or empty to leave it unchanged. It is set before any command is run.
    pub replacement: Vec<u8>,
}

impl Script {
    pub fn guarded_by(key: Vec<u8>, prefix: Option<[u8; 8]>) -> Self {
        let mut script = Self::default();
        script.guard(key, prefix);
        script
    }

    pub fn guard(&mut self, key: Vec<u8>, prefix: Option<[u8; 8]>) -> &mut Guard {
        self.guards.push_mut(Guard { key, prefix, replacement: Vec::new() })
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> + Clone {
        self.guards
            .iter()
            .map(|guard| &guard.key[..])
            .chain(self.commands.iter().map(|command| &command.key[..]))
    }

    /// Estimates the script's size on the wire.
    pub fn bytes(&self) -> usize {
        let args = self.commands.iter().flat_map(|command| &command.args);
        let values = self.guards.iter().map(|guard| &guard.replacement).chain(args);
        self.keys().map(|key| key.len() + 16).chain(values.map(Vec::len)).sum()
    }

    /// Adds a command. `name` is a Redis command on one key, or one of those that `client/script.lua` defines.
    pub fn add(&mut self, name: &'static str, key: Vec<u8>) -> &mut Command {
        self.commands.push_mut(Command { name, key, args: Vec::new() })
    }

    /// Publishes hints for one node, or for all.
    pub fn add_hints(&mut self, keys: &Keys, bucket: Bucket, node: Option<NodeId>, hints: HintBatch) {
        let field = node.map_or(Vec::new(), |node| node.0.to_be_bytes().into());
        let command = self.add("HINT", keys.named(bucket, keys::HINTS));
        command.bytes(field).arg(keys.channel(bucket, node)).bytes(hints.into_bytes());
    }
}

pub struct Command {
    pub name: &'static str,
    pub key: Vec<u8>,
    pub args: Vec<Vec<u8>>,
}

impl Command {
    pub fn arg(&mut self, arg: impl ToRedisArgs) -> &mut Self {
        arg.write_redis_args(&mut self.args);
        self
    }

    pub fn bytes(&mut self, bytes: impl Into<Vec<u8>>) -> &mut Self {
        self.args.push(bytes.into());
        self
    }
}

/// Identifies one server's uninterrupted term as a master.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MasterId(pub u64);

pub struct Response {
    pub value: Value,
    pub master: MasterId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallError {
    /// Redis has certainly done nothing, and may accept the call soon.
    Retryable,
    /// The call may or may not have been carried out.
    OutcomeUnknown,
}

pub enum SubscriptionEvent {
    /// A published message: its sequence number, which is 0 on the channel for all nodes, and then a batch of hints.
    Hints(Bucket, Vec<u8>),
    /// Every subscription has been tried once.
    Subscribed,
    /// These buckets' subscriptions have been made again, so hints may have been missed.
    Resubscribed(BucketSet),
}

/// The state of Redis, as last probed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Status {
    /// Each bucket's master, if it is usable.
    pub masters: Vec<Option<MasterId>>,
    /// The buckets whose masters have fewer replicas than `redis.replicas`.
    pub unreplicated: BucketSet,
    /// The buckets whose senders are being refused, for any cause.
    pub failing_buckets: BucketSet,
    /// The cause for the first of those buckets, in one line.
    pub failure: Option<String>,
    /// The free and the total bytes under whichever limit is tightest: one master's memory, or `limits.store_size`.
    pub room_bytes: u64,
    pub capacity_bytes: u64,
    /// Whether there is room for monitors' events, which must never be the reason that a sender is refused.
    pub has_room_to_spare: bool,
    /// Whether a master has restarted so recently that other nodes may not have reconnected to it.
    pub has_just_started: bool,
}

impl Status {
    /// Returns the room in Redis, not counting what is reserved for unfinished broadcasts.
    pub fn room(&self) -> Capacity {
        let refusal = (self.room_bytes == 0).then_some(Refusal::OverQuota);
        Capacity { refusal, ..Capacity::new(self.capacity_bytes, self.room_bytes) }
    }

    pub fn is_reachable(&self, bucket: Bucket) -> bool {
        self.masters.get(usize::from(bucket)).is_some_and(Option::is_some)
    }

    pub fn reachable(&self) -> impl Iterator<Item = Bucket> {
        keys::all_buckets().filter(|bucket| self.is_reachable(*bucket))
    }

    /// Returns the first bucket of each usable master.
    pub fn first_of_each_master(&self) -> Vec<Bucket> {
        let mut firsts = Vec::<Bucket>::new();
        for bucket in self.reachable() {
            let master = self.masters[usize::from(bucket)];
            if !firsts.iter().any(|first| self.masters[usize::from(*first)] == master) {
                firsts.push(bucket);
            }
        }
        firsts
    }
}
