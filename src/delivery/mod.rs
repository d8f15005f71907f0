//! Gets stored mail to devices: finds a device's socket, paces its mail, and wakes it when it sleeps.
//! Nothing here touches a socket, a clock or a disk.

mod feed;
mod leaky_bucket;
mod networks;
mod presence;
mod wake;

pub use feed::{Backfills, Feed, FeedState};
pub use leaky_bucket::LeakyBucket;
pub use networks::{NetworkBySlot, NetworkHealth};
pub use presence::Presence;
pub use wake::{CallOutcome, WakeScheduler};
