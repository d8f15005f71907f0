//! The keys of records. Values are in postcard's encoding, unless they are said to be plain bytes.
//!
//! | Key                         | Value                                                     | Owner         |
//! |-----------------------------|-----------------------------------------------------------|---------------|
//! | `d` device                  | `Device`                                                  | The device    |
//! | `m` device id               | `Entry`: a waiting message, and then its payload if small | The device    |
//! | `p` device id               | The bytes of a larger payload                             | The device    |
//! | `c` device key              | `MessageId`: the waiting mail with that collapse key      | The device    |
//! | `g` device group            | Up to four collapse keys of a group, each with its mail   | The device    |
//! | `s` device address          | `Subscription`                                            | The device    |
//! | `j` address device          | `Member`                                                  | The device    |
//! | `a` address                 | `Audience`                                                | The address   |
//! | `b` id stripe               | `Broadcast`: the copy of a partition that starts there    | The stripe    |
//! | `n` id stripe               | `u32`: the `h` and `f` records that need that copy        | The stripe    |
//! | `h` id stripe               | `u32`: the stripe's entries that refer to the broadcast   | The stripe    |
//! | `f` id stripe               | `FanOut`: the members that it has yet to reach            | The stripe    |
//! | `x` stream                  | `Extent`                                                  | The stream    |
//! | `e` stream position         | `Item`                                                    | The stream    |
//! | `l` namespace label         | `Bytes`, in a layout that the link defines                | Stripe 0      |
//! | `w` monitor                 | `Monitor`                                                 | Stripe 0      |
//! | `v`                         | `Versions`                                                | Stripe 0      |
//! | `t`                         | `Metadata`                                                | Stripe 0      |
//! | `E` digest                  | `NameRecord`                                              | The digest    |
//! | `J` name device             | `FleetId`: the index of names, in order                   | Stripe 0      |
//! | `T` stripe fleet            | `Counts` of the fleet's devices there                     | The stripe    |
//! | `I` digest                  | `Trace`                                                   | The digest    |
//! | `K` id stripe               | `Counts` of what became of a message's copies             | The stripe    |
//! | `L` stripe time key         | Empty: the record with that key expires at that time      | The stripe    |
//!
//! A cluster has no `h`, `f`, `L` or `t` records. Its store maintains `n` and the `Counts` itself, with one `T` for
//! each bucket. It also has the records below, of which the last two exist once for each owner:
//!
//! | Key                         | Value                                                     | Owner         |
//! |-----------------------------|-----------------------------------------------------------|---------------|
//! | `o` device                  | `Presence`                                                | The device    |
//! | `u` address                 | `Unfinished`: its broadcasts that are still going out     | The address   |
//! | `k` stream                  | `Claims`                                                  | The stream    |
//! | `y` monitor                 | `NodeId`: the node that has its consumer                  | Stripe 0      |
//! | `z`                         | `MessageId`: new at each change to a monitor              | Stripe 0      |
//! | `q` address id              | `FanOut`, in line behind the address's earlier ones       | The members'  |
//! | `Q` device                  | Plain bytes, kept by the store: the next devices' ids     | The device    |
//! | `r` group source            | `Serial`: the last effect applied from that outbox        | The receiver  |
//!
//! A store may keep records of its own under the first bytes that the rules do not use in it.

use std::cmp::Ordering;
use std::fmt;
use std::ops::Range;

use super::request::Namespace;
use crate::model::{
    Address, CollapseKey, DeviceId, FleetId, MessageId, Position, SenderTag, ServiceId, Stream, Stripe,
};

/// Keys are built part by part, and one that stops early is a prefix to scan. The unused bytes are zero.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key {
    bytes: [u8; Self::SIZE_MAX],
    size: u8,
}

impl Key {
    /// Greater than the longest key's size, so that every key has a [`Self::successor`].
    const SIZE_MAX: usize = 55;

