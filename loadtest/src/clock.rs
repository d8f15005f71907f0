//! The one clock that all of a run's processes share.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// The time since the host started. Unlike an `Instant`, it can be sent to another process.
pub fn now() -> Duration {
    clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default()
}
