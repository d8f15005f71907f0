//! A shard's part in handing its connections to a new process, or in taking them from an old one.
//!
//! ```text
//! old:  Copy ── Pause ── Copy ─┬─ Depart
//!                              └─ Resume, if the new process fails
//! new:  Pause ── Adopt … ── Resume
//! ```
//!
//! A paused shard accepts nothing, acts on no input and lets no timer fire. It still sends, takes the store's replies
//! and mail, and finishes TLS handshakes that have begun. So all its requests come to an end, and resuming undoes nothing.

mod adopt;
pub mod record;
mod save;

use std::io;
use std::sync::Arc;

use crossbeam::channel::Sender;

pub use self::adopt::{Arrival, Reception};
pub use self::save::{BatchSink, Departure};
use super::Shard;
use super::connection::{Connection, Id, Phase, Reading};
use crate::io::Driver;
use crate::io::uring::Carrier;
use crate::model::{FleetId, Tick};

const COPIES_PER_PASS: usize = 256;

/// Few, since senders are waiting. A device that gets mail is watched at once.
const WATCHES_PER_PASS: usize = 64;

pub enum Step {
    /// Puts every socket in this carrier, or with none, those that the last one lacks.
    Copy(Option<Arc<Carrier>>),
    Pause,
    Report(Sender<Progress>),
    Depart(Departure),
    Adopt(Arrival),
    /// Comes with the fleets that have lost a CA certificate, if connections have been adopted.
    Resume(Option<Vec<FleetId>>),
}

/// What a shard has yet to finish.
#[derive(Default)]
pub struct Progress {
    pub is_copying: bool,
    pub copy_failure: Option<io::Error>,
    /// Accepts, and requests to the store.
    pub is_busy: bool,
    pub has_sign_ins: bool,
    pub has_handshakes: bool,
    /// Some connections that it has adopted are not yet watched for input.
    pub is_resuming: bool,
}

#[derive(Default)]
pub(super) struct State {
    /// The next slot of each walk over the table.
    copying: Option<usize>,
    watching: Option<usize>,
    paused_at: Tick,
    /// Connections that may have something to do when the pause ends.
    deferred: Vec<Id>,
    /// Those that cannot be saved until their handshake or their sign-in is over.
    stragglers: Vec<Id>,
    departure: Option<Box<Departure>>,
    has_departed: bool,
    askers: Vec<Sender<Progress>>,
}

impl State {
    /// From then on it starts nothing on any socket.
    pub(super) fn is_departing(&self) -> bool {
        self.departure.is_some() || self.has_departed
    }

    /// Its sockets' events are then another process's business.
    pub(super) fn has_departed(&self) -> bool {
        self.has_departed
    }

    /// While it is, input may be waiting that no event has announced.
    pub(super) fn is_resuming(&self) -> bool {
        self.watching.is_some()
    }

    pub(super) fn on_unsent(&mut self, slot: usize, rest: Vec<u8>) {
        if let Some(departure) = &mut self.departure {
            departure.unsent.insert(slot, rest);
        }
    }

    /// Takes note of a connection that has been looked at during the pause, and says whether it may read on.
    pub(super) fn may_read(&mut self, id: Id, connection: &Connection) -> bool {
        self.deferred.push(id);
        if connection.is_mid_handshake() || connection.is_signing_in() {
            self.stragglers.push(id);
        }
        connection.is_mid_handshake() && !self.is_departing()
    }
}

impl Connection {
    fn is_mid_handshake(&self) -> bool {
        matches!(self.phase, Phase::Http(_)) && self.tls.as_ref().is_some_and(|tls| tls.is_mid_handshake())
    }

    fn is_signing_in(&self) -> bool {
        matches!(self.phase, Phase::Migrating | Phase::Leaving)
    }
}

