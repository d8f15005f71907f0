//! Takes the store's notices to the shards' inboxes, the wake-up queue and the links.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use super::inbox::ShardMessage;
use crate::model::{DeviceId, Layout, Stream};
use crate::queue::Queue;
use crate::store::{Notice, NoticeSink, Reply, Ticket, Wake};

/// Takes the store's notices to the links' tasks.
pub trait LinkSink: Send + Sync {
    fn answer(&self, ticket: usize, reply: Reply);

    fn appended(&self, stream: Stream);

    fn monitors_changed(&self);
}

/// Every destination of the store's notices.
#[derive(Clone)]
pub struct Routes {
    pub layout: Layout,
    pub inboxes: Arc<[Arc<Queue<ShardMessage>>]>,
    pub wakes: Arc<Queue<(DeviceId, Wake)>>,
    pub links: Arc<dyn LinkSink>,
    /// The `EventKinds` of event that some monitor records, for every shard to read.
    pub watched: Arc<AtomicU32>,
}

/// Sends one thread's notices along the [`Routes`], and keeps those that a full queue has refused.
pub struct Router {
    routes: Routes,
    /// The shards that this thread runs. Such a thread never blocks on a full queue, and reads its own shards' inboxes
    /// without being woken.
    own_shards: Range<usize>,
    /// For each shard, what its inbox has had no room for.
    unsent: Vec<VecDeque<ShardMessage>>,
    unsent_wakes: VecDeque<(DeviceId, Wake)>,
    /// The shards that have been written to since the last flush, or have something unsent.
    written: Vec<usize>,
    /// How many messages and wake-ups are unsent.
    backlog: usize,
}

impl Router {
    /// For a thread that runs no shards, and so may block until there is room.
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

    fn send_to(&mut self, shard: usize, message: ShardMessage) {
        let may_block = self.own_shards.is_empty();
        self.backlog += push(&self.routes.inboxes[shard], &mut self.unsent[shard], message, may_block);
        if !self.written.contains(&shard) {
            self.written.push(shard);
        }
    }

    fn send_to_home(&mut self, device: DeviceId, message: ShardMessage) {
        self.send_to(self.routes.layout.home(device), message);
    }

    fn send_to_all(&mut self, message: impl Fn() -> ShardMessage) {
        for shard in 0..self.unsent.len() {
            self.send_to(shard, message());
        }
    }
}

/// Pushes an item, in order behind any that are `unsent`. Returns how many items it has added to `unsent`: 0 or 1.
fn push<T>(queue: &Queue<T>, unsent: &mut VecDeque<T>, item: T, may_block: bool) -> usize {
    if may_block {
        queue.push_or_wait(item);
        return 0;
    }
    let outcome = if unsent.is_empty() { queue.push(item) } else { Err(item) };
    let Err(item) = outcome else { return 0 };
    unsent.push_back(item);
    1
}

impl NoticeSink for Router {
    fn send(&mut self, notice: Notice) {
        match notice {
            Notice::Reply(Ticket::Shard { shard, connection, serial, bytes }, reply) => {
                self.send_to(shard.into(), ShardMessage::Reply { connection, serial, bytes, reply });
            }
            Notice::Reply(Ticket::Link(ticket), reply) => self.routes.links.answer(ticket, reply),
            Notice::Appended(stream) => self.routes.links.appended(stream),
            Notice::MonitorsChanged => self.routes.links.monitors_changed(),
            Notice::RecordedKinds(kinds) => self.routes.watched.store(kinds.0, Ordering::Relaxed),
            Notice::Mail { device, mail, previous } => {
                self.send_to_home(device, ShardMessage::Mail(device, mail, previous))
            }
            Notice::Recheck(device) => self.send_to_home(device, ShardMessage::Recheck(device)),
            Notice::Disconnect(device, reason) => {
                self.send_to_home(device, ShardMessage::Disconnect(device, reason))
            }
            Notice::RecheckAll(buckets) => self.send_to_all(|| ShardMessage::RecheckAll(buckets.clone())),
            Notice::DisconnectAll => self.send_to_all(|| ShardMessage::DisconnectAll),
            Notice::Versions(versions) => self.send_to_all(|| ShardMessage::Versions(versions.clone())),
            Notice::Wake(device, wake) => {
                let may_block = self.own_shards.is_empty();
                self.backlog += push(&self.routes.wakes, &mut self.unsent_wakes, (device, wake), may_block);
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
