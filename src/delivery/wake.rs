//! Decides when each sleeping device with mail gets a datagram.
//!
//! A wake-up waits for its retry gap, then its turn in the network, then its target address's rate. It is
//! claimed from the store last of all, so a device that came back meanwhile gets nothing. A device chooses
//! its own address, so the rates hold however many claim one; past a rate a wake-up is late, never lost.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;

use crate::config::Settings;
use crate::model::{DeviceId, Now, Tick, WakeAddress};
use crate::store::{Attempts, Wake};
use crate::wheel::Wheel;

const FORGET_ADDRESSES_EVERY: Duration = Duration::from_secs(10);

pub struct Waker {
    settings: Arc<Settings>,
    sleepers: Slab<Sleeper>,
    by_device: HashMap<DeviceId, usize>,
    timers: Wheel,
    networks: Vec<Lane>,
    addresses: HashMap<IpAddr, Target>,
    forget_addresses_at: Tick,
}

struct Sleeper {
    device: DeviceId,
    network: usize,
    ip: IpAddr,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Timed,
    InLane,
    Claiming,
}

/// One network's wake-ups that are due, in order.
#[derive(Default)]
struct Lane {
    due: VecDeque<usize>,
    rate: Rate,
}

#[derive(Default)]
struct Target {
    rate: Rate,
    /// Spaces out the retries of those that the rate turned away, so that each is turned away about once.
    deferred: Rate,
}

/// A leaky bucket, as the time at which it will be empty.
#[derive(Clone, Copy, Default)]
struct Rate(Duration);

impl Rate {
    fn allows(self, now: Duration, burst: Duration) -> bool {
        self.0 < now + burst
    }

    fn take(&mut self, now: Duration, per_second: u32) {
        self.0 = self.0.max(now) + Duration::from_secs(1) / per_second;
    }
}

