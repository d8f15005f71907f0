//! Keeps a fault that lasts from filling the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const WARN_EVERY: Duration = Duration::from_secs(60);

/// One kind of warning, and when it was last logged.
#[derive(Default)]
pub struct Complaint(Mutex<Option<Instant>>);

impl Complaint {
    /// True once a minute at most.
    pub fn is_due(&self) -> bool {
        let mut made_at = self.0.lock();
        made_at.take_if(|at| at.elapsed() >= WARN_EVERY);
        made_at.is_none().then(|| *made_at = Some(Instant::now())).is_some()
    }
}
