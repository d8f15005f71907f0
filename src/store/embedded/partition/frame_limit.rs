//! Adapts the size limit of a journal frame to the disk's speed.
//!
//! On a disk that writes slowly, mail in a large frame would be answered after its sender has timed out. So the limit
//! is halved until a frame is written quickly enough. But if a sync is slow whatever its size, smaller frames only cut
//! throughput, so a halving that saves no time is undone.

use std::time::Duration;

pub const BYTES_MAX: usize = 1 << 20;
const BYTES_MIN: usize = 32 << 10;
const WRITE_AT_MOST: Duration = Duration::from_millis(500);

/// After a halving that saved no time, this many frames are written before another is tried.
const FRAMES_BETWEEN_TRIALS: u32 = 16;

#[derive(Default)]
pub struct FrameLimit {
    halvings: u32,
    /// How long the previous frame took, if it caused a halving.
    took_before: Option<Duration>,
    frames_until_trial: u32,
}

impl FrameLimit {
    pub fn bytes(&self) -> usize {
        BYTES_MAX >> self.halvings
    }

    pub fn on_written(&mut self, size: usize, took: Duration) {
        // A frame far below the limit says little, and one well above it was filled under an earlier limit.
        let is_typical = size >= self.bytes() / 2 && size < self.bytes() * 3 / 2;
        let is_quick = took < WRITE_AT_MOST / 2;
        if !(is_typical || is_quick && size > self.bytes()) {
            return;
        }
        self.frames_until_trial = self.frames_until_trial.saturating_sub(1);
        let saved_no_time = self.took_before.take().is_some_and(|before| took > before * 7 / 8);
        if is_quick || saved_no_time {
            self.halvings = self.halvings.saturating_sub(1);
            self.frames_until_trial = if saved_no_time { FRAMES_BETWEEN_TRIALS } else { 0 };
        } else if took > WRITE_AT_MOST && self.bytes() > BYTES_MIN && self.frames_until_trial == 0 {
            self.halvings += 1;
            self.took_before = Some(took);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The mean size of full frames, once the limit has converged.
    fn settled(limit: &mut FrameLimit, time_of: impl Fn(usize) -> Duration) -> usize {
        let write = |_| {
            let size = limit.bytes();
            limit.on_written(size, time_of(size));
            size
        };
        let sizes = Vec::from_iter((0..120).map(write));
        sizes[20..].iter().sum::<usize>() / 100
    }

    #[test]
    fn frames_shrink_while_writing_is_slow_and_grow_again() {
        let mut limit = FrameLimit::default();
        assert_eq!(settled(&mut limit, |size| Duration::from_secs_f64(size as f64 / 300e3)), 128 << 10);
        assert_eq!(settled(&mut limit, |_| Duration::from_millis(1)), BYTES_MAX);
    }

    #[test]
    fn frames_stay_large_while_only_syncs_are_slow() {
        assert!(settled(&mut FrameLimit::default(), |_| Duration::from_millis(800)) > BYTES_MAX / 10 * 9);
    }
}
