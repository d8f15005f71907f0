//! The values of records. `key.rs` says which goes under which key.
//!
//! These types are stored in postcard's encoding, so their fields and variants must keep their order.

mod audience;
mod cleanup;
mod device;
mod entry;
mod id_ranges;
mod mailbox;
mod monitor;
mod stream;

pub use self::audience::{Audience, Broadcast, BroadcastPurpose, FanOut, Member, Unfinished};
pub use self::cleanup::{Scope, digest_prefix};
pub use self::device::{Device, DeviceHeader, Presence, Subscription};
pub use self::entry::{Entry, PayloadPlace};
pub use self::id_ranges::IdRange;
pub use self::mailbox::Mailbox;
pub use self::monitor::{Monitor, Monitors};
pub use self::stream::{Claims, Extent};
