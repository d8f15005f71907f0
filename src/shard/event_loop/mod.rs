//! The event loop. `worker` is the thread that runs it, and [`Shard::pass`] is one round.
//!
//! A pass has two halves. First it takes in what has happened (socket events, messages from other threads, timers) and
//! *marks* the connections concerned. Then it *settles* each of those once: acts on its input, sends all its output in
//! one write, and decides what it waits for next.

mod handover;
mod input_watermark;
mod migration;
#[cfg(test)]
mod simulated;
mod sockets;
mod worker;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use self::handover::HandoverState;
use self::input_watermark::InputWatermark;
pub use self::worker::{StoreWorker, run, run_store_until};
use super::budget::BufferBudget;
use super::context::{Context, Drain};
use super::device::broadcasts::BroadcastUpdates;
use super::device::eviction::Evictions;
use super::device::recheck::{Rechecks, recheck};
use super::inbox::{Reload, ShardMessage};
use super::node::Node;
use super::state::ConnectionId;
use super::table::Table;
use super::{census, channel, device, dispatch, http, timers};
use crate::io::Driver;
use crate::metrics::Counters;
use crate::model::{Now, Tick};
use crate::queue::{Queue, RETRY_AFTER};
use crate::store::Refusal;
use crate::wheel::Wheel;

// Caps on the work of one pass, so that no source starves the others.
const EVENTS_PER_PASS: usize = 256;
const MESSAGES_PER_PASS: usize = 256;
const TIMERS_PER_PASS: usize = 256;

