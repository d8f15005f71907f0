//! Follows the store's timeline, by which devices count as absent. Each partition has its own copy, and the
//! owner of stripe 0 stores its own.

use std::time::Duration;

use crate::counters::Counters;
use crate::mailbox::absence::Absence;
use crate::mailbox::metadata::Metadata;
use crate::mailbox::timeline::{Timeline, report_step};
use crate::model::Uptime;
use crate::model::{Clock, Now, Tick, Timestamp};

/// An idle store still looks this often for a step of the calendar, which it could not tell after a reboot.
const TICK_EVERY: Duration = Duration::from_secs(1);

pub struct Timekeeper {
    pub metadata: Metadata,
    pub absence: Absence,
    /// `limits.absence`.
    setting: Duration,
    tick_at: Tick,
    save_at: Tick,
}

impl Timekeeper {
    pub fn new(metadata: Metadata, setting: Duration, now: Now) -> Self {
        Self {
            metadata,
            absence: Absence::new(setting, now.time),
            setting,
            tick_at: now.tick,
            save_at: now.tick,
        }
    }

    pub fn next_due(&self) -> Tick {
        self.tick_at
    }

    /// Brings the timeline up to now.
    pub fn tick(&mut self, now: Now) {
        let interval = Timeline::heartbeat(self.setting).min(TICK_EVERY);
        self.tick_at = now.tick + interval;
        self.metadata.timeline.advance(now.time, interval, self.absence.limit);
        self.absence.follow(&self.metadata.timeline);
    }

    /// Looks for a step of the calendar, and says whether the metadata is to be stored now.
    pub fn must_save(&mut self, now: Now, counters: &Counters) -> bool {
        match self.metadata.timeline.check_calendar(now.time, now.calendar) {
            Some(step_ms) => report_step("the host's", step_ms, counters),
            None if now.tick < self.save_at => return false,
            None => {}
        }
        self.save_at = now.tick + Timeline::heartbeat(self.setting).max(TICK_EVERY);
        true
    }

    /// Takes another store's metadata and time.
    pub fn replace(&mut self, mut metadata: Metadata, time: Timestamp, clock: &Clock, now: &mut Now) {
        metadata.timeline.rebase(time, now.calendar, Uptime::of_host());
        clock.shift_time(time.ahead_of(now.time));
        now.time = time;
        (self.metadata, self.absence) = (metadata, Absence::new(self.setting, time));
    }
}