impl Waker {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self {
            sleepers: Slab::new(),
            by_device: HashMap::new(),
            timers: Wheel::with_capacity(0),
            networks: settings.wakeup.networks.iter().map(|_| Lane::default()).collect(),
            addresses: HashMap::new(),
            forget_addresses_at: Tick(0),
            settings,
        }
    }

    /// Takes word from the store, and returns where to send a datagram now, if anywhere.
    pub fn handle(&mut self, device: DeviceId, wake: Wake, now: Now) -> Option<SocketAddr> {
        let known = self.by_device.get(&device).copied();
        let claiming = known.filter(|key| self.sleepers[*key].stage == Stage::Claiming);
        match (wake, claiming) {
            // The claim reaches the store after whatever caused this, so its answer covers both.
            (Wake::Owed(..), Some(_)) | (Wake::Claimed(..) | Wake::Settled, None) => {}
            (Wake::Owed(address, attempts), None) => self.schedule(device, &address, attempts, now),
            (Wake::Settled, Some(key)) => self.remove(key),
            (Wake::Claimed(address, attempts), Some(key)) => {
                let Sleeper { network, ip, .. } = self.sleepers[key];
                self.remove(key);
                // The rates were charged for this address. One that changed meanwhile starts again.
                let charged = ip == address.target.ip()
                    && address.route(&self.settings.wakeup.networks) == Some(network);
                self.schedule(device, &address, if charged { attempts } else { Attempts::default() }, now);
                return charged.then_some(address.target);
            }
        }
        None
    }

    fn schedule(&mut self, device: DeviceId, address: &WakeAddress, attempts: Attempts, now: Now) {
        let wakeup = &self.settings.wakeup;
        let due = match usize::from(attempts.count).checked_sub(1) {
            None => Some(now.tick),
            Some(retry) => wakeup.retries.get(retry).map(|gap| now.tick_at(attempts.last_at + **gap)),
        };
        let (Some(due), Some(network)) = (due, address.route(&wakeup.networks)) else { return };
        let sleeper = Sleeper { device, network, ip: address.target.ip(), stage: Stage::Timed };
        let key = match self.by_device.get(&device) {
            Some(&key) if self.sleepers[key].stage == Stage::InLane => return,
            Some(&key) => {
                self.sleepers[key] = sleeper;
                key
            }
            None => self.sleepers.insert(sleeper),
        };
        self.by_device.insert(device, key);
        self.timers.set(key, due);
    }

    fn remove(&mut self, key: usize) {
        self.by_device.remove(&self.sleepers.remove(key).device);
        if self.sleepers.is_empty() {
            self.sleepers.shrink_to_fit();
            self.by_device.shrink_to_fit();
        }
    }

    /// The next device whose wake-up may go now. The caller must claim it from the store.
    pub fn poll_claim(&mut self, now: Now) -> Option<DeviceId> {
        let time = now.tick.start();
        if now.tick >= self.forget_addresses_at {
            self.addresses.retain(|_, target| target.rate.0.max(target.deferred.0) > time);
            self.addresses.shrink_to_fit();
            self.forget_addresses_at = now.tick + FORGET_ADDRESSES_EVERY;
        }
        while let Some(key) = self.timers.pop(now.tick) {
            self.sleepers[key].stage = Stage::InLane;
            self.networks[self.sleepers[key].network].due.push_back(key);
        }
        let wakeup = &self.settings.wakeup;
        for lane in &mut self.networks {
            while lane.rate.allows(time, Tick::LENGTH)
                && let Some(key) = lane.due.pop_front()
            {
                let sleeper = &mut self.sleepers[key];
                let target = self.addresses.entry(sleeper.ip).or_default();
                if target.rate.allows(time, Tick::LENGTH) {
                    target.rate.take(time, wakeup.address_rate);
                    lane.rate.take(time, wakeup.network_rate);
                    sleeper.stage = Stage::Claiming;
                    return Some(sleeper.device);
                }
                let turn = target.deferred.0.max(target.rate.0);
                target.deferred.take(turn, wakeup.address_rate);
                sleeper.stage = Stage::Timed;
                self.timers.set(key, Tick::containing(turn).max(now.tick.next()));
            }
        }
        None
    }

    /// When [`Self::poll_claim`] may next have something, after it has returned `None`.
    pub fn next_due(&self, now: Now) -> Option<Tick> {
        let queued = self.networks.iter().any(|lane| !lane.due.is_empty());
        if queued { Some(now.tick.next()) } else { self.timers.next_due() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::NetworkId;
    use crate::model::Timestamp;

    /// Plays the store to sleepers that never return, and gives the tick of every datagram.
    fn datagrams(settings: &str, targets: &[SocketAddr]) -> Vec<u32> {
        let network = "[[wakeup.networks]]\nnetid = 'lab'\nranges = ['127.0.0.0/8']";
        let mut waker =
            Waker::new(Arc::new(toml::from_str(&format!("[wakeup]\n{settings}\n{network}")).unwrap()));
        let mut sleepers = HashMap::new();
        for target in targets {
            let address = Box::new(WakeAddress { network: NetworkId::Named("lab".into()), target: *target });
            let device = DeviceId::random();
            waker.handle(device, Wake::Owed(address.clone(), Attempts::default()), Now::default());
            sleepers.insert(device, (address, 0));
        }
        let (mut sent, mut next) = (Vec::new(), Some(Tick(0)));
        while let Some(tick) = next {
            let now = Now { tick, time: Timestamp(0) + Tick::LENGTH * tick.0 };
            while let Some(device) = waker.poll_claim(now) {
                let (address, count) = sleepers.get_mut(&device).unwrap();
                *count += 1;
                let claimed = Wake::Claimed(address.clone(), Attempts { count: *count, last_at: now.time });
                assert_eq!(waker.handle(device, claimed, now), Some(address.target));
                sent.push(tick.0);
            }
            next = waker.next_due(now);
        }
        assert!(waker.sleepers.is_empty());
        sent
    }

    fn target(host: u8, port: u16) -> SocketAddr {
        SocketAddr::from(([127, 0, 0, host], port))
    }

    #[test]
    fn retries_follow_their_gaps_and_stop() {
        assert_eq!(datagrams("retries = ['1s', '5s']", &[target(1, 1)]), [0, 11, 62]);
    }

    #[test]
    fn one_address_gets_its_rate_whatever_claims_it() {
        let targets: Vec<_> = (1..=5).map(|port| target(1, port)).collect();
        assert_eq!(datagrams("retries = []\naddress_rate = 2", &targets), [0, 5, 10, 15, 20]);
    }

    #[test]
    fn a_network_gets_its_rate() {
        let targets: Vec<_> = (1..=5).map(|host| target(host, 1)).collect();
        assert_eq!(datagrams("retries = []\nnetwork_rate = 20", &targets), [0, 0, 1, 1, 2]);
    }

    #[test]
    fn an_address_outside_the_ranges_gets_nothing() {
        assert!(datagrams("", &["[::1]:1".parse().unwrap()]).is_empty());
    }
}
