//! The words that every layer shares, as plain data.

mod close;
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
pub use device::{DeviceId, WakeAddress};
pub use event::{Alias, Detail, Event, Kind, Kinds, Recorded};
pub use filter::{Filter, Topic};
pub use fleet::{CodeId, Enrolment, Exclusion, FleetId, NAME_RULE, NameDigest, Naming, Proof, is_name};
pub use layout::{Layout, Stripe, Stripes};
pub use message::{
    Address, AppEnvelope, CollapseKey, Mail, Message, MessageId, Origin, Receipt, ServiceId, Services,
    Urgency,
};
pub use secrets::{Credential, Purpose, SecretId, Secrets, Standing, random, sha256};
pub use stream::{Item, Position, SenderTag, Stream};
pub use time::{Clock, Now, Tick, Timestamp, Uptime};
