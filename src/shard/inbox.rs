//! What other threads send to shards.

use std::collections::VecDeque;
use std::net::TcpListener;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use super::census::StatusCallback;
use super::migrate::MigratedSocket;
use crate::io::Bell;
use crate::model::{CloseReason, DeviceId, Layout, Mail, MessageId, Stream};
use crate::protocols::channel::Downward;
use crate::queue::Queue;
use crate::store::{BucketSet, Notice, NoticeSink, Reply, Ticket, Versions, Wake};

/// One inbox a shard, whoever writes to it, so memory grows with the shards and not with their square.
const MESSAGES_MAX: usize = 1024;

pub enum ShardMessage {
    Reply {
        connection: u64,
        serial: u32,
        /// From its ticket.
        bytes: u32,
        reply: Reply,
    },
    Mail(DeviceId, Mail, MessageId),
    Recheck(DeviceId),
    RecheckAll(Box<BucketSet>),
    Disconnect(DeviceId, CloseReason),
    DisconnectAll,
    Inspect(DeviceId, StatusCallback),
    /// The callback is given those of the devices that are signed in here.
    KeepConnected(Vec<DeviceId>, Box<dyn FnOnce(Vec<DeviceId>) + Send>),
    Versions(Arc<Versions>),
    Channel(Box<Downward>),
    MigratedSocket(Box<MigratedSocket>),
    Listen(TcpListener, Option<Arc<rustls::ServerConfig>>),
    Reload(Arc<super::Reload>),
    Handover(Box<super::handover::Step>),
    /// Close the devices at random over this time, and sign no more in.
    Drain(Duration),
    /// Close each HTTP connection once it has no request under way.
    CloseSenders,
}

pub fn inbox(bell: Bell) -> Arc<Queue<ShardMessage>> {
    Arc::new(Queue::new(MESSAGES_MAX, move || bell.ring()))
}

/// Takes the store's notices to the links' tasks.
pub trait LinkSink: Send + Sync {
    fn answer(&self, ticket: usize, reply: Reply);

    fn appended(&self, stream: Stream);

    fn monitors_changed(&self);
}

/// Takes each of the store's notices to the thread that it concerns.
#[derive(Clone)]
pub struct Routes {
    pub layout: Layout,
    pub inboxes: Arc<[Arc<Queue<ShardMessage>>]>,
    pub wakes: Arc<Queue<(DeviceId, Wake)>>,
    pub links: Arc<dyn LinkSink>,
    /// The `Kinds` of event that some monitor records, for every shard to read.
    pub watched: Arc<AtomicU32>,
}

/// One thread's use of the [`Routes`].
pub struct Router {
    routes: Routes,
    /// The shards that this thread runs. If there are any it never waits, and looks at their inboxes unprompted.
    own_shards: Range<usize>,
    /// For each shard, what its inbox has had no room for.
    unsent: Vec<VecDeque<ShardMessage>>,
    unsent_wakes: VecDeque<(DeviceId, Wake)>,
    /// The shards that have been written to since the last flush, or have something unsent.
    written: Vec<usize>,
    backlog: usize,
}

impl Router {
    /// For a thread that runs no shards, and so may wait for room.
    pub fn new(routes: Routes) -> Self {
        let unsent = routes.inboxes.iter().map(|_| VecDeque::new()).collect();
        Self {
            routes,
            own_shards: 0..0,
            unsent,
            unsent_wakes: VecDeque::new(),
            written: Vec::new(),
            backlog: 0,
        }
    }

    pub fn on_thread(routes: Routes, thread: usize) -> Self {
        Self { own_shards: routes.layout.shards_of(thread), ..Self::new(routes) }
    }

    fn post(&mut self, shard: usize, message: ShardMessage) {
        let may_wait = self.own_shards.is_empty();
        self.backlog += push(&self.routes.inboxes[shard], &mut self.unsent[shard], message, may_wait);
        if !self.written.contains(&shard) {
            self.written.push(shard);
        }
    }

    fn post_home(&mut self, device: DeviceId, message: ShardMessage) {
        self.post(self.routes.layout.home(device), message);
    }

    fn post_all(&mut self, message: impl Fn() -> ShardMessage) {
        (0..self.unsent.len()).for_each(|shard| self.post(shard, message()));
    }
}

/// Says how many items it has added to those `unsent`.
fn push<T>(queue: &Queue<T>, unsent: &mut VecDeque<T>, item: T, may_wait: bool) -> usize {
    if may_wait {
        queue.push_or_wait(item);
        return 0;
    }
    let Err(item) = (if unsent.is_empty() { queue.push(item) } else { Err(item) }) else { return 0 };
    unsent.push_back(item);
    1
}

impl NoticeSink for Router {
    fn send(&mut self, notice: Notice) {
        match notice {
            Notice::Reply(Ticket::Shard { shard, connection, serial, bytes }, reply) => {
                self.post(shard.into(), ShardMessage::Reply { connection, serial, bytes, reply });
            }
            Notice::Reply(Ticket::Link(ticket), reply) => self.routes.links.answer(ticket, reply),
            Notice::Appended(stream) => self.routes.links.appended(stream),
            Notice::MonitorsChanged => self.routes.links.monitors_changed(),
            Notice::Watched(kinds) => self.routes.watched.store(kinds.0, Ordering::Relaxed),
            Notice::Mail { device, mail, previous } => {
                self.post_home(device, ShardMessage::Mail(device, mail, previous))
            }
            Notice::Recheck(device) => self.post_home(device, ShardMessage::Recheck(device)),
            Notice::Disconnect(device, reason) => {
                self.post_home(device, ShardMessage::Disconnect(device, reason))
            }
            Notice::RecheckAll(buckets) => self.post_all(|| ShardMessage::RecheckAll(buckets.clone())),
            Notice::DisconnectAll => self.post_all(|| ShardMessage::DisconnectAll),
            Notice::Versions(versions) => self.post_all(|| ShardMessage::Versions(versions.clone())),
            Notice::Wake(device, wake) => {
                self.backlog += push(
                    &self.routes.wakes,
                    &mut self.unsent_wakes,
                    (device, wake),
                    self.own_shards.is_empty(),
                );
                self.routes.wakes.notify();
            }
        }
    }

    fn flush(&mut self) {
        self.written.retain(|shard| {
            let (inbox, unsent) = (&self.routes.inboxes[*shard], &mut self.unsent[*shard]);
            self.backlog -= inbox.push_from(unsent);
            if !self.own_shards.contains(shard) {
                inbox.notify();
            }
            !unsent.is_empty()
        });
        if !self.unsent_wakes.is_empty() {
            self.backlog -= self.routes.wakes.push_from(&mut self.unsent_wakes);
            self.routes.wakes.notify();
        }
    }

    fn backlog(&self) -> usize {
        self.backlog
    }
}
