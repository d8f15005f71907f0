//! Operations, the store's units of work. Each is one atomic change to the records of one owner.

use std::sync::Arc;

use super::bucket_set::BucketSet;
use super::cluster::Serial;
use super::effect::Effect;
use super::key::Key;
use super::request::{
    Answer, AppAction, AppTask, Attempts, FleetRequest, Multicast, Profile, Recipients, Refusal, Reply,
    Request, TraceQuery, TraceRequest, Upstream,
};
use crate::model::{Address, DeviceId, Message, MessageId, NameDigest, Stream, Stripe, Timestamp};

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
    /// A `Deliver` that returns to its address because the member has left. Another may have joined meanwhile.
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
    /// An `Upstream` whose stream has been checked for room.
    AcceptUpstream {
        upstream: Box<Upstream>,
        has_room: bool,
    },
    /// A `ForName` whose device has been found.
    ForApps {
        device: DeviceId,
        task: Arc<AppTask>,
    },
    Trace(Box<TraceQuery>),
    /// A `Members` that continues at the stripe `from`.
    ListMembers {
        address: Address,
        limit: usize,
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
    /// Applies the effects of another owner's changes, in order.
    Apply {
        source: Stripe,
        effects: Vec<Arc<Effect>>,
    },
    /// Runs the next step of a fan-out.
    FanOut(FanOutId),
    /// Does what is due for a device. With `resumes_wake`, as after a start, it also reports a wake-up that is
    /// still owed.
    Review {
        device: DeviceId,
        resumes_wake: bool,
    },
    /// Ends a round of wake-ups, unless the device has answered.
    GiveUp {
        device: DeviceId,
        attempts: Attempts,
    },
    /// Removes a few more of a stream's trimmed, expired or excess items.
    Sweep(Stream),
    /// Removes a batch of a stripe's expired records, from a time on. A cluster's store does that itself.
    SweepExpiredRecords(Stripe, Timestamp),

    // Only in a cluster.
    /// A `SignIn` that an outage has delayed, and whose answer nobody awaits. Any later sign-in takes precedence.
    LateSignIn {
        device: DeviceId,
        came_at: Timestamp,
    },
    /// Effects from another bucket's outbox, in order. Any node may deliver them, and more than once.
    Receive {
        source: u8,
        target: Stripe,
        effects: Vec<(Serial, Arc<Effect>)>,
    },
    /// Runs the next step of an address's oldest unfinished fan-out, for the members of one owner.
    NextFanOut {
        address: Address,
        owner: Stripe,
    },
    /// Releases the monitors whose consumers were on nodes that have died.
    ReleaseDeadConsumers,
    /// Writes records that were read from an earlier format.
    Import {
        owner: Stripe,
        records: Vec<(Key, Vec<u8>)>,
    },
}

/// Identifies one owner's part of a broadcast.
#[derive(Clone, Copy, Debug)]
pub struct FanOutId {
    pub address: Address,
    pub broadcast: MessageId,
    pub start: Stripe,
}

