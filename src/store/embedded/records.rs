//! The stored format: every key, and the value under it. Values are in postcard's encoding.
//!
//! | Key                  | Value                                                      |
//! |----------------------|------------------------------------------------------------|
//! | `d` device           | [`Device`]                                                 |
//! | `m` device id        | [`Entry`]: mail other than the device's newest             |
//! | `c` device key       | `MessageId`: the waiting mail with that collapse key       |
//! | `g` device group     | the same for GCM: up to four keys, each with its id        |
//! | `b` id               | [`Broadcast`], stored once                                 |
//! | `h` id               | `u64`: the entries that hold it, plus one while it fans out |
//! | `f` id               | `Option<DeviceId>`: the last member that it has reached    |
//! | `s` device address   | [`Subscription`]                                           |
//! | `a` address          | [`Audience`]                                               |
//! | `j` address device   | [`Member`]                                                 |
//! | `x` stream           | [`Extent`]                                                 |
//! | `e` stream position  | `Item`                                                     |
//! | `l` namespace label      | `Bytes`, whose layout the namespace's link gives               |
//! | `w` monitor          | `Watch`, and whether a consumer attends it                 |
//! | `v`                  | `Versions`                                                 |
//! | `t`                  | `Metadata`                                                 |
//! | `i`                  | `MessageId`: above every id that has been given out        |
//! | `}`, in each keyspace | `u64`: the watermark                                      |
//! | `~`, in each keyspace | `u64`: about how many of its bytes a compaction would free |

use std::ops::Bound;

use bytes::Bytes;
use fjall::Slice;
use serde::{Deserialize, Deserializer, Serialize};

use crate::model::{
    Address, CollapseKey, DeviceId, Message, MessageId, Origin, Position, Stream, Timestamp, Urgency,
    WakeAddress,
};
use crate::store::absence::CheckIns;
use crate::store::{Namespace, Rest};

/// Records that change at a like pace share a keyspace, so that compacting one kind leaves the others be.
pub const KEYSPACES: [&str; 4] = ["devices", "mail", "subscriptions", "streams"];

pub fn keyspace_of(key: &[u8]) -> usize {
    match key.first() {
        Some(b'd') => 0,
        Some(b'm' | b'c' | b'g' | b'b' | b'h' | b'f') => 1,
        Some(b'x' | b'e') => 3,
        _ => 2,
    }
}

/// Keys are built part by part; one that stops early is a prefix to scan.
#[derive(Clone, Copy)]
pub struct Key {
    bytes: [u8; Self::SIZE_MAX],
    size: usize,
}

pub type Range = (Bound<Slice>, Bound<Slice>);

impl Key {
    const SIZE_MAX: usize = 64;

    pub const DEVICES: Self = Self::kind(b'd');
    pub const MAIL: Self = Self::kind(b'm');
    pub const COLLAPSING: Self = Self::kind(b'c');
    pub const GROUPS: Self = Self::kind(b'g');
    pub const BROADCASTS: Self = Self::kind(b'b');
    pub const HOLDERS: Self = Self::kind(b'h');
    pub const FAN_OUTS: Self = Self::kind(b'f');
    pub const SUBSCRIPTIONS: Self = Self::kind(b's');
    pub const AUDIENCES: Self = Self::kind(b'a');
    pub const MEMBERS: Self = Self::kind(b'j');
    pub const EXTENTS: Self = Self::kind(b'x');
    pub const ITEMS: Self = Self::kind(b'e');
    pub const SHELVES: Self = Self::kind(b'l');
    pub const WATCHES: Self = Self::kind(b'w');
    pub const VERSIONS: Self = Self::kind(b'v');
    pub const METADATA: Self = Self::kind(b't');
    pub const ID_CEILING: Self = Self::kind(b'i');
    pub const WATERMARK: Self = Self::kind(b'}');
    pub const GARBAGE: Self = Self::kind(b'~');

    const fn kind(kind: u8) -> Self {
        let mut bytes = [0; Self::SIZE_MAX];
        bytes[0] = kind;
        Self { bytes, size: 1 }
    }

    fn with(mut self, part: &[u8]) -> Self {
        self.bytes[self.size..][..part.len()].copy_from_slice(part);
        self.size += part.len();
        self
    }

    pub fn device(self, device: DeviceId) -> Self {
        self.with(&device.0)
    }

    pub fn id(self, id: MessageId) -> Self {
        self.with(&id.0.to_be_bytes())
    }

    pub fn address(self, address: &Address) -> Self {
        self.with(&[address.service as u8]).with(&address.digest)
    }

    pub fn collapse_key(self, key: CollapseKey) -> Self {
        self.with(&key.0)
    }

    pub fn group(self, key: CollapseKey) -> Self {
        self.with(key.group())
    }

    pub fn stream(self, stream: Stream) -> Self {
        match stream {
            Stream::Upstream(sender) => self.with(b"u").with(&sender.0),
            Stream::Monitor(id) => self.with(b"m").with(&id.to_be_bytes()),
        }
    }

    pub fn position(self, position: Position) -> Self {
        self.with(&position.to_be_bytes())
    }

    pub fn namespace(self, namespace: Namespace) -> Self {
        self.with(&[namespace as u8])
    }

    pub fn label(self, label: u128) -> Self {
        self.with(&label.to_be_bytes())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.size]
    }

    /// Every key with this prefix.
    pub fn all(self) -> Range {
        fjall::util::prefix_to_range(self.bytes())
    }

    /// The keys with this prefix that come after `start`, if there is one.
    pub fn after(self, start: Option<Self>) -> Range {
        let (first, end) = self.all();
        (start.map_or(first, |start| Bound::Excluded(start.bytes().into())), end)
    }
}

