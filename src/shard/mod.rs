//! A shard: sockets, timers and buffers that belong to one thread, which takes no lock and waits for nothing.
//!
//! Each pass over it has two halves. First it takes in what has happened (socket events, messages from
//! other threads, timers) and marks the connections concerned. Then it *settles* each of those once: reads
//! its input, sends all its output in one write, and decides what it waits for next.

mod access;
mod admission;
mod announce;
mod asking;
mod budget;
mod census;
mod connection;
mod context;
mod deadlines;
#[cfg(test)]
mod echo;
mod events;
mod exchange;
pub mod handover;
mod inbox;
mod input_watermark;
mod migrate;
mod outside;
mod poll;
mod recheck;
mod reload;
mod session;
mod sign_in;
#[cfg(test)]
mod simulated;
mod store_queue;
mod throttle;
mod transport;
mod worker;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;

pub use admission::Admission;
pub use census::SocketStatus;
pub use context::{Capacity, Node};
pub use inbox::{LinkSink, Router, Routes, ShardMessage, inbox};
pub use reload::Reload;
pub use worker::{StoreWorker, run, run_store_until};

use self::connection::{Connection, Id};
use self::context::Context;
use self::input_watermark::InputWatermark;
use crate::io::Driver;
use crate::metrics::Counters;
use crate::model::{DeviceId, Now, Tick};
use crate::queue::{Queue, RETRY_AFTER};
use crate::store::Refusal;
use crate::wheel::Wheel;

// Caps on the work of one pass, so that no source starves the others.
const EVENTS_PER_PASS: usize = 256;
const MESSAGES_PER_PASS: usize = 256;
const TIMERS_PER_PASS: usize = 256;

pub struct Shard<D> {
    driver: D,
    connections: Slab<Connection>,
    /// One deadline for each connection, by its slot.
    timers: Wheel,
    input_watermark: InputWatermark,
    cx: Context,
    inbox: Arc<Queue<ShardMessage>>,
    /// For each listener, its TLS settings if it has any.
    listeners: Vec<Option<Arc<rustls::ServerConfig>>>,
    generation: u32,
    /// Slots to settle at the end of this pass.
    marked: VecDeque<usize>,
    /// Connections with TLS handshake input to read.
    handshakes: VecDeque<Id>,
    /// Sockets that have left, for shards whose inbox was full.
    migrations: VecDeque<(usize, ShardMessage)>,
    /// Broadcasts that have changed, each with the slot at which telling its followers goes on.
    announcing: VecDeque<(usize, usize)>,
    rechecks: recheck::Rechecks,
    /// After a reload: the slot from which on devices have yet to be held to the new settings.
    evicting: Option<access::Eviction>,
    distrust: access::Distrust,
    /// No slot from here up has ever been used.
    slots_used: usize,
    budget: budget::BufferUsage,
    census: census::Census,
    handover: handover::State,
    /// Whether it has done anything that may have left memory to give back.
    has_settled: bool,
    /// Since its thread last looked.
    events_taken: usize,
}

impl<D: Driver> Shard<D> {
    /// Must be called on the thread that will run the shard.
    pub fn new(index: usize, mut driver: D, node: Arc<Node>, counters: Arc<Counters>) -> io::Result<Self> {
        driver.start()?;
        // Reserved up front so that growth never copies the table. Untouched pages cost nothing.
        let slots = driver.capacity().min(1 << 20);
        Ok(Self {
            driver,
            connections: Slab::with_capacity(slots),
            timers: Wheel::with_capacity(slots),
            input_watermark: InputWatermark::default(),
            inbox: node.inboxes[index].clone(),
            cx: Context::new(index, node, counters),
            listeners: Vec::new(),
            generation: 0,
            marked: VecDeque::new(),
            handshakes: VecDeque::new(),
            migrations: VecDeque::new(),
            announcing: VecDeque::new(),
            rechecks: Default::default(),
            evicting: None,
            distrust: Default::default(),
            slots_used: 0,
            budget: budget::BufferUsage::default(),
            census: Default::default(),
            handover: Default::default(),
            has_settled: false,
            events_taken: 0,
        })
    }

    /// How long it can do without a pass, if no event comes. From here on a message rings its bell.
    fn rest(&self, until: impl Fn(Tick) -> Duration) -> Option<Duration> {
        if !self.inbox.may_sleep() {
            Some(Duration::ZERO)
        } else if self.cx.has_unsent() || !self.migrations.is_empty() {
            // Slower with many shards, whose retries would take the time that the queue's reader needs.
            Some(RETRY_AFTER * (1 + self.cx.node.inboxes.len() as u32 / 8).min(10))
        } else if self.cx.is_paused {
            None
        } else {
            self.timers.next_due().into_iter().chain(self.budget.look_at).min().map(until)
        }
    }

