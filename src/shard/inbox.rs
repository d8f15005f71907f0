//! What other threads send to shards.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use super::census::StatusCallback;
use super::migrate::MigratedSocket;
use crate::io::Bell;
use crate::model::{DeviceId, Mail, MessageId, Stream};
use crate::protocols::channel::Downward;
use crate::queue::Queue;
use crate::store::{BucketSet, Notice, NoticeSink, Reply, Ticket, Versions, Wake};

/// One inbox a shard, whoever writes to it, so memory grows with the shards and not with their square.
const MESSAGES_MAX: usize = 1024;

pub enum ShardMessage {
    Reply {
        connection: u64,
        serial: u32,
        reply: Reply,
    },
    Mail(DeviceId, Mail, MessageId),
    Recheck(DeviceId),
    RecheckAll(Box<BucketSet>),
    Disconnect(DeviceId),
    DisconnectAll,
    Inspect(DeviceId, StatusCallback),
    Versions(Arc<Versions>),
    Channel(Box<Downward>),
    MigratedSocket(Box<MigratedSocket>),
    Listen(TcpListener, Option<Arc<rustls::ServerConfig>>),
    Reload(Arc<super::Reload>),
    /// Close every connection, the devices' at random over this time.
    Drain(Duration),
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
pub struct Router {
    inboxes: Arc<[Arc<Queue<ShardMessage>>]>,
    wakes: Arc<Queue<(DeviceId, Wake)>>,
    links: Arc<dyn LinkSink>,
    /// The `Kinds` of event that some monitor records, for every shard to read.
    pub watched: Arc<AtomicU32>,
    /// The shards written to since the last flush.
    written: Vec<bool>,
}

impl Router {
    pub fn new(
        inboxes: Arc<[Arc<Queue<ShardMessage>>]>,
        wakes: Arc<Queue<(DeviceId, Wake)>>,
        links: Arc<dyn LinkSink>,
    ) -> Self {
        Self { written: vec![false; inboxes.len()], inboxes, wakes, links, watched: Arc::default() }
    }

    fn post(&mut self, shard: usize, message: ShardMessage) {
        self.inboxes[shard].push_or_wait(message);
        self.written[shard] = true;
    }
}

impl NoticeSink for Router {
    fn send(&mut self, notice: Notice) {
        let shards = self.inboxes.len();
        match notice {
            Notice::Reply(Ticket::Shard { shard, connection, serial }, reply) => {
                self.post(shard.into(), ShardMessage::Reply { connection, serial, reply });
            }
            Notice::Reply(Ticket::Link(ticket), reply) => self.links.answer(ticket, reply),
            Notice::Appended(stream) => self.links.appended(stream),
            Notice::Watched(kinds) => self.watched.store(kinds.0, Ordering::Relaxed),
            Notice::Mail { device, mail, previous } => {
                self.post(device.home(shards), ShardMessage::Mail(device, mail, previous))
            }
            Notice::Recheck(device) => self.post(device.home(shards), ShardMessage::Recheck(device)),
            Notice::RecheckAll(buckets) => {
                (0..shards).for_each(|shard| self.post(shard, ShardMessage::RecheckAll(buckets.clone())))
            }
            Notice::Disconnect(device) => self.post(device.home(shards), ShardMessage::Disconnect(device)),
            Notice::DisconnectAll => {
                (0..shards).for_each(|shard| self.post(shard, ShardMessage::DisconnectAll))
            }
            Notice::MonitorsChanged => self.links.monitors_changed(),
            Notice::Versions(versions) => {
                (0..shards).for_each(|shard| self.post(shard, ShardMessage::Versions(versions.clone())))
            }
            Notice::Wake(device, wake) => {
                self.wakes.push_or_wait((device, wake));
                self.wakes.notify();
            }
        }
    }

    fn flush(&mut self) {
        for (inbox, written) in self.inboxes.iter().zip(&mut self.written) {
            if std::mem::take(written) {
                inbox.notify();
            }
        }
    }
}
