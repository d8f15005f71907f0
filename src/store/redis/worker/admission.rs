//! Decides when Redis itself is the bottleneck, so that a worker is to refuse new work rather than queue it.
//!
//! What has been sent to Redis cannot be taken back, and a call that waits there for `redis.timeout` counts as an
//! outage. The evidence is how long batches take, and not how long work waits for its lane. So neither a flood of one
//! bucket nor a master that hangs gets the others' clients refused.

use std::time::Duration;

use tokio::time::Instant;

use crate::store::Timeouts;

/// So many operations may always be under way.
const UNFINISHED_MIN: usize = 16;

/// The count of recent operations halves this often.
const HALF_LIFE: Duration = Duration::from_secs(1);

pub struct Admission {
    timeouts: Timeouts,
    /// In all lanes, queued or under way.
    unfinished: usize,
    /// Between one and two seconds' worth.
    recently_done: usize,
    halved_at: Instant,
    /// When a slow batch ended, if no quick one has since.
    slow_since: Option<Instant>,
    is_behind: bool,
}

impl Admission {
    pub fn new(timeouts: Timeouts, now: Instant) -> Self {
        Self { timeouts, unfinished: 0, recently_done: 0, halved_at: now, slow_since: None, is_behind: false }
    }

    /// While it is behind, it keeps about a second's work under way.
    pub fn refuses(&self) -> bool {
        self.is_behind && self.unfinished >= (self.recently_done / 2).max(UNFINISHED_MIN)
    }

    pub fn on_queued(&mut self) {
        self.unfinished += 1;
    }

    /// For operations that have ended in any way.
    pub fn on_ended(&mut self, count: usize) {
        self.unfinished -= count;
    }

    pub fn on_committed(&mut self, count: usize, began: Instant, now: Instant) {
        let halvings = (now - self.halved_at).div_duration_f64(HALF_LIFE) as u32;
        self.halved_at += HALF_LIFE * halvings;
        self.recently_done = self.recently_done.checked_shr(halvings).unwrap_or(0) + count;
        let (took, behind) = (now - began, self.timeouts.behind);
        if took < behind / 10 {
            (self.slow_since, self.is_behind) = (None, false);
        } else if took >= behind / 2 {
            // After a mere pause, the slow batches all end at once.
            self.is_behind |= now - *self.slow_since.get_or_insert(now) >= behind / 5;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Limits;

    #[test]
    fn it_refuses_while_batches_keep_being_slow_and_not_after_a_pause() {
        let start = Instant::now();
        let at = |ms| start + Duration::from_millis(ms);
        let mut admission = Admission::new(Timeouts::of(&Limits::default()), start);
        (0..100).for_each(|_| admission.on_queued());
        (0..5).for_each(|_| admission.on_committed(1, at(0), at(3000)));
        assert!(!admission.refuses());
        admission.on_committed(1, at(2500), at(3300));
        assert!(admission.refuses());
        admission.on_ended(90);
        assert!(!admission.refuses(), "Redis must not be left idle");
        (0..90).for_each(|_| admission.on_queued());
        admission.on_committed(1, at(3300), at(3310));
        assert!(!admission.refuses());
    }
}
