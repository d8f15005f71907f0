//! A connection's wait for the store, which ends in an answer even if the store gives none.

use std::sync::Arc;

use super::connection::{Connection, Phase, Reading};
use super::context::Context;
use super::store_queue::Asker;
use crate::model::Tick;
use crate::store::{Class, Refusal, Request};

impl Connection {
    /// Queues a request whose reply comes under the serial returned. Unless it `is_new`, it goes on with something
    /// that has been let in, and is the last to be refused.
    pub(super) fn submit(&mut self, cx: &mut Context, request: Request, is_new: bool) -> u32 {
        let class = if matches!(self.phase, Phase::Http(_)) { Class::Sender } else { Class::Device };
        let handle = Arc::downgrade(self.work().asker.get_or_insert_default());
        cx.store.ask(request, Asker { connection: cx.current, handle, class, is_new }, cx.now.tick)
    }

    /// The serial of its oldest unanswered request, and when it stops waiting for that.
    pub(super) fn awaited(&self, cx: &Context) -> Option<(u32, Tick)> {
        let (work, timeouts) = (self.work.as_ref()?, &cx.store.timeouts);
        let (serial, since) = match &work.asked {
            _ if let Some(serial) = work.announced.filter(|_| self.is_polling()) => (serial, work.asked_at),
            Some((serial, _)) => (*serial, work.asked_at),
            None => work.exchange.oldest_asked()?,
        };
        // A peer that has stopped sending may still want its answer, but more likely it has gone.
        Some((serial, since + if self.reading == Reading::Ended { timeouts.begin } else { timeouts.answer }))
    }

    /// Answers for the store. A request that it has begun may still take effect, as after any other failure of it.
    pub(super) fn give_up_on_store(&mut self, cx: &mut Context, now: Tick) {
        while let Some((serial, _)) = self.awaited(cx).filter(|(_, until)| *until <= now) {
            self.on_reply(cx, serial, Err(Refusal::Unavailable));
        }
    }
}
