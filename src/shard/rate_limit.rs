//! Rate limits for each client address, shared by all shards with no lock and in fixed memory.
//!
//! A limit is a count-min sketch of leaky buckets. An address has a bucket in each row, which it may share with
//! others, and is judged by the emptiest. So it suffers for others only if all its buckets are shared with
//! addresses that are at their limit, and the hash is keyed so that nobody can arrange that.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::config::Settings;
use crate::model::Tick;

const ROWS: usize = 3;
const ROW_BITS: usize = 16;

/// The limits by client address. Each is `None` unless it is set.
#[derive(Default)]
pub struct AddressLimits {
    pub(super) connections: Option<RateLimiter>,
    pub(super) requests: Option<RateLimiter>,
}

impl AddressLimits {
    pub fn new(Settings { limits, .. }: &Settings) -> Self {
        Self {
            connections: RateLimiter::new(limits.address_connection_rate, *limits.address_burst),
            requests: RateLimiter::new(limits.address_request_rate, *limits.address_burst),
        }
    }
}

pub struct RateLimiter {
    /// For each bucket, the nanosecond at which it will be empty.
    buckets: Box<[AtomicU64]>,
    hasher: RandomState,
    /// The time between two events at the steady rate.
    interval_ns: u64,
    burst_ns: u64,
}

impl RateLimiter {
    /// `None` for a rate of 0, which is no limit.
    pub fn new(per_second: u32, burst: Duration) -> Option<Self> {
        let interval_ns = 1_000_000_000u64.checked_div(per_second.into())?;
        let buckets = (0..ROWS << ROW_BITS).map(|_| AtomicU64::new(0)).collect();
        Some(Self { buckets, hasher: RandomState::new(), interval_ns, burst_ns: burst.as_nanos() as u64 })
    }

    /// Counts one event, if the address has room for it.
    ///
    /// Shards that call at the same instant may be charged as one, which errs in the client's favour.
    pub fn allows(&self, address: IpAddr, now: Tick) -> bool {
        // A host is given a whole /64, and can use any address in it.
        let hash = self.hasher.hash_one(match address {
            IpAddr::V4(address) => (false, u64::from(address.to_bits())),
            IpAddr::V6(address) => (true, (address.to_bits() >> 64) as u64),
        });
        let buckets: [_; ROWS] = std::array::from_fn(|row| {
            &self.buckets[(row << ROW_BITS) + (hash >> (row * ROW_BITS)) as usize % (1 << ROW_BITS)]
        });
        let now = now.start().as_nanos() as u64;
        let emptiest = buckets.iter().map(|bucket| bucket.load(Ordering::Relaxed)).fold(u64::MAX, u64::min);
        let empty_at = emptiest.max(now) + self.interval_ns;
        let has_room = empty_at <= now + self.burst_ns;
        if has_room {
            for bucket in buckets {
                bucket.fetch_max(empty_at, Ordering::Relaxed);
            }
        }
        has_room
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn an_address_gets_a_burst_and_then_its_rate() {
        let limiter = RateLimiter::new(10, Duration::from_secs(2)).unwrap();
        let granted = |tick| (0..99).filter(|_| limiter.allows([192, 0, 2, 1].into(), Tick(tick))).count();
        assert_eq!([0, 0, 1, 11, 500].map(granted), [20, 0, 1, 10, 20]);
    }

    #[test]
    fn an_ipv6_64_prefix_counts_as_one_address() {
        let limiter = RateLimiter::new(1, Duration::from_secs(1)).unwrap();
        let allows = |address: &str| limiter.allows(address.parse().unwrap(), Tick(0));
        assert_eq!(
            ["2001:db8::1", "2001:db8::ffff:0:0:2", "2001:db8:0:1::1"].map(allows),
            [true, false, true]
        );
    }

    #[test]
    fn a_thousand_addresses_at_their_limit_hardly_touch_the_rest() {
        let limiter = RateLimiter::new(1, Duration::from_secs(1)).unwrap();
        let refused = (0..2000).filter(|host| !limiter.allows(Ipv4Addr::from_bits(*host).into(), Tick(0)));
        assert!(refused.count() < 5);
    }
}
