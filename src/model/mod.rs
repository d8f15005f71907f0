//! The types that every layer shares, as plain data that belongs to no protocol.

mod close;
mod crypto;
mod device;
mod event;
mod filter;
mod fleet;
mod layout;
mod message;
mod secrets;
mod stream;
mod time;

pub use close::CloseReason;
pub use crypto::{random, sha256};
pub use device::{DeviceId, WakeAddress};
pub use event::{Alias, Event, EventDetail, EventKind, EventKinds, RecordedEvent};
pub use filter::{Filter, Topic};
pub use fleet::{AccessDenial, CodeId, Enrolment, FleetId, NAME_RULE, NameDigest, Naming, Proof, is_name};
pub use layout::{Layout, Stripe, Stripes};
pub use message::{
    Address, AppEnvelope, CollapseKey, Mail, Message, MessageId, Origin, Receipt, ServiceId, Services,
    Urgency,
};
pub use secrets::{Credential, Purpose, SecretId, SecretStatus, Secrets};
pub use stream::{Item, Position, SenderTag, Stream};
pub use time::{Clock, Now, Tick, Timestamp, Uptime};
