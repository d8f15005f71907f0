//! Takes events in, and holds each for `delay` so that its repeats merge with it.

use std::sync::Arc;

use super::delivery::Delivery;
use super::outbox::{RaiseError, Waiter, WriteLimit};
use super::record::{Record, Subject};
use super::{Event, Hub};
use crate::metrics::udp_push::Rejection;
use crate::model::{Tick, Timestamp};

/// However often it is repeated, an event waits no more than this many times `delay`.
const DELAYS_MAX: u32 = 5;

/// Urgent events may use this much beyond `event_memory`, so that waiting events cannot keep mail events out.
const URGENT_RESERVE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
pub struct Waiting {
    /// Whether only peers have sent the event. It turns false if the event is also raised here.
    pub is_from_peer: bool,
    pub is_stored: bool,
    first_at: Timestamp,
    /// The deadline past which repeats cannot put the event off.
    latest: Tick,
}

impl<T> Hub<T> {
    /// Accepts an event. `raiser` is `None` for a peer's event. It is answered once the event is stored or, for an
    /// urgent event, once that is sent.
    pub fn handle_event(&mut self, event: Event, raiser: Option<T>) {
        let is_urgent = self.is_urgent(&event);
        let earlier = if is_urgent { None } else { self.waiting.get(&event).copied() };
        let room = self.settings.event_memory.bytes() + if is_urgent { URGENT_RESERVE_BYTES } else { 0 };
        if earlier.is_none() && self.event_bytes + event.bytes() > room {
            return self.refuse_event(raiser, Rejection::EventsFull, RaiseError::Full);
        }
        // A peer's event cannot be sent again, so with the store behind it is better held in memory alone.
        let may_store = self.outbox.has_room(WriteLimit::Other);
        if !is_urgent && !may_store && raiser.is_some() {
            return self.refuse_event(raiser, Rejection::Busy, RaiseError::Busy);
        }
        self.counters.udp_push.events.add(1);
        match earlier {
            Some(_) => self.counters.udp_push.events_merged.add(1),
            None => self.event_bytes += event.bytes(),
        }
        if is_urgent {
            return self.urgent.push_back(Delivery::urgent(event, raiser));
        }

        let (now, delay) = (self.now, *self.settings.delay);
        let latest = now.tick + delay * DELAYS_MAX;
        let first = Waiting { is_from_peer: true, is_stored: false, first_at: now.time, latest };
        let mut waiting = earlier.unwrap_or(first);
        waiting.is_from_peer &= raiser.is_none();
        if may_store {
            waiting.is_stored = true;
            let Waiting { is_from_peer, first_at, .. } = waiting;
            let record = Record::Event { event: event.clone(), is_from_peer, first_at, last_at: now.time };
            self.outbox.put(
                Subject::Event(&event).label(),
                &record,
                raiser.map_or(Waiter::Nobody, Waiter::Raiser),
            );
        }
        self.waiting.set(Arc::new(event), waiting, waiting.latest.min(now.tick + delay));
    }

    /// Resumes a stored event's wait after a restart. The event was accepted earlier, so no limit applies.
    pub(super) fn resume(
        &mut self,
        event: Event,
        is_from_peer: bool,
        first_at: Timestamp,
        last_at: Timestamp,
    ) {
        let (now, delay) = (self.now, *self.settings.delay);
        let latest = now.tick + (delay * DELAYS_MAX).saturating_sub(now.time.since(first_at));
        let due = now.tick + delay.saturating_sub(now.time.since(last_at));
        self.event_bytes += event.bytes();
        let waiting = Waiting { is_from_peer, is_stored: true, first_at, latest };
        self.waiting.set(Arc::new(event), waiting, due.min(latest));
    }

    pub(super) fn is_urgent(&self, event: &Event) -> bool {
        event.is_mail() || self.settings.delay.is_zero() || self.is_stopping
    }

    fn refuse_event(&mut self, raiser: Option<T>, reason: Rejection, error: RaiseError) {
        self.count(reason);
        if let Some(raiser) = raiser {
            self.outbox.answer(raiser, Err(error));
        }
    }
}
