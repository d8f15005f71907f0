//! Admission control: detects when Redis is the bottleneck, so that a worker refuses new work rather than queue it.
//!
//! What has been sent to Redis cannot be taken back, and a call that waits there for `redis.timeout` counts as an
//! outage. The measure is how long batches take, not how long work waits in its bucket's queue. So neither a flood
//! of one bucket nor a master that hangs gets other buckets' clients refused.

use std::time::Duration;

use tokio::time::Instant;

use crate::store::Timeouts;

/// Nothing is refused while fewer operations than this are unfinished.
const UNFINISHED_MIN: usize = 16;

/// With this many unfinished operations, more than one connection pipelines, Redis can count as behind before
/// its batches are very slow.
const UNFINISHED_HIGH: usize = 132;

/// The count of recent operations halves this often.
const HALF_LIFE: Duration = Duration::from_secs(1);

/// Redis counts as behind until nobody has been refused for this long. Otherwise the next burst would be let in
/// whole.
const BEHIND_FOR: Duration = Duration::from_secs(2);

pub struct Admission {
    timeouts: Timeouts,
    /// The operations in all buckets that are queued or under way.
    unfinished: usize,
    /// The operations committed in about the last one to two seconds.
    recently_done: usize,
    halved_at: Instant,
    /// When the current run of slow batches began, and how many operations have been committed since. A quick batch
    /// ends the run.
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

    /// Whether to refuse a new request. While Redis is behind, about a second's work is kept under way.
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

    /// Counts operations that have ended, whether committed or refused.
    pub fn on_ended(&mut self, count: usize) {
        self.unfinished -= count;
    }

    pub fn on_committed(&mut self, count: usize, began: Instant, now: Instant) {
        let halvings = (now - self.halved_at).div_duration_f64(HALF_LIFE) as u32;
        self.halved_at += HALF_LIFE * halvings;
        self.recently_done = self.recently_done.checked_shr(halvings).unwrap_or(0) + count;
        let took = now - began;
        let behind = self.timeouts.behind;
        if took < behind / 10 {
            self.slow_since = None;
            return;
        }
        let (since, done) = self.slow_since.get_or_insert((now, 0));
        *done += count;
        // Slowness must last a while to count: after a mere pause, the slow batches all end at once.
        let span = now - *since;
        let time_needed = span.mul_f64(self.unfinished as f64 / *done as f64);
        if span >= behind / 10
            && time_needed >= behind
            && (took >= behind || self.unfinished >= UNFINISHED_HIGH)
        {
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
        for _ in 0..200 {
            admission.on_queued();
        }
        for _ in 0..5 {
            admission.on_committed(1, at(0), at(3000));
        }
        assert!(!admission.refuses(at(3000)));
        admission.on_committed(1, at(3000), at(3200));
        assert!(admission.refuses(at(3200)));
        admission.on_ended(190);
        assert!(!admission.refuses(at(3300)), "Redis must not be left idle");
        for _ in 0..190 {
            admission.on_queued();
        }
        admission.on_committed(1, at(3300), at(3310));
        assert!(admission.refuses(at(3400)), "one quick batch proves little");
        assert!(!admission.refuses(at(5300)));
    }
}
