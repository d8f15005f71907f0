//! Moves a connection's bytes: everything that the shard asks of its driver, and what it hears back.

use std::net::{IpAddr, Shutdown};
use std::sync::atomic::Ordering;

use super::Shard;
use super::connection::{Connection, Ending, Id, Phase, Reading};
use super::context::Context;
use super::deadlines::TimerState;
use super::exchange::Stage;
use crate::io::{Driver, Event, Received, Socket};
use crate::metrics::{Denial, Handshake};
use crate::wire::tls::{self, Peer};

/// Each takes 150 µs or more, and a storm of them must not starve the devices that are signed in.
const HANDSHAKES_PER_PASS: usize = 4;

impl<D: Driver> Shard<D> {
    /// A slot is freed only after its socket's last event, so these tokens are never stale.
    pub(super) fn on_event(&mut self, event: Event) {
        match event {
            Event::Accepted { listener, socket, peer } => self.on_accepted(listener, socket, peer),
            Event::Readable(token) => {
                let connection = &mut self.connections[Id(token).slot()];
                let is_closing = matches!(connection.phase, Phase::Closing(_));
                if self.cx.is_paused && !self.handover.may_read(Id(token), connection) {
                    connection.reading = Reading::Paused { more: false };
                } else if !is_closing && connection.tls.as_ref().is_some_and(|tls| tls.is_handshaking()) {
                    connection.reading = Reading::Queued;
                    self.handshakes.push_back(Id(token));
                } else {
                    self.driver.receive(connection.socket, token);
                }
            }
            Event::Received(token, received) => {
                let slot = Id(token).slot();
                self.with(slot, |connection, cx| connection.on_received(cx, &received));
                if let Received::Data { .. } = received {
                    self.connections[slot].take_input(&mut self.cx, self.driver.received());
                }
            }
            Event::Sent { token, whole } => {
                let pass = self.budget.pass;
                self.with(Id(token).slot(), |connection, cx| {
                    let work = connection.work();
                    work.sending = 0;
                    work.receipts.on_sent(cx, whole);
                    // Progress makes a holder new again, but pings between fragments are not progress.
                    if work.decoder.is_idle() {
                        work.held_since = pass;
                    }
                    if !whole {
                        connection.end(cx, Ending::Aborting);
                    }
                })
            }
            Event::Unsent { token, rest } => self.handover.on_unsent(Id(token).slot(), rest),
            Event::ShutDown(token) => {
                self.with(Id(token).slot(), |connection, _| connection.work().shutting_down = false)
            }
            Event::Exported(token, transfer) => self.on_exported(Id(token), transfer),
        }
    }

    fn on_accepted(&mut self, listener: usize, socket: Socket, peer: Option<IpAddr>) {
        let capacity = self.cx.node.capacity;
        let others = self.cx.node.connections.fetch_add(1, Ordering::Relaxed);
        let is_full = others >= capacity.in_all || self.connections.len() >= capacity.each_shard;
        if is_full {
            self.cx.counters.refusals(Denial::Connections).add(1);
        }
        let tls = self.listeners[listener].clone().map(tls::Session::new);
        let slot = self.insert(socket, Phase::Http(if is_full { Stage::OverCapacity } else { Stage::Head }));
        self.with(slot, |connection, cx| {
            if others < capacity.in_all + capacity.reserve {
                connection.tls = tls.map(Box::new);
            } else {
                connection.end(cx, Ending::Aborting);
            }
        });
        if let Some(peer) = peer {
            self.cx.note_address(peer, self.listeners[listener].is_some());
        }
    }

    pub(super) fn insert(&mut self, socket: Socket, phase: Phase) -> usize {
        self.generation = self.generation.wrapping_add(1);
        self.slots_used = self.slots_used.max(self.connections.vacant_key() + 1);
        self.connections.insert(Connection::new(socket, self.generation, phase, self.cx.now.tick))
    }

    /// Frees the slot of a socket that has no operation under way.
    pub(super) fn remove(&mut self, slot: usize) -> Connection {
        let mut connection = self.connections.remove(slot);
        self.driver.close(connection.socket);
        self.timers.cancel(slot);
        self.cx.forget_address(slot);
        connection.work().receipts.on_closed(&mut self.cx);
        self.budget.charge(connection.work(), 0);
        connection
    }

