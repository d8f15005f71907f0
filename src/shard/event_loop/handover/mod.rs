//! Carries out a [`HandoverCommand`].
//!
//! A paused shard accepts nothing, acts on no input and lets no timer fire. It still sends, takes the store's replies
//! and mail, and finishes TLS handshakes that have begun. So all its requests come to an end, and resuming undoes
//! nothing.

mod adopt;
mod restore;
mod save;

use std::collections::HashMap;

use crossbeam::channel::Sender;

use super::Shard;
use crate::io::Driver;
use crate::model::Tick;
use crate::shard::handover::{HandoverCommand, Progress, SaveTarget};
use crate::shard::state::{Connection, ConnectionId, Phase, ReadState};
use crate::shard::timers;

const COPIES_PER_PASS: usize = 256;

/// Few, since senders are waiting. A device that gets mail is watched at once.
const WATCHES_PER_PASS: usize = 64;

#[derive(Default)]
pub(super) struct HandoverState {
    /// The next slot whose socket is to be copied to the handover ring.
    next_to_copy: Option<usize>,
    /// The next slot whose adopted socket is to be watched for input.
    next_to_watch: Option<usize>,
    paused_at: Tick,
    /// Connections that may have something to do when the pause ends.
    deferred: Vec<ConnectionId>,
    /// Connections that cannot be saved until their TLS handshake or their migration is over.
    stragglers: Vec<ConnectionId>,
    /// Set while the shard waits for its last sends to end, before it saves its connections.
    save_target: Option<SaveTarget>,
    /// What was left of each cancelled send, by slot.
    unsent: HashMap<usize, Vec<u8>>,
    has_departed: bool,
    progress_requests: Vec<Sender<Progress>>,
}

impl HandoverState {
    /// Whether the shard has been told to depart. From then on it starts no operation on any socket.
    pub(super) fn is_departing(&self) -> bool {
        self.save_target.is_some() || self.has_departed
    }

    /// Whether the connections have been saved. Their sockets' events are then another process's business.
    pub(super) fn has_departed(&self) -> bool {
        self.has_departed
    }

    /// Whether some adopted sockets are not yet watched, and so may have input that no event has reported.
    pub(super) fn is_resuming(&self) -> bool {
        self.next_to_watch.is_some()
    }

    pub(super) fn on_unsent(&mut self, slot: usize, bytes: Vec<u8>) {
        if self.save_target.is_some() {
            self.unsent.insert(slot, bytes);
        }
    }

    /// Remembers a connection that is active during the pause, to be settled again afterwards. Returns true if its
    /// reading must wait until then, as all must but a TLS handshake that has begun.
    pub(super) fn defer_read(&mut self, id: ConnectionId, connection: &Connection) -> bool {
        self.deferred.push(id);
        if is_straggler(connection) {
            self.stragglers.push(id);
        }
        !is_mid_handshake(connection) || self.is_departing()
    }
}

fn is_mid_handshake(connection: &Connection) -> bool {
    matches!(connection.phase, Phase::Http(_))
        && connection.tls.as_ref().is_some_and(|tls| tls.is_mid_handshake())
}

fn is_straggler(connection: &Connection) -> bool {
    is_mid_handshake(connection) || connection.phase.is_migrating()
}

impl<D: Driver> Shard<D> {
    pub(super) fn on_handover_command(&mut self, command: HandoverCommand) {
        match command {
            HandoverCommand::Copy(ring) => {
                if ring.is_some() {
                    self.driver.set_handover_ring(ring);
                }
                self.handover.next_to_copy = Some(0);
            }
            HandoverCommand::Pause => self.pause(),
            HandoverCommand::Report(reply_to) => self.handover.progress_requests.push(reply_to),
            HandoverCommand::Depart(target) => {
                self.driver.cancel_sends();
                self.handover.save_target = Some(target);
            }
            HandoverCommand::Adopt(batch) => self.adopt_batch(batch),
            HandoverCommand::Resume(fleets_with_removed_ca) => {
                self.resume();
                if let Some(fleets) = fleets_with_removed_ca {
                    self.handover.next_to_watch = Some(0);
                    self.evictions.start(fleets, self.cx.now.tick);
                }
            }
        }
    }