impl<D: Driver> Shard<D> {
    pub(super) fn on_handover(&mut self, step: Step) {
        match step {
            Step::Copy(carrier) => {
                if carrier.is_some() {
                    self.driver.set_carrier(carrier);
                }
                self.handover.copying = Some(0);
            }
            Step::Pause => self.pause(),
            Step::Report(asker) => self.handover.askers.push(asker),
            Step::Depart(departure) => {
                self.driver.cancel_sends();
                self.handover.departure = Some(departure.into());
            }
            Step::Adopt(arrival) => self.adopt_all(arrival),
            Step::Resume(distrusted) => {
                self.resume();
                if let Some(distrusted) = distrusted {
                    self.handover.watching = Some(0);
                    self.start_eviction(distrusted);
                }
            }
        }
    }

    fn pause(&mut self) {
        (self.cx.is_paused, self.handover.paused_at) = (true, self.cx.now.tick);
        self.driver.set_accepting(false);
        let connections = self.connections.iter();
        let stragglers =
            connections.filter(|(_, connection)| connection.is_mid_handshake() || connection.is_signing_in());
        self.handover.stragglers = stragglers.map(|(slot, connection)| connection.id(slot)).collect();
    }

    fn resume(&mut self) {
        self.cx.is_paused = false;
        self.driver.set_carrier(None);
        self.driver.set_accepting(true);
        (self.handover.copying, self.handover.stragglers) = Default::default();
        for id in std::mem::take(&mut self.handover.deferred) {
            self.with_id(id, |_, _| {});
        }
    }

    /// At the end of a pass, since in the middle of one a shard that is only sending mail would look busy.
    pub(super) fn report_progress(&mut self) {
        while let Some(asker) = self.handover.askers.pop() {
            _ = asker.send(self.progress());
        }
    }

    fn progress(&mut self) -> Progress {
        let find =
            |id: &Id| self.connections.get(id.slot()).filter(|connection| connection.id(id.slot()) == *id);
        let (stragglers, under_way) =
            (self.handover.stragglers.iter().filter_map(find), self.driver.under_way());
        Progress {
            is_copying: self.handover.copying.is_some() || under_way.copies,
            copy_failure: self.driver.take_copy_failure(),
            is_busy: under_way.accepts
                || self.cx.store.awaits_replies()
                || self.cx.has_unsent()
                || !(self.marked.is_empty() && self.migrations.is_empty()),
            has_sign_ins: stragglers.clone().any(Connection::is_signing_in),
            has_handshakes: stragglers.clone().any(Connection::is_mid_handshake),
            is_resuming: self.handover.is_resuming(),
        }
    }

    /// Takes the next step of whatever it has been asked to do. It `has_walks` of the table that may change
    /// connections. Says whether there is more to do.
    pub(super) fn advance_handover(&mut self, has_walks: bool) -> bool {
        if let Some(from) = self.handover.copying {
            let until = self.slots_used.min(from + COPIES_PER_PASS);
            for connection in (from..until).filter_map(|slot| self.connections.get(slot)) {
                self.driver.copy_to_carrier(connection.socket);
            }
            self.handover.copying = (until < self.slots_used).then_some(until);
        }
        if let Some(from) = self.handover.watching.filter(|_| !self.cx.is_paused) {
            let until = self.slots_used.min(from + WATCHES_PER_PASS);
            (from..until).for_each(|slot| self.watch_adopted(slot));
            self.handover.watching = (until < self.slots_used).then_some(until);
        }
        let is_ready = |_: &mut _| !has_walks && !self.driver.under_way().sends_or_receives;
        if let Some(departure) = self.handover.departure.take_if(is_ready) {
            self.handover.has_departed = true;
            self.save_all(*departure);
        }
        let State { copying, watching, departure, .. } = &self.handover;
        copying.is_some() || watching.is_some() && !self.cx.is_paused || departure.is_some()
    }

    /// An idle device needs only a watch and a timer.
    fn watch_adopted(&mut self, slot: usize) {
        let Some(connection) = self.connections.get_mut(slot) else { return };
        let is_live = matches!(&connection.phase, Phase::Device(session) if session.feed.is_live());
        match connection.reading {
            Reading::Started | Reading::Queued => {}
            Reading::Paused { more: false } if is_live && connection.work.is_none() => {
                connection.reading = Reading::Started;
                self.driver.watch(connection.socket, connection.id(slot).0);
                self.timers.hasten(slot, connection.deadline(&self.cx));
            }
            _ => self.with(slot, |_, _| {}),
        }
    }
}
