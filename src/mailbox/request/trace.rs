//! Requests about the status of an accepted message, and their answers.

use serde::{Deserialize, Serialize};

use crate::mailbox::bucket_set::BucketSet;
use crate::model::{Address, DeviceId, MessageId, Stripe, Timestamp, sha256};

/// A request about one traced message. It is refused as `Refusal::Unknown` if no trace has the key.
#[derive(Clone, Copy, Debug)]
pub enum TraceRequest {
    /// Answered with a [`Status`].
    Status,
    /// Answered with a `Listing` of those among the next few recipients for whom the message still waits.
    Waiting { from: DeviceId },
    /// Synced. Withdraws the message. Once this is answered, no mailbox delivers it.
    Recall,
}

/// The namespace of a trace key: one sender's messages, or by default the messages to shared addresses.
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
    /// The key derives from the message's id, which this function formats as the sender will see it.
    OfId(TraceScope, fn(MessageId) -> String),
}

impl TraceName {
    /// The name for a message to a shared address.
    pub const SHARED: Self = Self::OfId(TraceScope([0; 16]), |id| id.to_string());

    pub fn key(self, id: MessageId) -> TraceKey {
        match self {
            Self::Given(key) => key,
            Self::OfId(scope, write) => scope.key(&write(id)),
        }
    }
}

/// Where a message's copies can be found. A trace never changes once it is stored.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Trace {
    pub expires_at: Timestamp,
    pub kept_until: Timestamp,
    pub recipients: Recipients,
    /// Whether the sender chose the trace's key, and so may have used it before.
    pub is_named: bool,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub enum Recipients {
    /// The members of a shared address, as they were when the message was accepted.
    Members { broadcast: MessageId, address: Address, buckets: BucketSet, members: u64 },
    /// One device, with the id of each app's copy.
    Device(DeviceId, Vec<MessageId>),
}

/// A [`TraceRequest`] in progress. Its trace has been read, and it visits the owners of the copies in turn.
#[derive(Clone, Debug)]
pub struct TraceQuery {
    pub request: TraceRequest,
    pub trace: Trace,
    /// The stripe whose owner is visited next.
    pub stripe: Stripe,
    pub so_far: Status,
    /// Fan-outs that have ended, which only a cluster counts.
    pub fan_outs: u64,
    /// Fan-outs that the message's expiry has cut short.
    pub abandoned: u64,
    pub is_fanning_out: bool,
    pub is_recalled: bool,
}

/// What has become of a message's copies. The other fields add up to `recipients`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub recipients: u64,
    pub acknowledged: u64,
    pub waiting: u64,
    pub expired: u64,
    /// Refused by a mailbox, replaced by a later message, or dropped with a subscription.
    pub skipped: u64,
    pub recalled: u64,
}
