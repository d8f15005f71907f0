//! Effects: how a change reaches records that another owner may have.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::bucket_set::BucketSet;
use super::records::{Broadcast, BroadcastPurpose};
use super::request::{NameChange, Trace, TraceKey};
use crate::model::{
    Address, DeviceId, FleetId, Item, Layout, MessageId, NameDigest, Receipt, Stream, Stripe, Stripes,
    Timestamp,
};

/// An effect is stored with the change that caused it, and must then be applied exactly once by each owner that it
/// concerns. Its variants and fields must keep their order.
#[derive(Debug, Deserialize, Serialize)]
pub enum Effect {
    Join {
        address: Address,
        device: DeviceId,
        joined_at: MessageId,
        sender_key: Bytes,
        fleet: FleetId,
    },
    Leave {
        address: Address,
        device: DeviceId,
        joined_at: MessageId,
        fleet: FleetId,
    },
    /// Changes nothing. Once it is applied, so is an earlier `Join` to that address.
    Barrier(Address),
    Broadcast {
        id: MessageId,
        broadcast: Broadcast,
        buckets: BucketSet,
        members: u64,
    },
    Upstream(Stream, Item),
    Receipt(Receipt),
    Event {
        monitor: u32,
        item: Item,
    },
    /// Removes all of a stream's items.
    Clear(Stream),
    /// One owner has finished its fan-out of a broadcast. Only a cluster stores how many are unfinished.
    FannedOut(Address, Option<FanOutTotal>),
    /// One of the address's members has joined a fleet.
    ChangeFleet {
        address: Address,
        from: FleetId,
        to: FleetId,
    },
    /// Updates a name's record after a change to its device.
    Name {
        name: NameDigest,
        fleet: FleetId,
        device: DeviceId,
        change: NameChange,
    },
    /// Adds the device to the index of names, or removes it if `fleet` is `None`.
    IndexName {
        name: String,
        device: DeviceId,
        fleet: Option<FleetId>,
    },
    /// Another device has taken this one's name.
    Supersede(DeviceId),
    /// Stores a message's trace.
    Trace(TraceKey, Trace),
}

/// What one owner's fan-out adds to its message's status.
#[derive(Debug, Deserialize, Serialize)]
pub struct FanOutTotal {
    pub broadcast: MessageId,
    pub expires_at: Timestamp,
    pub recipients: u64,
}

enum Target {
    Stripe(Stripe),
    Buckets(BucketSet),
}

impl Effect {
    pub fn concerns(&self, stripes: &Stripes) -> bool {
        match self.target() {
            Target::Stripe(stripe) => stripes.contains(&stripe),
            Target::Buckets(buckets) => buckets.count_in(stripes) > 0,
        }
    }

    /// The buckets that must apply this effect.
    pub fn buckets(&self) -> BucketSet {
        match self.target() {
            Target::Stripe(stripe) => BucketSet::from_iter([stripe.first_byte()]),
            Target::Buckets(buckets) => buckets,
        }
    }

    fn target(&self) -> Target {
        Target::Stripe(match self {
            Self::Broadcast { buckets, .. } => return Target::Buckets(*buckets),
            Self::Join { address, .. }
            | Self::Leave { address, .. }
            | Self::Barrier(address)
            | Self::ChangeFleet { address, .. }
            | Self::FannedOut(address, _) => Stripe::of_address(address),
            Self::Name { name, .. } => Stripe::of_digest(name.0),
            Self::IndexName { .. } => Stripe(0),
            Self::Supersede(device) => device.stripe(),
            Self::Trace(key, _) => key.stripe(),
            Self::Upstream(stream, _) | Self::Receipt(Receipt { stream, .. }) | Self::Clear(stream) => {
                Stripe::of_stream(*stream)
            }
            Self::Event { monitor, .. } => Stripe::of_stream(Stream::Monitor(*monitor)),
        })
    }

    pub fn threads(&self, layout: Layout) -> impl Iterator<Item = usize> {
        (0..layout.threads()).filter(move |thread| self.concerns(&layout.stripes(*thread)))
    }

    /// Whether the request that caused this effect fails if the effect cannot be applied now. A subscription is
    /// useless until its audience has it, and a recall until every mailbox has it.
    pub fn is_needed_for_answer(&self) -> bool {
        matches!(
            self,
            Self::Join { .. }
                | Self::Barrier(_)
                | Self::Broadcast { broadcast: Broadcast { purpose: BroadcastPurpose::Recall(_), .. }, .. }
        )
    }

    /// Whether the answer waits until this effect has been applied, because the next request may depend on it.
    pub fn is_awaited(&self) -> bool {
        !matches!(self, Self::Receipt(_) | Self::Event { .. } | Self::FannedOut(..))
    }
}
