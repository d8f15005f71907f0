//! The units of work: each is one atomic change to records of one owner.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::cluster::Serial;
use super::key::Key;
use super::records::{Broadcast, BroadcastPurpose};
use super::request::{
    Answer, AppAction, AppTask, Attempts, BucketSet, FleetRequest, Multicast, NameChange, Profile,
    Recipients, Refusal, Reply, Request, Trace, TraceKey, TraceRequest, Tracing, Upstream,
};
use crate::model::{
    Address, DeviceId, FleetId, Item, Layout, Message, MessageId, NameDigest, Receipt, Stream, Stripe,
    Stripes, Timestamp,
};

#[derive(Debug)]
pub enum Operation {
    Request(Request),

    // The later steps of requests that concern several owners.
    /// A `Publish` on its way to the only member of its address.
    Deliver {
        device: DeviceId,
        since: MessageId,
        message: Arc<Message>,
    },
    /// The same on its way back, since that member has left. Another may have joined meanwhile.
    Republish {
        device: DeviceId,
        since: MessageId,
        message: Arc<Message>,
    },
    /// One app's part of a `Multicast`.
    SendToApp {
        multicast: Arc<Multicast>,
        index: usize,
    },
    /// An `Upstream` whose stream has been looked at.
    AcceptUpstream {
        upstream: Box<Upstream>,
        has_room: bool,
    },
    /// A `ForName` whose device has been found.
    ForApps {
        device: DeviceId,
        task: Arc<AppTask>,
    },
    Trace(Box<Tracing>),
    /// A `Members` that goes on at a stripe.
    ListMembers {
        address: Address,
        most: usize,
        found: Vec<DeviceId>,
        buckets: BucketSet,
        from: Stripe,
    },
    /// An `Inspect` that has yet to find the sender's key for the subscriptions with these indices.
    FindSenderKeys {
        profile: Box<Profile>,
        unknown: Vec<usize>,
    },

    // Work that the store starts by itself.
    /// Other owners' changes, in order.
    Apply {
        source: Stripe,
        effects: Vec<Arc<Effect>>,
    },
    /// Takes a broadcast to a few more members.
    FanOut(FanOutId),
    /// Does what is due for a device. At a start, it also `announces` a wake-up that is still owed.
    Review {
        device: DeviceId,
        announces: bool,
    },
    /// Ends a round of wake-ups, unless the device has answered.
    GiveUp {
        device: DeviceId,
        attempts: Attempts,
    },
    /// Removes a few more of a stream's trimmed, expired or excess items.
    Sweep(Stream),
    /// Removes a few more of a stripe's records that were kept only for a time. A cluster's store does that itself.
    SweepLapses(Stripe, Timestamp),

    // Only in a cluster.
    /// A `SignIn` that nobody waits on, and that an outage has held up. It gives way to any other since.
    LateSignIn {
        device: DeviceId,
        came_at: Timestamp,
    },
    /// Effects from the outbox of another bucket, in order. Any node may bring them, and bring them again.
    Receive {
        source: u8,
        target: Stripe,
        effects: Vec<(Serial, Arc<Effect>)>,
    },
    /// Takes an address's oldest unfinished broadcast to a few more of the members that a stripe's owner has.
    NextFanOut {
        address: Address,
        owner: Stripe,
    },
    /// Frees the monitors that dead nodes attended.
    ReviewAttendants,
    /// Writes records that were read from an earlier format.
    Import {
        owner: Stripe,
        records: Vec<(Key, Vec<u8>)>,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct FanOutId {
    pub address: Address,
    pub broadcast: MessageId,
    pub start: Stripe,
}

/// Operations with one subject must take effect in the order in which they came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    Device(DeviceId),
    Address(Address),
    Stream(Stream),
    /// A name or a trace.
    Digest([u8; 16]),
    /// Many of a stripe's records, in no order with their own subjects.
    Stripe(Stripe),
    /// The records that there is one of.
    Settings,
    /// The effects that come from the owner of a stripe.
    Source(Stripe),
}

impl Operation {
    pub fn subject(&self) -> Subject {
        match self {
            Self::Request(request) => subject_of(request),
            Self::Deliver { message, .. } | Self::Republish { message, .. } => {
                Subject::Address(message.address)
            }
            Self::SendToApp { multicast, index } => Subject::Device(multicast.apps[*index].device),
            Self::AcceptUpstream { upstream, .. } => Subject::Device(upstream.app.device),
            Self::ForApps { device, .. } => Subject::Device(*device),
            Self::Trace(tracing) => match (&tracing.trace.recipients, tracing.request) {
                (Recipients::Device(device, _), _) => Subject::Device(*device),
                (Recipients::Members { address, .. }, TraceRequest::Recall) => Subject::Address(*address),
                _ => Subject::Stripe(tracing.stripe),
            },
            Self::SweepLapses(stripe, _) => Subject::Stripe(*stripe),
            Self::ListMembers { address, .. }
            | Self::FanOut(FanOutId { address, .. })
            | Self::NextFanOut { address, .. } => Subject::Address(*address),
            Self::FindSenderKeys { profile, unknown } => unknown
                .first()
                .map_or(Subject::Settings, |index| Subject::Address(profile.subscriptions[*index].address)),
            Self::Apply { source, .. } => Subject::Source(*source),
            Self::Receive { source, .. } => Subject::Source(Stripe::of_bucket(*source).start),
            Self::Review { device, .. } | Self::GiveUp { device, .. } | Self::LateSignIn { device, .. } => {
                Subject::Device(*device)
            }
            Self::ReviewAttendants | Self::Import { .. } => Subject::Settings,
            Self::Sweep(stream) => Subject::Stream(*stream),
        }
    }

