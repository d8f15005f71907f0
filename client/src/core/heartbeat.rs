//! Finds the longest silence that a network's NAT allows.
//!
//! The interval grows by half at each ping that is answered, until one is not. It then bisects between the longest
//! silence that has worked and the shortest that has failed, and settles a little under the one that has worked.

use std::time::Duration;

use serde::{Deserialize, Serialize};

const GROWTH: f64 = 1.5;

/// The search ends when its bounds are within this ratio.
const CLOSE_ENOUGH: f64 = 1.1;

/// The interval settles at this fraction of what has worked, since a NAT's timer is not exact.
const MARGIN: f64 = 0.95;

/// A ping may have been lost by chance, so the search starts again after this many answers in a row.
const ANSWERS_BEFORE_NEW_SEARCH: u32 = 200;

/// What is known of one network.
#[derive(Clone, Copy, Default, Deserialize, Serialize, PartialEq)]
pub struct Heartbeat {
    worked_ms: u32,
    failed_ms: Option<u32>,
    #[serde(skip)]
    answers: u32,
}

fn millis(time: Duration) -> u32 {
    time.as_millis().try_into().unwrap_or(u32::MAX)
}

impl Heartbeat {
    /// How long to be silent before the next ping.
    pub fn interval(&self, (shortest, longest): (Duration, Duration)) -> Duration {
        let worked = Duration::from_millis(self.worked_ms.into());
        let interval = match self.failed_ms.map(|failed| Duration::from_millis(failed.into())) {
            None => worked.mul_f64(GROWTH),
            Some(failed) if failed <= worked.max(shortest).mul_f64(CLOSE_ENOUGH) => worked.mul_f64(MARGIN),
            Some(failed) => ((worked.max(shortest) + failed) / 2).min(worked.max(shortest).mul_f64(GROWTH)),
        };
        interval.min(longest).max(shortest)
    }

    /// A ping was answered after this `silence`. Returns whether the saved fields have changed.
    pub fn on_answer(&mut self, silence: Duration) -> bool {
        let before = (self.worked_ms, self.failed_ms);
        self.answers += 1;
        self.worked_ms = self.worked_ms.max(millis(silence));
        if self.answers >= ANSWERS_BEFORE_NEW_SEARCH || self.failed_ms <= Some(self.worked_ms) {
            (self.failed_ms, self.answers) = (None, 0);
        }
        before != (self.worked_ms, self.failed_ms)
    }

    /// The connection did not survive this `silence`, though the server was up.
    pub fn on_failure(&mut self, silence: Duration) {
        (self.failed_ms, self.answers) = (Some(millis(silence)), 0);
        // A silence that had worked has failed, so the network's timeout has become shorter.
        if millis(silence) <= self.worked_ms {
            self.worked_ms = 0;
        }
    }
}

/// How long a ping after this `silence` may go unanswered.
pub fn answer_timeout(silence: Duration) -> Duration {
    (silence / 4).clamp(Duration::from_millis(500), Duration::from_secs(15))
}

#[cfg(test)]
mod tests {
    use super::*;

    const RANGE: (Duration, Duration) = (Duration::from_secs(30), Duration::from_secs(1680));

    /// Pings `times` times through a NAT, and returns how many pings failed.
    fn ping(heartbeat: &mut Heartbeat, nat_timeout: Duration, times: usize) -> usize {
        let mut failures = 0;
        for _ in 0..times {
            let silence = heartbeat.interval(RANGE);
            if silence < nat_timeout {
                heartbeat.on_answer(silence);
            } else {
                heartbeat.on_failure(silence);
                failures += 1;
            }
        }
        failures
    }

    #[test]
    fn the_interval_settles_just_under_any_timeout_and_follows_a_change() {
        for (first, second) in (35..1700).step_by(7).map(|first| (first, 1735 - first)) {
            let mut heartbeat = Heartbeat::default();
            for (timeout, pings) in [(first, 20), (second, ANSWERS_BEFORE_NEW_SEARCH as usize + 20)] {
                let timeout = Duration::from_secs(timeout);
                assert!(ping(&mut heartbeat, timeout, pings) <= 10, "{first}, {second}");
                ping(&mut heartbeat, timeout, 5);
                let ratio = heartbeat.interval(RANGE).div_duration_f64(timeout);
                assert!((0.8..1.0).contains(&ratio), "{ratio} of {timeout:?}, after {first}");
            }
        }
    }
}
