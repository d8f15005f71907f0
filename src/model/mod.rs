//! The words that every layer shares, as plain data.

mod close;
mod device;
mod message;
mod secrets;
mod stream;
mod time;

pub use close::CloseReason;
pub use device::{DeviceId, WakeAddress};
pub use message::{
    Address, CollapseKey, Cover, Mail, Message, MessageId, Origin, Receipt, Service, Services, Urgency,
};
pub use secrets::{Purpose, Secrets, Standing, random, sha256};
pub use stream::{Item, Position, SenderTag, Stream};
pub use time::{Clock, Now, Tick, Timestamp};
