//! Takes events in, and holds each for `delay` so that its repeats merge with it.

use std::sync::Arc;

use super::delivery::Delivery;
use super::outbox::{Declined, Share, Then};
use super::record::{Record, Subject};
use super::{Event, Hub};
use crate::metrics::udp_push::Refused;
use crate::model::{Tick, Timestamp};

/// However often it is repeated, an event waits no more than this many times `delay`.
const DELAYS_MAX: u32 = 5;

/// On top of `event_memory`, so that events which wait cannot keep mail out.
const URGENT_RESERVE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
pub struct Waiting {
    /// Until it is also raised here.
    pub is_from_peer: bool,
    pub is_stored: bool,
    first_at: Timestamp,
    latest: Tick,
}

impl<T> Hub<T> {
    /// `raiser` is `None` for a peer's event. It is answered once the event is stored, or, if that does not
    /// wait, once it is sent.
    pub fn handle_event(&mut self, event: Event, raiser: Option<T>) {
        let is_urgent = self.is_urgent(&event);
        let earlier = self.waiting.get(&event).copied().filter(|_| !is_urgent);
        let room = self.settings.event_memory.bytes() + if is_urgent { URGENT_RESERVE_BYTES } else { 0 };
        if earlier.is_none() && self.event_bytes + event.bytes() > room {
            return self.decline(raiser, Refused::EventsFull, Declined::Full);
        }
        // A peer's event cannot be sent again, so with the store behind it is better held in memory alone.
        let may_store = self.outbox.has_room(Share::Whole);
        if !is_urgent && !may_store && raiser.is_some() {
            return self.decline(raiser, Refused::Busy, Declined::Busy);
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
            self.outbox.keep(
                Subject::Event(&event).label(),
                &record,
                raiser.map_or(Then::Nobody, Then::Raiser),
            );
        }
        self.waiting.set(Arc::new(event), waiting, waiting.latest.min(now.tick + delay));
    }

    /// Goes on with a stored event's wait. It was accepted, so no limit applies.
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

    fn decline(&mut self, raiser: Option<T>, why: Refused, declined: Declined) {
        self.count(why);
        raiser.into_iter().for_each(|raiser| self.outbox.answer(raiser, Err(declined)));
    }
}
