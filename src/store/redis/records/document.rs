//! Groups records into *documents*, each of which has one version and is usually one string in Redis.
//!
//! | Name          | Records in it     | What it is about                                        |
//! |---------------|-------------------|---------------------------------------------------------|
//! | `D` device    | `d o s m c g`     | A device, its subscriptions and its mail                |
//! | `A` address   | `a u`             | A shared address                                        |
//! | `G` address   | `j q`             | Its members in this bucket, and the fan-outs to those   |
//! | `S` stream    | `x e k`           | A stream                                                |
//! | `N` namespace | `l`               | A link's own records                                    |
//! | `R` group     | `r`               | How far other buckets' outboxes have been applied here  |
//! | `E` digest    | `E`               | A device's name                                         |
//! | `J`           | `J`               | The index of names                                      |
//! | `C`           | `v w y z`         | The registry                                            |
//!
//! That string is the document's *head*. It holds the version in 8 bytes, the time at which the document is due, the
//! counts of its overflow, and then records. Each record is a *field*, which is its key without the bytes that are
//! in the document's name, followed by the value's length and the value. Numbers are postcard's varints.
//!
//! When a head outgrows [`HEAD_BYTES_MAX`], the records of its largest kind move to its *overflow*, a sorted set whose
//! members are a field, a zero byte and the value. So a push to a small mailbox is one read and one write, and one
//! to a large mailbox costs little more. A record is in one place or the other, never both.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::key_map::KeyMap;
use crate::mailbox::{Key, Value};
use crate::model::{Address, DeviceId, MessageId, NameDigest, Stream, Timestamp};
use crate::store::NameIndexKey;

/// An overflow costs Redis most of a kilobyte by itself, so a head may grow to this size before it gets one.
const HEAD_BYTES_MAX: usize = 4096;

/// Once a document has an overflow, a smaller head makes each change cheaper.
const HEAD_BYTES_MAX_WITH_OVERFLOW: usize = 1024;

pub const REGISTRY: Key = Key::of_kind(b'C');

/// What a document is about. Documents that are never due are all `Other`.
#[derive(Clone, Copy)]
pub enum DocumentKind {
    Device(DeviceId),
    Stream(Stream),
    FanOuts(Address),
    Name(NameDigest),
    Other,
}

impl DocumentKind {
    pub fn of(name: &Key) -> Self {
        match name.kind() {
            b'D' => Self::Device(DeviceId(name.part(1))),
            b'S' => Self::Stream(name.first_stream()),
            b'G' => Self::FanOuts(name.first_address()),
            b'E' => Self::Name(NameDigest(name.part(1))),
            _ => Self::Other,
        }
    }
}

/// Returns the name of the document that holds a key, or all the keys with a prefix. Returns `None` for a blob.
pub fn document_name(key: &Key) -> Option<Key> {
    let (kind, owner_bytes) = match key.kind() {
        b'd' | b'o' | b's' | b'm' | b'c' | b'g' => (b'D', 16),
        b'a' | b'u' => (b'A', 33),
        b'j' | b'q' => (b'G', 33),
        b'x' | b'e' | b'k' => return Some(stream_document(key.first_stream())),
        b'l' => (b'N', 9),
        b'r' => (b'R', 1),
        b'E' => (b'E', 16),
        b'J' => (b'J', 0),
        b'v' | b'w' | b'y' | b'z' => return Some(REGISTRY),
        _ => return None,
    };
    Some(Key::of_kind(kind).with(key.bytes().get(1..=owner_bytes)?))
}

pub fn stream_document(stream: Stream) -> Key {
    Key::of_kind(b'S').stream(stream)
}

pub fn fan_outs_document(address: &Address) -> Key {
    Key::of_kind(b'G').address(address)
}

pub fn is_fan_outs_document(name: &Key) -> bool {
    name.kind() == b'G'
}

/// How many bytes of a key follow those that name its document.
fn suffix_bytes(kind: u8) -> usize {
    match kind {
        b'J' => size_of::<NameIndexKey>(),
        b's' => 33,
        b'c' | b'j' | b'l' | b'w' | b'y' => 16,
        b'm' | b'g' | b'q' | b'e' => 8,
        b'r' => 1,
        _ => 0,
    }
}

fn write_field(name: &Key, key: &Key, out: &mut Vec<u8>) {
    out.push(key.kind());
    out.extend(key.bytes().get(name.bytes().len()..).unwrap_or_default());
}

