//! Sends an event to its users' clients and then to the peers, a step at a time.

use std::sync::Arc;

use super::event::User;
use super::record::Subject;
use super::{Event, Hub, package};
use crate::config::Distribution;
use crate::metrics::udp_push::PackageKind;
use crate::model::Tick;

/// An event that is being sent.
pub struct Delivery<T> {
    event: Arc<Event>,
    is_from_peer: bool,
    is_stored: bool,
    raiser: Option<T>,
    /// How many of the event's users have been looked up among this server's clients.
    pushed: usize,
    /// How many of the event's users have been passed on to the peers.
    forwarded: usize,
}

impl<T> Delivery<T> {
    pub fn urgent(event: Event, raiser: Option<T>) -> Self {
        let (event, is_from_peer) = (Arc::new(event), raiser.is_none());
        Self { event, is_from_peer, is_stored: false, raiser, pushed: 0, forwarded: 0 }
    }
}

impl<T> Hub<T> {
    /// Takes one step for the oldest urgent event. Returns whether there was one.
    pub(super) fn deliver_urgent(&mut self) -> bool {
        let Some(delivery) = self.urgent.pop_front() else {
            return false;
        };
        if let Some(unfinished) = self.step(delivery) {
            self.urgent.push_front(unfinished);
        }
        true
    }

    /// Takes one step for an event whose delay is over. Returns whether there was one.
    pub(super) fn deliver_due(&mut self) -> bool {
        let delivery = self.due_delivery.take().or_else(|| {
            let (event, waiting) =
                self.waiting.pop(if self.is_stopping { Tick(u32::MAX) } else { self.now.tick })?;
            let (is_from_peer, is_stored) = (waiting.is_from_peer, waiting.is_stored);
            Some(Delivery { event, is_from_peer, is_stored, raiser: None, pushed: 0, forwarded: 0 })
        });
        let Some(delivery) = delivery else { return false };
        self.due_delivery = self.step(delivery);
        true
    }

    /// Sends to one user, or one package to the peers. Returns the delivery unless it is finished.
    fn step(&mut self, mut delivery: Delivery<T>) -> Option<Delivery<T>> {
        let event = &*delivery.event;
        if let Some(&id) = event.users().get(delivery.pushed) {
            if let Some(client) = self.client_of(User { id, context: event.context }) {
                self.outbox.send(client, package::push(event.folder), PackageKind::Push);
            }
            delivery.pushed += 1;
            return Some(delivery);
        }
        let forwards = !delivery.is_from_peer && self.settings.distribution == Distribution::Event;
        if forwards && delivery.forwarded < event.users().len() && self.has_peers() {
            let (package, users) = package::push_sync(
                event,
                delivery.forwarded,
                self.duplicates.next_timestamp(self.now.calendar),
            );
            self.send_to_peers(&package, PackageKind::PushSync);
            delivery.forwarded += users;
            return Some(delivery);
        }
        self.event_bytes -= event.bytes();
        // An equal event that has come since has taken over the record.
        if delivery.is_stored && !self.waiting.get(event).is_some_and(|waiting| waiting.is_stored) {
            self.outbox.delete(Subject::Event(event).label());
        }
        if let Some(raiser) = delivery.raiser {
            self.outbox.answer(raiser, Ok(()));
        }
        None
    }
}
