//! The values of records. `key.rs` says which goes under which key.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::absence::CheckIns;
use super::cluster::NodeId;
use super::request::{Attempts, BucketSet, Registered, Rest, Watch};
pub use super::summary::Mailbox;
use crate::model::{
    Address, CollapseKey, DeviceId, Enrolment, FleetId, Kinds, Message, MessageId, Naming, Origin, Position,
    Stream, Stripe, Timestamp, Urgency, WakeAddress,
};

/// All that a sign-in, a push and an ack need to know of a device, in one point lookup.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Device {
    // It starts as `DeviceStart` does.
    pub enrolment: Enrolment,
    pub rest: Rest,
    pub mailbox: Mailbox,
    pub seen_at: Timestamp,
    pub subscriptions: u32,
    pub wake: Option<WakeAddress>,
    /// When a few of its subscriptions began, or zero. It spares a push the lookup of its subscription.
    pub joined_at: [MessageId; 4],
    /// While the device is idle: the least urgency that it wants otherwise.
    pub wanted_unless_idle: Option<Urgency>,
    pub check_ins: CheckIns,
    pub naming: Option<Box<Naming>>,
}

/// The first fields of a [`Device`], which are read without the rest for its fleet's counts.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
pub struct DeviceStart {
    pub enrolment: Enrolment,
    pub rest: Rest,
    pub mail_bytes: u64,
}

impl Device {
    pub fn start(&self) -> DeviceStart {
        DeviceStart { enrolment: self.enrolment, rest: self.rest, mail_bytes: self.mailbox.bytes }
    }

    pub fn name(&self) -> Option<&str> {
        self.naming.as_ref().map(|naming| naming.name.as_str())
    }

    /// Whether it stays however long it is away. A named one could not enrol again, and a ban must last.
    pub fn outlasts_absence(&self) -> bool {
        self.enrolment.is_banned || self.naming.is_some() && !self.enrolment.is_superseded
    }

    /// Whether it has lost its name, and has yet to lose its subscriptions and mail.
    pub fn awaits_emptying(&self) -> bool {
        self.enrolment.is_superseded && self.subscriptions > 0
    }

    pub fn join(&mut self, subscription: &Subscription) {
        self.subscriptions += 1;
        self.replace_joined_at(MessageId(0), subscription.joined_at);
    }

    pub fn leave(&mut self, subscription: &Subscription) {
        self.subscriptions = self.subscriptions.saturating_sub(1);
        self.replace_joined_at(subscription.joined_at, MessageId(0));
    }

    fn replace_joined_at(&mut self, old: MessageId, new: MessageId) {
        if let Some(id) = self.joined_at.iter_mut().find(|id| **id == old) {
            *id = new;
        }
    }

    /// The least urgency that the device has asked for, whether or not it is idle.
    pub fn asked_for(&self) -> Urgency {
        self.wanted_unless_idle.unwrap_or(self.mailbox.least_wanted)
    }

    pub fn want(&mut self, least: Urgency, is_idle: bool) {
        self.wanted_unless_idle = is_idle.then_some(least);
        self.mailbox.least_wanted = if is_idle { least.max(Urgency::WAKES) } else { least };
    }

    /// Whether the record is kept only until its mail has been removed.
    pub fn is_forgotten(&self) -> bool {
        self.mailbox.cleanup.as_ref().is_some_and(|cleanup| cleanup.is_forgotten)
    }

    pub fn awaits_first_datagram(&self) -> bool {
        matches!(self.rest, Rest::Waking(Attempts { count: 0, .. }))
    }
}

/// What only a cluster needs to know of a device.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Presence {
    /// The node that holds its socket, or did when it died.
    pub node: Option<NodeId>,
    pub signed_in_at: Timestamp,
    /// The node that is waking it.
    pub waker: Option<NodeId>,
    /// Its newest stored mail, even if that has gone.
    pub last_mail: MessageId,
}

