//! The host's clocks, which outlive a node.

use std::time::Duration;

use crate::model::{Timestamp, Uptime};

pub const EPOCH: Timestamp = Timestamp(1_800_000_000_000);

const HOUR_MS: i64 = 3_600_000;

/// Longer than every TTL, and than `limits.absence`.
const NINETY_DAYS_MS: i64 = 90 * 24 * HOUR_MS;

#[derive(Default)]
pub struct Host {
    /// How far the wall clock is ahead of the true time.
    calendar_error_ms: i64,
    boot_id: u128,
    booted_at: Duration,
}

impl Host {
    pub fn calendar(&self, now: Duration) -> Timestamp {
        (EPOCH + now).shifted(self.calendar_error_ms)
    }

    pub fn uptime(&self, now: Duration) -> Uptime {
        Uptime { boot_id: self.boot_id, elapsed: now - self.booted_at }
    }

    pub fn step_calendar(&mut self) {
        self.calendar_error_ms =
            fastrand::choice([0, HOUR_MS, -HOUR_MS, NINETY_DAYS_MS, -NINETY_DAYS_MS]).unwrap();
    }

    /// After the reboot the wall clock reads `expected` or is behind. It is never ahead, since the store could not
    /// distinguish that from a long outage.
    pub fn reboot(&mut self, now: Duration, expected: Timestamp) {
        let slow_ms = fastrand::choice([0, 0, NINETY_DAYS_MS]).unwrap();
        *self = Self {
            calendar_error_ms: expected.ahead_of(EPOCH + now) - slow_ms,
            boot_id: self.boot_id + 1,
            booted_at: now,
        };
    }
}
