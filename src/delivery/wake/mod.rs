//! Schedules the wake-up datagrams for sleeping devices that have mail.
//!
//! A wake-up waits for its retry interval, then for its turn in the network's queue, then for its target address's
//! rate limit. Only then is it claimed from the store, so a device that has reconnected meanwhile gets nothing. A
//! device chooses its own address, so the limits apply to the address, however many devices give it. A wake-up that
//! exceeds a limit is delayed, never dropped.
//!
//! A datagram that this server sends counts as an attempt when it is claimed. A call to a proxy counts only once it
//! has succeeded, so neither a failure nor a crash in mid-call uses up a retry.

mod reload;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;

use super::{LeakyBucket, NetworkHealth};
use crate::config::{Network, Settings};
use crate::model::{DeviceId, Now, Tick, WakeAddress};
use crate::store::{Attempts, Request, Wake};
use crate::wheel::Wheel;

/// How often the rate limiters of idle addresses are dropped.
const PRUNE_ADDRESSES_EVERY: Duration = Duration::from_secs(10);

/// The first delay after a proxy has deferred a wake-up. It doubles with each further deferral.
const BACKOFF_MIN: Duration = Duration::from_secs(1);
const BACKOFF_DOUBLINGS_MAX: u8 = 6;

pub struct WakeScheduler {
    settings: Arc<Settings>,
    network_health: NetworkHealth,
    sleepers: Slab<Sleeper>,
    by_device: HashMap<DeviceId, usize>,
    timers: Wheel,
    networks: Vec<NetworkQueue>,
    addresses: HashMap<IpAddr, AddressLimit>,
    prune_addresses_at: Tick,
    /// The last serial number given out. Serials order the queues and identify calls.
    serial: u64,
    /// `CountWake` requests that wait to go to the store. No claim is made while there are any, which bounds them.
    uncounted: VecDeque<Request>,
    /// Unreachable devices whose address must be fetched again, because the networks have changed.
    to_locate: Vec<DeviceId>,
    /// The serial at the last reload. Calls up to this serial do not count against the current queues' `free_calls`.
    reloaded_at: u64,
}

struct Sleeper {
    device: DeviceId,
    network: usize,
    ip: IpAddr,
    stage: Stage,
    /// How many times in a row the proxy has deferred this wake-up.
    deferrals: u8,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// Its timer is set.
    Timed,
    /// It is due, and waits in its network's queue under this serial.
    Queued(u64),
    /// The store has been asked whether the wake-up is still owed.
    Claiming,
    /// The proxy call with this serial is in flight.
    Calling(u64),
    /// No network reaches the device. It is kept in case a reload adds one, since the store will not report it again.
    Unreachable,
    /// The store has been asked for the device's address.
    Locating,
}

/// One network's due wake-ups, in order.
struct NetworkQueue {
    due: BTreeMap<u64, usize>,
    rate: LeakyBucket,
    /// How many more wake-ups may be claimed before a proxy call ends. `None` if the network has no proxy.
    free_calls: Option<u16>,
}

/// The rate limit of one target IP address.
#[derive(Default)]
struct AddressLimit {
    rate: LeakyBucket,
    /// Spaces out the retries of wake-ups that `rate` has deferred, so that each is deferred about once.
    deferred: LeakyBucket,
}

/// A wake-up to send now. If it goes through a proxy, pass it to [`WakeScheduler::on_call_finished`] afterwards.
pub struct WakeAttempt {
    pub network: usize,
    pub address: Box<WakeAddress>,
    device: DeviceId,
    attempts: Attempts,
    serial: u64,
}

/// How a call to a proxy ended.
#[derive(Clone, Copy)]
pub enum CallOutcome {
    Accepted,
    /// Retry this wake-up, no sooner than after this delay.
    RetryAfter(Duration),
    /// The network is down, so this wake-up goes back in its queue.
    NetworkDown,
}

impl NetworkQueue {
    fn new(network: &Network) -> Self {
        let free_calls = network.proxy.as_ref().map(|proxy| proxy.connections);
        Self { due: BTreeMap::new(), rate: LeakyBucket::default(), free_calls }
    }

    fn has_work(&self) -> bool {
        !self.due.is_empty() && self.free_calls != Some(0)
    }

