//! Events about devices and their mail, for monitors. These types are stored, so their fields and variants must
//! keep their order.

use serde::{Deserialize, Deserializer, Serialize};

use super::{Address, DeviceId, MessageId, Origin, ServiceId, Timestamp, sha256};

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct Event {
    pub device: DeviceId,
    pub kind: EventKind,
    pub detail: EventDetail,
}

/// The payload of an item in a monitor's stream.
#[derive(Debug, Deserialize, Serialize)]
pub struct RecordedEvent {
    pub at: Timestamp,
    pub event: Event,
    /// The device's name. Events stored in format 1 lack this field.
    #[serde(deserialize_with = "none_if_missing")]
    pub name: Option<String>,
}

fn none_if_missing<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    Ok(Option::deserialize(from).unwrap_or_default())
}

macro_rules! kinds {
    ($($(#[$doc:meta])* $name:ident = $label:literal;)*) => {
        /// Add new variants last: each is stored as its index.
        #[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
        pub enum EventKind {
            $($(#[$doc])* $name,)*
        }

        impl EventKind {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub const fn label(self) -> &'static str {
                match self { $(Self::$name => $label,)* }
            }
        }
    };
}

kinds! {
    Connected = "connected";
    Asleep = "asleep";
    /// Traffic arrived just as the device was put to sleep, so it keeps its socket.
    Awake = "awake";
    Away = "away";
    Forgotten = "forgotten";
    Data = "received";
    Subscribed = "made";
    Unsubscribed = "removed";
    Accepted = "accepted";
    Acknowledged = "acknowledged";
    Replaced = "replaced";
    Expired = "expired";
    Withdrawn = "withdrawn";
    /// The message was dropped along with its subscription or its device.
    Discarded = "discarded";
    WakeSent = "sent";
    WakeAnswered = "answered";
    WakeGivenUp = "given up";
}

/// A set of event kinds.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq)]
pub struct EventKinds(pub u32);

const _: () = assert!(EventKind::ALL.len() <= u32::BITS as usize);

impl EventKinds {
    pub fn includes(self, kind: EventKind) -> bool {
        self.0 & 1 << kind as u8 != 0
    }

    pub fn such_that(predicate: impl Fn(EventKind) -> bool) -> Self {
        Self::union(EventKind::ALL.iter().filter(|kind| predicate(**kind)).map(|kind| Self(1 << *kind as u8)))
    }

    pub fn union(sets: impl Iterator<Item = Self>) -> Self {
        Self(sets.fold(0, |all, set| all | set.0))
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub enum EventDetail {
    None,
    /// What a device has sent to a service.
    Data {
        service: Box<str>,
        text: Box<str>,
    },
    Subscription(Alias),
    Message(Alias, MessageId),
    /// The datagrams sent so far in a round of wake-ups.
    Attempts(u8),
    /// A member's copy of a broadcast: the copy's id, and then the broadcast's.
    Copy(Alias, MessageId, MessageId),
}

impl EventDetail {
    pub fn data(service: &str, text: &str) -> Self {
        Self::Data { service: service.into(), text: text.into() }
    }

    pub fn upstream(service: &str, data: &[u8]) -> Self {
        Self::data(service, &String::from_utf8_lossy(data))
    }

    pub fn subscription(address: &Address) -> Self {
        Self::Subscription(Alias::of(address))
    }

    pub fn of_mail(address: &Address, id: MessageId, origin: &Origin) -> Self {
        match origin.broadcast() {
            Some(broadcast) => Self::Copy(Alias::of(address), id, broadcast),
            None => Self::Message(Alias::of(address), id),
        }
    }
}

/// Identifies a subscription in events. The address must not appear there, since its digest may be a push URL's token.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct Alias {
    pub service: ServiceId,
    pub name: [u8; 8],
}

impl Alias {
    pub fn of(address: &Address) -> Self {
        Self { service: address.service, name: sha256(&[b"monitor", &address.digest]) }
    }
}

impl Event {
    /// The text that a filter's prefix is matched against: the device's id, followed by the service for a data event.
    pub fn subtopic(&self) -> String {
        let id = uuid::Uuid::from_bytes(self.device.0);
        match &self.detail {
            EventDetail::Data { service, .. } => format!("{id}/{service}"),
            _ => id.to_string(),
        }
    }
}
