//! Keeps a fault that recurs with every wake-up from filling the log.

use std::fmt::Arguments;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const WARN_EVERY: Duration = Duration::from_secs(60);

/// One kind of warning, and when it was last logged.
#[derive(Default)]
pub struct Complaint(Mutex<Option<Instant>>);

impl Complaint {
    /// Says whether it was logged.
    pub fn make(&self, text: Arguments) -> bool {
        let mut made_at = self.0.lock();
        let is_due = made_at.is_none_or(|at| at.elapsed() >= WARN_EVERY);
        if is_due {
            *made_at = Some(Instant::now());
            tracing::warn!("{text}");
        }
        is_due
    }
}