    pub(super) fn pace_handshakes(&mut self) {
        for id in self.handshakes.drain(..HANDSHAKES_PER_PASS.min(self.handshakes.len())) {
            if let Some(connection) =
                self.connections.get_mut(id.slot()).filter(|found| found.id(id.slot()) == id)
            {
                if self.cx.is_paused && !self.handover.may_read(id, connection) {
                    connection.reading = Reading::Paused { more: false };
                } else {
                    connection.reading = Reading::Started;
                    self.driver.receive(connection.socket, id.0);
                }
            }
        }
    }

    /// Does all that a connection can do for now, and leaves it waiting on the right things.
    pub(super) fn settle(&mut self, slot: usize) {
        let Some(connection) = self.connections.get_mut(slot).filter(|connection| connection.is_marked())
        else {
            return;
        };
        let id = connection.id(slot);
        self.cx.current = id;
        connection.unmark();
        connection.advance(&mut self.cx);
        let home = self.home_of(slot);
        if home == Some(self.cx.index) {
            self.finish_sign_in(slot);
            // Frames may have come behind the sign-in.
            self.connections[slot].advance(&mut self.cx);
        }

        let connection = &mut self.connections[slot];
        if let Some(bytes) = connection.next_output(&mut self.cx) {
            self.driver.send(connection.socket, id.0, bytes);
        }
        let is_quiet = connection.is_quiet();
        match (&connection.phase, home) {
            (Phase::Migrating, Some(home)) if is_quiet => {
                connection.phase = Phase::Leaving;
                self.driver.export(connection.socket, id.0, home);
            }
            (Phase::Closing(ending), _) if is_quiet && connection.is_over(*ending) => {
                self.remove(slot);
                self.cx.node.connections.fetch_sub(1, Ordering::Relaxed);
                return;
            }
            _ => {}
        }
        if let Some(how) = connection.next_shutdown() {
            self.driver.shutdown(connection.socket, id.0, how);
        }
        let may_read = !self.cx.is_paused || self.handover.may_read(id, connection);
        if let Reading::Paused { more } = connection.reading
            && may_read
            && connection.wants_input()
        {
            connection.reading = Reading::Started;
            if more {
                self.driver.receive(connection.socket, id.0)
            } else {
                self.driver.watch(connection.socket, id.0)
            }
        }

        let work = connection.work();
        let is_empty = work.is_empty();
        self.budget.charge(work, if is_empty { 0 } else { work.held_bytes() });
        if is_empty {
            connection.work = None;
        }
        self.timers.hasten(slot, connection.deadline(&self.cx));
        self.census.join(connection);
    }
}

impl Context {
    /// Whether a connection is worth making compact.
    fn stays_long(&self, phase: &Phase) -> bool {
        #[cfg(test)]
        if self.echoes && matches!(phase, Phase::Greeting(_)) {
            return true;
        }
        matches!(phase, Phase::Device(_)) && self.settings.tls.compact
    }
}

impl Connection {
    fn on_received(&mut self, cx: &mut Context, received: &Received) {
        self.reading = match received {
            Received::Data { more } => Reading::Paused { more: *more },
            Received::Nothing => Reading::Paused { more: false },
            Received::End | Received::Failed => Reading::Ended,
        };
        if let Received::Failed = received {
            self.end(cx, Ending::Aborting);
        }
        if let (Received::End, Phase::Device(_), Some(tls)) = (received, &self.phase, &mut self.tls)
            && tls.on_end(&mut self.work.get_or_insert_default().records).is_err()
        {
            self.on_broken_tls(cx);
        }
    }

    /// Sends what is sealed already, which ends with the alert if there is one.
    fn on_broken_tls(&mut self, cx: &mut Context) {
        cx.counters.tls_errors.add(1);
        self.work().records.incoming = Vec::new();
        self.end(cx, Ending::Flushing);
    }