/// Returns the field's key, and the bytes that follow the field.
fn read_field<'a>(name: &Key, bytes: &'a [u8]) -> Option<(Key, &'a [u8])> {
    let (kind, rest) = bytes.split_first()?;
    let (suffix, rest) = rest.split_at_checked(suffix_bytes(*kind))?;
    let owner = Key::of_kind(*kind).with(&name.bytes()[1..]);
    // Check the kind first: the longest suffix would not fit in a key after the longest name.
    (document_name(&owner) == Some(*name)).then(|| (owner.with(suffix), rest))
}

pub fn overflow_member(name: &Key, key: &Key, value: &[u8]) -> Vec<u8> {
    let mut member = Vec::with_capacity(key.bytes().len() + 1 + value.len());
    write_field(name, key, &mut member);
    member.push(0);
    member.extend(value);
    member
}

pub fn read_overflow_member(name: &Key, member: Bytes) -> Option<(Key, Bytes)> {
    let (key, rest) = read_field(name, &member)?;
    Some((key, member.slice_ref(rest.strip_prefix(&[0])?)))
}

/// Returns the `BYLEX` bounds of the overflow's members whose keys are in `range`.
pub fn overflow_bounds(name: &Key, range: &Range<Key>) -> [Vec<u8>; 2] {
    [(b'[', range.start), (b'(', range.end)].map(|(bracket, key)| {
        let mut bound = vec![bracket];
        write_field(name, &key, &mut bound);
        // A bound that is longer than a whole key must sort after that key's member, whatever its value. A member
        // has a zero byte there.
        let whole = 2 + suffix_bytes(key.kind());
        if bound.len() > whole {
            bound.truncate(whole);
            bound.push(1);
        }
        bound
    })
}

/// A document's head.
#[derive(Clone, Debug, PartialEq)]
pub struct Head<V> {
    /// An id above all that the document has held, and new at each change. `None` if the document does not exist.
    pub version: Option<MessageId>,
    /// The document's score in the bucket's `:due` index.
    pub due: Timestamp,
    /// How many records of each kind are in the overflow, for the kinds that have any.
    pub overflow: Vec<(u8, u64)>,
    pub records: KeyMap<V>,
}

impl<V> Default for Head<V> {
    fn default() -> Self {
        Self { version: None, due: Timestamp::NEVER, overflow: Vec::new(), records: KeyMap::default() }
    }
}

impl Head<Bytes> {
    pub fn read(name: &Key, stored: Bytes) -> Option<Self> {
        let (version, rest) = stored.split_first_chunk()?;
        let ((due, overflow), mut rest): ((Option<Timestamp>, _), _) =
            postcard::take_from_bytes(rest).ok()?;
        let mut records = Vec::with_capacity(6);
        while !rest.is_empty() {
            let (key, after) = read_field(name, rest)?;
            let value: &[u8];
            (value, rest) = postcard::take_from_bytes(after).ok()?;
            records.push((key, stored.slice_ref(value)));
        }
        let version = Some(MessageId(u64::from_be_bytes(*version)));
        Some(Self {
            version,
            due: due.unwrap_or(Timestamp::NEVER),
            overflow,
            records: KeyMap::from_sorted(records)?,
        })
    }
}

impl Head<&[u8]> {
    pub fn write(&self, name: &Key, version: MessageId) -> Result<Vec<u8>, postcard::Error> {
        let mut out = Vec::with_capacity(32 + self.bytes_of(|_| true));
        out.extend(version.0.to_be_bytes());
        out =
            postcard::to_extend(&((self.due != Timestamp::NEVER).then_some(self.due), &self.overflow), out)?;
        for (key, value) in self.records.entries() {
            write_field(name, key, &mut out);
            out = postcard::to_extend(&value.len(), out)?;
            out.extend(*value);
        }
        Ok(out)
    }

    /// Estimates how many of the head's bytes the records of some kinds take.
    fn bytes_of(&self, is_counted: impl Fn(u8) -> bool) -> usize {
        let counted = self.records.entries().iter().filter(|(key, _)| is_counted(key.kind()));
        counted.map(|(key, value)| 3 + suffix_bytes(key.kind()) + value.len()).sum()
    }

    /// If the head is too large, returns the kind of record to move to the overflow.
    pub fn kind_to_spill(&self) -> Option<u8> {
        let most = if self.overflow.is_empty() { HEAD_BYTES_MAX } else { HEAD_BYTES_MAX_WITH_OVERFLOW };
        if self.bytes_of(|_| true) <= most {
            return None;
        }
        let kinds = self.records.entries().chunk_by(|(one, _), (other, _)| one.kind() == other.kind());
        kinds.map(|records| records[0].0.kind()).max_by_key(|kind| self.bytes_of(|other| other == *kind))
    }
}