/// A waiting message, without its payload.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Entry {
    pub address: Address,
    pub expires_at: Timestamp,
    pub urgency: Urgency,
    pub collapse_key: Option<CollapseKey>,
    pub origin: Origin,
    pub payload_bytes: usize,
}

/// Where an entry's payload is.
#[derive(PartialEq)]
pub enum PayloadPlace {
    /// After the entry, in the same record.
    Inline,
    /// In a record of its own, which only a delivery reads and no compaction moves.
    Separate,
    Broadcast(MessageId),
}

impl Entry {
    const INLINE_BYTES_MAX: usize = 512;

    /// What a waiting message with this much payload counts for against its fleet's `max_stored`.
    pub fn cost_of(payload_bytes: usize) -> u64 {
        payload_bytes as u64 + 64
    }

    pub fn new(message: &Message, origin: Origin) -> Self {
        let Message { address, expires_at, urgency, collapse_key, ref payload } = *message;
        Self { address, expires_at, urgency, collapse_key, origin, payload_bytes: payload.len() }
    }

    pub fn payload_place(&self) -> PayloadPlace {
        match self.origin.broadcast() {
            Some(id) => PayloadPlace::Broadcast(id),
            None if self.payload_bytes <= Self::INLINE_BYTES_MAX => PayloadPlace::Inline,
            None => PayloadPlace::Separate,
        }
    }

    pub fn message(&self, payload: Bytes) -> Message {
        let Self { address, expires_at, urgency, collapse_key, .. } = *self;
        Message { address, expires_at, urgency, collapse_key, payload }
    }
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Subscription {
    pub address: Address,
    /// All its mail has a greater id.
    pub joined_at: MessageId,
    /// Whether the device is in the address's [`Audience`].
    pub is_shared: bool,
    /// If it is a registration. Those of format 1 have none until the app registers again.
    pub app: Option<Registered>,
}

/// A device in an [`Audience`].
#[derive(Debug, Deserialize, Serialize)]
pub struct Member {
    pub joined_at: MessageId,
    /// For a topic: the apps that follow it, each by when it was registered. Each gets a copy.
    pub apps: Vec<(MessageId, String)>,
}

/// A summary of the devices that share an address.
#[derive(Debug, Deserialize, Serialize)]
pub struct Audience {
    pub members: u64,
    /// The XOR of the members' ids, and of the ids at which they joined. With one member it is that member.
    sum: (DeviceId, MessageId),
    /// Includes every member, and may include devices that have left.
    pub buckets: BucketSet,
    pub sender_key: Bytes,
    /// How many of the members each fleet has, which is charged for its messages.
    fleets: Vec<(FleetId, u64)>,
}

impl Audience {
    pub fn new(sender_key: Bytes) -> Self {
        let sum = (DeviceId([0; 16]), MessageId(0));
        Self { members: 0, sum, buckets: BucketSet::default(), sender_key, fleets: Vec::new() }
    }

    /// Each with its number of members.
    pub fn fleets(&self) -> impl Iterator<Item = (FleetId, u64)> {
        self.fleets.iter().copied()
    }

    pub fn count_in_fleet(&mut self, fleet: FleetId, change: i64) {
        match self.fleets.iter_mut().find(|(other, _)| *other == fleet) {
            Some((_, count)) => *count = count.saturating_add_signed(change),
            None => self.fleets.push((fleet, change.max(0).cast_unsigned())),
        }
        self.fleets.retain(|(fleet, count)| *count > 0 && *fleet != FleetId::ANONYMOUS);
    }

    pub fn add(&mut self, device: DeviceId, joined_at: MessageId) {
        self.members += 1;
        self.buckets.insert(device.0[0]);
        self.toggle(device, joined_at);
    }

    pub fn remove(&mut self, device: DeviceId, joined_at: MessageId) {
        self.members = self.members.saturating_sub(1);
        self.toggle(device, joined_at);
    }

