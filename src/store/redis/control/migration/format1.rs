//! Parses the values of format 1, which a Lua function inside Redis wrote. After a bucket's tag, its keys were:
//!
//! | Name            | Type   | Held                                                                      |
//! |-----------------|--------|---------------------------------------------------------------------------|
//! | `d` device      | string | The device's record, as MessagePack values end to end                     |
//! | `s` device      | hash   | Its subscriptions, by address                                             |
//! | `m` device      | zset   | For each waiting message, its id and its head                             |
//! | `p` device id   | string | That message's payload, broadcast, app and receipt                        |
//! | `b` id          | hash   | A broadcast's payload, once for the bucket                                |
//! | `k` address     | string | A shared address's sender's key                                           |
//! | `f` address     | list   | Its broadcasts that had yet to reach everyone                             |
//! | `e` stream      | zset   | A stream's items                                                          |
//! | `h` stream node | zset   | Those that a node had taken, and under `h` stream the set of those nodes  |
//! | `x` stream      | hash   | Its counts, and how far it had had each bucket's outbox                   |
//! | `l` name        | hash   | A link's own records                                                      |
//! | `due`           | zset   | Every device, among other things                                          |
//! | `outbox`        | list   | Events and receipts on their way to streams                               |
//! | `state`         | hash   | The last id, without its lowest ten bits                                  |
//!
//! `c`, `g`, `i`, `j` and `w` were indexes of those. The first bucket also had `nodes`, `watches`, `attendants`,
//! `versions`, `revision` and `metadata`.

use bytes::{Buf, Bytes};
use rmpv::Value;

use crate::model::{
    Address, CollapseKey, DeviceId, Item, Message, MessageId, Position, SenderTag, ServiceId, Stream,
    Timestamp, Urgency,
};

const TIME_BYTES: usize = 6;

/// The low bits of an id, below its sequence number.
pub const BUCKET_BITS: u32 = 10;

/// Whether a key with this name exists only in format 1.
pub fn is_old(name: &[u8]) -> bool {
    let is_kept = [&b"store"[..], b"format", b"founding", b"lost"].contains(&name);
    name.first().is_some_and(u8::is_ascii_lowercase) && !is_kept
}

pub fn address_name(address: &Address) -> Vec<u8> {
    [&[address.service.0], &address.digest[..]].concat()
}

pub fn urgency(number: u64) -> Option<Urgency> {
    [Urgency::VeryLow, Urgency::Low, Urgency::Normal, Urgency::High].get(number as usize).copied()
}

/// MessagePack values end to end.
pub struct Packed(Vec<Value>);

impl Packed {
    pub fn read(mut bytes: &[u8]) -> Option<Self> {
        let mut values = Vec::new();
        while !bytes.is_empty() {
            values.push(rmpv::decode::read_value(&mut bytes).ok()?);
        }
        Some(Self(values))
    }

    /// Returns `None` for Lua's `false`, as for a missing value.
    pub fn bytes(&self, index: usize) -> Option<Reader> {
        Reader::of_value(self.0.get(index)?)
    }

    pub fn number(&self, index: usize) -> Option<u64> {
        let value = self.0.get(index)?;
        value.as_u64().or_else(|| value.as_f64().map(|number| number as u64))
    }

    pub fn is_true(&self, index: usize) -> bool {
        self.0.get(index).and_then(Value::as_bool) == Some(true)
    }

    pub fn list(&self, index: usize) -> impl Iterator<Item = Option<Reader>> {
        self.0.get(index).and_then(Value::as_array).into_iter().flatten().map(Reader::of_value)
    }
}

/// A cursor over stored bytes. Each method returns `None` for bytes that format 1 would not have written.
pub struct Reader(pub Bytes);

impl Reader {
    pub fn new(bytes: impl Into<Bytes>) -> Self {
        Self(bytes.into())
    }

    fn of_value(value: &Value) -> Option<Self> {
        Some(Self(Bytes::copy_from_slice(value.as_slice()?)))
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let mut array = [0; N];
        self.0.try_copy_to_slice(&mut array).ok().map(|()| array)
    }

    pub fn byte(&mut self) -> Option<u8> {
        self.0.try_get_u8().ok()
    }

    /// Reads a string that has a length prefix.
    pub fn field(&mut self) -> Option<Self> {
        let size = self.0.try_get_u32().ok()? as usize;
        if size <= self.0.len() { Some(Self(self.0.split_to(size))) } else { None }
    }

    pub fn text(self) -> Option<String> {
        String::from_utf8(self.0.into()).ok()
    }

    pub fn device(&mut self) -> Option<DeviceId> {
        self.array().map(DeviceId)
    }

    pub fn id(&mut self) -> Option<MessageId> {
        self.array().map(u64::from_be_bytes).map(MessageId)
    }

    pub fn time(&mut self) -> Option<Timestamp> {
        self.0.try_get_uint(TIME_BYTES).ok().map(Timestamp)
    }

    pub fn address(&mut self) -> Option<Address> {
        Some(Address { service: ServiceId(self.byte()?), digest: self.array()? })
    }

    /// Reads a stream's name, which must take all the remaining bytes.
    pub fn stream(mut self) -> Option<Stream> {
        let stream = match self.byte()? {
            b'u' => Stream::Upstream(SenderTag(self.array()?)),
            b'm' => Stream::Monitor(u32::from_be_bytes(self.array()?)),
            _ => return None,
        };
        self.0.is_empty().then_some(stream)
    }

    pub fn item(mut self) -> Option<(Position, Item)> {
        Some((self.id()?.0, Item { expires_at: self.time()?, payload: self.0 }))
    }

    /// Reads a message's head: its expiry, its urgency, its address, and its collapse key if it has one.
    pub fn message(mut self, payload: Bytes) -> Option<Message> {
        let expires_at = self.time()?;
        let urgency = urgency(self.byte()?.into())?;
        let address = self.address()?;
        Some(Message { address, expires_at, urgency, collapse_key: self.array().map(CollapseKey), payload })
    }
}