    fn release(&mut self) {
        self.free_calls = self.free_calls.map(|free_calls| free_calls + 1);
    }
}

impl WakeScheduler {
    pub fn new(settings: Arc<Settings>, network_health: NetworkHealth) -> Self {
        Self {
            network_health,
            sleepers: Slab::new(),
            by_device: HashMap::new(),
            timers: Wheel::with_capacity(0),
            networks: settings.wakeup.networks.iter().map(NetworkQueue::new).collect(),
            addresses: HashMap::new(),
            prune_addresses_at: Tick(0),
            serial: 0,
            uncounted: VecDeque::new(),
            to_locate: Vec::new(),
            reloaded_at: 0,
            settings,
        }
    }

    /// The number of devices with a wake-up still to come, and the length of each network's queue.
    pub fn backlog(&self) -> (usize, impl Iterator<Item = usize>) {
        (self.sleepers.len(), self.networks.iter().map(|queue| queue.due.len()))
    }

    /// Handles a notice from the store. Returns a wake-up if one is to be sent now.
    pub fn handle(&mut self, device: DeviceId, wake: Wake, now: Now) -> Option<WakeAttempt> {
        if let Some(key) = self.find(device, Stage::Locating) {
            match wake {
                Wake::Owed(..) => {}
                Wake::Settled => self.remove(key),
                Wake::Claimed(address, _) => self.schedule(device, &address, Attempts::default(), now),
            }
            return None;
        }
        match (wake, self.find(device, Stage::Claiming)) {
            // A pending claim reaches the store after whatever caused this `Owed`, so its answer covers both.
            (Wake::Owed(..), Some(_)) | (Wake::Claimed(..) | Wake::Settled, None) => {}
            (Wake::Owed(address, attempts), None) => self.schedule(device, &address, attempts, now),
            (Wake::Settled, Some(key)) => self.drop_claim(key),
            (Wake::Claimed(address, attempts), Some(key)) => {
                let Sleeper { network, ip, .. } = self.sleepers[key];
                // The rate limits were charged for the old address, so a device that has moved is scheduled again.
                if ip != address.target.ip() || address.route(&self.settings.wakeup.networks) != Some(network)
                {
                    self.drop_claim(key);
                    self.schedule(device, &address, Attempts::default(), now);
                    return None;
                }
                self.serial += 1;
                if self.networks[network].free_calls.is_some() {
                    self.sleepers[key].stage = Stage::Calling(self.serial);
                } else {
                    self.schedule(device, &address, attempts, now);
                }
                return Some(WakeAttempt { network, address, device, attempts, serial: self.serial });
            }
        }
        None
    }

    /// Reports how the proxy call for a wake-up has ended.
    pub fn on_call_finished(&mut self, call: WakeAttempt, outcome: CallOutcome, now: Now) {
        let WakeAttempt { network, address, device, attempts, serial } = call;
        if serial > self.reloaded_at {
            self.networks[network].release();
        }
        // If a new round began during the call, the outcome does not apply to it.
        let Some(key) = self.find(device, Stage::Calling(serial)) else { return };
        match outcome {
            CallOutcome::Accepted => {
                self.uncounted.push_back(Request::CountWake { device, attempts });
                self.schedule(device, &address, attempts, now);
            }
            CallOutcome::RetryAfter(min_delay) => {
                let sleeper = &mut self.sleepers[key];
                self.timers.set(key, now.tick + min_delay.max(BACKOFF_MIN * (1 << sleeper.deferrals)));
                sleeper.stage = Stage::Timed;
                sleeper.deferrals = BACKOFF_DOUBLINGS_MAX.min(sleeper.deferrals + 1);
            }
            CallOutcome::NetworkDown => self.enqueue(key),
        }
    }

    fn find(&self, device: DeviceId, stage: Stage) -> Option<usize> {
        self.by_device.get(&device).copied().filter(|key| self.sleepers[*key].stage == stage)
    }