impl<V> Head<V> {
    pub fn has_overflow_of(&self, kind: u8) -> bool {
        self.overflow.iter().any(|(other, _)| *other == kind)
    }

    pub fn count_in_overflow(&mut self, kind: u8, change: i64) {
        match self.overflow.iter_mut().find(|(other, _)| *other == kind) {
            Some((_, count)) => *count = count.saturating_add_signed(change),
            None => self.overflow.push((kind, change.max(0).cast_unsigned())),
        }
        self.overflow.retain(|(_, count)| *count > 0);
    }
}

/// As much of one version of a document as has been fetched, and what the rules have since written to it.
#[derive(Default)]
pub struct Document {
    pub head: Head<Bytes>,
    pub overflow: BTreeMap<Key, Bytes>,
    /// The ranges in which all of the overflow has been fetched.
    pub covered: Vec<Range<Key>>,
    pub writes: KeyMap<Option<Value>>,
    /// Whether any part of the document could not be parsed.
    pub is_damaged: bool,
}

impl Document {
    /// Returns `None` if too little has been fetched to know whether the record exists, and `Some(None)` if it does
    /// not.
    pub fn get(&self, key: &Key) -> Option<Option<&[u8]>> {
        if let Some(write) = self.writes.get(key) {
            return Some(write.as_deref());
        }
        match self.head.records.get(key).or_else(|| self.overflow.get(key)) {
            Some(value) => Some(Some(value)),
            None if !self.head.has_overflow_of(key.kind()) => Some(None),
            None => self.covered.iter().any(|range| range.contains(key)).then_some(None),
        }
    }

    /// Returns the first record in a range. The error is the key from which the range has yet to be fetched.
    pub fn first(&self, range: &Range<Key>) -> Result<Option<(Key, &[u8])>, Key> {
        let Range { mut start, end } = *range;
        while start < end {
            let known_until = if self.head.has_overflow_of(start.kind()) {
                let covering = self.covered.iter().filter(|range| range.contains(&start));
                covering.map(|range| range.end).max().ok_or(start)?.min(end)
            } else {
                end
            };
            let in_overflow = self.overflow.range(start..).next().map(|(key, _)| key);
            let candidates =
                [self.head.records.first_from(&start), in_overflow, self.writes.first_from(&start)];
            start = match candidates.into_iter().flatten().min().filter(|key| **key < known_until) {
                Some(key) => match self.get(key).flatten() {
                    Some(value) => return Ok(Some((*key, value))),
                    None => key.successor(),
                },
                None => known_until,
            };
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const DEVICE: DeviceId = DeviceId([7; 16]);

    fn mail(id: u64) -> Key {
        Key::MAIL.device(DEVICE).id(MessageId(id))
    }

    proptest! {
            #[test]
            fn bounds_select_the_members_whose_keys_are_in_the_range(
                ids in prop::array::uniform3(prop_oneof![0..3u64, u64::MAX - 1..=u64::MAX]),
                value in prop::collection::vec(prop_oneof![Just(0u8), Just(255)], 0..60),
                shapes in prop::array::uniform2(0..4),
            ) {
                let name = document_name(&mail(0)).unwrap();
                let prefix = Key::MAIL.device(DEVICE);
                let [start, end] = [0, 1].map(|side| {
                    [mail(ids[side]), mail(ids[side]).successor(), prefix, prefix.end()][shapes[side] as usize]
                });
    let [from, until] = overflow_bounds(&name, &(start..end));
    let member = overflow_member(&name, &mail(ids[2]), &value);
                prop_assert_eq!(from[1..] <= member[..] && member[..] < until[1..], (start..end).contains(&mail(ids[2])));
                prop_assert_eq!(read_overflow_member(&name, member.into()), Some((mail(ids[2]), value.into())));
            }

            #[test]
            fn no_stored_bytes_make_a_head_panic(kind in prop::sample::select(b"DAGSNRC".to_vec()), stored in any::<Vec<u8>>()) {
                let name = Key::of_kind(kind).with(&[0; 33]);
                let head = Head::read(&name, [&[0; 10], &stored[..]].concat().into());
                prop_assert!(head.is_none_or(|head| head.records.entries().iter().all(|(key, _)| document_name(key) == Some(name))));
            }
        }
}
