//! The state that a connection needs only while it is not idle.

use std::sync::{Arc, Weak};

use super::channel::ChannelWork;
use super::device::DeviceWork;
use super::http::Pipeline;
use super::transport::TransportWork;

/// With this much output unsent, a connection's input waits. It is well above what a feed may queue, so
/// that acks are still read while a backlog goes out.
const UNSENT_BYTES_MAX: usize = 128 << 10;

/// One allocation, which is freed as soon as every part is empty.
#[derive(Default)]
pub struct Work {
    pub transport: TransportWork,
    pub http: Pipeline,
    pub device: DeviceWork,
    pub channel: ChannelWork,
    pub charge: Charge,
    /// Each request to the store holds a weak reference, by which the store sees whether its reply is still wanted.
    wants_replies: Option<Arc<()>>,
}

/// A connection's part of the shard's buffer budget.
#[derive(Default)]
pub struct Charge {
    pub bytes: usize,
    /// The pass since which the connection has held memory without making progress.
    pub since_pass: u64,
}

impl Work {
    pub fn is_empty(&self) -> bool {
        self.transport.is_empty() && self.http.is_empty() && self.device.is_empty() && self.channel.is_empty()
    }

    pub fn held_bytes(&self) -> usize {
        self.transport.held_bytes()
            + self.http.held_bytes()
            + self.device.held_bytes()
            + self.channel.held_bytes()
    }

    /// Whether input must wait.
    pub fn is_blocked(&self) -> bool {
        self.device.is_blocked()
            || self.http.is_blocked()
            || self.transport.unsent_bytes() >= UNSENT_BYTES_MAX
    }

    /// A handle for a request to the store, which dies when the connection closes.
    pub fn reply_handle(&mut self) -> Weak<()> {
        Arc::downgrade(self.wants_replies.get_or_insert_default())
    }

    /// Drops all that a closing connection has no use for. Its output stays, and the receipts for that.
    pub fn reset_for_close(&mut self) {
        self.transport.input = Vec::new();
        self.http.reset();
        self.device.reset();
        self.channel.reset();
        self.wants_replies = None;
    }
}