/// What an operation is about. Operations with the same subject must take effect in their order of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    Device(DeviceId),
    Address(Address),
    Stream(Stream),
    /// A name or a trace.
    Digest([u8; 16]),
    /// Many records of one stripe. Such an operation is not ordered with those on the individual records.
    Stripe(Stripe),
    /// The records that belong to the whole store, such as monitors and metadata.
    Global,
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
            Self::Trace(query) => match (&query.trace.recipients, query.request) {
                (Recipients::Device(device, _), _) => Subject::Device(*device),
                (Recipients::Members { address, .. }, TraceRequest::Recall) => Subject::Address(*address),
                _ => Subject::Stripe(query.stripe),
            },
            Self::SweepExpiredRecords(stripe, _) => Subject::Stripe(*stripe),
            Self::ListMembers { address, .. }
            | Self::FanOut(FanOutId { address, .. })
            | Self::NextFanOut { address, .. } => Subject::Address(*address),
            Self::FindSenderKeys { profile, unknown } => unknown
                .first()
                .map_or(Subject::Global, |index| Subject::Address(profile.subscriptions[*index].address)),
            Self::Apply { source, .. } => Subject::Source(*source),
            Self::Receive { source, .. } => Subject::Source(Stripe::of_bucket(*source).start),
            Self::Review { device, .. } | Self::GiveUp { device, .. } | Self::LateSignIn { device, .. } => {
                Subject::Device(*device)
            }
            Self::ReleaseDeadConsumers | Self::Import { .. } => Subject::Global,
            Self::Sweep(stream) => Subject::Stream(*stream),
        }
    }

    /// The stripe whose owner must run the operation. An `Apply` has none: whoever receives it runs it.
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
                Subject::Global => Stripe(0),
                Subject::Source(_) => return None,
            },
        })
    }

    /// Whether the operation is part of a single pass over many devices, as a fan-out or an inventory is. Caching
    /// those devices' records would evict the ones in use.
    pub fn is_walk(&self) -> bool {
        match self {
            Self::Request(Request::Fleet(request)) => matches!(**request, FleetRequest::Describe { .. }),
            Self::FanOut(_) => true,
            _ => false,
        }
    }

    /// Whether `answer` must be held until everything written so far is durable.
    pub fn awaits_sync(&self, answer: &Answer) -> bool {
        let needs_no_sync = match self {
            Self::Request(Request::Send { message, .. }) => !message.changes_store(),
            // If a crash undoes an ack, its mail is only sent again.
            Self::Request(Request::Ack { .. }) => true,
            Self::SendToApp { multicast, .. } => multicast.is_dry_run || !multicast.message.changes_store(),
            Self::ForApps { task, .. } => match &task.action {
                AppAction::Send { message, is_dry_run, .. } => *is_dry_run || !message.changes_store(),
                AppAction::Follow(_) | AppAction::Unfollow(_) => false,
            },
            // If a crash undoes the spending of a code, the next sign-in spends it.
            Self::Request(Request::Fleet(request)) => matches!(**request, FleetRequest::Authenticate { .. }),
            _ => false,
        };
        match answer {
            Answer::Done
            | Answer::Added(_)
            | Answer::Released(_)
            | Answer::Enrolled(..)
            | Answer::Claim(_) => !needs_no_sync,
            Answer::Items(run) => !run.items.is_empty(),
            _ => false,
        }
    }

    /// Splits a multicast into an operation for each app, since their devices may have different owners.
    pub fn split(multicast: Multicast) -> impl ExactSizeIterator<Item = Self> {
        let multicast = Arc::new(multicast);
        (0..multicast.apps.len()).map(move |index| Self::SendToApp { multicast: multicast.clone(), index })
    }

    /// Merges the replies to a multicast's parts. If the store's state refused every part, the whole is refused.
    pub fn merge(parts: Vec<Result<MessageId, Refusal>>) -> Reply {
        let is_store_failure = |part: &Result<_, Refusal>| part.is_err_and(Refusal::is_store_failure);
        match parts.first() {
            Some(Err(refusal)) if parts.iter().all(is_store_failure) => Err(*refusal),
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
        RecordEvent { event } => Subject::Device(event.device),
        Find { devices } => devices.first().copied().map_or(Subject::Global, Subject::Device),
        Members { address, .. } | SenderKey { address } => Subject::Address(*address),
        Publish { message } => Subject::Address(message.address),
        PublishToTopic(topic_message) => Subject::Address(topic_message.message.address),
        Fleet(request) => subject_in_fleet(request),
        Trace(key, _) => Subject::Digest(key.0),
        Upstream(upstream) => Subject::Stream(upstream.stream),
        AppendReceipt { receipt } => Subject::Stream(receipt.stream),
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
        | Contents { .. } => Subject::Global,
    }
}

fn subject_in_fleet(request: &FleetRequest) -> Subject {
    use FleetRequest::*;
    match request {
        Authenticate { device } | Enrol { device, .. } | Ban { device, .. } | Describe { device } => {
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

/// How an operation ends, unless it is refused.
#[derive(Debug)]
pub enum Step {
    Answer(Answer),
    /// Another operation will give the answer. It need not wait for this one's writes to be durable.
    Forward(Operation),
}