    /// Says whether work is left over that no event will announce.
    ///
    /// Timers wait for a pass that `follows_poll` of the kernel. In any other, having no event proves no silence.
    fn pass(&mut self, now: Now, follows_poll: bool) -> io::Result<bool> {
        self.cx.set_time(now);
        self.cx.store.look_at_others();
        let mut events = 0;
        while events < EVENTS_PER_PASS
            && let Some(event) = self.driver.next_event()
        {
            if !self.handover.has_departed() {
                self.on_event(event);
            }
            events += 1;
        }
        self.events_taken += events;
        for _ in 0..MESSAGES_PER_PASS {
            let Some(message) = self.inbox.pop() else { break };
            self.on_message(message)?;
        }
        if follows_poll && !self.cx.is_paused {
            self.fire_timers(events);
        }
        self.pace_handshakes();
        self.announce();
        self.evict();
        let may_recheck = self.recheck();
        let has_walks = may_recheck || self.evicting.is_some() || !self.announcing.is_empty();
        let is_handing_over = self.advance_handover(has_walks);

        if self.handover.is_departing() {
            self.marked.clear();
        }
        while let Some(slot) = self.marked.pop_front() {
            self.settle(slot);
            self.has_settled = true;
        }

        self.send_migrations();
        self.cx.send_upward();
        for (id, serial) in self.cx.store.take_refused() {
            self.with_id(id, |connection, cx| connection.on_reply(cx, serial, Err(Refusal::Overloaded)));
        }
        for id in self.cx.store.send(&self.cx.counters) {
            self.with_id(id, |connection, _| connection.work().parked = false);
        }
        self.keep_to_budget();
        self.cx.counters.connections.set(self.connections.len());
        self.cx.counters.devices.set(self.cx.presence.count());
        self.census.publish(&self.cx.counters);
        self.report_progress();
        Ok(events == EVENTS_PER_PASS
            || is_handing_over
            || self.evicting.is_some()
            || may_recheck && !self.cx.has_unsent()
            || !(self.marked.is_empty() && self.handshakes.is_empty() && self.announcing.is_empty()))
    }

    fn fire_timers(&mut self, events: usize) {
        // Handshakes that wait their turn are input too.
        let has_input = !self.handshakes.is_empty() || self.handover.is_resuming();
        let activity = events.max(has_input.into());
        let read_until = self.input_watermark.advance(self.cx.now.tick, activity, self.connections.len());
        for _ in 0..TIMERS_PER_PASS {
            let Some(slot) = self.timers.pop(read_until) else { break };
            self.with(slot, |connection, cx| connection.on_timer(cx, read_until));
        }
    }

    fn on_message(&mut self, message: ShardMessage) -> io::Result<()> {
        match message {
            ShardMessage::Reply { connection, serial, bytes, reply } => {
                self.cx.store.on_reply(bytes);
                self.with_id(Id(connection), |connection, cx| connection.on_reply(cx, serial, reply));
            }
            ShardMessage::Mail(device, mail, previous) => {
                self.with_device(device, |connection, cx| connection.on_mail(cx, &mail, previous))
            }
            ShardMessage::Recheck(device) => self.with_device(device, Connection::recheck),
            ShardMessage::RecheckAll(buckets) => self.rechecks.add(*buckets),
            ShardMessage::DisconnectAll => self.rechecks.close_all(),
            ShardMessage::Disconnect(device, reason) => {
                self.with_device(device, |connection, cx| connection.close(cx, reason))
            }
            ShardMessage::Inspect(device, callback) => callback(self.socket_status(device)),
            ShardMessage::KeepConnected(mut devices, callback) => {
                devices.retain(|device| self.slot_of(*device).is_some());
                callback(devices)
            }
            ShardMessage::Versions(versions) => self.on_versions(&versions),
            ShardMessage::Channel(downward) => self.on_downward(*downward),
            ShardMessage::MigratedSocket(arrival) => self.on_migrated(*arrival),
            ShardMessage::Listen(listener, tls) => {
                self.driver.listen(listener, self.cx.needs_peers(tls.is_some()))?;
                self.listeners.push(tls);
            }
            ShardMessage::Reload(reload) => self.on_reload(&reload),
            ShardMessage::Handover(step) => self.on_handover(*step),
            ShardMessage::Drain(spread) => {
                self.cx.drain = Some((self.cx.now.tick, spread));
                self.hasten_timers();
            }
            ShardMessage::CloseSenders => {
                self.cx.closes_senders = true;
                self.hasten_timers();
            }
        }
        Ok(())
    }

    fn hasten_timers(&mut self) {
        for (slot, connection) in &self.connections {
            self.timers.hasten(slot, connection.deadline(&self.cx));
        }
    }

    /// Acts on a connection, and marks it to be settled.
    fn with(&mut self, slot: usize, act: impl FnOnce(&mut Connection, &mut Context)) {
        let Some(connection) = self.connections.get_mut(slot) else { return };
        self.cx.current = connection.id(slot);
        if !connection.is_marked() {
            connection.mark();
            self.marked.push_back(slot);
            self.census.leave(connection);
        }
        act(connection, &mut self.cx);
    }

    /// The same, unless the connection has gone and its slot is another's.
    fn with_id(&mut self, id: Id, act: impl FnOnce(&mut Connection, &mut Context)) {
        if self.connections.get(id.slot()).is_some_and(|connection| connection.id(id.slot()) == id) {
            self.with(id.slot(), act);
        }
    }

    fn with_device(&mut self, device: DeviceId, act: impl FnOnce(&mut Connection, &mut Context)) {
        if let Some(slot) = self.slot_of(device) {
            self.with(slot, act);
        }
    }

    /// Frees what a burst made it allocate.
    fn shrink(&mut self) {
        self.cx.shrink();
        self.driver.shrink();
        self.handshakes.shrink_to_fit();
        self.migrations.shrink_to_fit();
    }
}
