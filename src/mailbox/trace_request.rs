//! What can be asked of a store about a message that it has accepted, and what it answers.

use serde::{Deserialize, Serialize};

use super::request::BucketSet;
use crate::model::{Address, DeviceId, MessageId, Stripe, Timestamp, sha256};

/// Each is refused as `Refusal::Unknown` if no trace has that key.
#[derive(Clone, Copy, Debug)]
pub enum TraceRequest {
    /// Answered with a [`Status`].
    Status,
    /// Answered with a `Listing` of those among the next few recipients for whom it waits.
    Waiting { from: DeviceId },
    /// Synced. Once it is answered, no mailbox gives the message out.
    Recall,
}

/// Whose messages a key is among: one sender's, or those to shared addresses.
#[derive(Clone, Copy, Debug, Default)]
pub struct TraceScope([u8; 16]);

impl TraceScope {
    pub fn of_sender(id: &str) -> Self {
        Self(sha256(&[b"sender:", id.as_bytes()]))
    }

    /// `id` is the text by which the sender knows the message.
    pub fn key(self, id: &str) -> TraceKey {
        TraceKey(sha256(&[&self.0, id.as_bytes()]))
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct TraceKey(pub [u8; 16]);

impl TraceKey {
    pub fn stripe(self) -> Stripe {
        Stripe::of_digest(self.0)
    }
}

/// How a new message's trace gets its key.
#[derive(Clone, Copy, Debug)]
pub enum TraceName {
    /// The sender has named the message.
    Given(TraceKey),
    /// The sender will be told its id, as this function writes that.
    OfId(TraceScope, fn(MessageId) -> String),
}

impl TraceName {
    /// For a message to an address that devices share.
    pub const SHARED: Self = Self::OfId(TraceScope([0; 16]), |id| id.to_string());

    pub fn key(self, id: MessageId) -> TraceKey {
        match self {
            Self::Given(key) => key,
            Self::OfId(scope, write) => scope.key(&write(id)),
        }
    }
}

/// Where a message's copies are to be found. It never changes.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Trace {
    pub expires_at: Timestamp,
    pub kept_until: Timestamp,
    pub recipients: Recipients,
    /// Whether the sender chose its key, and so may have used that before.
    pub is_named: bool,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub enum Recipients {
    /// With the audience as it was then.
    Members { broadcast: MessageId, address: Address, buckets: BucketSet, members: u64 },
    /// With a copy for each app.
    Device(DeviceId, Vec<MessageId>),
}

/// A request whose trace has been read, on its way to the owners of the copies.
#[derive(Clone, Debug)]
pub struct Tracing {
    pub request: TraceRequest,
    pub trace: Trace,
    /// Whose owner is next.
    pub stripe: Stripe,
    pub so_far: Status,
    /// Fan-outs that have ended, which only a cluster counts.
    pub fan_outs: u64,
    /// Fan-outs that the message's expiry has cut short.
    pub abandoned: u64,
    pub is_fanning_out: bool,
    pub is_recalled: bool,
}

/// What has become of a message's copies. The last five add up to the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub recipients: u64,
    pub acknowledged: u64,
    pub waiting: u64,
    pub expired: u64,
    /// Passed over, replaced by a later message, or dropped with a subscription.
    pub skipped: u64,
    pub recalled: u64,
}
