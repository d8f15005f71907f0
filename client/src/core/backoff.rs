//! How long to wait before trying again.

use std::time::Duration;

const FIRST: Duration = Duration::from_secs(1);

/// With this cap, a million devices make 8,300 attempts a second in an outage, and are all back four minutes after it.
const LONGEST: Duration = Duration::from_secs(240);

/// Exponential, with full jitter.
#[derive(Clone, Copy, Default)]
pub struct Backoff {
    pub failures: u32,
}

impl Backoff {
    /// Counts a failure, and returns the delay before the next attempt.
    pub fn next(&mut self, random: &mut fastrand::Rng) -> Duration {
        let ceiling = (FIRST * (1 << self.failures.min(16))).min(LONGEST);
        self.failures = self.failures.saturating_add(1);
        ceiling.mul_f64(random.f64())
    }
}
