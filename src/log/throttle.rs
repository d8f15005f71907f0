//! Keeps a lasting failure from filling the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const WARN_EVERY: Duration = Duration::from_secs(60);

/// Limits one kind of warning to once a minute. It holds the time when that was last logged.
#[derive(Default)]
pub struct LogThrottle(Mutex<Option<Instant>>);

impl LogThrottle {
    /// Whether to log the warning now. If so, it counts as logged.
    pub fn is_due(&self) -> bool {
        let mut logged_at = self.0.lock();
        let is_due = logged_at.is_none_or(|at| at.elapsed() >= WARN_EVERY);
        if is_due {
            *logged_at = Some(Instant::now());
        }
        is_due
    }
}
