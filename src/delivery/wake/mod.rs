//! Decides when each sleeping device with mail gets a datagram.
//!
//! A wake-up waits for its retry gap, then its turn in the network, then its target address's rate. It is
//! claimed from the store last of all, so a device that came back meanwhile gets nothing. A device chooses
//! its own address, so the rates hold however many claim one; past a rate a wake-up is late, never lost.
//!
//! A datagram of our own counts as an attempt when it is claimed. A call to a proxy counts only once it has
//! succeeded, so neither a failure nor a crash in mid-call uses up a retry.

mod reload;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;

use super::{Coverage, Rate};
use crate::config::{Network, Settings};
use crate::model::{DeviceId, Now, Tick, WakeAddress};
use crate::store::{Attempts, Request, Wake};
use crate::wheel::Wheel;

const FORGET_ADDRESSES_EVERY: Duration = Duration::from_secs(10);

/// The wait after a proxy has put a wake-up off starts at this, and doubles so many times at most.
const BACKOFF: (Duration, u8) = (Duration::from_secs(1), 6);

pub struct Waker {
    settings: Arc<Settings>,
    coverage: Coverage,
    sleepers: Slab<Sleeper>,
    by_device: HashMap<DeviceId, usize>,
    timers: Wheel,
    networks: Vec<Lane>,
    addresses: HashMap<IpAddr, Target>,
    forget_addresses_at: Tick,
    /// Numbers places in lanes, and calls.
    serial: u64,
    /// Calls that the store is yet to count. No claim is made while there are any, which bounds them.
    uncounted: VecDeque<Request>,
    /// Stranded devices whose address is to be asked for, since the networks have changed.
    to_locate: Vec<DeviceId>,
    /// The serial at the last reload. Calls up to it hold no room in today's lanes.
    reloaded_at: u64,
}

struct Sleeper {
    device: DeviceId,
    network: usize,
    ip: IpAddr,
    stage: Stage,
    /// How often in a row its proxy has put it off.
    setbacks: u8,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Timed,
    InLane(u64),
    Claiming,
    Calling(u64),
    /// No network reaches it. It is kept in case a reload adds one, since the store will not say so again.
    Stranded,
    /// The store has been asked for its address.
    Locating,
}

/// One network's wake-ups that are due, in order.
struct Lane {
    due: BTreeMap<u64, usize>,
    rate: Rate,
    /// How many more may be claimed before a call ends. `None` where there is no proxy.
    room: Option<u16>,
}

#[derive(Default)]
struct Target {
    rate: Rate,
    /// Spaces out the retries of those that the rate turned away, so that each is turned away about once.
    deferred: Rate,
}

/// A wake-up to send now. One that goes through a proxy must come back to [`Waker::conclude`].
pub struct Dispatch {
    pub network: usize,
    pub address: Box<WakeAddress>,
    device: DeviceId,
    attempts: Attempts,
    serial: u64,
}

/// How a call to a proxy ended.
#[derive(Clone, Copy)]
pub enum Verdict {
    Accepted,
    /// This one is to wait, for at least so long.
    PutOff(Duration),
    /// The network is down, and this one waits with the rest.
    Down,
}

impl Lane {
    fn new(network: &Network) -> Self {
        let room = network.proxy.as_ref().map(|proxy| proxy.connections);
        Self { due: BTreeMap::new(), rate: Rate::default(), room }
    }

    fn has_work(&self) -> bool {
        !self.due.is_empty() && self.room != Some(0)
    }

    fn release(&mut self) {
        self.room = self.room.map(|room| room + 1);
    }
}

impl Waker {
    pub fn new(settings: Arc<Settings>, coverage: Coverage) -> Self {
        Self {
            coverage,
            sleepers: Slab::new(),
            by_device: HashMap::new(),
            timers: Wheel::with_capacity(0),
            networks: settings.wakeup.networks.iter().map(Lane::new).collect(),
            addresses: HashMap::new(),
            forget_addresses_at: Tick(0),
            serial: 0,
            uncounted: VecDeque::new(),
            to_locate: Vec::new(),
            reloaded_at: 0,
            settings,
        }
    }

    /// How many devices have a wake-up still to come, and for each network how many of those are due.
    pub fn backlog(&self) -> (usize, impl Iterator<Item = usize>) {
        (self.sleepers.len(), self.networks.iter().map(|lane| lane.due.len()))
    }

    /// Takes word from the store.
    pub fn handle(&mut self, device: DeviceId, wake: Wake, now: Now) -> Option<Dispatch> {
        if let Some(key) = self.find(device, Stage::Locating) {
            match wake {
                Wake::Owed(..) => {}
                Wake::Settled => self.remove(key),
                Wake::Claimed(address, _) => self.schedule(device, &address, Attempts::default(), now),
            }
            return None;
        }
        match (wake, self.find(device, Stage::Claiming)) {
            // The claim reaches the store after whatever caused this, so its answer covers both.
            (Wake::Owed(..), Some(_)) | (Wake::Claimed(..) | Wake::Settled, None) => {}
            (Wake::Owed(address, attempts), None) => self.schedule(device, &address, attempts, now),
            (Wake::Settled, Some(key)) => self.drop_claim(key),
            (Wake::Claimed(address, attempts), Some(key)) => {
                let Sleeper { network, ip, .. } = self.sleepers[key];
                // The rates were charged for this address. One that changed meanwhile starts again.
                if ip != address.target.ip() || address.route(&self.settings.wakeup.networks) != Some(network)
                {
                    self.drop_claim(key);
                    self.schedule(device, &address, Attempts::default(), now);
                    return None;
                }
                self.serial += 1;
                if self.networks[network].room.is_some() {
                    self.sleepers[key].stage = Stage::Calling(self.serial);
                } else {
                    self.schedule(device, &address, attempts, now);
                }
                return Some(Dispatch { network, address, device, attempts, serial: self.serial });
            }
        }
        None
    }

