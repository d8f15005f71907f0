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

/// With more under way than one connection pipelines, it need not wait for batches to be very slow.
const CROWD: usize = 132;

/// The count of recent operations halves this often.
const HALF_LIFE: Duration = Duration::from_secs(1);

/// It is behind until it has refused nobody for this long, or the next burst would be let in whole.
const BEHIND_FOR: Duration = Duration::from_secs(2);

pub struct Admission {
    timeouts: Timeouts,
    /// In all lanes, queued or under way.
    unfinished: usize,
    /// Between one and two seconds' worth.
    recently_done: usize,
    halved_at: Instant,
    /// When a slow batch ended, if no quick one has since, and how many operations have been done from then on.
    slow_since: Option<(Instant, usize)>,
    behind_until: Instant,
}

impl Admission {
    pub fn new(timeouts: Timeouts, now: Instant) -> Self {
        Self {
            timeouts,
            unfinished: 0,
            recently_done: 0,
            halved_at: now,
            slow_since: None,
            behind_until: now,
        }
    }

    /// While it is behind, it keeps about a second's work under way.
    pub fn refuses(&mut self, now: Instant) -> bool {
        let refuses =
            now < self.behind_until && self.unfinished >= (self.recently_done / 2).max(UNFINISHED_MIN);
        if refuses && self.slow_since.is_some() {
            self.behind_until = now + BEHIND_FOR;
        }
        refuses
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
            self.slow_since = None;
            return;
        }
        let (since, done) = self.slow_since.get_or_insert((now, 0));
        *done += count;
        // After a mere pause, the slow batches all end at once.
        let span = now - *since;
        let time_needed = span.mul_f64(self.unfinished as f64 / *done as f64);
        if span >= behind / 10 && time_needed >= behind && (took >= behind || self.unfinished >= CROWD) {
            self.behind_until = now + BEHIND_FOR;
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
        (0..200).for_each(|_| admission.on_queued());
        (0..5).for_each(|_| admission.on_committed(1, at(0), at(3000)));
        assert!(!admission.refuses(at(3000)));
        admission.on_committed(1, at(3000), at(3200));
        assert!(admission.refuses(at(3200)));
        admission.on_ended(190);
        assert!(!admission.refuses(at(3300)), "Redis must not be left idle");
        (0..190).for_each(|_| admission.on_queued());
        admission.on_committed(1, at(3300), at(3310));
        assert!(admission.refuses(at(3400)), "one quick batch proves little");
        assert!(!admission.refuses(at(5300)));
    }
}