    pub const DEVICES: Self = Self::of_kind(b'd');
    pub const MAIL: Self = Self::of_kind(b'm');
    pub const PAYLOADS: Self = Self::of_kind(b'p');
    pub const COLLAPSING: Self = Self::of_kind(b'c');
    pub const GROUPS: Self = Self::of_kind(b'g');
    pub const SUBSCRIPTIONS: Self = Self::of_kind(b's');
    pub const MEMBERS: Self = Self::of_kind(b'j');
    pub const AUDIENCES: Self = Self::of_kind(b'a');
    pub const BROADCASTS: Self = Self::of_kind(b'b');
    pub const REFERENCES: Self = Self::of_kind(b'n');
    pub const HOLDERS: Self = Self::of_kind(b'h');
    pub const FAN_OUTS: Self = Self::of_kind(b'f');
    pub const EXTENTS: Self = Self::of_kind(b'x');
    pub const ITEMS: Self = Self::of_kind(b'e');
    pub const NAMESPACES: Self = Self::of_kind(b'l');
    pub const MONITORS: Self = Self::of_kind(b'w');
    pub const VERSIONS: Self = Self::of_kind(b'v');
    pub const METADATA: Self = Self::of_kind(b't');
    pub const PRESENCES: Self = Self::of_kind(b'o');
    pub const UNFINISHED: Self = Self::of_kind(b'u');
    pub const CLAIMS: Self = Self::of_kind(b'k');
    pub const CONSUMER_NODES: Self = Self::of_kind(b'y');
    pub const QUEUED_FAN_OUTS: Self = Self::of_kind(b'q');
    pub const REVISION: Self = Self::of_kind(b'z');
    pub const NAMES: Self = Self::of_kind(b'E');
    pub const NAME_INDEX: Self = Self::of_kind(b'J');
    pub const CENSUS: Self = Self::of_kind(b'T');
    pub const TRACES: Self = Self::of_kind(b'I');
    pub const OUTCOMES: Self = Self::of_kind(b'K');
    pub const EXPIRIES: Self = Self::of_kind(b'L');
    pub const NEXT_DEVICES: Self = Self::of_kind(b'Q');
    const RECEIVED: Self = Self::of_kind(b'r');

    pub const fn of_kind(kind: u8) -> Self {
        let mut bytes = [0; Self::SIZE_MAX];
        bytes[0] = kind;
        Self { bytes, size: 1 }
    }