    pub fn conclude(&mut self, call: Dispatch, verdict: Verdict, now: Now) {
        let Dispatch { network, address, device, attempts, serial } = call;
        if serial > self.reloaded_at {
            self.networks[network].release();
        }
        // A round that began during the call owes nothing to it.
        let Some(key) = self.find(device, Stage::Calling(serial)) else { return };
        match verdict {
            Verdict::Accepted => {
                self.uncounted.push_back(Request::CountWake { device, attempts });
                self.schedule(device, &address, attempts, now);
            }
            Verdict::PutOff(least) => {
                let sleeper = &mut self.sleepers[key];
                self.timers.set(key, now.tick + least.max(BACKOFF.0 * (1 << sleeper.setbacks)));
                (sleeper.stage, sleeper.setbacks) = (Stage::Timed, BACKOFF.1.min(sleeper.setbacks + 1));
            }
            Verdict::Down => self.enqueue(key),
        }
    }

    fn find(&self, device: DeviceId, stage: Stage) -> Option<usize> {
        self.by_device.get(&device).copied().filter(|key| self.sleepers[*key].stage == stage)
    }

    /// Sets the device's next wake-up, if it has one, in place of any other.
    fn schedule(&mut self, device: DeviceId, address: &WakeAddress, attempts: Attempts, now: Now) {
        let wakeup = &self.settings.wakeup;
        let due = match usize::from(attempts.count).checked_sub(1) {
            None => Some(now.tick),
            Some(retry) => wakeup.retries.get(retry).map(|gap| now.tick_at(attempts.last_at + **gap)),
        };
        let network = address.route(&wakeup.networks);
        if let Some(&key) = self.by_device.get(&device) {
            let known = &self.sleepers[key];
            // It keeps its place, unless it has moved: the network that it left may be down.
            if matches!(known.stage, Stage::InLane(_)) && network == Some(known.network) {
                return;
            }
            self.remove(key);
        }
        let Some(due) = due else { return };
        let (network, stage) = network.map_or((0, Stage::Stranded), |network| (network, Stage::Timed));
        let key =
            self.sleepers.insert(Sleeper { device, network, ip: address.target.ip(), stage, setbacks: 0 });
        self.by_device.insert(device, key);
        if stage == Stage::Timed {
            self.timers.set(key, due);
        }
    }

    fn enqueue(&mut self, key: usize) {
        self.serial += 1;
        self.sleepers[key].stage = Stage::InLane(self.serial);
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
        if let Stage::InLane(place) = sleeper.stage {
            self.networks[sleeper.network].due.remove(&place);
        }
        if self.sleepers.is_empty() {
            self.sleepers.shrink_to_fit();
            self.by_device.shrink_to_fit();
        }
    }

    /// The next thing to ask of the store. The caller must pass these on, in order.
    pub fn poll_request(&mut self, now: Now) -> Option<Request> {
        self.uncounted.pop_front().or_else(|| self.poll_claim(now)).or_else(|| self.poll_stranded())
    }

    fn poll_stranded(&mut self) -> Option<Request> {
        while let Some(device) = self.to_locate.pop() {
            if let Some(key) = self.find(device, Stage::Stranded) {
                self.sleepers[key].stage = Stage::Locating;
                return Some(Request::ClaimWake { device, counts: false });
            }
        }
        self.to_locate.shrink_to_fit();
        None
    }

    fn poll_claim(&mut self, now: Now) -> Option<Request> {
        let time = now.tick.start();
        if now.tick >= self.forget_addresses_at {
            self.addresses.retain(|_, target| target.rate.max(target.deferred).empty_at() > time);
            self.addresses.shrink_to_fit();
            self.forget_addresses_at = now.tick + FORGET_ADDRESSES_EVERY;
        }
        while let Some(key) = self.timers.pop(now.tick) {
            self.enqueue(key);
        }
        let wakeup = &self.settings.wakeup;
        for (network, lane) in self.networks.iter_mut().enumerate() {
            while lane.has_work()
                && self.coverage.is_up(network)
                && lane.rate.allows(time, Tick::LENGTH)
                && let Some((_, key)) = lane.due.pop_first()
            {
                let sleeper = &mut self.sleepers[key];
                let target = self.addresses.entry(sleeper.ip).or_default();
                if target.rate.allows(time, Tick::LENGTH) {
                    target.rate.take(time, wakeup.address_rate);
                    lane.rate.take(time, wakeup.network_rate);
                    lane.room = lane.room.map(|room| room - 1);
                    sleeper.stage = Stage::Claiming;
                    return Some(Request::ClaimWake { device: sleeper.device, counts: lane.room.is_none() });
                }
                let turn = target.deferred.max(target.rate).empty_at();
                target.deferred.take(turn, wakeup.address_rate);
                sleeper.stage = Stage::Timed;
                self.timers.set(key, Tick::containing(turn).max(now.tick.next()));
            }
        }
        None
    }

    /// When [`Self::poll_request`] may next have something, after it has returned `None`. So may it when a
    /// call ends or a network comes up.
    pub fn next_due(&self, now: Now) -> Option<Tick> {
        let mut lanes = self.networks.iter().enumerate();
        let queued = lanes.any(|(network, lane)| lane.has_work() && self.coverage.is_up(network));
        if queued { Some(now.tick.next()) } else { self.timers.next_due() }
    }
}