/// The device that a key ends with.
pub fn device_in(key: &[u8]) -> Option<DeviceId> {
    key.last_chunk().copied().map(DeviceId)
}

/// The id that a key ends with.
pub fn id_in(key: &[u8]) -> Option<MessageId> {
    key.last_chunk().copied().map(u64::from_be_bytes).map(MessageId)
}

/// The position that a key ends with.
pub fn position_in(key: &[u8]) -> Option<Position> {
    key.last_chunk().copied().map(Position::from_be_bytes)
}

/// The label that a key ends with.
pub fn label_in(key: &[u8]) -> Option<u128> {
    key.last_chunk().copied().map(u128::from_be_bytes)
}

/// All that sign-in, a push and an ack need to know of a device, in one point lookup.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Device {
    pub seen_at: Timestamp,
    pub subscriptions: u32,
    pub wake: Option<WakeAddress>,
    pub rest: Rest,
    pub mailbox: Mailbox,
    /// When a few of its subscriptions began, which spares a push the lookup of its own. It is only a short
    /// cut, so a record may end without it.
    #[serde(deserialize_with = "default_if_missing")]
    pub joined_at: Vec<MessageId>,
    /// While it is idle: the least urgency that it wants otherwise.
    #[serde(deserialize_with = "default_if_missing")]
    pub wanted_unless_idle: Option<Urgency>,
    #[serde(deserialize_with = "default_if_missing")]
    pub check_ins: CheckIns,
}

/// For fields at the end of a record, which it may end without.
fn default_if_missing<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    from: D,
) -> Result<T, D::Error> {
    Ok(T::deserialize(from).unwrap_or_default())
}

impl Device {
    const JOINED_AT_MAX: usize = 4;

    pub fn join(&mut self, subscription: &Subscription) {
        self.subscriptions += 1;
        if !subscription.is_shared && self.joined_at.len() < Self::JOINED_AT_MAX {
            self.joined_at.push(subscription.joined_at);
        }
    }

    pub fn asked_for(&self) -> Urgency {
        self.wanted_unless_idle.unwrap_or(self.mailbox.least_wanted)
    }

    pub fn want(&mut self, least: Urgency, is_idle: bool) {
        self.wanted_unless_idle = is_idle.then_some(least);
        self.mailbox.least_wanted = if is_idle { least.max(Urgency::WAKES) } else { least };
    }

    pub fn leave(&mut self, subscription: &Subscription) {
        self.subscriptions = self.subscriptions.saturating_sub(1);
        self.joined_at.retain(|id| *id != subscription.joined_at);
    }
}

#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Mailbox {
    /// Kept here until other mail follows it. Most mailboxes never hold two messages, so most pushes and
    /// acks are one write each, and leave no tombstone.
    pub newest: Option<Entry>,
    /// The low-water mark: all older mail has a greater id, so a scan skips the tombstones up to here.
    pub after: MessageId,
    /// Nothing expires before this.
    pub earliest_expiry: Timestamp,
    /// Less urgent mail is held back.
    pub least_wanted: Urgency,
    /// When it was last searched for expired mail.
    pub searched_at: Timestamp,
    /// How many messages wait, for each urgency.
    pub by_urgency: [u32; 4],
    /// How many messages wait, for each subscription that has any, by the start of its digest.
    pub by_subscription: Vec<([u8; 8], u32)>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Entry {
    pub id: MessageId,
    /// Its payload is empty if it came by broadcast.
    pub message: Message,
    pub origin: Origin,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Broadcast {
    pub message: Message,
    /// The name of the only app that is to get it.
    #[serde(deserialize_with = "default_if_missing")]
    pub only: Option<String>,
}

/// A device in an [`Audience`].
#[derive(Debug, Deserialize, Serialize)]
pub struct Member {
    pub joined_at: MessageId,
    /// For a topic: the apps that follow it, each by when it was registered. Each gets a copy.
    #[serde(deserialize_with = "default_if_missing")]
    pub apps: Vec<(MessageId, String)>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Subscription {
    pub address: Address,
    /// All its mail has a greater id.
    pub joined_at: MessageId,
    /// Whether the device is in the address's [`Audience`].
    pub is_shared: bool,
}

/// The devices that share an address.
#[derive(Debug, Deserialize, Serialize)]
pub struct Audience {
    pub members: u64,
    /// The XOR of the members' ids. With one member it is that member's id, found without a scan.
    pub sum: DeviceId,
    pub sender_key: Bytes,
}

impl Audience {
    pub fn toggle(&mut self, device: DeviceId) {
        self.sum.0.iter_mut().zip(device.0).for_each(|(sum, byte)| *sum ^= byte);
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_record_may_end_before_its_short_cut() {
        let fields = (Timestamp(7), 2u32, None::<WakeAddress>, Rest::Asleep, Mailbox::default());
        let record: Device = postcard::from_bytes(&postcard::to_allocvec(&fields).unwrap()).unwrap();
        assert_eq!((record.subscriptions, record.rest, record.joined_at), (2, Rest::Asleep, vec![]));
    }

    #[test]
    fn an_origin_reads_the_optional_id_of_a_broadcast() {
        for broadcast in [None, Some(MessageId(7))] {
            let origin: Origin = postcard::from_bytes(&postcard::to_allocvec(&broadcast).unwrap()).unwrap();
            assert_eq!(origin.broadcast(), broadcast);
        }
    }
}