    /// Reads a stored key.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        if bytes.len() >= Self::SIZE_MAX {
            return None;
        }
        let (kind, tail) = bytes.split_first()?;
        Some(Self::of_kind(*kind).with(tail))
    }

    #[inline]
    pub fn with(mut self, part: &[u8]) -> Self {
        self.bytes[self.size.into()..][..part.len()].copy_from_slice(part);
        self.size += part.len() as u8;
        self
    }

    pub fn device(self, device: DeviceId) -> Self {
        self.with(&device.0)
    }

    pub fn id(self, id: MessageId) -> Self {
        self.with(&id.0.to_be_bytes())
    }

    pub fn stripe(self, stripe: Stripe) -> Self {
        self.with(&stripe.0.to_be_bytes())
    }

    pub fn fleet(self, fleet: FleetId) -> Self {
        self.with(&fleet.0.to_be_bytes())
    }

    pub fn address(self, address: &Address) -> Self {
        self.with(&[address.service.0]).with(&address.digest)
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

    /// A namespace's prefix in a cluster, where `scope` separates each node's local records.
    pub fn scoped_namespace(self, namespace: Namespace, scope: [u8; 8]) -> Self {
        self.namespace(namespace).with(&if matches!(namespace, Namespace::Local) { scope } else { [0; 8] })
    }

    pub fn label(self, label: u128) -> Self {
        self.with(&label.to_be_bytes())
    }

    /// The key of the last serial received from an outbox. Outboxes are in groups of 32, which a store can keep
    /// together.
    pub fn received_from(source: u8) -> Self {
        Self::RECEIVED.with(&[source / 32, source])
    }

    pub fn kind(&self) -> u8 {
        self.bytes[0]
    }

    pub fn is_a(&self, kind: Self) -> bool {
        self.kind() == kind.kind()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.size.into()]
    }

    /// The bytes from an offset on, with zeros past the key's end.
    pub fn part<const N: usize>(&self, offset: usize) -> [u8; N] {
        let mut part = [0; N];
        part.copy_from_slice(&self.bytes[offset..offset + N]);
        part
    }

    /// The bytes that the key ends with.
    pub fn suffix<const N: usize>(&self) -> [u8; N] {
        self.part(usize::from(self.size).saturating_sub(N))
    }

    pub fn last_id(&self) -> MessageId {
        MessageId(u64::from_be_bytes(self.suffix()))
    }

    /// The address that follows the key's kind.
    pub fn first_address(&self) -> Address {
        Address { service: ServiceId(self.bytes[1]), digest: self.part(2) }
    }

    /// The stream that follows the key's kind.
    pub fn first_stream(&self) -> Stream {
        match self.bytes[1] {
            b'u' => Stream::Upstream(SenderTag(self.part(2))),
            _ => Stream::Monitor(u32::from_be_bytes(self.part(2))),
        }
    }

    /// The parts of a key that is made of an id and a stripe.
    pub fn id_and_stripe(&self) -> (MessageId, Stripe) {
        (MessageId(u64::from_be_bytes(self.part(1))), Stripe(u16::from_be_bytes(self.suffix())))
    }

    /// The next key in order.
    pub fn successor(self) -> Self {
        self.with(&[0])
    }

    /// A key above all that have this prefix.
    pub fn end(mut self) -> Self {
        self.bytes[self.size.into()..].fill(u8::MAX);
        self.size = Self::SIZE_MAX as u8;
        self
    }

    /// Every key with this prefix.
    pub fn all(self) -> Range<Self> {
        self..self.end()
    }

    /// The range of keys that have this prefix followed by one of these stripes.
    pub fn stripes(self, stripes: &Range<Stripe>) -> Range<Self> {
        self.stripe(stripes.start)..self.stripe(stripes.end)
    }

    /// The range of keys that have this prefix followed by a device, from `first` up to the start of the stripe `end`.
    pub fn devices(self, first: DeviceId, end: Stripe) -> Range<Self> {
        self.device(first)..end.first_device().map_or(self.end(), |device| self.device(device))
    }
}

/// Keys are ordered by their bytes. They are compared eight bytes at a time, which is faster than calling `memcmp`.
impl Ord for Key {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let (words, tail) = self.bytes.as_chunks();
        let (other_words, other_tail) = other.bytes.as_chunks();
        match words.iter().zip(other_words).find(|(word, other)| word != other) {
            Some((word, other)) => u64::from_be_bytes(*word).cmp(&u64::from_be_bytes(*other)),
            None if tail == other_tail => self.size.cmp(&other.size),
            None => tail.cmp(other_tail),
        }
    }
}

impl PartialOrd for Key {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", char::from(self.kind()), hex::encode(&self.bytes()[1..]))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn keys_are_ordered_as_their_bytes(bytes in prop::collection::vec(prop::collection::vec(0..3u8, 1..5), 2), shared in 0..50usize) {
            let bytes = Vec::from_iter(bytes.into_iter().map(|end| [vec![7; shared], end].concat()));
            let [one, other] = [0, 1].map(|index| Key::parse(&bytes[index]).unwrap());
            prop_assert_eq!(one.cmp(&other), bytes[0].cmp(&bytes[1]));
            prop_assert_eq!(one.all().contains(&other), bytes[1].starts_with(&bytes[0]));
            prop_assert_eq!(one < other, one.successor() <= other);
        }
    }
}
