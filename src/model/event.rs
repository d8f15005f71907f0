//! What happens to devices and their mail, for monitors. The store writes these types as they are declared.

use serde::{Deserialize, Deserializer, Serialize};

use super::{Address, DeviceId, MessageId, Origin, ServiceId, Timestamp, sha256};

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct Event {
    pub device: DeviceId,
    pub kind: Kind,
    pub detail: Detail,
}

/// The payload of an item in a monitor's stream.
#[derive(Debug, Deserialize, Serialize)]
pub struct Recorded {
    pub at: Timestamp,
    pub event: Event,
    /// The device's. The events of format 1 end before it.
    #[serde(deserialize_with = "none_if_missing")]
    pub name: Option<String>,
}

fn none_if_missing<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    Ok(Option::deserialize(from).unwrap_or_default())
}

macro_rules! kinds {
    ($($(#[$doc:meta])* $name:ident = $label:literal;)*) => {
        /// A new one goes last, since each is stored as its place in this list.
        #[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
        pub enum Kind {
            $($(#[$doc])* $name,)*
        }

        impl Kind {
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
    /// Traffic came just as it was put to sleep, so it keeps its socket after all.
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
    /// It went with its subscription or its device.
    Discarded = "discarded";
    WakeSent = "sent";
    WakeAnswered = "answered";
    WakeGivenUp = "given up";
}

/// A set of kinds.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq)]
pub struct Kinds(pub u32);

const _: () = assert!(Kind::ALL.len() <= u32::BITS as usize);

impl Kinds {
    pub fn includes(self, kind: Kind) -> bool {
        self.0 & 1 << kind as u8 != 0
    }

    pub fn such_that(holds: impl Fn(Kind) -> bool) -> Self {
        Self::union(Kind::ALL.iter().filter(|kind| holds(**kind)).map(|kind| Self(1 << *kind as u8)))
    }

    pub fn union(sets: impl Iterator<Item = Self>) -> Self {
        Self(sets.fold(0, |all, set| all | set.0))
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub enum Detail {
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
    /// A member's copy, and the broadcast that it is of.
    Copy(Alias, MessageId, MessageId),
}

impl Detail {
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

/// Names a subscription in events. Its address cannot, since a digest may be the token of a push URL.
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
    /// What a filter matches a prefix against: the device's id, and for data the service.
    pub fn subtopic(&self) -> String {
        let id = uuid::Uuid::from_bytes(self.device.0);
        match &self.detail {
            Detail::Data { service, .. } => format!("{id}/{service}"),
            _ => id.to_string(),
        }
    }
}
