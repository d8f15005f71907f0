//! What the server counts. Each shard, and each other busy thread, has counters of its own, and a reader sums them.
//!
//! Nothing is registered anywhere. At each scrape `links/admin/metrics.rs` reads the counters, and gives every metric
//! its name.

mod counter;
mod counters;
mod family;
mod histogram;
mod labels;
mod process;
mod responses;
mod scrape;
pub mod udp_push;

pub use self::counter::Counter;
pub use self::counters::Counters;
pub use self::family::Family;
pub use self::histogram::{BOUNDS_MICROS, Distribution, Histogram};
pub(crate) use self::labels::labels;
pub use self::labels::{
    AddressRefusal, DeviceState, Handshake, Outcome, Quota, RefusalReason, Reload, Stanza,
};
pub use self::process::Metrics;
pub use self::scrape::Scrape;