    /// The stripe whose owner must carry it out. An `Apply` is for whoever is given it.
    pub fn stripe(&self) -> Option<Stripe> {
        Some(match self {
            Self::Deliver { device, .. } => device.stripe(),
            Self::ListMembers { from, .. } => *from,
            Self::FanOut(fan_out) => fan_out.start,
            Self::Receive { target: owner, .. }
            | Self::NextFanOut { owner, .. }
            | Self::Import { owner, .. } => *owner,
            Self::Request(Request::Contents { from: Some(place) }) => {
                place.first_chunk().map_or(Stripe(0), |bytes| DeviceId(*bytes).stripe())
            }
            _ => match self.subject() {
                Subject::Device(device) => device.stripe(),
                Subject::Address(address) => Stripe::of_address(&address),
                Subject::Stream(stream) => Stripe::of_stream(stream),
                Subject::Digest(digest) => Stripe::of_digest(digest),
                Subject::Stripe(stripe) => stripe,
                Subject::Settings => Stripe(0),
                Subject::Source(_) => return None,
            },
        })
    }

    /// Whether this answer to it must wait until all that has been written so far is durable.
    pub fn awaits_sync(&self, answer: &Answer) -> bool {
        let needs_no_sync = match self {
            Self::Request(Request::Send { message, .. }) => !message.changes_store(),
            // If a crash undoes an ack, its mail is only sent again.
            Self::Request(Request::Ack { .. }) => true,
            Self::SendToApp { multicast, .. } => multicast.is_dry_run || !multicast.message.changes_store(),
            Self::ForApps { task, .. } => {
                matches!(&task.action, AppAction::Send { message, is_dry_run, .. } if *is_dry_run || !message.changes_store())
            }
            // If a crash undoes the spending of a code, the next sign-in spends it.
            Self::Request(Request::Fleet(request)) => matches!(**request, FleetRequest::Present { .. }),
            _ => false,
        };
        match answer {
            Answer::Done
            | Answer::Added(_)
            | Answer::Released(_)
            | Answer::Enrolled(..)
            | Answer::Claim(_) => !needs_no_sync,
            Answer::Run(run) => !run.items.is_empty(),
            _ => false,
        }
    }

    /// A multicast is an operation for each app, since each is its own device's.
    pub fn split(multicast: Multicast) -> impl ExactSizeIterator<Item = Self> {
        let multicast = Arc::new(multicast);
        (0..multicast.apps.len()).map(move |index| Self::SendToApp { multicast: multicast.clone(), index })
    }

