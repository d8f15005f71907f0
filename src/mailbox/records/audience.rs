//! The records of shared addresses: their members, and the broadcasts to them.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::mailbox::bucket_set::BucketSet;
use crate::model::{Address, DeviceId, FleetId, Message, MessageId, Stripe};

/// A device in an [`Audience`].
#[derive(Debug, Deserialize, Serialize)]
pub struct Member {
    pub joined_at: MessageId,
    /// For a topic, the registration id and name of each app that follows it. Each app gets a copy.
    pub apps: Vec<(MessageId, String)>,
}

/// A summary of the devices that share an address.
#[derive(Debug, Deserialize, Serialize)]
pub struct Audience {
    pub members: u64,
    /// The XOR of the members' ids, and of the ids at which they joined. With one member, it identifies that member.
    sum: (DeviceId, MessageId),
    /// The bucket of every member. It may also include those of devices that have left.
    pub buckets: BucketSet,
    pub sender_key: Bytes,
    /// The number of members in each fleet. Each of these fleets is charged for a broadcast.
    fleets: Vec<(FleetId, u64)>,
}

impl Audience {
    pub fn new(sender_key: Bytes) -> Self {
        let sum = (DeviceId([0; 16]), MessageId(0));
        Self { members: 0, sum, buckets: BucketSet::default(), sender_key, fleets: Vec::new() }
    }

    /// Each fleet that has members, with their number.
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
        for (sum, byte) in devices.iter_mut().zip(device.0) {
            *sum ^= byte;
        }
        *ids ^= joined_at.0;
    }

    /// If there is exactly one member, its device and the id at which it joined.
    pub fn only_member(&self) -> Option<(DeviceId, MessageId)> {
        (self.members == 1).then_some(self.sum)
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Broadcast {
    pub message: Message,
    /// If set, only the app with this name gets the message.
    pub only: Option<String>,
    /// If not empty, only devices of these fleets get the message.
    pub fleets: Vec<FleetId>,
    pub purpose: BroadcastPurpose,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub enum BroadcastPurpose {
    Deliver,
    /// The broadcast has been recalled. Its copies are hidden, and wait to be removed.
    Recalled,
    /// Not a message: it follows the broadcast with this id to the members, and removes their copies.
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
    /// Only devices that joined before this id get the broadcast.
    pub joined_before: MessageId,
    /// About how many members the whole range had.
    pub members: u64,
    /// In a cluster, the number of copies that members have been owed so far.
    pub recipients: u64,
}

/// In a cluster, the remaining work of an address's broadcasts. Each broadcast has a fan-out in each bucket of its
/// audience.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Unfinished {
    pub fan_outs: u64,
    /// About how much those fan-outs will add to the store.
    pub promised_bytes: u64,
}
