//! What other threads send to a shard.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use super::handover::HandoverCommand;
use super::state::{ReadState, Work};
use crate::delivery::NetworkHealth;
use crate::io::{Transfer, Waker};
use crate::metrics::DeviceState;
use crate::model::{CloseReason, DeviceId, Mail, MessageId, Services};
use crate::protocols::channel::Downward;
use crate::protocols::{DialectLabel, Site};
use crate::queue::Queue;
use crate::store::{BucketSet, Reply, Versions};
use crate::wire::tls;

/// A shard has one inbox, whoever writes to it, so memory grows with the shards and not with their square.
const MESSAGES_MAX: usize = 1024;

pub fn inbox(waker: Waker) -> Arc<Queue<ShardMessage>> {
    Arc::new(Queue::new(MESSAGES_MAX, move || waker.wake()))
}

/// The callbacks run on the shard's thread, and so must not block.
pub enum ShardMessage {
    /// The store's reply to a connection's request.
    Reply {
        connection: u64,
        serial: u32,
        /// What the request was charged against `limits.store_queue`.
        bytes: u32,
        reply: Reply,
    },
    /// New mail for a device, with the id of the mail before it.
    Mail(DeviceId, Mail, MessageId),
    /// Have the device read its mailbox again.
    Recheck(DeviceId),
    /// Have every device in these buckets read its mailbox again.
    RecheckAll(Box<BucketSet>),
    Disconnect(DeviceId, CloseReason),
    /// The store has lost its data, so close every device.
    DisconnectAll,
    /// The callback gets the status of the device's socket, if it has one here.
    Inspect(DeviceId, Box<dyn FnOnce(Option<SocketStatus>) + Send>),
    /// The callback gets those of the devices that are signed in here.
    KeepConnected(Vec<DeviceId>, Box<dyn FnOnce(Vec<DeviceId>) + Send>),
    /// The current versions of the Web Push broadcasts.
    Versions(Arc<Versions>),
    /// From the Channel Service's links.
    Channel(Box<Downward>),
    MigratedSocket(Box<MigratedSocket>),
    Listen(TcpListener, Option<Arc<rustls::ServerConfig>>),
    Reload(Arc<Reload>),
    Handover(Box<HandoverCommand>),
    /// Close the devices at random over this time, and sign no more in.
    Drain(Duration),
    /// Close each HTTP connection once it has no request in flight.
    CloseSenders,
}

/// A connection on its way to its device's home shard.
pub struct MigratedSocket {
    pub(super) transfer: Transfer,
    pub(super) reading: ReadState,
    pub(super) tls: Option<Box<tls::Session>>,
    pub(super) work: Option<Box<Work>>,
}

/// New settings, and what has been built from them.
pub struct Reload {
    pub site: Arc<Site>,
    pub network_health: NetworkHealth,
    /// The settings for `tls.listen`.
    pub tls: Option<Arc<rustls::ServerConfig>>,
}

/// A device's socket, as its home shard sees it.
pub struct SocketStatus {
    pub shard: usize,
    pub dialect: DialectLabel,
    pub state: DeviceState,
    /// The services whose mail the device is sent.
    pub services: Services,
    pub is_tls: bool,
    pub may_sleep: bool,
    pub quiet_for: Duration,
    pub unsent_bytes: usize,
    /// All the mail that the device wants has been written to the socket, up to this id.
    pub sent_through: MessageId,
}