    fn toggle(&mut self, device: DeviceId, joined_at: MessageId) {
        let (DeviceId(devices), MessageId(ids)) = &mut self.sum;
        devices.iter_mut().zip(device.0).for_each(|(sum, byte)| *sum ^= byte);
        *ids ^= joined_at.0;
    }

    /// The device and the id at which it joined.
    pub fn only_member(&self) -> Option<(DeviceId, MessageId)> {
        (self.members == 1).then_some(self.sum)
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Broadcast {
    pub message: Message,
    /// The name of the only app that is to get it.
    pub only: Option<String>,
    /// If there are any, only their devices get it.
    pub fleets: Vec<FleetId>,
    pub purpose: BroadcastPurpose,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub enum BroadcastPurpose {
    Deliver,
    /// Its copies are given out no longer, and only wait to be removed.
    Recalled,
    /// It is no message. It goes to the members behind that broadcast, and takes out their copies of it.
    Recall(MessageId),
}

impl Broadcast {
    pub fn new(message: Message, only: Option<String>) -> Self {
        Self { message, only, fleets: Vec::new(), purpose: BroadcastPurpose::Deliver }
    }

    pub fn is_for(&self, fleet: FleetId) -> bool {
        self.fleets.is_empty() || self.fleets.contains(&fleet)
    }
}

/// A range of an audience that a broadcast has yet to reach.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct FanOut {
    pub address: Address,
    pub next: DeviceId,
    pub end: Stripe,
    /// Devices that have joined since this id do not get it.
    pub joined_before: MessageId,
    /// About how many members the whole range had.
    pub members: u64,
    /// In a cluster, the copies that it has found to be owed so far.
    pub recipients: u64,
}

/// In a cluster, what is left to do of an address's broadcasts. Each is a fan-out for each bucket of its audience.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Unfinished {
    pub fan_outs: u64,
    /// About what they will add to the store.
    pub promised_bytes: u64,
}

/// What a stream holds.
#[derive(Debug, Deserialize, Serialize)]
pub struct Extent {
    pub stream: Stream,
    /// Its oldest item, so that a scan skips the tombstones before it.
    pub start: Position,
    /// Where the next item will go.
    pub end: Position,
    pub items: u64,
    /// Items before this have been trimmed, and only wait to be removed.
    pub floor: Position,
    pub bytes: u64,
    /// The events that a monitor has lost to its bounds.
    pub dropped: u64,
    /// Where a full stream is next searched for expired items.
    pub searched: Position,
}

/// Which node of a cluster has read each of a stream's items.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Claims {
    /// No item from here on has been read.
    pub frontier: Position,
    pub held: BTreeMap<NodeId, BTreeSet<Position>>,
    /// Earlier items that are free again.
    pub released: BTreeSet<Position>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Monitor {
    pub watch: Watch,
    /// Whether it has a consumer. It is stored, so that a consumer outlasts a reopening of the store.
    pub is_attended: bool,
}

impl Monitor {
    pub fn is_recording(&self) -> bool {
        self.watch.records_unattended || self.is_attended
    }
}

/// Every [`Monitor`] record. Any change may make an event, so whoever runs the rules keeps these at hand.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Monitors {
    by_id: BTreeMap<u32, Monitor>,
    kinds: Kinds,
}

impl Monitors {
    pub fn get(&self, id: u32) -> Option<&Monitor> {
        self.by_id.get(&id)
    }

    pub fn set(&mut self, id: u32, monitor: Option<Monitor>) {
        match monitor {
            Some(monitor) => self.by_id.insert(id, monitor),
            None => self.by_id.remove(&id),
        };
        self.kinds = Kinds::union(self.recording().map(|(_, monitor)| monitor.watch.filter.kinds()));
    }

    pub fn recording(&self) -> impl Iterator<Item = (&u32, &Monitor)> {
        self.by_id.iter().filter(|(_, monitor)| monitor.is_recording())
    }

    /// The events that some monitor is recording.
    pub fn kinds(&self) -> Kinds {
        self.kinds
    }
}
