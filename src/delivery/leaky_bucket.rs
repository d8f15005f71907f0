//! A rate limiter.

use std::time::Duration;

/// A leaky bucket. Its only state is the time at which it will be empty.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LeakyBucket(Duration);

impl LeakyBucket {
    pub fn allows(self, now: Duration, burst: Duration) -> bool {
        self.0 < now + burst
    }

    pub fn take(&mut self, now: Duration, per_second: u32) {
        self.0 = self.0.max(now) + Duration::from_secs(1) / per_second;
    }

    pub fn empty_at(self) -> Duration {
        self.0
    }
}