    /// Makes one reply of the replies to the parts of a multicast.
    pub fn merge(parts: Vec<Result<MessageId, Refusal>>) -> Reply {
        let is_of_store = |part: &Result<_, Refusal>| part.is_err_and(Refusal::is_of_store);
        match parts.first() {
            Some(Err(refusal)) if parts.iter().all(is_of_store) => Err(*refusal),
            _ => Ok(Answer::Each(parts)),
        }
    }
}

fn subject_of(request: &Request) -> Subject {
    use Request::*;
    match request {
        SignIn { device, .. }
        | Touch { device }
        | Leave { device }
        | Disconnect { device }
        | Fetch { device, .. }
        | Ack { device, .. }
        | HoldBelow { device, .. }
        | Idle { device, .. }
        | Sleep { device }
        | Wake { device }
        | ClaimWake { device, .. }
        | CountWake { device, .. }
        | Subscribe { device, .. }
        | Register { device, .. }
        | Unsubscribe { device, .. }
        | Subscriptions { device }
        | Forget { device }
        | Unregister { device }
        | DropService { device, .. }
        | Send { device, .. }
        | Withdraw { device, .. }
        | Inspect { device, .. }
        | FindMail { device, .. }
        | Restore { device, .. } => Subject::Device(*device),
        Follow { app, .. } | Unfollow { app, .. } | UnregisterApp { app } => Subject::Device(app.device),
        Note { event } => Subject::Device(event.device),
        Find { devices } => devices.first().copied().map_or(Subject::Settings, Subject::Device),
        Members { address, .. } | SenderKey { address } => Subject::Address(*address),
        Publish { message } => Subject::Address(message.address),
        Announce(announcement) => Subject::Address(announcement.message.address),
        Fleet(request) => subject_in_fleet(request),
        Trace(key, _) => Subject::Digest(key.0),
        Upstream(upstream) => Subject::Stream(upstream.stream),
        Issue { receipt } => Subject::Stream(receipt.stream),
        Append { stream, .. }
        | Read { stream, .. }
        | Remove { stream, .. }
        | Release { stream, .. }
        | Trim { stream, .. }
        | Measure { stream } => Subject::Stream(*stream),
        Multicast(_)
        | Versions
        | SetVersion { .. }
        | Watch { .. }
        | ClaimMonitor { .. }
        | Put { .. }
        | Scan { .. }
        | Swap { .. }
        | Metadata
        | SetMetadata { .. }
        | Rotation
        | Contents { .. } => Subject::Settings,
    }
}

fn subject_in_fleet(request: &FleetRequest) -> Subject {
    use FleetRequest::*;
    match request {
        Present { device } | Enrol { device, .. } | Ban { device, .. } | Describe { device } => {
            Subject::Device(*device)
        }
        ClaimName { by, .. } => Subject::Digest(by.name().0),
        IssueCode { name, .. } => Subject::Digest(NameDigest::of(name).0),
        RestoreName { record } => Subject::Digest(NameDigest::of(&record.name).0),
        ReadName { name } | ForName { name, .. } => Subject::Digest(name.0),
        Census { owner } => Subject::Stripe(*owner),
        List { from, .. } => Subject::Stripe(from.stripe()),
        Search { .. } => Subject::Stripe(Stripe(0)),
    }
}

/// What a change means for records that may have another owner. It is stored with the change, and must then be
/// applied exactly once by each owner that it concerns.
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
    /// Takes out all of a stream's items.
    Clear(Stream),
    /// One owner has taken a broadcast to all its members. Only a cluster stores how many have yet to.
    FannedOut(Address, Option<Reached>),
    /// One of the address's members has joined a fleet.
    ChangeFleet {
        address: Address,
        from: FleetId,
        to: FleetId,
    },
    Name {
        name: NameDigest,
        fleet: FleetId,
        device: DeviceId,
        change: NameChange,
    },
    /// With no fleet, takes the device out of the index of names.
    IndexName {
        name: String,
        device: DeviceId,
        fleet: Option<FleetId>,
    },
    /// Another device has taken this one's name.
    Supersede(DeviceId),
    Trace(TraceKey, Trace),
}

/// What one owner's fan-out adds to its message's status.
#[derive(Debug, Deserialize, Serialize)]
pub struct Reached {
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

    /// The buckets that it concerns.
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

    /// Whether its cause has failed if it cannot be applied now: a subscription is of no use until its address knows,
    /// and a recall until every mailbox does.
    pub fn is_needed_for_answer(&self) -> bool {
        matches!(
            self,
            Self::Join { .. }
                | Self::Barrier(_)
                | Self::Broadcast { broadcast: Broadcast { purpose: BroadcastPurpose::Recall(_), .. }, .. }
        )
    }

    /// Whether the answer to its cause waits until it has been applied, since a next request may depend on that.
    pub fn is_awaited(&self) -> bool {
        !matches!(self, Self::Receipt(_) | Self::Event { .. } | Self::FannedOut(..))
    }
}

/// How an operation ends, unless it is refused.
#[derive(Debug)]
pub enum Step {
    Answer(Answer),
    /// This operation is to give the answer. Nothing that the first has written needs to be durable before it.
    Forward(Operation),
}
