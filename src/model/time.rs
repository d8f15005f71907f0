//! Three kinds of time:
//!
//! - *calendar time* is the wall clock. It is for people and peers, and steps whenever the clock is set;
//! - *store time* decides all expiry. It starts equal to calendar time, but never steps;
//! - *ticks* are coarse, start with the process, and drive timers.

use std::ops::Add;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use rustix::time::{ClockId, clock_gettime};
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

    /// The milliseconds by which this is later than `other`, or negative if it is earlier.
    pub fn ahead_of(self, other: Self) -> i64 {
        self.0.wrapping_sub(other.0).cast_signed()
    }

    pub fn shifted(self, by_ms: i64) -> Self {
        Self(self.0.saturating_add_signed(by_ms))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_millis().try_into().unwrap_or(u64::MAX)))
    }
}

/// Tenths of a second since a [`Clock`] started. The counter lasts for 13 years.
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

    /// The first tick by which `span` has certainly passed, counted from any moment within this tick.
    fn add(self, span: Duration) -> Self {
        // Divide in 64 bits: this runs on every pass over a connection, and 128-bit division is a function call.
        let ticks =
            u64::try_from(span.as_millis()).unwrap_or(u64::MAX).div_ceil(Self::LENGTH.as_millis() as u64);
        Self(self.0.saturating_add(ticks.try_into().unwrap_or(u32::MAX))).next()
    }
}

/// One reading of a [`Clock`]. An event loop takes one for each pass, and hands it to the code that it calls.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    pub tick: Tick,
    /// Store time, if a store has set the clock.
    pub time: Timestamp,
    pub calendar: Timestamp,
}

impl Now {
    /// A reading on a host whose clock has never stepped.
    #[cfg(any(test, fuzzing))]
    pub const fn at(tick: Tick, time: Timestamp) -> Self {
        Self { tick, time, calendar: time }
    }

    /// Converts store time to calendar time. Their offset is rounded to whole seconds, so that every reading gives
    /// the same result.
    pub fn calendar_at(self, time: Timestamp) -> Timestamp {
        time.shifted((self.calendar.ahead_of(self.time) + 500).div_euclid(1000) * 1000)
    }

    /// The tick by which the store's time will have reached `time`.
    pub fn tick_at(self, time: Timestamp) -> Tick {
        if time <= self.time { self.tick } else { self.tick + time.since(self.time) }
    }
}

/// The source of all three kinds of time. The store adjusts it, and every clone sees the adjustment.
#[derive(Clone)]
pub struct Clock {
    started: Instant,
    offsets: Arc<Offsets>,
}

#[derive(Default)]
struct Offsets {
    /// Added to the time since the clock started.
    time_ms: AtomicI64,
    /// Added to the host's calendar.
    calendar_ms: AtomicI64,
}

impl Clock {
    pub fn start() -> Self {
        Self::started_ago(Duration::ZERO)
    }

    /// A clock whose ticks began `age` ago, for a process that inherits timers from another.
    pub fn started_ago(age: Duration) -> Self {
        let now = Instant::now();
        let clock = Self { started: now.checked_sub(age).unwrap_or(now), offsets: Arc::default() };
        clock.shift_time(host_calendar().ahead_of(Timestamp(0) + (now - clock.started)));
        clock
    }

    pub fn now(&self) -> Now {
        self.reading(self.started.elapsed(), host_calendar())
    }

    /// The reading at `elapsed` after the clock started, given the host's `calendar` time.
    pub fn reading(&self, elapsed: Duration, calendar: Timestamp) -> Now {
        Now {
            tick: Tick::containing(elapsed),
            time: (Timestamp(0) + elapsed).shifted(self.offsets.time_ms.load(Relaxed)),
            calendar: calendar.shifted(self.offsets.calendar_ms.load(Relaxed)),
        }
    }

    pub fn until(&self, tick: Tick) -> Duration {
        tick.start().saturating_sub(self.started.elapsed())
    }

    pub fn shift_time(&self, by_ms: i64) {
        self.offsets.time_ms.fetch_add(by_ms, Relaxed);
    }

    /// Shifts calendar time, to follow another host's. Returns the total offset from this host's, in milliseconds.
    pub fn shift_calendar(&self, by_ms: i64) -> i64 {
        self.offsets.calendar_ms.fetch_add(by_ms, Relaxed) + by_ms
    }
}

/// The host's monotonic clock, which outlives a process. Like store time, it stops during a suspend.
#[derive(Clone, Copy)]
pub struct Uptime {
    pub boot_id: u128,
    pub elapsed: Duration,
}

impl Uptime {
    pub fn of_host() -> Option<Self> {
        let boot_id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        Some(Self {
            boot_id: uuid::Uuid::try_parse(boot_id.trim()).ok()?.as_u128(),
            elapsed: clock_gettime(ClockId::Monotonic).try_into().ok()?,
        })
    }
}

fn host_calendar() -> Timestamp {
    Timestamp(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