    fn take_input(&mut self, cx: &mut Context, bytes: &[u8]) {
        let is_polling = self.is_polling();
        match &mut self.phase {
            Phase::Closing(_) => return,
            _ if is_polling && self.tls.is_none() => return,
            _ if is_polling => {}
            Phase::Http(_) if cx.owes_proxy_header() => {
                let rest = self.read_proxy_header(cx, bytes);
                return rest.into_iter().for_each(|rest| self.take_input(cx, &rest));
            }
            Phase::Greeting(greeting) => greeting.heard = cx.now.tick,
            Phase::Device(session) => {
                session.timer_state.set(TimerState::PINGED, false);
                self.since = cx.now.tick;
                self.stay_awake(cx);
            }
            _ => {}
        }
        let work = self.work.get_or_insert_default();
        let Some(tls) = &mut self.tls else { return work.input.extend_from_slice(bytes) };
        work.records.incoming.extend_from_slice(bytes);
        let was_handshaking = tls.is_handshaking();
        // No request may follow a poll.
        let plain = if is_polling { &mut Vec::new() } else { &mut work.input };
        let Ok(peer) = tls.open(&mut work.records, plain) else { return self.on_broken_tls(cx) };
        if was_handshaking && !tls.is_handshaking() {
            let kind = if tls.is_resumed() { Handshake::Resumed } else { Handshake::Full };
            cx.counters.tls_handshakes[kind as usize].add(1);
        }
        if peer == Peer::Closed {
            self.reading = Reading::Ended;
        }
    }

    /// All the output there is, as one write, unless a send is under way.
    fn next_output(&mut self, cx: &mut Context) -> Option<Vec<u8>> {
        let is_polling = self.is_polling();
        let work = self.work.as_mut().filter(|work| work.sending == 0)?;
        let is_last = matches!(self.phase, Phase::Closing(Ending::Flushing));
        let mut bytes = if is_polling { Vec::new() } else { std::mem::take(&mut work.output) };
        let has_failed = self.tls.as_ref().is_some_and(|tls| tls.has_failed());
        if has_failed {
            bytes = Vec::new();
        }
        if !bytes.is_empty() {
            work.receipts.on_sending();
            if self.phase.session().is_some_and(|session| session.dialect.is_channel()) {
                self.since = cx.now.tick;
            }
        }
        if let Some(tls) = self.tls.as_mut().filter(|_| !has_failed && (is_last || !bytes.is_empty())) {
            let (plain, was_compact) = (std::mem::take(&mut bytes), tls.is_compact());
            let outcome = if cx.stays_long(&self.phase) {
                tls.seal_and_compact(&mut work.records, &plain)
            } else {
                tls.seal(&mut work.records, &plain, is_last)
            };
            if outcome.is_err() {
                // Nothing more is sent, so that no receipt takes what was not sealed for delivered.
                self.end(cx, Ending::Aborting);
                return None;
            }
            if tls.is_compact() && !was_compact {
                cx.counters.tls_compactions.add(1);
            }
        }
        if is_last {
            self.phase = Phase::Closing(Ending::Flushed);
        }
        if bytes.is_empty() {
            bytes = std::mem::take(&mut work.records.outgoing);
        }
        work.sending = bytes.len();
        Some(bytes).filter(|bytes| !bytes.is_empty())
    }

    fn next_shutdown(&mut self) -> Option<Shutdown> {
        let work = self.work.as_mut().filter(|work| !work.shutting_down)?;
        let (how, then) = match self.phase {
            Phase::Closing(Ending::Flushed) if work.sending == 0 && work.skips_linger => {
                (Shutdown::Both, Ending::Aborted)
            }
            Phase::Closing(Ending::Flushed) if work.sending == 0 => (Shutdown::Write, Ending::Lingering),
            Phase::Closing(Ending::Aborting) => (Shutdown::Both, Ending::Aborted),
            _ => return None,
        };
        (work.shutting_down, self.phase) = (true, Phase::Closing(then));
        Some(how)
    }

    /// Whether the driver has nothing under way for it.
    fn is_quiet(&self) -> bool {
        self.reading != Reading::Started
            && self.work.as_ref().is_none_or(|work| work.sending == 0 && !work.shutting_down)
    }

    fn is_over(&self, ending: Ending) -> bool {
        self.reading == Reading::Ended || matches!(ending, Ending::Aborting | Ending::Aborted)
    }

    /// A blocked device still reads once, so that its acks get a turn between pages of a backlog. A socket
    /// can move only while nothing waits on it, so one that may be about to sign in does not.
    fn wants_input(&mut self) -> bool {
        let work = self.work.get_or_insert_default();
        match self.phase {
            Phase::Migrating | Phase::Leaving | Phase::Closing(Ending::Aborting | Ending::Aborted) => false,
            Phase::Closing(_) => true,
            Phase::Device(_) => !work.is_blocked() || work.input.is_empty(),
            Phase::Http(_) | Phase::Greeting(_) => !work.is_blocked(),
        }
    }
}
