//! The loop's dealings with the driver: it takes the events of operations that have ended, and settles connections,
//! which starts new ones.

use std::net::IpAddr;
use std::sync::atomic::Ordering;

use super::Shard;
use crate::io::{Driver, Event, Received, Socket};
use crate::metrics::RefusalReason;
use crate::shard::device::sign_in;
use crate::shard::state::{Connection, ConnectionId, HttpStage, Phase, ReadState};
use crate::shard::{channel, dispatch, http, timers, transport};
use crate::wire::tls;

/// Each takes 150 µs or more, and a storm of them must not starve the devices that are signed in.
const HANDSHAKES_PER_PASS: usize = 4;

impl<D: Driver> Shard<D> {
    /// A slot is freed only after its socket's last event, so these tokens are never stale.
    pub(super) fn on_event(&mut self, event: Event) {
        let (table, cx) = (&mut self.table, &mut self.cx);
        let slot_of = |token| ConnectionId(token).slot();
        match event {
            Event::Accepted { listener, socket, peer } => self.on_accepted(listener, socket, peer),
            Event::Readable(token) => self.on_readable(ConnectionId(token)),
            Event::Received(token, received) => {
                table.update(cx, slot_of(token), |connection, cx| {
                    transport::on_received(connection, cx, &received);
                    if let Received::Data { .. } = received {
                        transport::on_bytes(connection, cx, self.driver.received());
                    }
                });
            }
            Event::Sent { token, whole } => table.update(cx, slot_of(token), |connection, cx| {
                connection.work().transport.sending_bytes = 0;
                channel::on_sent(connection, cx, whole);
                self.budget.on_sent(connection.work());
                if !whole {
                    connection.abort(cx);
                }
            }),
            Event::Unsent { token, rest } => self.handover.on_unsent(slot_of(token), rest),
            Event::ShutDown(token) => table.update(cx, slot_of(token), |connection, _| {
                connection.work().transport.is_shutting_down = false;
            }),
            Event::Exported(token, transfer) => self.on_exported(ConnectionId(token), transfer),
        }
    }

    fn on_accepted(&mut self, listener: usize, socket: Socket, peer: Option<IpAddr>) {
        let capacity = self.cx.node.capacity;
        let others = self.cx.node.connections.fetch_add(1, Ordering::Relaxed);
        let is_full = others >= capacity.total || self.table.len() >= capacity.per_shard;
        if is_full {
            self.cx.counters.refusals(RefusalReason::Connections).add(1);
        }
        let tls = self.listeners[listener].clone().map(tls::Session::new);
        let stage = if is_full { HttpStage::OverCapacity } else { HttpStage::Head };
        let slot = self.table.insert(socket, Phase::Http(stage), self.cx.now.tick);
        self.table.update(&mut self.cx, slot, |connection, cx| {
            if others < capacity.total + capacity.reserve {
                connection.tls = tls.map(Box::new);
            } else {
                connection.abort(cx);
            }
        });
        if let Some(peer) = peer {
            http::client_address::on_accepted(&mut self.cx, peer, self.listeners[listener].is_some());
        }
    }

    fn on_readable(&mut self, id: ConnectionId) {
        let connection = &mut self.table[id.slot()];
        let is_closing = matches!(connection.phase, Phase::Closing(_));
        if self.cx.is_paused && self.handover.defer_read(id, connection) {
            connection.reading = ReadState::Paused { more: false };
        } else if !is_closing && connection.tls.as_ref().is_some_and(|tls| tls.is_handshaking()) {
            connection.reading = ReadState::Queued;
            self.handshakes.push_back(id);
        } else {
            self.driver.receive(connection.socket, id.0);
        }
    }

    /// Lets the next few queued TLS handshakes read their input.
    pub(super) fn start_handshake_reads(&mut self) {
        for id in self.handshakes.drain(..HANDSHAKES_PER_PASS.min(self.handshakes.len())) {
            if !self.table.contains(id) {
                continue;
            }
            let connection = &mut self.table[id.slot()];
            if self.cx.is_paused && self.handover.defer_read(id, connection) {
                connection.reading = ReadState::Paused { more: false };
            } else {
                connection.reading = ReadState::Started;
                self.driver.receive(connection.socket, id.0);
            }
        }
    }

    /// Does all that a connection can do for now, and leaves it waiting on the right things.
    pub(super) fn settle(&mut self, slot: usize) {
        let id = self.table[slot].id(slot);
        self.cx.current = id;

        // Act on its input.
        dispatch::advance(&mut self.table[slot], &mut self.cx);
        let home = sign_in::home_shard(&self.table[slot], &self.cx);
        if home == Some(self.cx.index) {
            sign_in::finish(&mut self.table, &mut self.cx, &self.evictions);
            // Frames may have come behind the sign-in.
            dispatch::advance(&mut self.table[slot], &mut self.cx);
        }

        // Start its next operations.
        let connection = &mut self.table[slot];
        if let Some(bytes) = transport::next_send(connection, &mut self.cx) {
            self.driver.send(connection.socket, id.0, bytes);
        }
        if !transport::has_operation_in_flight(connection) {
            if let (Phase::Migrating, Some(home)) = (&connection.phase, home) {
                connection.phase = Phase::Exporting;
                self.driver.export(connection.socket, id.0, home);
            } else if transport::is_done_closing(connection) {
                self.remove(slot);
                self.cx.node.connections.fetch_sub(1, Ordering::Relaxed);
                return;
            }
        }
        if let Some(how) = transport::next_shutdown(connection) {
            self.driver.shutdown(connection.socket, id.0, how);
        }
        let is_deferred = self.cx.is_paused && self.handover.defer_read(id, connection);
        if let ReadState::Paused { more } = connection.reading
            && !is_deferred
            && transport::wants_input(connection)
        {
            connection.reading = ReadState::Started;
            if more {
                self.driver.receive(connection.socket, id.0);
            } else {
                self.driver.watch(connection.socket, id.0);
            }
        }

        // Account for its memory, and set its timer.
        let work = connection.work();
        let is_idle = work.is_empty();
        self.budget.charge(work, if is_idle { 0 } else { work.held_bytes() });
        if is_idle {
            connection.work = None;
        }
        self.wheel.set_if_earlier(slot, timers::deadline(connection, &self.cx));
        self.table.add_to_census(slot);
    }

    /// Closes a socket that has no operation in flight, and frees its slot.
    pub(super) fn remove(&mut self, slot: usize) -> Connection {
        let mut connection = self.table.remove(slot);
        self.driver.close(connection.socket);
        self.wheel.cancel(slot);
        self.cx.client_addresses.remove(slot);
        channel::on_closed(&mut connection, &mut self.cx);
        self.budget.charge(connection.work(), 0);
        connection
    }
}
