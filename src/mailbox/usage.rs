//! How much of its quotas a fleet is using, as every thread of a node sees it.
//!
//! The store keeps the same counts for each stripe, and these are their sums. They are set when an embedded store
//! opens, or every second in a cluster, and each change that this node makes updates them at once.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32, AtomicU64};

use crossbeam::utils::CachePadded;

use crate::metrics::{Counter, Quota};
use crate::model::{Stripe, Timestamp};

const NANOS_PER_MILLI: u64 = 1_000_000;

/// A fleet that has been quiet may use this much of its rate at once.
const BURST_NANOS: u64 = 1_000_000_000;

/// What is counted for a fleet. Each variant is stored as its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Measure {
    Devices = 0,
    Asleep = 1,
    Banned = 2,
    StoredBytes = 3,
    /// Stored only in a cluster, for each node.
    Connected = 4,
    /// All messages ever accepted. Stored only in a cluster, and only while the fleet has a `max_rate`.
    Accepted = 5,
}

impl Measure {
    pub const ALL: [Self; 6] =
        [Self::Devices, Self::Asleep, Self::Banned, Self::StoredBytes, Self::Connected, Self::Accepted];
}

pub struct Usage {
    measures: CachePadded<[AtomicI64; Measure::ALL.len()]>,
    /// The rate limiter's state, in nanoseconds: when all messages so far would have been accepted at the fleet's rate.
    paid_at: CachePadded<AtomicU64>,
    /// The devices that are signed in on this node, for each stripe.
    sockets: [AtomicU32; Stripe::COUNT],
    pub refusals: [Counter; Quota::LABELLED.len()],
}

impl Default for Usage {
    fn default() -> Self {
        Self {
            measures: Default::default(),
            paid_at: Default::default(),
            sockets: std::array::from_fn(|_| 0.into()),
            refusals: Default::default(),
        }
    }
}

impl Usage {
    /// The current count, clamped at zero. Changes can arrive out of order, so the sum may briefly be negative.
    pub fn of(&self, measure: Measure) -> u64 {
        self.measures[measure as usize].load(Relaxed).max(0).cast_unsigned()
    }

    pub fn add(&self, measure: Measure, change: i64) {
        self.measures[measure as usize].fetch_add(change, Relaxed);
    }

    pub fn clear(&self) {
        for measure in self.measures.iter() {
            measure.store(0, Relaxed);
        }
    }

    /// Whether one more message now would keep within `rate` a second.
    pub fn is_within_rate(&self, rate: u32, now: Timestamp) -> bool {
        self.paid_at.load(Relaxed).saturating_add(BURST_NANOS / u64::from(rate))
            <= nanos(now).saturating_add(BURST_NANOS)
    }

    /// Counts messages against the rate, as if all had come at one time.
    pub fn spend_rate(&self, messages: u64, rate: u32, at: Timestamp) {
        let cost = messages.saturating_mul(BURST_NANOS / u64::from(rate));
        _ = self
            .paid_at
            .fetch_update(Relaxed, Relaxed, |paid_at| Some(paid_at.max(nanos(at)).saturating_add(cost)));
    }

    pub fn note_socket(&self, stripe: Stripe, is_open: bool) {
        let count = &self.sockets[usize::from(stripe.0)];
        if is_open {
            count.fetch_add(1, Relaxed);
        } else {
            count.fetch_sub(1, Relaxed);
        }
    }

    /// The number of devices that are signed in on this node, for each stripe in order.
    pub fn sockets(&self) -> impl Iterator<Item = u64> {
        self.sockets.iter().map(|count| count.load(Relaxed).into())
    }
}

fn nanos(time: Timestamp) -> u64 {
    time.0.saturating_mul(NANOS_PER_MILLI)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_allows_a_burst_of_one_second_and_then_keeps_its_pace() {
        let usage = Usage::default();
        let accept_all = |now| {
            let mut accepted = 0;
            while usage.is_within_rate(100, now) {
                usage.spend_rate(1, 100, now);
                accepted += 1;
            }
            accepted
        };
        assert_eq!(
            [1000, 1000, 1005, 1010, 1500, 60_000].map(Timestamp).map(accept_all),
            [100, 0, 0, 1, 49, 100]
        );
    }
}