    /// Schedules the device's next wake-up, if it has a retry left. It replaces any that was scheduled.
    fn schedule(&mut self, device: DeviceId, address: &WakeAddress, attempts: Attempts, now: Now) {
        let wakeup = &self.settings.wakeup;
        let due = match usize::from(attempts.count).checked_sub(1) {
            None => Some(now.tick),
            Some(retry) => wakeup.retries.get(retry).map(|gap| now.tick_at(attempts.last_at + **gap)),
        };
        let network = address.route(&wakeup.networks);
        if let Some(&key) = self.by_device.get(&device) {
            let known = &self.sleepers[key];
            // A queued device keeps its position, unless it has changed network: the old one may be down.
            if matches!(known.stage, Stage::Queued(_)) && network == Some(known.network) {
                return;
            }
            self.remove(key);
        }
        let Some(due) = due else { return };
        let (network, stage) = network.map_or((0, Stage::Unreachable), |network| (network, Stage::Timed));
        let key =
            self.sleepers.insert(Sleeper { device, network, ip: address.target.ip(), stage, deferrals: 0 });
        self.by_device.insert(device, key);
        if stage == Stage::Timed {
            self.timers.set(key, due);
        }
    }

    fn enqueue(&mut self, key: usize) {
        self.serial += 1;
        self.sleepers[key].stage = Stage::Queued(self.serial);
        self.networks[self.sleepers[key].network].due.insert(self.serial, key);
    }

    fn drop_claim(&mut self, key: usize) {
        self.networks[self.sleepers[key].network].release();
        self.remove(key);
    }

    fn remove(&mut self, key: usize) {
        let sleeper = self.sleepers.remove(key);
        self.by_device.remove(&sleeper.device);
        self.timers.cancel(key);
        if let Stage::Queued(serial) = sleeper.stage {
            self.networks[sleeper.network].due.remove(&serial);
        }
        if self.sleepers.is_empty() {
            self.sleepers.shrink_to_fit();
            self.by_device.shrink_to_fit();
        }
    }

    /// The next request for the store. The caller must send these in order.
    pub fn poll_request(&mut self, now: Now) -> Option<Request> {
        self.uncounted.pop_front().or_else(|| self.poll_claim(now)).or_else(|| self.poll_unreachable())
    }

    fn poll_unreachable(&mut self) -> Option<Request> {
        while let Some(device) = self.to_locate.pop() {
            if let Some(key) = self.find(device, Stage::Unreachable) {
                self.sleepers[key].stage = Stage::Locating;
                return Some(Request::ClaimWake { device, counts: false });
            }
        }
        self.to_locate.shrink_to_fit();
        None
    }

    fn poll_claim(&mut self, now: Now) -> Option<Request> {
        let time = now.tick.start();
        if now.tick >= self.prune_addresses_at {
            self.addresses.retain(|_, target| target.rate.max(target.deferred).empty_at() > time);
            self.addresses.shrink_to_fit();
            self.prune_addresses_at = now.tick + PRUNE_ADDRESSES_EVERY;
        }
        while let Some(key) = self.timers.pop(now.tick) {
            self.enqueue(key);
        }
        let wakeup = &self.settings.wakeup;
        for (network, queue) in self.networks.iter_mut().enumerate() {
            while queue.has_work()
                && self.network_health.is_up(network)
                && queue.rate.allows(time, Tick::LENGTH)
                && let Some((_, key)) = queue.due.pop_first()
            {
                let sleeper = &mut self.sleepers[key];
                let target = self.addresses.entry(sleeper.ip).or_default();
                if target.rate.allows(time, Tick::LENGTH) {
                    target.rate.take(time, wakeup.address_rate);
                    queue.rate.take(time, wakeup.network_rate);
                    queue.free_calls = queue.free_calls.map(|free_calls| free_calls - 1);
                    sleeper.stage = Stage::Claiming;
                    return Some(Request::ClaimWake {
                        device: sleeper.device,
                        counts: queue.free_calls.is_none(),
                    });
                }
                let retry_at = target.deferred.max(target.rate).empty_at();
                target.deferred.take(retry_at, wakeup.address_rate);
                sleeper.stage = Stage::Timed;
                self.timers.set(key, Tick::containing(retry_at).max(now.tick.next()));
            }
        }
        None
    }

    /// When to call [`Self::poll_request`] again after it has returned `None`. Also call it when a proxy call ends
    /// or a network comes up.
    pub fn next_due(&self, now: Now) -> Option<Tick> {
        let mut queues = self.networks.iter().enumerate();
        let queued = queues.any(|(network, queue)| queue.has_work() && self.network_health.is_up(network));
        if queued { Some(now.tick.next()) } else { self.timers.next_due() }
    }
}
