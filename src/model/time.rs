//! Two kinds of time: the calendar's, which is stored, and a coarse monotonic one for timers.

use std::ops::Add;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};

/// Milliseconds since 1970.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub u64);

impl Timestamp {
    pub const NEVER: Self = Self(u64::MAX);

    /// The time from `earlier` to this; zero if that is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_millis().try_into().unwrap_or(u64::MAX)))
    }
}

/// Tenths of a second since a [`Clock`] started, which lasts for 13 years.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(pub u32);

impl Tick {
    pub const LENGTH: Duration = Duration::from_millis(100);

    /// The tick that is under way this long after its clock started.
    pub fn containing(elapsed: Duration) -> Self {
        Self((elapsed.as_millis() / Self::LENGTH.as_millis()).try_into().unwrap_or(u32::MAX))
    }

    /// How long after its clock started this tick begins.
    pub fn start(self) -> Duration {
        Self::LENGTH * self.0
    }

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl Add<Duration> for Tick {
    type Output = Self;

    /// The first tick by which `span` has surely passed since any moment within this one.
    fn add(self, span: Duration) -> Self {
        // In 64 bits, since every pass over a connection does this, and wider division is a call.
        let ticks =
            u64::try_from(span.as_millis()).unwrap_or(u64::MAX).div_ceil(Self::LENGTH.as_millis() as u64);
        Self(self.0.saturating_add(ticks.try_into().unwrap_or(u32::MAX))).next()
    }
}

/// One reading of a [`Clock`]. Loops take one a pass and hand it to the code that they call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    pub tick: Tick,
    pub time: Timestamp,
}

impl Now {
    /// The tick by which the calendar will have reached `time`.
    pub fn tick_at(self, time: Timestamp) -> Tick {
        if time <= self.time { self.tick } else { self.tick + time.since(self.time) }
    }
}

#[derive(Clone, Copy)]
pub struct Clock {
    started: Instant,
}

impl Clock {
    pub fn start() -> Self {
        Self { started: Instant::now() }
    }

    pub fn now(&self) -> Now {
        let calendar = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Now { tick: Tick::containing(self.started.elapsed()), time: Timestamp(0) + calendar }
    }

    pub fn until(&self, tick: Tick) -> Duration {
        tick.start().saturating_sub(self.started.elapsed())
    }
}
