//! A shard's connections, by slot, and the list of those that are marked to be settled.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut, Range};

use slab::Slab;

use super::census::Census;
use super::context::Context;
use super::state::{Connection, ConnectionId, Phase};
use crate::io::Socket;
use crate::model::{DeviceId, Tick};

/// A connection is changed through one of the `update` methods, which mark it. Indexing is for one that is marked
/// already, or for a change that needs no settling.
pub struct Table {
    slots: Slab<Connection>,
    /// The generation of the newest connection.
    generation: u32,
    /// No slot from here up has ever been used.
    slots_used: usize,
    /// Slots to settle at the end of this pass.
    marked: VecDeque<usize>,
    census: Census,
}

impl Table {
    pub fn with_capacity(slots: usize) -> Self {
        Self {
            slots: Slab::with_capacity(slots),
            generation: 0,
            slots_used: 0,
            marked: VecDeque::new(),
            census: Census::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &Connection)> {
        self.slots.iter()
    }

    pub fn get(&self, slot: usize) -> Option<&Connection> {
        self.slots.get(slot)
    }

    /// False once the connection has gone, even if its slot has a new one.
    pub fn contains(&self, id: ConnectionId) -> bool {
        self.slots.get(id.slot()).is_some_and(|connection| connection.id(id.slot()) == id)
    }

    /// The slot of a device that is signed in on this shard.
    pub fn slot_of(&self, cx: &Context, device: DeviceId) -> Option<usize> {
        cx.presence.find(device, |slot| self.slots.get(slot)?.device())
    }

    /// Lets [`Self::slot_of`] find a device that has just signed in.
    pub fn add_to_presence(&self, cx: &mut Context, device: DeviceId, slot: usize) {
        cx.presence.insert(device, slot, |slot| self.slots.get(slot)?.device());
    }

    pub fn slots_used(&self) -> usize {
        self.slots_used
    }

    /// One step of a scan that is spread over many passes: up to `count` slots, and where the next step starts if any
    /// are left.
    pub fn scan(&self, from: usize, count: usize) -> (Range<usize>, Option<usize>) {
        let until = self.slots_used.min(from + count);
        (from..until, (until < self.slots_used).then_some(until))
    }

    /// Returns the new connection's slot.
    pub fn insert(&mut self, socket: Socket, phase: Phase, now: Tick) -> usize {
        self.generation = self.generation.wrapping_add(1);
        self.slots_used = self.slots_used.max(self.slots.vacant_key() + 1);
        self.slots.insert(Connection::new(socket, self.generation, phase, now))
    }

    pub fn remove(&mut self, slot: usize) -> Connection {
        self.slots.remove(slot)
    }

    pub fn take_all(&mut self) -> Slab<Connection> {
        std::mem::take(&mut self.slots)
    }

    /// Acts on the connection in a slot, if there is one, and marks it to be settled.
    pub fn update(&mut self, cx: &mut Context, slot: usize, act: impl FnOnce(&mut Connection, &mut Context)) {
        let Some(connection) = self.slots.get_mut(slot) else { return };
        cx.current = connection.id(slot);
        if !connection.is_marked() {
            connection.mark();
            self.marked.push_back(slot);
            self.census.remove(connection);
        }
        act(connection, cx);
    }

    /// Updates a connection, unless it has gone.
    pub fn update_by_id(
        &mut self,
        cx: &mut Context,
        id: ConnectionId,
        act: impl FnOnce(&mut Connection, &mut Context),
    ) {
        if self.contains(id) {
            self.update(cx, id.slot(), act);
        }
    }

    /// Updates a device's connection, if it has one on this shard.
    pub fn update_device(
        &mut self,
        cx: &mut Context,
        device: DeviceId,
        act: impl FnOnce(&mut Connection, &mut Context),
    ) {
        if let Some(slot) = self.slot_of(cx, device) {
            self.update(cx, slot, act);
        }
    }

    pub fn marked_count(&self) -> usize {
        self.marked.len()
    }

    /// Unmarks the next marked connection, and returns its slot. The caller settles it, and then either removes it or
    /// calls [`Self::add_to_census`].
    pub fn pop_marked(&mut self) -> Option<usize> {
        loop {
            let slot = self.marked.pop_front()?;
            // The connection that was marked may have left the slot since.
            if let Some(connection) = self.slots.get_mut(slot)
                && connection.is_marked()
            {
                connection.unmark();
                return Some(slot);
            }
        }
    }

    /// Leaves the marked connections unsettled for good.
    pub fn abandon_marked(&mut self) {
        self.marked.clear();
    }

    pub fn add_to_census(&mut self, slot: usize) {
        self.census.add(&self.slots[slot]);
    }

    pub fn publish_counts(&self, cx: &Context) {
        cx.counters.connections.set(self.slots.len());
        cx.counters.devices.set(cx.presence.count());
        self.census.publish(&cx.counters);
    }
}

impl Index<usize> for Table {
    type Output = Connection;

    fn index(&self, slot: usize) -> &Connection {
        &self.slots[slot]
    }
}

impl IndexMut<usize> for Table {
    fn index_mut(&mut self, slot: usize) -> &mut Connection {
        &mut self.slots[slot]
    }
}
