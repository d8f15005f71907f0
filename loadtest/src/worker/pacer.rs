//! Says which device's turn it is under a load, and when.

use std::ops::Range;
use std::time::Duration;

use crate::orders::{Extent, Load, Operation, Pace, Share};

/// An open loop holds back beyond this, so that a stalled server cannot fill the worker's memory. What is held
/// back is still timed from when it was due.
const IN_FLIGHT_MAX: usize = 8192;

/// Evenly spaced times. Workers interleave theirs, so that together they are evenly spaced too.
#[derive(Clone, Copy)]
pub struct Schedule {
    start: Duration,
    gap_seconds: f64,
}

impl Schedule {
    pub fn new(start: Duration, gap_seconds: f64, worker: Share) -> Self {
        let phase = f64::from(worker.index) / f64::from(worker.of);
        Self { start: start + Duration::from_secs_f64(gap_seconds * phase), gap_seconds }
    }

    pub fn due(self, turn: u64) -> Duration {
        self.start + Duration::from_secs_f64(self.gap_seconds * turn as f64)
    }
}

/// How many of `devices` make up `share` of them.
pub fn portion(devices: u32, share: f64) -> u32 {
    (f64::from(devices) * share) as u32
}

pub struct Pacer {
    pub operation: Operation,
    devices: Range<u32>,
    schedule: Option<Schedule>,
    in_flight_max: usize,
    turn: u64,
    turns: u64,
    ends_at: Duration,
}

impl Pacer {
    pub fn new(load: Load, start: Duration, devices: u32, worker: Share) -> Self {
        let devices = portion(devices, load.spared)..devices;
        let (schedule, in_flight_max) = match load.pace {
            Pace::PerSecond(rate) => {
                (Some(Schedule::new(start, f64::from(worker.of) / f64::from(rate), worker)), IN_FLIGHT_MAX)
            }
            Pace::InFlight(total) => (None, worker.part(total).max(1) as usize),
        };
        let (turns, ends_at) = match load.extent {
            Extent::Lasting(_) if devices.is_empty() => (0, start),
            Extent::Lasting(time) => (u64::MAX, start + time),
            Extent::EachDevice(times) => (devices.len() as u64 * u64::from(times), Duration::MAX),
        };
        Self { operation: load.operation, devices, schedule, in_flight_max, turn: 0, turns, ends_at }
    }

    fn due(&self, now: Duration) -> Duration {
        self.schedule.map_or(now, |schedule| schedule.due(self.turn))
    }

    pub fn is_done(&self, now: Duration) -> bool {
        self.turn == self.turns || self.due(now) >= self.ends_at
    }

    /// The next device and when it is due, unless an answer has to come first.
    pub fn peek(&self, now: Duration, in_flight: usize) -> Option<(u32, Duration)> {
        let may_go = in_flight < self.in_flight_max && !self.is_done(now);
        may_go.then(|| (self.devices.start + (self.turn % self.devices.len() as u64) as u32, self.due(now)))
    }

    pub fn advance(&mut self) {
        self.turn += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pacer(pace: Pace, extent: Extent, spared: f64, index: u32) -> Pacer {
        let load = Load { operation: Operation::Push, pace, extent, spared };
        Pacer::new(load, Duration::ZERO, 4, Share { index, of: 2 })
    }

    fn turns(mut pacer: Pacer, now: Duration) -> Vec<(u32, u128)> {
        let turns = std::iter::from_fn(|| pacer.peek(now, 0).inspect(|_| pacer.advance()));
        turns.map(|(device, due)| (device, due.as_millis())).collect()
    }

    #[test]
    fn an_open_loop_keeps_its_due_times_however_late_it_runs() {
        let second = Extent::Lasting(Duration::from_secs(1));
        let late = |index| turns(pacer(Pace::PerSecond(4), second, 0.0, index), Duration::from_secs(9));
        assert_eq!([late(0), late(1)], [[(0, 0), (1, 500)], [(0, 250), (1, 750)]]);
    }

    #[test]
    fn a_closed_loop_keeps_to_its_share_of_the_window_and_of_the_devices() {
        let pacer = pacer(Pace::InFlight(6), Extent::EachDevice(2), 0.5, 0);
        assert!(pacer.peek(Duration::ZERO, 2).is_some() && pacer.peek(Duration::ZERO, 3).is_none());
        assert_eq!(turns(pacer, Duration::ZERO), [(2, 0), (3, 0), (2, 0), (3, 0)]);
    }
}
