//! How often a connected device's `seen_at` is refreshed in the store.

use std::time::Duration;

use crate::model::Tick;

/// The interval between `Request::Touch`es of a connected device, given `limits.absence`.
pub fn touch_interval(absence: Duration) -> Duration {
    (absence / 128).max(2 * Tick::LENGTH)
}

/// The most by which a connected device's `seen_at` lags.
pub fn touch_lag(absence: Duration) -> Duration {
    3 * touch_interval(absence)
}
