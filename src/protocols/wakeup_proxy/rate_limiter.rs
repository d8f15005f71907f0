//! The proxy's rate limits: one for each target address, and one for all addresses together.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::config::WakeupProxy;
use crate::delivery::LeakyBucket;
use crate::model::Tick;

/// A second's worth may come at once, so that a caller who keeps to the rate is not refused for jitter.
const BURST: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum RateError {
    #[error("ip is over wakeup_proxy.address_rate")]
    Address,
    #[error("over wakeup_proxy.network_rate")]
    Network,
}

/// An address is remembered only after a wake-up that was allowed, and only until its bucket is empty. So
/// `network_rate` limits the size of the table, whatever callers ask for.
#[derive(Default)]
pub struct RateLimiter {
    addresses: HashMap<IpAddr, LeakyBucket>,
    network: LeakyBucket,
    prune_at: Duration,
}

impl RateLimiter {
    /// Counts one wake-up to `ip`, unless that would exceed a limit.
    pub fn acquire(&mut self, ip: IpAddr, settings: &WakeupProxy, now: Tick) -> Result<(), RateError> {
        let now = now.start();
        if now >= self.prune_at {
            self.addresses.retain(|_, rate| rate.empty_at() > now);
            self.addresses.shrink_to_fit();
            self.prune_at = now + BURST;
        }
        if self.addresses.get(&ip).is_some_and(|rate| !rate.allows(now, BURST)) {
            return Err(RateError::Address);
        }
        if !self.network.allows(now, BURST) {
            return Err(RateError::Network);
        }
        self.addresses.entry(ip).or_default().take(now, settings.address_rate);
        self.network.take(now, settings.network_rate);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;

    #[test]
    fn an_address_gets_a_burst_and_then_its_rate() {
        let (mut rate_limiter, settings) = (RateLimiter::default(), WakeupProxy::default());
        let mut granted = |tick| {
            (0..99)
                .filter(|_| rate_limiter.acquire([127, 0, 0, 1].into(), &settings, Tick(tick)).is_ok())
                .count()
        };
        assert_eq!([0, 0, 1, 11, 500].map(&mut granted), [10, 0, 1, 10, 10]);
    }

    #[test]
    fn a_scan_of_addresses_takes_bounded_memory() {
        let settings = WakeupProxy { network_rate: 100, address_rate: 1, ..WakeupProxy::default() };
        let mut rate_limiter = RateLimiter::default();
        for call in 0..100_000 {
            _ = rate_limiter.acquire(Ipv6Addr::from_bits(call.into()).into(), &settings, Tick(call / 1000));
            assert!(rate_limiter.addresses.len() <= 300);
        }
    }
}
