//! The seeds to run, and the random draws that decide when things happen. A seed replays only while every draw is
//! made in the same order.

use std::ops::Range;
use std::time::Duration;

pub const DEFAULT_SEEDS: Range<u64> = 0..40;

/// The simulated time from one step of the world to the next.
pub const STEP: Duration = Duration::from_millis(10);

/// The seeds that the `SEEDS` variable names.
pub fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SEEDS") else { return DEFAULT_SEEDS };
    let number = |text: &str| text.parse().expect("SEEDS is a number, or a range such as 0..100");
    match text.split_once("..") {
        Some((from, to)) => number(from)..number(to),
        None => number(&text)..number(&text) + 1,
    }
}

/// Whether an event that happens once in `seconds`, on average, happens in this step.
pub fn every(seconds: f32) -> bool {
    fastrand::f32() * seconds < STEP.as_secs_f32()
}

pub fn one_in(count: u32) -> bool {
    fastrand::u32(..count) == 0
}