    fn pause(&mut self) {
        self.cx.is_paused = true;
        self.handover.paused_at = self.cx.now.tick;
        self.driver.set_accepting(false);
        let stragglers = self.table.iter().filter(|(_, connection)| is_straggler(connection));
        self.handover.stragglers = stragglers.map(|(slot, connection)| connection.id(slot)).collect();
    }

    fn resume(&mut self) {
        self.cx.is_paused = false;
        self.driver.set_handover_ring(None);
        self.driver.set_accepting(true);
        self.handover.next_to_copy = None;
        self.handover.stragglers = Vec::new();
        for id in std::mem::take(&mut self.handover.deferred) {
            self.table.update_by_id(&mut self.cx, id, |_, _| {});
        }
    }

    /// Comes at the end of a pass, since in the middle of one a shard that is only sending mail would look busy.
    pub(super) fn report_handover_progress(&mut self) {
        while let Some(reply_to) = self.handover.progress_requests.pop() {
            _ = reply_to.send(self.handover_progress());
        }
    }

    fn handover_progress(&mut self) -> Progress {
        let stragglers = || {
            let ids = self.handover.stragglers.iter();
            ids.filter(|id| self.table.contains(**id)).map(|id| &self.table[id.slot()])
        };
        let in_flight = self.driver.in_flight();
        Progress {
            is_copying: self.handover.next_to_copy.is_some() || in_flight.copies,
            copy_failure: self.driver.take_copy_failure(),
            is_busy: in_flight.accepts
                || self.cx.store.awaits_replies()
                || self.cx.has_unsent()
                || self.table.marked_count() > 0
                || !self.migrations.is_empty(),
            has_sign_ins: stragglers().any(|connection| connection.phase.is_migrating()),
            has_handshakes: stragglers().any(is_mid_handshake),
            is_resuming: self.handover.is_resuming(),
        }
    }

    /// Goes on with the commands that take more than one pass, and returns whether there is more to do. Connections are
    /// not saved while the shard `is_scanning` its table, which may change them.
    pub(super) fn advance_handover(&mut self, is_scanning: bool) -> bool {
        if let Some(from) = self.handover.next_to_copy {
            let (slots, next) = self.table.scan(from, COPIES_PER_PASS);
            for connection in slots.filter_map(|slot| self.table.get(slot)) {
                self.driver.copy_to_handover_ring(connection.socket);
            }
            self.handover.next_to_copy = next;
        }
        if let Some(from) = self.handover.next_to_watch
            && !self.cx.is_paused
        {
            let (slots, next) = self.table.scan(from, WATCHES_PER_PASS);
            for slot in slots {
                self.watch_adopted(slot);
            }
            self.handover.next_to_watch = next;
        }
        let is_ready = |_: &mut SaveTarget| !is_scanning && !self.driver.in_flight().sends_or_receives;
        if let Some(target) = self.handover.save_target.take_if(is_ready) {
            self.handover.has_departed = true;
            self.save_all(target);
        }
        let HandoverState { next_to_copy, next_to_watch, save_target, .. } = &self.handover;
        next_to_copy.is_some() || next_to_watch.is_some() && !self.cx.is_paused || save_target.is_some()
    }

    /// An idle device needs only a watch and a timer. Any other connection is settled.
    fn watch_adopted(&mut self, slot: usize) {
        let Some(connection) = self.table.get(slot) else { return };
        let is_live = connection.phase.session().is_some_and(|session| session.feed.is_live());
        match connection.reading {
            ReadState::Started | ReadState::Queued => {}
            ReadState::Paused { more: false } if is_live && connection.work.is_none() => {
                let connection = &mut self.table[slot];
                connection.reading = ReadState::Started;
                self.driver.watch(connection.socket, connection.id(slot).0);
                self.wheel.set_if_earlier(slot, timers::deadline(connection, &self.cx));
            }
            _ => self.table.update(&mut self.cx, slot, |_, _| {}),
        }
    }
}
