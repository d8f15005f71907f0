//! A long poll: an HTTP request that is its device's connection until it is answered.
//!
//! It signs in as a WebSocket does, and has the same slot. Its frames take the place of input, and its output is held
//! back to become the body of the answer. While it waits it has neither, and `since` is when the wait ends.
//!
//! The socket is then closed. It has moved to another shard, and kept neither its client's address nor its certificate,
//! which the next request would be judged by.

use super::connection::{Connection, Ending, Phase, Reading};
use super::context::Context;
use super::sign_in::Greeting;
use crate::model::CloseReason;
use crate::protocols::access::Pass;
use crate::protocols::{SignIn, poll};
use crate::wire::http::Manner;

impl Connection {
    pub(super) fn is_polling(&self) -> bool {
        match &self.phase {
            Phase::Device(session) => session.dialect.is_poll(),
            _ => self
                .work
                .as_ref()
                .and_then(|work| work.sign_in.as_ref())
                .is_some_and(|sign_in| sign_in.poll.is_some()),
        }
    }

    /// Every earlier request has been answered.
    pub(super) fn start_poll(&mut self, cx: &mut Context, sign_in: Box<SignIn>, pass: Option<Box<Pass>>) {
        let work = self.work.get_or_insert_default();
        let mut earlier_answers = std::mem::take(&mut work.output);
        match &mut self.tls {
            Some(_) if earlier_answers.is_empty() => {}
            Some(tls) => {
                if tls.seal(&mut work.records, &earlier_answers, false).is_err() {
                    return self.end(cx, Ending::Aborting);
                }
            }
            None => work.records.outgoing.append(&mut earlier_answers),
        }
        (work.exchange, work.pass) = (Default::default(), pass);
        cx.forget_address(cx.current.slot());
        self.enter(cx, Phase::Greeting(Greeting { helo: None, heard: cx.now.tick, is_over_capacity: false }));
        self.start_sign_in(cx, sign_in);
    }

    /// Answers a signed-in poll that has something to say, or has waited long enough. `has_frames` if some are unread.
    pub(super) fn advance_poll(&mut self, cx: &mut Context, has_frames: bool) {
        let work = self.work.get_or_insert_default();
        if work.asked.is_some() || work.announced.is_some() || work.parked || work.sending > 0 {
            return;
        }
        if has_frames {
            self.close(cx, CloseReason::TooBig);
        } else if !work.output.is_empty() || self.since <= cx.now.tick || self.reading == Reading::Ended {
            self.close(cx, CloseReason::Left);
        } else if let Some(tls) = self.tls.as_mut().filter(|tls| cx.settings.tls.compact && !tls.is_compact())
            && work.records.incoming.is_empty()
        {
            match tls.compact_now(&work.records) {
                Ok(()) => cx.counters.tls_compactions.add(tls.is_compact().into()),
                Err(_) => self.end(cx, Ending::Aborting),
            }
        }
    }

    pub(super) fn answer_poll(&mut self, cx: &mut Context, reason: CloseReason) {
        let response = poll::conclude(reason, std::mem::take(&mut self.work().output));
        self.work().closed_for = Some(reason);
        self.end(cx, Ending::Flushing);
        cx.counters.responses.count(response.status.code);
        let work = self.work.get_or_insert_default();
        if self.tls.is_none() {
            work.output = std::mem::take(&mut work.records.outgoing);
        }
        response.write(&mut work.output, Manner::LAST, cx.date.at(cx.now.calendar));
    }
}
