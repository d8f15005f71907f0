//! Tracks unfinished broadcasts, both in the partition that owns the address and in those that own its members.

use std::collections::{BTreeMap, VecDeque};

use hashbrown::HashMap;

use crate::mailbox::FanOutId;
use crate::model::{Address, MessageId};

/// About what a broadcast adds to the store for each member.
const MEMBER_BYTES: u64 = 96;

/// A step waits for its records, so the steps of up to this many addresses run at once.
const STEPS_MAX: usize = 4;

pub fn promised_bytes(members: u64) -> i64 {
    (members * MEMBER_BYTES).cast_signed()
}

/// The fan-outs to this partition's devices. Those of one address run in order. Addresses take turns, so a large
/// audience delays no other.
#[derive(Default)]
pub struct FanOuts {
    /// Each address's fan-outs, with their numbers of members.
    queues: HashMap<Address, VecDeque<(FanOutId, u64)>>,
    /// The addresses that are ready for their next step.
    ready: VecDeque<Address>,
    /// The addresses whose last step could not be taken. They are retried at the next tick.
    postponed: Vec<Address>,
    /// How many steps are in progress.
    steps: usize,
}

impl FanOuts {
    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    /// Queues a fan-out, and returns the space that the caller must reserve for it.
    pub fn push(&mut self, fan_out: FanOutId, members: u64) -> i64 {
        if !self.queues.contains_key(&fan_out.address) {
            self.ready.push_back(fan_out.address);
        }
        self.queues.entry(fan_out.address).or_default().push_back((fan_out, members));
        promised_bytes(members)
    }

    pub fn has_step(&self) -> bool {
        self.steps < STEPS_MAX && !self.ready.is_empty()
    }

    pub fn begin_step(&mut self) -> Option<FanOutId> {
        if self.steps >= STEPS_MAX {
            return None;
        }
        let address = self.ready.pop_front()?;
        self.steps += 1;
        Some(self.queues.get(&address)?.front()?.0)
    }

    /// Removes the fan-out whose last step is in progress, and returns the space that was reserved for it.
    pub fn on_finished(&mut self, address: &Address) -> i64 {
        let finished = self.queues.get_mut(address).and_then(VecDeque::pop_front);
        finished.map_or(0, |(_, members)| promised_bytes(members))
    }

    /// Ends a step that cannot be taken now. It is retried after [`Self::on_tick`], and other addresses continue
    /// meanwhile.
    pub fn postpone(&mut self, address: Address) {
        self.steps -= 1;
        self.postponed.push(address);
    }

    pub fn on_tick(&mut self) {
        self.ready.extend(self.postponed.drain(..));
    }

    pub fn end_step(&mut self, address: Address) {
        self.steps -= 1;
        if self.queues.get(&address).is_some_and(|queue| !queue.is_empty()) {
            self.ready.push_back(address);
        } else {
            self.queues.remove(&address);
        }
    }
}

/// The broadcasts to this partition's addresses, each with its number of unfinished fan-outs.
#[derive(Default)]
pub struct Broadcasts(HashMap<Address, BTreeMap<MessageId, usize>>);

impl Broadcasts {
    pub fn count(&self, address: &Address) -> usize {
        self.0.get(address).map_or(0, BTreeMap::len)
    }

    pub fn add(&mut self, address: Address, id: MessageId, fan_outs: usize) {
        *self.0.entry(address).or_default().entry(id).or_default() += fan_outs;
    }

    pub fn on_finished(&mut self, FanOutId { address, broadcast, .. }: FanOutId) {
        let Some(unfinished) = self.0.get_mut(&address) else { return };
        if let Some(left @ 2..) = unfinished.remove(&broadcast) {
            unfinished.insert(broadcast, left - 1);
        } else if unfinished.is_empty() {
            self.0.remove(&address);
        }
    }
}
