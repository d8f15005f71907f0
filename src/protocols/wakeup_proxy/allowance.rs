//! The proxy's rates, for each target address and for all together.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::config::WakeupProxy;
use crate::delivery::Rate;
use crate::model::Tick;

/// A second's worth may come at once, so that a caller who keeps to the rate is not refused for jitter.
const BURST: Duration = Duration::from_secs(1);

/// An address is remembered only for a wake-up that was let through, and only until its bucket is empty. So
/// `network_rate` bounds the table, whatever callers ask for.
#[derive(Default)]
pub struct Allowance {
    addresses: HashMap<IpAddr, Rate>,
    network: Rate,
    forget_at: Duration,
}

impl Allowance {
    /// The error names the rate that is used up.
    pub fn take(&mut self, ip: IpAddr, settings: &WakeupProxy, now: Tick) -> Result<(), &'static str> {
        let now = now.start();
        if now >= self.forget_at {
            self.addresses.retain(|_, rate| rate.empty_at() > now);
            self.addresses.shrink_to_fit();
            self.forget_at = now + BURST;
        }
        if self.addresses.get(&ip).is_some_and(|rate| !rate.allows(now, BURST)) {
            return Err("ip is over wakeup_proxy.address_rate");
        }
        if !self.network.allows(now, BURST) {
            return Err("over wakeup_proxy.network_rate");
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
        let (mut allowance, settings) = (Allowance::default(), WakeupProxy::default());
        let mut granted = |tick| {
            (0..99).filter(|_| allowance.take([127, 0, 0, 1].into(), &settings, Tick(tick)).is_ok()).count()
        };
        assert_eq!([0, 0, 1, 11, 500].map(&mut granted), [10, 0, 1, 10, 10]);
    }

    #[test]
    fn a_scan_of_addresses_takes_bounded_memory() {
        let settings = WakeupProxy { network_rate: 100, address_rate: 1, ..WakeupProxy::default() };
        let mut allowance = Allowance::default();
        for call in 0..100_000 {
            _ = allowance.take(Ipv6Addr::from_bits(call.into()).into(), &settings, Tick(call / 1000));
            assert!(allowance.addresses.len() <= 300);
        }
    }
}
