//! What a node asks of Redis, apart from how that is reached. `client/` does it over sockets, and `simulated/` in memory.

use std::rc::Rc;
use std::sync::Arc;

use redis::{ToRedisArgs, Value};
use tokio::sync::{mpsc, oneshot};

use super::hints::Batch;
use super::keys::{self, Bucket, Keys};
use crate::mailbox::Room;
use crate::mailbox::cluster::NodeId;
use crate::store::{BucketSet, Refusal};

/// One thread's way to Redis.
pub trait Backend {
    /// It is queued at once, and never sent twice. A receiver that is closed with no result is a [`Failure::Unknown`].
    fn call(&self, bucket: Bucket, call: &Rc<Call>) -> oneshot::Receiver<Result<Response, Failure>>;

    /// Whether `redis.replicas` have all that this master had done by the time of an earlier response.
    fn await_replicas(&self, bucket: Bucket, master: MasterId) -> oneshot::Receiver<bool>;

    /// Subscribes to these buckets' hints for a node, and goes on doing so through any trouble.
    fn listen(&self, buckets: BucketSet, node: NodeId) -> mpsc::UnboundedReceiver<Heard>;

    fn status(&self) -> Arc<Status>;

    /// Why a call last failed, in one line.
    fn last_failure(&self) -> Option<String>;
}

/// An atomic step on the keys of one bucket.
pub enum Call {
    /// Answered with each string, or nil.
    Get(Vec<Vec<u8>>),
    /// Answered with each command's result, or with nil if a guard has failed and nothing was done.
    Script(Script),
    /// A command with no key, for the bucket's master. If that refuses it, the answer is its error.
    Plain(redis::Cmd),
}

#[derive(Default)]
pub struct Script {
    pub guards: Vec<Guard>,
    pub commands: Vec<Command>,
}

/// A string that must be as it was last seen.
pub struct Guard {
    pub key: Vec<u8>,
    /// Its first bytes, or none if it must not exist.
    pub start: Option<[u8; 8]>,
    /// Unless this is empty, it is the string's new value. It is set before any command is run.
    pub replacement: Vec<u8>,
}

impl Script {
    pub fn guarded_by(key: Vec<u8>, start: Option<[u8; 8]>) -> Self {
        let mut script = Self::default();
        script.guard(key, start);
        script
    }

    pub fn guard(&mut self, key: Vec<u8>, start: Option<[u8; 8]>) -> &mut Guard {
        self.guards.push_mut(Guard { key, start, replacement: Vec::new() })
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> + Clone {
        self.guards
            .iter()
            .map(|guard| &guard.key[..])
            .chain(self.commands.iter().map(|command| &command.key[..]))
    }

    /// About how many it takes to send.
    pub fn bytes(&self) -> usize {
        let args = self.commands.iter().flat_map(|command| &command.args);
        let values = self.guards.iter().map(|guard| &guard.replacement).chain(args);
        self.keys().map(|key| key.len() + 16).chain(values.map(Vec::len)).sum()
    }

    /// The name is that of a Redis command on one key, or of one that `client/script.lua` adds.
    pub fn add(&mut self, name: &'static str, key: Vec<u8>) -> &mut Command {
        self.commands.push_mut(Command { name, key, args: Vec::new() })
    }

    /// Publishes hints for one node, or for all.
    pub fn add_hints(&mut self, keys: &Keys, bucket: Bucket, node: Option<NodeId>, hints: Batch) {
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

/// Tells one spell of one server as a master from every other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MasterId(pub u64);

pub struct Response {
    pub value: Value,
    pub master: MasterId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Redis has surely done nothing, and may take the call soon.
    PutOff,
    /// It may or may not have been carried out.
    Unknown,
}

pub enum Heard {
    /// A number, which is 0 on the channel for all nodes, and then what was published.
    Hints(Bucket, Vec<u8>),
    /// Every subscription has been tried once.
    Listening,
    /// These buckets' subscriptions have been made again, so hints may have been missed.
    Resubscribed(BucketSet),
}

/// The state of Redis, as last surveyed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Status {
    /// For each bucket, its master if that can be used.
    pub masters: Vec<Option<MasterId>>,
    /// The buckets whose masters have fewer replicas than `redis.replicas`.
    pub unreplicated: BucketSet,
    /// The buckets whose senders are being refused, for any cause.
    pub troubled: BucketSet,
    /// The first such cause, in one line.
    pub trouble: Option<String>,
    /// How many more bytes may be stored, and how many in all, where that is tightest.
    pub room_bytes: u64,
    pub capacity_bytes: u64,
    /// Whether there is room for what must never be the reason that a sender is refused.
    pub has_room_to_spare: bool,
    /// Whether other nodes may have yet to find a master that has restarted.
    pub has_just_started: bool,
}

impl Status {
    /// Nothing in it has been promised to broadcasts.
    pub fn room(&self) -> Room {
        let refusal = (self.room_bytes == 0).then_some(Refusal::OverQuota);
        Room { refusal, ..Room::new(self.capacity_bytes, self.room_bytes) }
    }

    pub fn is_reachable(&self, bucket: Bucket) -> bool {
        self.masters.get(usize::from(bucket)).is_some_and(Option::is_some)
    }

    pub fn reachable(&self) -> impl Iterator<Item = Bucket> {
        keys::all_buckets().filter(|bucket| self.is_reachable(*bucket))
    }

    /// The first bucket of each master that can be used.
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