pub struct Shard<D> {
    driver: D,
    table: Table,
    cx: Context,
    inbox: Arc<Queue<ShardMessage>>,
    /// One timer for each connection, by its slot.
    wheel: Wheel,
    input_watermark: InputWatermark,
    budget: BufferBudget,
    /// For each listener, its TLS settings if it has any.
    listeners: Vec<Option<Arc<rustls::ServerConfig>>>,
    /// Connections with TLS handshake input to read.
    handshakes: VecDeque<ConnectionId>,
    /// Sockets that have left this shard, each with the shard whose inbox has yet to take it.
    migrations: VecDeque<(usize, ShardMessage)>,
    // Scans of the table, which advance a few slots a pass.
    broadcast_updates: BroadcastUpdates,
    evictions: Evictions,
    rechecks: Rechecks,
    handover: HandoverState,
    /// Whether the shard may have freed memory since its thread last checked.
    may_have_freed_memory: bool,
    /// How many events the shard has taken since its thread last checked.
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
            table: Table::with_capacity(slots),
            inbox: node.inboxes[index].clone(),
            cx: Context::new(index, node, counters),
            wheel: Wheel::with_capacity(slots),
            input_watermark: InputWatermark::default(),
            budget: BufferBudget::default(),
            listeners: Vec::new(),
            handshakes: VecDeque::new(),
            migrations: VecDeque::new(),
            broadcast_updates: BroadcastUpdates::default(),
            evictions: Evictions::default(),
            rechecks: Rechecks::default(),
            handover: HandoverState::default(),
            may_have_freed_memory: false,
            events_taken: 0,
        })
    }

    /// One round of the loop. Returns true if work is left over for which no event will come.
    ///
    /// Timers fire only in a pass that `follows_poll` of the kernel. In any other, having no event proves no silence.
    fn pass(&mut self, now: Now, follows_poll: bool) -> io::Result<bool> {
        self.cx.set_time(now);
        self.cx.store.read_node_total();

        // Take in what has happened, and mark the connections concerned.
        let events = self.take_events();
        for _ in 0..MESSAGES_PER_PASS {
            let Some(message) = self.inbox.pop() else { break };
            self.on_message(message)?;
        }
        if follows_poll && !self.cx.is_paused {
            self.fire_timers(events);
        }
        self.start_handshake_reads();
        self.broadcast_updates.advance(&mut self.table, &mut self.cx);
        self.evictions.advance(&mut self.table, &mut self.cx);
        let was_rechecking = self.rechecks.is_active();
        self.rechecks.advance(&mut self.table, &mut self.cx);
        let is_scanning = self.broadcast_updates.is_active() || self.evictions.is_active();
        let is_handing_over = self.advance_handover(is_scanning || was_rechecking);

        // Settle each of them once.
        if self.handover.is_departing() {
            self.table.abandon_marked();
        }
        while let Some(slot) = self.table.pop_marked() {
            self.settle(slot);
            self.may_have_freed_memory = true;
        }

        // Pass on what that has left for other threads. Connections that are marked here wait for the next pass.
        self.flush_migrations();
        self.cx.flush_to_links();
        self.flush_to_store();
        self.budget.enforce(&mut self.table, &mut self.cx);
        self.table.publish_counts(&self.cx);
        self.report_handover_progress();

        Ok(events == EVENTS_PER_PASS
            || self.table.marked_count() > 0
            || !self.handshakes.is_empty()
            || is_scanning
            || was_rechecking && !self.cx.has_unsent()
            || is_handing_over)
    }

    /// Returns how long the shard can do without a pass, if no event comes. From here on a message wakes its thread.
    fn prepare_to_sleep(&self, until: impl Fn(Tick) -> Duration) -> Option<Duration> {
        if !self.inbox.may_sleep() {
            Some(Duration::ZERO)
        } else if self.cx.has_unsent() || !self.migrations.is_empty() {
            // Slower with many shards, whose retries would take the time that the full queue's reader needs.
            Some(RETRY_AFTER * (1 + self.cx.node.inboxes.len() as u32 / 8).min(10))
        } else if self.cx.is_paused {
            None
        } else {
            [self.wheel.next_due(), self.budget.check_at()].into_iter().flatten().min().map(until)
        }
    }

    /// Returns how many socket events there were.
    fn take_events(&mut self) -> usize {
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
        events
    }

    fn on_message(&mut self, message: ShardMessage) -> io::Result<()> {
        let (table, cx) = (&mut self.table, &mut self.cx);
        match message {
            ShardMessage::Reply { connection, serial, bytes, reply } => {
                cx.store.on_reply(bytes);
                table.update_by_id(cx, ConnectionId(connection), |connection, cx| {
                    dispatch::on_reply(connection, cx, serial, reply)
                });
            }
            ShardMessage::Mail(device, mail, previous) => {
                table.update_device(cx, device, |connection, cx| {
                    device::mail::on_mail(connection, cx, &mail, previous)
                });
            }
            ShardMessage::Recheck(device) => {
                table.update_device(cx, device, |connection, _| recheck(connection))
            }
            ShardMessage::RecheckAll(buckets) => self.rechecks.add(*buckets),
            ShardMessage::DisconnectAll => self.rechecks.close_all(),
            ShardMessage::Disconnect(device, reason) => {
                table.update_device(cx, device, |connection, cx| connection.close(cx, reason));
            }
            ShardMessage::Inspect(device, callback) => {
                callback(table.slot_of(cx, device).and_then(|slot| census::socket_status(&table[slot], cx)));
            }
            ShardMessage::KeepConnected(mut devices, callback) => {
                devices.retain(|device| table.slot_of(cx, *device).is_some());
                callback(devices);
            }
            ShardMessage::Versions(versions) => self.broadcast_updates.on_versions(cx, &versions),
            ShardMessage::Channel(message) => channel::on_link_message(table, cx, *message),
            ShardMessage::MigratedSocket(socket) => self.on_migrated(*socket),
            ShardMessage::Listen(listener, tls) => {
                self.driver.listen(listener, http::client_address::is_needed(cx, tls.is_some()))?;
                self.listeners.push(tls);
            }
            ShardMessage::Reload(reload) => self.on_reload(&reload),
            ShardMessage::Handover(command) => self.on_handover_command(*command),
            ShardMessage::Drain(spread) => {
                cx.drain = Some(Drain { began: cx.now.tick, spread });
                self.reschedule_timers();
            }
            ShardMessage::CloseSenders => {
                cx.closes_senders = true;
                self.reschedule_timers();
            }
        }
        Ok(())
    }

    /// Only devices that may no longer sign in are closed. A device's wake-up network is looked up again when it is
    /// next due to sleep.
    fn on_reload(&mut self, Reload { site, network_health, tls }: &Reload) {
        self.cx.settings = site.settings.clone();
        self.cx.network_health = network_health.clone();
        let old_site = std::mem::replace(&mut self.cx.protocols.site, site.clone());
        self.cx.network_by_slot.invalidate_all(self.table.slots_used());
        for config in self.listeners.iter_mut().filter(|config| config.is_some()) {
            config.clone_from(tls);
        }
        let fleets_with_removed_ca = site.authorities.distrusts(&old_site.authorities.fingerprints());
        self.evictions.start(fleets_with_removed_ca, self.cx.now.tick);
    }

    fn fire_timers(&mut self, events: usize) {
        // Queued handshakes, and adopted sockets that are not yet watched, may have input though no event came.
        let may_have_input = !self.handshakes.is_empty() || self.handover.is_resuming();
        let activity = events.max(may_have_input.into());
        let read_until = self.input_watermark.advance(self.cx.now.tick, activity, self.table.len());
        for _ in 0..TIMERS_PER_PASS {
            let Some(slot) = self.wheel.pop(read_until) else { break };
            self.table
                .update(&mut self.cx, slot, |connection, cx| timers::on_timer(connection, cx, read_until));
        }
    }

    /// Brings timers forward after a change that may have made any connection's deadline earlier.
    fn reschedule_timers(&mut self) {
        for (slot, connection) in self.table.iter() {
            self.wheel.set_if_earlier(slot, timers::deadline(connection, &self.cx));
        }
    }

    /// Fails the requests that there was no room for, sends the rest, and unparks the connections that waited for that.
    fn flush_to_store(&mut self) {
        let (table, cx) = (&mut self.table, &mut self.cx);
        for (id, serial) in cx.store.take_refused() {
            table.update_by_id(cx, id, |connection, cx| {
                dispatch::on_reply(connection, cx, serial, Err(Refusal::Overloaded))
            });
        }
        for id in cx.store.flush(&cx.counters) {
            table.update_by_id(cx, id, |connection, _| connection.work().device.is_parked = false);
        }
    }

    /// Frees the spare capacity that a burst has left behind.
    fn shrink(&mut self) {
        self.cx.shrink();
        self.driver.shrink();
        self.handshakes.shrink_to_fit();
        self.migrations.shrink_to_fit();
    }
}
