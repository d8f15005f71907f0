//! Messages and their addresses. These types are stored, so their fields and variants must keep their order.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Stream, Timestamp, sha256};

/// Identifies the service in which a subscription was made. Only that service can decode its payloads.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServiceId(pub u8);

/// A set of services. An id of 8 or more, which only a damaged record has, is in no set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Services(pub u8);

impl Services {
    pub const NONE: Self = Self(0);

    pub fn includes(self, service: impl Into<ServiceId>) -> bool {
        self.0 & Self::from(service.into()).0 != 0
    }

    pub fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }
}

impl From<ServiceId> for Services {
    fn from(service: ServiceId) -> Self {
        Self(1u8.checked_shl(service.0.into()).unwrap_or(0))
    }
}

/// Identifies a subscription: its service, and the SHA-256 of the service's name for it.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub service: ServiceId,
    pub digest: [u8; 32],
}

impl Address {
    pub fn of(service: impl Into<ServiceId>, name: &[&[u8]]) -> Self {
        Self { service: service.into(), digest: sha256(name) }
    }
}

/// A new message replaces the waiting one that has the same key.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct CollapseKey(pub [u8; 16]);

impl CollapseKey {
    /// A key that is scoped to one subscription.
    pub fn of(address: &Address, name: &str) -> Self {
        Self(sha256(&[&address.digest, name.as_bytes()]))
    }

    /// A key that belongs to a group. A mailbox keeps messages for only a few keys of each group.
    pub fn in_group(group: &str, name: &str) -> Self {
        let [group, name] = [group, name].map(|text| u64::from_be_bytes(sha256(&[text.as_bytes()])));
        Self((u128::from(group) << 64 | u128::from(name)).to_be_bytes())
    }

    pub fn group(&self) -> &[u8] {
        &self.0[..8]
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    #[default]
    VeryLow,
    Low,
    Normal,
    High,
}

impl Urgency {
    /// The lowest urgency that wakes a sleeping device.
    pub const WAKES: Self = Self::Normal;
}

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct Message {
    pub address: Address,
    pub expires_at: Timestamp,
    pub urgency: Urgency,
    pub collapse_key: Option<CollapseKey>,
    /// Opaque to the core.
    pub payload: Bytes,
}

impl Message {
    /// The expiry of a message that is for a connected device only, and is never stored.
    pub const LIVE_ONLY: Timestamp = Timestamp(0);

    /// An ordinary message: it wakes a sleeping device, and replaces no other.
    pub fn new(address: Address, expires_at: Timestamp, payload: impl Into<Bytes>) -> Self {
        Self { address, expires_at, urgency: Urgency::Normal, collapse_key: None, payload: payload.into() }
    }

    /// Copies the message for the app that was registered at id `since`. The copy's collapse key is moved into a
    /// group that only this app uses.
    pub fn for_app(&self, since: MessageId) -> Self {
        let own = |key: CollapseKey| (u128::from_be_bytes(key.0) ^ u128::from(since.0) << 64).to_be_bytes();
        Self { collapse_key: self.collapse_key.map(own).map(CollapseKey), ..self.clone() }
    }

    pub fn is_live_only(&self) -> bool {
        self.expires_at == Self::LIVE_ONLY
    }

    /// Whether sending it may write to the store. A live-only message is not stored, but may replace one that is.
    pub fn changes_store(&self) -> bool {
        !self.is_live_only() || self.collapse_key.is_some()
    }
}

/// Gives the order of the mail in a mailbox. No id is ever reused.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageId(pub u64);

impl MessageId {
    /// JavaScript represents integers exactly only below this.
    pub const EXACT_BELOW: u64 = 1 << 53;

    /// The id as a number that is safe in JSON.
    pub fn number(self) -> u64 {
        self.0 % Self::EXACT_BELOW
    }

    /// Reads exactly what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        hex::FromHex::from_hex(text).ok().map(u64::from_be_bytes).map(Self)
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut digits = [0; 16];
        hex::encode_to_slice(self.0.to_be_bytes(), &mut digits).map_err(|_| fmt::Error)?;
        f.write_str(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}

/// A message in one device's mailbox. The members of a broadcast share the message.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Mail {
    pub id: MessageId,
    pub message: Arc<Message>,
    pub origin: Origin,
}

/// How a message came to be in one mailbox.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub enum Origin {
    Direct,
    Broadcast(MessageId),
    App(Box<AppEnvelope>),
    /// Like `App`, for a message whose sender can query its status.
    TracedApp(Box<AppEnvelope>),
}

impl Origin {
    pub fn broadcast(&self) -> Option<MessageId> {
        match self {
            Self::Direct => None,
            Self::Broadcast(id) => Some(*id),
            Self::App(envelope) | Self::TracedApp(envelope) => envelope.broadcast,
        }
    }

    pub fn envelope(&self) -> Option<&AppEnvelope> {
        match self {
            Self::App(envelope) | Self::TracedApp(envelope) => Some(envelope),
            _ => None,
        }
    }

    pub fn receipt(&self) -> Option<&Receipt> {
        self.envelope()?.receipt.as_ref()
    }
}

/// The fields that differ between apps' copies of a message. They are kept apart so that the payload can be shared.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct AppEnvelope {
    pub app: String,
    pub broadcast: Option<MessageId>,
    pub receipt: Option<Receipt>,
}

/// A delivery receipt: the item to append to a stream when the device acknowledges the message.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Receipt {
    pub stream: Stream,
    pub payload: Bytes,
}
