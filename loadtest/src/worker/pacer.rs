//! Paces a load: it decides which device's operation is next, and when that is due.

use std::ops::Range;
use std::time::Duration;

use crate::control::{Extent, Load, Operation, Pace, Selection, WorkerPosition};

/// An open loop holds back beyond this, so that a stalled server cannot fill the worker's memory. What is held
/// back is still timed from when it was due.
const IN_FLIGHT_MAX: usize = 8192;

/// How long one worker has a schedule to itself.
const SHIFT: Duration = Duration::from_millis(20);

/// One worker's part of a series of evenly spaced times. Workers take the series in shifts, so that few are awake at
/// once. If they alternated after each operation, waking them would cost a small host more CPU than the server uses.
#[derive(Clone, Copy)]
pub struct Schedule {
    start: Duration,
    /// Between one time and the next, of all workers together.
    gap_seconds: f64,
    turns_per_shift: u64,
    worker: WorkerPosition,
}

impl Schedule {
    /// A shift has no more turns than the worker has `devices`.
    pub fn new(start: Duration, per_second: f64, worker: WorkerPosition, devices: u32) -> Self {
        let turns_per_shift = ((SHIFT.as_secs_f64() * per_second) as u64).min(devices.into()).max(1);
        Self { start, gap_seconds: per_second.recip(), turns_per_shift, worker }
    }

    pub fn due(self, turn: u64) -> Duration {
        let shift = turn / self.turns_per_shift * u64::from(self.worker.of) + u64::from(self.worker.index);
        let place = shift * self.turns_per_shift + turn % self.turns_per_shift;
        self.start + Duration::from_secs_f64(self.gap_seconds * place as f64)
    }
}

/// That fraction of `devices`, rounded down.
pub fn fraction_of(devices: u32, fraction: f64) -> u32 {
    (f64::from(devices) * fraction) as u32
}

/// An order in which to take some devices: each `run` turns it moves on by `stride`.
struct DeviceSequence {
    count: u64,
    first: u64,
    stride: u64,
    run: u64,
}

impl DeviceSequence {
    fn new(selection: Selection, count: u64) -> Self {
        /// Multiples of the golden ratio fall more evenly round a circle than those of any other number.
        const GOLDEN: f64 = 0.618_033_988_749_895;
        let in_turn = Self { count, first: 0, stride: 1, run: 1 };
        match selection {
            Selection::InTurn => in_turn,
            Selection::InRuns(run) => Self { run: run.max(1).into(), ..in_turn },
            Selection::Scattered => {
                let mut strides = (count as f64 * GOLDEN) as u64..count;
                let stride = strides.find(|stride| are_coprime(*stride, count)).unwrap_or(1);
                Self { first: fastrand::u64(..count.max(1)), stride, ..in_turn }
            }
        }
    }

    fn at(&self, turn: u64) -> u32 {
        ((self.first + turn / self.run % self.count * self.stride) % self.count) as u32
    }
}

fn are_coprime(one: u64, other: u64) -> bool {
    if other == 0 { one == 1 } else { are_coprime(other, one % other) }
}

pub struct Pacer {
    pub operation: Operation,
    devices: Range<u32>,
    sequence: DeviceSequence,
    schedule: Option<Schedule>,
    in_flight_max: usize,
    turn: u64,
    turns: u64,
    ends_at: Duration,
}

impl Pacer {
    pub fn new(load: Load, start: Duration, devices: u32, worker: WorkerPosition) -> Self {
        let devices = fraction_of(devices, load.skipped_fraction)..devices;
        let (schedule, in_flight_max) = match load.pace {
            Pace::PerSecond(rate) => {
                // A one-shot request is never held back: it is offered on time, or counted as not offered.
                let is_one_shot = matches!(load.operation, Operation::OneShot { .. });
                let schedule = Schedule::new(start, rate.into(), worker, devices.len() as u32);
                (Some(schedule), if is_one_shot { usize::MAX } else { IN_FLIGHT_MAX })
            }
            Pace::InFlight(total) => (None, worker.part(total).max(1) as usize),
        };
        let (turns, ends_at) = match load.extent {
            Extent::Lasting(time) => (u64::MAX, start + time),
            Extent::Operations(total) => (worker.part(total).into(), Duration::MAX),
            Extent::EachDevice(times) => (devices.len() as u64 * u64::from(times), Duration::MAX),
        };
        let (turns, ends_at) = if devices.is_empty() { (0, start) } else { (turns, ends_at) };
        let sequence = DeviceSequence::new(load.selection, devices.len() as u64);
        Self {
            operation: load.operation,
            devices,
            sequence,
            schedule,
            in_flight_max,
            turn: 0,
            turns,
            ends_at,
        }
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
        may_go.then(|| (self.devices.start + self.sequence.at(self.turn), self.due(now)))
    }

    pub fn advance(&mut self) {
        self.turn += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pacer(pace: Pace, extent: Extent, skipped_fraction: f64, index: u32) -> Pacer {
        let load = Load { skipped_fraction, ..Load::new(Operation::Push, pace, extent) };
        Pacer::new(load, Duration::ZERO, 4, WorkerPosition { index, of: 2 })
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
    fn workers_shifts_make_one_even_series() {
        let schedule = |index| Schedule::new(Duration::ZERO, 250.0, WorkerPosition { index, of: 3 }, 1000);
        let times =
            |index| (0..10).map(move |turn| (schedule(index).due(turn).as_secs_f64() * 250.0).round() as u32);
        assert_eq!(times(1).collect::<Vec<_>>(), [5, 6, 7, 8, 9, 20, 21, 22, 23, 24]);
        let mut all: Vec<_> = (0..3).flat_map(times).collect();
        all.sort_unstable();
        assert!(all.into_iter().eq(0..30));
    }

    #[test]
    fn a_scattered_walk_takes_each_device_once_and_soon_reaches_every_part() {
        for count in [1, 2, 6, 101, 1000, 30_030] {
            let sequence = DeviceSequence::new(Selection::Scattered, count);
            let mut all = Vec::from_iter((0..count).map(|turn| u64::from(sequence.at(turn))));
            let reaches = |tenth| all.iter().take(30).any(|device| device * 10 / count == tenth);
            assert!(count < 100 || (0..10).all(reaches));
            all.sort_unstable();
            assert!(all.into_iter().eq(0..count));
        }
    }

    #[test]
    fn a_walk_in_runs_stays_with_each_device() {
        let sequence = DeviceSequence::new(Selection::InRuns(2), 3);
        assert_eq!([0, 1, 2, 3, 4, 5, 6].map(|turn| sequence.at(turn)), [0, 0, 1, 1, 2, 2, 0]);
    }

    #[test]
    fn a_closed_loop_keeps_to_its_share_of_the_window_and_of_the_devices() {
        let pacer = pacer(Pace::InFlight(6), Extent::EachDevice(2), 0.5, 0);
        assert!(pacer.peek(Duration::ZERO, 2).is_some() && pacer.peek(Duration::ZERO, 3).is_none());
        assert_eq!(turns(pacer, Duration::ZERO), [(2, 0), (3, 0), (2, 0), (3, 0)]);
    }
}
