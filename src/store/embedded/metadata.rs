//! Keeps the store's [`Metadata`]: it sets the clock at a start, and notes that the server runs.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::Fault;
use super::ledger::Ledger;
use super::records::Key;
use super::tables::Tables;
use crate::model::{Now, Timestamp};
use crate::store::absence::Absence;
use crate::store::timeline::{Timeline, Uptime, report_step};
use crate::store::{Answer, Metadata, Reply, StoreContext};

/// An idle store still looks this often for a step of the calendar, which it could not tell after a reboot.
const KEEP_TIME_EVERY: Duration = Duration::from_secs(1);

/// Checks the secrets, and sets the clock that has just read `now`. It is for the first opening in a process.
pub fn begin_run(
    tables: &mut Tables,
    context: &StoreContext,
    now: Now,
    uptime: Option<Uptime>,
) -> Result<(), Fault> {
    let mut metadata =
        tables.get(Key::METADATA)?.unwrap_or_else(|| Metadata::new(now.calendar, now.calendar));
    let time = metadata.timeline.resume(now.calendar, uptime);
    if let Some(secrets) = &context.secrets {
        metadata.admit(secrets, time)?;
    }
    context.clock.shift_time(time.ahead_of(now.time));
    tables.put(Key::METADATA, &metadata)
}

pub fn host_uptime() -> Option<Uptime> {
    let boot_id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(Uptime {
        boot_id: uuid::Uuid::try_parse(boot_id.trim()).ok()?.as_u128(),
        elapsed: clock_gettime(ClockId::Monotonic).try_into().ok()?,
    })
}

impl Ledger {
    /// Brings the timeline up to now, if that is due.
    pub fn keep_time(&mut self) -> Result<(), Fault> {
        let Now { tick, time, calendar } = self.now;
        if tick < self.keep_time_at {
            return Ok(());
        }
        let heartbeat = Timeline::heartbeat(*self.settings.limits.absence);
        let interval = heartbeat.min(KEEP_TIME_EVERY);
        self.keep_time_at = tick + interval;
        let timeline = &mut self.metadata.timeline;
        timeline.advance(time, interval, self.sweeper.absence.limit);
        self.sweeper.absence.follow(timeline);
        match timeline.check_calendar(time, calendar) {
            Some(step_ms) => report_step("the host's", step_ms, &self.counters),
            None if tick < self.save_time_at => return Ok(()),
            None => {}
        }
        self.save_time_at = tick + heartbeat.max(KEEP_TIME_EVERY);
        self.tables.put(Key::METADATA, &self.metadata)
    }

    pub fn set_metadata(&mut self, mut metadata: Metadata, time: Timestamp) -> Result<Reply, Fault> {
        metadata.timeline.rebase(time, self.now.calendar, host_uptime());
        self.clock.shift_time(time.ahead_of(self.now.time));
        self.now.time = time;
        self.sweeper.absence = Absence::new(*self.settings.limits.absence, time);
        self.metadata = metadata;
        self.tables.put(Key::METADATA, &self.metadata).map(|()| Ok(Answer::Done))
    }
}
