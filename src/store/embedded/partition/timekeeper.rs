//! Maintains the store's timeline, which decides when devices count as absent. Each partition has its own copy, and the
//! owner of stripe 0 stores its copy.

use std::time::Duration;

use crate::mailbox::absence::Absence;
use crate::mailbox::metadata::Metadata;
use crate::mailbox::timeline::{Timeline, report_step};
use crate::metrics::Counters;
use crate::model::{Clock, Now, Tick, Timestamp, Uptime};

/// Even an idle store checks this often for a step of the calendar clock, which it could not detect after a reboot.
const TICK_EVERY: Duration = Duration::from_secs(1);

pub struct Timekeeper {
    pub metadata: Metadata,
    pub absence: Absence,
    /// The value of `limits.absence`.
    absence_limit: Duration,
    tick_at: Tick,
    save_at: Tick,
}

impl Timekeeper {
    pub fn new(metadata: Metadata, absence_limit: Duration, now: Now) -> Self {
        Self {
            metadata,
            absence: Absence::new(absence_limit, now.time),
            absence_limit,
            tick_at: now.tick,
            save_at: now.tick,
        }
    }

    pub fn next_due(&self) -> Tick {
        self.tick_at
    }

    /// Brings the timeline up to now.
    pub fn tick(&mut self, now: Now) {
        let interval = Timeline::heartbeat(self.absence_limit).min(TICK_EVERY);
        self.tick_at = now.tick + interval;
        self.metadata.timeline.advance(now.time, interval, self.absence.limit);
        self.absence.follow(&self.metadata.timeline);
    }

    /// Checks for a step of the calendar clock, and returns whether the metadata should be stored now.
    pub fn must_save(&mut self, now: Now, counters: &Counters) -> bool {
        match self.metadata.timeline.check_calendar(now.time, now.calendar) {
            Some(step_ms) => report_step("the host's", step_ms, counters),
            None if now.tick < self.save_at => return false,
            None => {}
        }
        self.save_at = now.tick + Timeline::heartbeat(self.absence_limit).max(TICK_EVERY);
        true
    }

    /// Adopts another store's metadata and time.
    pub fn replace(&mut self, mut metadata: Metadata, time: Timestamp, clock: &Clock, now: &mut Now) {
        metadata.timeline.rebase(time, now.calendar, Uptime::of_host());
        clock.shift_time(time.ahead_of(now.time));
        now.time = time;
        self.metadata = metadata;
        self.absence = Absence::new(self.absence_limit, time);
    }
}
