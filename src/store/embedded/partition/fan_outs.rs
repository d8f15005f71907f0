//! Unfinished broadcasts, as their address's owner and their members' owners each see them.

use std::collections::{BTreeMap, VecDeque};

use hashbrown::HashMap;

use crate::mailbox::FanOutId;
use crate::model::{Address, MessageId};

/// About what a broadcast adds to the store for each member.
const MEMBER_BYTES: u64 = 96;

/// Steps wait for their records, so those of a few addresses are under way at once.
const STEPS_MAX: usize = 4;

pub fn promised_bytes(members: u64) -> i64 {
    (members * MEMBER_BYTES).cast_signed()
}

/// The fan-outs to this partition's devices. One address's go in order. Addresses take turns, so a large audience
/// delays no other.
#[derive(Default)]
pub struct FanOuts {
    /// Each with the number of its members.
    queues: HashMap<Address, VecDeque<(FanOutId, u64)>>,
    /// The addresses with no step under way.
    turns: VecDeque<Address>,
    /// Those whose last step could not be taken.
    put_off: Vec<Address>,
    steps: usize,
}

impl FanOuts {
    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    /// Gives the space that it will take, which is spoken for from now on.
    pub fn push(&mut self, fan_out: FanOutId, members: u64) -> i64 {
        if !self.queues.contains_key(&fan_out.address) {
            self.turns.push_back(fan_out.address);
        }
        self.queues.entry(fan_out.address).or_default().push_back((fan_out, members));
        promised_bytes(members)
    }

    pub fn has_step(&self) -> bool {
        self.steps < STEPS_MAX && !self.turns.is_empty()
    }

    pub fn begin_step(&mut self) -> Option<FanOutId> {
        let address = self.turns.pop_front_if(|_| self.steps < STEPS_MAX)?;
        self.steps += 1;
        Some(self.queues.get(&address)?.front()?.0)
    }

    /// The step under way is the fan-out's last. Gives the space that was spoken for.
    pub fn on_finished(&mut self, address: &Address) -> i64 {
        let finished = self.queues.get_mut(address).and_then(VecDeque::pop_front);
        finished.map_or(0, |(_, members)| promised_bytes(members))
    }

    /// The step under way cannot be taken now. It is tried again after [`Self::on_tick`], and other addresses go on meanwhile.
    pub fn put_off(&mut self, address: Address) {
        self.steps -= 1;
        self.put_off.push(address);
    }

    pub fn on_tick(&mut self) {
        self.turns.extend(self.put_off.drain(..));
    }

    pub fn end_step(&mut self, address: Address) {
        self.steps -= 1;
        if self.queues.get(&address).is_some_and(|queue| !queue.is_empty()) {
            self.turns.push_back(address);
        } else {
            self.queues.remove(&address);
        }
    }
}

/// The broadcasts to this partition's addresses, each with the number of its fan-outs that are unfinished.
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
