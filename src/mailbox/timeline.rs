//! Keeps store time, by which all stored data expires, so that setting the host's clock destroys nothing.
//!
//! While a server runs, store time follows a monotonic clock. While none runs it follows the calendar, so mail
//! keeps ageing. An outage does not count towards any device's absence.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::touch::touch_interval;
use crate::metrics::Counters;
use crate::model::{Timestamp, Uptime};

/// A calendar that moves by more than this against store time is taken to have stepped.
pub const STEP_MS_MIN: u64 = 2000;

const HEARTBEAT_MAX: Duration = Duration::from_secs(60);

/// An outage is a gap of more heartbeats than this.
pub const MISSED_HEARTBEATS: u32 = 3;

const OUTAGES_MAX: usize = 32;

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct Timeline {
    /// The sum of the calendar's steps, which is how far it is ahead of store time.
    steps_ms: i64,
    /// When a server was last known to run.
    running_until: Timestamp,
    /// The periods in which no server ran, oldest first, as far back as a device's absence can reach.
    outages: Vec<Outage>,
    /// The boot id of the last server's host, and the store time at that boot.
    boot: Option<(u128, Timestamp)>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
struct Outage {
    from: Timestamp,
    until: Timestamp,
}

impl Timeline {
    /// A new timeline treats all earlier time as an outage, since it cannot know when servers ran.
    pub fn new(time: Timestamp, calendar: Timestamp) -> Self {
        let outages = vec![Outage { from: Timestamp(0), until: time }];
        Self { steps_ms: calendar.ahead_of(time), running_until: time, outages, boot: None }
    }

    /// How often a running server should [`Self::advance`] the stored timeline.
    pub fn heartbeat(absence: Duration) -> Duration {
        touch_interval(absence).min(HEARTBEAT_MAX)
    }

    pub fn running_until(&self) -> Timestamp {
        self.running_until
    }

    #[cfg(test)]
    pub fn steps_ms(&self) -> i64 {
        self.steps_ms
    }

    /// Whether this timeline has a step that `known` lacks. An older copy, as from a backup, does not count.
    pub fn has_stepped_since(&self, known: &Self) -> bool {
        self.steps_ms != known.steps_ms && self.running_until > known.running_until
    }

    /// The store's time, if the calendar has not stepped since it was last checked.
    pub fn time_at(&self, calendar: Timestamp) -> Timestamp {
        calendar.shifted(self.steps_ms.saturating_neg())
    }

    /// Returns the store time as a server starts. After a reboot, a forward step cannot be told from an outage.
    pub fn resume(&mut self, calendar: Timestamp, uptime: Option<Uptime>) -> Timestamp {
        let by_calendar = self.time_at(calendar);
        let by_uptime = self.boot.zip(uptime).filter(|((id, _), uptime)| *id == uptime.boot_id);
        let by_uptime = by_uptime.map(|((_, booted_at), uptime)| booted_at + uptime.elapsed);
        let time = by_uptime.filter(|time| time.ahead_of(by_calendar).unsigned_abs() > STEP_MS_MIN);
        let time = time.unwrap_or(by_calendar).max(self.running_until);
        self.note_boot(time, uptime);
        time
    }

    /// Adapts the timeline to another store, whose clocks read `calendar` and `uptime` at this `time`.
    pub fn rebase(&mut self, time: Timestamp, calendar: Timestamp, uptime: Option<Uptime>) {
        self.check_calendar(time, calendar);
        self.note_boot(time, uptime);
    }

    fn note_boot(&mut self, time: Timestamp, uptime: Option<Uptime>) {
        self.boot = uptime.map(|uptime| (uptime.boot_id, before(time, uptime.elapsed)));
    }

    /// If the calendar has stepped, records the step and returns its size in milliseconds.
    pub fn check_calendar(&mut self, time: Timestamp, calendar: Timestamp) -> Option<i64> {
        let step_ms = self.time_at(calendar).ahead_of(time);
        if step_ms.unsigned_abs() <= STEP_MS_MIN {
            return None;
        }
        self.steps_ms = calendar.ahead_of(time);
        Some(step_ms)
    }

    /// Records that a server is running. A long gap counts as an outage, whether the server was stopped, frozen or
    /// cut off.
    pub fn advance(&mut self, time: Timestamp, heartbeat: Duration, absence: Duration) {
        if time.since(self.running_until) <= heartbeat * MISSED_HEARTBEATS {
            self.running_until = self.running_until.max(time);
            return;
        }
        self.outages.push(Outage { from: self.running_until, until: time });
        self.running_until = time;
        let cutoff = self.cutoff(absence);
        self.outages.retain(|outage| outage.until >= cutoff);
        if self.outages.len() > OUTAGES_MAX {
            self.merge_shortest_outage();
        }
    }

    /// Merges the shortest outage into the next one. Moving an outage later can only delay forgetting a device.
    fn merge_shortest_outage(&mut self) {
        let length = |index: &usize| self.outages[*index].until.since(self.outages[*index].from);
        if let Some(index) = (0..self.outages.len() - 1).min_by_key(length) {
            let shortest = self.outages.remove(index);
            let next = &mut self.outages[index];
            next.from = before(next.from, shortest.until.since(shortest.from));
        }
    }

    /// The latest moment since which servers have certainly run for `span`. It is 0 if there is none.
    pub fn cutoff(&self, span: Duration) -> Timestamp {
        let mut cutoff = before(self.running_until, span);
        for outage in self.outages.iter().rev() {
            if outage.until > cutoff {
                cutoff = before(cutoff, outage.until.since(outage.from));
            }
        }
        cutoff
    }
}

fn before(time: Timestamp, span: Duration) -> Timestamp {
    Timestamp(time.0.saturating_sub((Timestamp(0) + span).0))
}

/// Formats a signed duration to the nearest second, such as "1h 5s forward".
pub fn describe(ms: i64, [positive, negative]: [&str; 2]) -> String {
    let seconds = (ms.unsigned_abs() + 500) / 1000;
    let units =
        [(seconds / 86_400, 'd'), (seconds / 3600 % 24, 'h'), (seconds / 60 % 60, 'm'), (seconds % 60, 's')];
    let parts = units.iter().filter(|(count, _)| *count > 0).map(|(count, unit)| format!("{count}{unit} "));
    String::from_iter(parts) + if ms < 0 { negative } else { positive }
}

/// Logs and counts a step of `whose` clock.
pub fn report_step(whose: &str, step_ms: i64, counters: &Counters) {
    counters.clock_steps.add(1);
    tracing::warn!(
        "{whose} clock has stepped {}; mail and devices age by the time that has really passed",
        describe(step_ms, ["forward", "back"])
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Timestamp = Timestamp(1_800_000_000_000);
    const HOUR: Duration = Duration::from_secs(3600);
    const ABSENCE: Duration = Duration::from_secs(100 * 3600);

    fn run(timeline: &mut Timeline, hours: u32) {
        for _ in 0..hours {
            timeline.advance(timeline.running_until + HOUR, HOUR, ABSENCE);
        }
    }

    fn stop(timeline: &mut Timeline, hours: u32) {
        timeline.advance(timeline.running_until + HOUR * hours, HOUR, ABSENCE);
    }

    #[test]
    fn absence_counts_only_while_a_server_runs() {
        let mut timeline = Timeline::new(START, START);
        run(&mut timeline, 60);
        stop(&mut timeline, 5000);
        run(&mut timeline, 39);
        assert_eq!(timeline.cutoff(ABSENCE), Timestamp(0));
        run(&mut timeline, 11);
        assert_eq!(timeline.cutoff(ABSENCE), START + HOUR * 10);
        run(&mut timeline, 60);
        assert_eq!(timeline.cutoff(ABSENCE), START + HOUR * 5070);
    }

    #[test]
    fn many_outages_take_bounded_room_and_make_no_device_absent_early_or_never() {
        let (mut timeline, mut hours_run) = (Timeline::new(START, START), Vec::new());
        for round in 0..1000 {
            hours_run.push(timeline.running_until);
            run(&mut timeline, 1);
            stop(&mut timeline, 4 + round * 7 % 50);
            assert!(timeline.outages.len() <= OUTAGES_MAX);
            if let [earliest, .., exact] =
                hours_run[hours_run.len().saturating_sub(200)..hours_run.len().saturating_sub(99)]
            {
                let cutoff = timeline.cutoff(ABSENCE);
                assert!(cutoff <= exact && (cutoff >= earliest || round < 200), "in round {round}");
            }
        }
    }

    #[test]
    fn a_step_is_reported_once_and_leaves_the_time_alone_across_a_reboot() {
        let (mut timeline, calendar) = (Timeline::new(START, START), START + HOUR * 2160);
        assert_eq!(timeline.check_calendar(START, START + Duration::from_secs(1)), None);
        assert_eq!(timeline.check_calendar(START, calendar), Some(2160 * 3_600_000));
        assert_eq!(timeline.check_calendar(START, calendar), None);
        assert_eq!(timeline.resume(calendar + HOUR, None), START + HOUR);
        assert_eq!(timeline.resume(Timestamp(0), None), START, "it never goes back");
    }

    #[test]
    fn a_step_while_the_server_is_stopped_is_told_from_an_outage_within_one_boot() {
        let uptime = |boot_id, hours| Some(Uptime { boot_id, elapsed: HOUR * hours });
        let mut timeline = Timeline::new(START, START);
        timeline.resume(START, uptime(1, 5));
        assert_eq!(timeline.resume(START + HOUR * 999, uptime(1, 7)), START + HOUR * 2);
        assert_eq!(timeline.resume(START + HOUR * 999, uptime(2, 7)), START + HOUR * 999);
    }

    #[test]
    fn a_step_is_described_in_round_units() {
        assert_eq!(describe(90 * 86_400_000 - 3, ["forward", "back"]), "90d forward");
        assert_eq!(describe(-3_605_000, ["forward", "back"]), "1h 5s back");
    }
}
