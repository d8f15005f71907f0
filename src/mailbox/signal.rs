//! What a transaction tells the store that runs it, apart from its writes.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::bucket_set::BucketSet;
use super::cluster::NodeId;
use super::key::Key;
use super::metadata::Metadata;
use super::operation::FanOutId;
use super::request::{Attempts, FleetCount, Versions, Wake};
use super::usage::Measure;
use crate::metrics::{Outcome, Quota};
use crate::model::{Address, CloseReason, DeviceId, FleetId, Mail, MessageId, Stream, Stripe, Timestamp};

/// Something for the store to act on or pass on. Signals are not stored.
#[derive(Debug)]
pub enum Signal {
    Mail(DeviceId, Mail),
    Wake(DeviceId, Wake),
    Disconnect(DeviceId, CloseReason),
    Versions(Arc<Versions>),
    Count(Outcome, usize),
    /// An `Operation::GiveUp` is due at that time.
    GiveUpAt(Timestamp, DeviceId, Attempts),
    BroadcastAccepted {
        address: Address,
        id: MessageId,
        buckets: BucketSet,
    },
    FanOutStarted {
        fan_out: FanOutId,
        members: u64,
    },
    FanOutFinished(FanOutId),
    Appended(Stream),
    /// The stream needs an `Operation::Sweep` soon.
    Unswept(Stream),
    Emptied(Stream),
    /// The stripe needs another `Operation::SweepExpiredRecords` soon.
    MoreExpiredRecords(Stripe, Timestamp),
    EventRecorded,
    /// By how much monitors' backlogs have grown or shrunk.
    EventBytes(i64),
    EventsDropped {
        monitor: u32,
        count: usize,
        in_all: u64,
        cause: &'static str,
    },
    Metadata(Box<Metadata>, Timestamp),
    /// By how much a fleet's usage has changed.
    Usage(FleetId, Measure, i64),
    OverQuota(FleetId, Quota),

    // Only in a cluster.
    Hint(NodeId, Hint),
    /// Updates the index by which nodes find their own rounds of wake-ups, and those of dead nodes.
    WakingNodeChanged {
        device: DeviceId,
        from: Option<NodeId>,
        to: Option<NodeId>,
    },
    /// As it commits, the store must add this to a broadcast's reference count, and remove the broadcast at zero.
    References(MessageId, i64),
    /// The address needs an `Operation::NextFanOut` soon.
    FanOutWaiting(Address),
    /// As it commits, the store must add this to one field of the `Counts` at the key.
    Add(Key, u128, i64),
    /// The store must remove the record by itself at that time.
    KeepUntil(Key, Timestamp),
    /// All of the bucket's counts, including other nodes' changes.
    Census(Vec<FleetCount>),
    /// Whether the device now has a record, for the store's list of devices.
    Stored(DeviceId, bool),
}

/// A message to the node that holds a device's socket. Nodes exchange these, so the variants and fields must keep
/// their order.
#[derive(Debug, Deserialize, Serialize)]
pub enum Hint {
    /// `previous` is the device's last stored mail before this.
    Mail {
        device: DeviceId,
        mail: Mail,
        previous: MessageId,
    },
    Recheck(DeviceId),
    Disconnect(DeviceId, CloseReason),
}
