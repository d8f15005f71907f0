//! Decides when a device that stays offline is forgotten.
//!
//! A sleeping device was told to stay offline, so its silence proves nothing. From half of `limits.absence` on it
//! is woken to check in, and it is forgotten only after it has missed several check-ins.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::timeline::Timeline;
use super::touch::touch_lag;
use crate::model::Timestamp;

/// How many check-ins are spread over the second half of `limits.absence`.
const CHECK_INS: u8 = 4;

/// The longest grace period after a start. It lets devices return in case the limit has just been lowered.
const GRACE_MAX: Duration = Duration::from_secs(86_400);

/// The check-ins that have fallen due since a device went to sleep.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct CheckIns {
    pub count: u8,
    pub last_at: Timestamp,
}

impl CheckIns {
    pub fn has_begun(self) -> bool {
        self.last_at != Timestamp(0)
    }

    /// Whether the device has missed all its check-ins, and one more has fallen due.
    pub fn are_exhausted(self) -> bool {
        self.count > CHECK_INS
    }
}

/// The times that follow from `limits.absence`.
#[derive(Clone, Copy)]
pub struct Absence {
    /// `limits.absence`, plus the [`touch_lag`].
    pub limit: Duration,
    /// A device that was last seen by this time has been offline for `limit`, not counting the server's outages.
    pub cutoff: Timestamp,
    /// No device is forgotten before this time.
    pub grace_ends: Timestamp,
    pub first_check_in: Duration,
    pub between_check_ins: Duration,
}

impl Absence {
    pub fn new(setting: Duration, started_at: Timestamp) -> Self {
        Self {
            limit: setting + touch_lag(setting),
            cutoff: Timestamp(0),
            grace_ends: started_at + setting.min(GRACE_MAX),
            first_check_in: setting / 2,
            between_check_ins: setting / 2 / u32::from(CHECK_INS),
        }
    }

    /// Recomputes `cutoff` from the timeline.
    pub fn follow(&mut self, timeline: &Timeline) {
        self.cutoff = timeline.cutoff(self.limit);
    }

    pub fn is_exceeded(&self, seen_at: Timestamp, now: Timestamp) -> bool {
        seen_at <= self.cutoff && now >= self.grace_ends
    }

    /// When next to test [`Self::is_exceeded`]. After an outage it takes more than one test.
    pub fn next_test_at(&self, seen_at: Timestamp, now: Timestamp) -> Timestamp {
        let remaining = seen_at.since(self.cutoff).min(self.between_check_ins);
        (seen_at + self.limit).max(now + remaining).max(self.grace_ends)
    }

    /// When a sleeping device's next check-in is due.
    pub fn check_in_at(&self, seen_at: Timestamp, check_ins: CheckIns) -> Timestamp {
        (seen_at + self.first_check_in).max(check_ins.last_at + self.between_check_ins)
    }
}
