//! What workers count and time, in a form that adds up across them.

use std::ops::{AddAssign, Index, IndexMut, Sub};
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy)]
pub enum Count {
    Sent,
    Accepted,
    Refused,
    /// The sender's connection broke first, so the message may or may not have been stored.
    Unanswered,
    Delivered,
    Duplicated,
    OutOfOrder,
    Misdelivered,
    Lost,
    Pings,
    Pongs,
    /// Sockets of signed-in devices that the server or the network closed unasked.
    Dropped,
    FailedSignIns,
    /// Refusals with 404 or 410: the server no longer knows a push URL that it gave out.
    Forgotten,
    /// Refusals with 429 and whole seconds in `Retry-After`, or XMPP's equivalent.
    Throttled,
    /// Sign-ins that were closed with 4403.
    Forbidden,
    /// Accepted, and still missing when a run was cut short.
    Outstanding,
    /// All wake-up datagrams that arrived, whether or not they woke a device.
    Datagrams,
    Wakeups,
    /// One-shot requests that were begun on time. Each ends as one of the next four.
    Offered,
    Served,
    /// One-shot requests that were refused with 503, or close 1013.
    Shed,
    TimedOut,
    Failed,
    /// One-shot requests that were due, and that the load tester could not begin on time.
    NotOffered,
}

#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Counts([u64; Count::NotOffered as usize + 1]);

impl Index<Count> for Counts {
    type Output = u64;

    fn index(&self, count: Count) -> &u64 {
        &self.0[count as usize]
    }
}

impl IndexMut<Count> for Counts {
    fn index_mut(&mut self, count: Count) -> &mut u64 {
        &mut self.0[count as usize]
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        for (sum, count) in self.0.iter_mut().zip(other.0) {
            *sum += count;
        }
    }
}

impl Sub for Counts {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index].saturating_sub(earlier.0[index])))
    }
}

/// What a latency is the wait for.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum LatencyKind {
    SignIn,
    Pong,
    Acceptance,
    Delivery,
    /// A delivery to a device that [`crate::control::Command::Sleep`] has chosen.
    DeliveryToSleeper,
    Wakeup,
    /// A one-shot request that was served in time.
    Service,
}

impl LatencyKind {
    pub const ALL: [Self; 7] = [
        Self::SignIn,
        Self::Pong,
        Self::Acceptance,
        Self::Delivery,
        Self::DeliveryToSleeper,
        Self::Wakeup,
        Self::Service,
    ];
}

/// A histogram of microseconds for each [`LatencyKind`], made when first needed.
#[derive(Default)]
pub struct Latencies([Option<Histogram<u32>>; LatencyKind::ALL.len()]);

/// One bucket of a histogram: the kind of latency, its microseconds, and how often it occurred.
pub type Bucket = (LatencyKind, u64, u32);

impl Latencies {
    const MICROSECONDS_MAX: u64 = 3_600_000_000;

    pub fn record(&mut self, kind: LatencyKind, time: Duration) {
        self.add((kind, time.as_micros() as u64, 1));
    }

    pub fn add(&mut self, (kind, microseconds, count): Bucket) {
        let new = || Histogram::new_with_max(Self::MICROSECONDS_MAX, 3).expect("the bounds are constants");
        self.0[kind as usize].get_or_insert_with(new).saturating_record_n(microseconds, count);
    }

    pub fn of(&self, kind: LatencyKind) -> Option<&Histogram<u32>> {
        self.0[kind as usize].as_ref()
    }

    pub fn into_buckets(self) -> Vec<Bucket> {
        let recorded = LatencyKind::ALL.into_iter().filter_map(|kind| Some((kind, self.of(kind)?)));
        let buckets = recorded.flat_map(|(kind, histogram)| {
            histogram.iter_recorded().map(move |step| (kind, step.value_iterated_to(), step.count_at_value()))
        });
        buckets.collect()
    }
}

/// From when the first push that was not accepted was due, until the last such push ended.
#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Refusals(pub Option<(Duration, Duration)>);

impl Refusals {
    pub fn merge(&mut self, other: Self) {
        self.0 = self.0.into_iter().chain(other.0).reduce(|one, two| (one.0.min(two.0), one.1.max(two.1)));
    }

    pub fn length(self) -> Duration {
        self.0.map_or(Duration::ZERO, |(first, last)| last.saturating_sub(first))
    }
}

/// A refusal of a device that is due to the server's settings, so that trying again will not help.
#[derive(Clone, Deserialize, Serialize)]
pub enum Rejection {
    /// Its socket was closed with 4403.
    SignIn { reason: String },
    /// Its GCM `register` got a 4xx status.
    Registration { status: u16, error: String },
    /// Its frame for a service of the channel got `NACK`.
    Service { name: String },
}

/// All that one worker has counted and timed.
#[derive(Default)]
pub struct Tally {
    pub counts: Counts,
    pub latencies: Latencies,
    pub refusals: Refusals,
    /// The latest thing to go wrong, kept to explain a run that stalls.
    pub last_error: Option<String>,
    pub rejection: Option<Rejection>,
    /// Whether the server has forbidden a device to follow the topic by itself.
    pub is_topic_forbidden: bool,
}
