//! What any part may do to a connection: change its phase, close it, and make a store request in its name.

pub mod events;
pub mod presence;

use super::context::Context;
use super::state::{CloseStage, Connection, Phase};
use super::store_queue::Requester;
use crate::model::{AccessDenial, CloseReason};
use crate::protocols::{Frames, channel_client, poll};
use crate::store::{Class, Request};
use crate::wire::http::ResponseOptions;
use crate::wire::websocket;

impl Connection {
    /// Starts a new phase. A device that was signed in is no longer present.
    pub fn enter(&mut self, cx: &mut Context, phase: Phase) {
        presence::on_leaving(self, cx);
        self.phase = phase;
        self.since = cx.now.tick;
    }

    /// Queues a store request, and returns the serial under which its reply will come. See [`Requester::is_new`].
    pub fn submit(&mut self, cx: &mut Context, request: Request, is_new: bool) -> u32 {
        let class = if matches!(self.phase, Phase::Http(_)) { Class::Sender } else { Class::Device };
        let requester =
            Requester { connection: cx.current, handle: self.work().reply_handle(), class, is_new };
        cx.store.submit(request, requester, cx.now.tick)
    }

    /// Queues a store request that gets no reply. If the store is behind, input waits until it has taken the request.
    pub fn submit_one_way(&mut self, cx: &mut Context, request: Request) {
        cx.store.submit_one_way(request);
        self.work().device.is_parked |= cx.store.park_if_crowded(cx.current);
    }

    /// Closes gracefully, and tells a WebSocket or a long poll why.
    pub fn close(&mut self, cx: &mut Context, reason: CloseReason) {
        self.close_with_code(cx, reason, reason.code());
    }

    pub fn close_with_code(&mut self, cx: &mut Context, reason: CloseReason, code: u16) {
        if matches!(self.phase, Phase::Unauthenticated(_) | Phase::Migrating | Phase::Device(_)) {
            if self.is_long_poll() {
                return self.answer_long_poll(cx, reason);
            }
            self.suggest_another_node(reason);
            let transport = &mut self.work().transport;
            transport.close_reason = Some(reason);
            websocket::write_close(&mut transport.output, code, reason.text());
            cx.counters.closes(reason).add(1);
        }
        self.flush_and_close(cx);
    }

    /// Closes a device that the rules of access keep out.
    pub fn exclude(&mut self, cx: &mut Context, access_denial: AccessDenial) {
        cx.counters.access_denials(access_denial).add(1);
        self.close(cx, access_denial.close_reason());
    }

    /// Closes once the output that is already there has been sent.
    pub fn flush_and_close(&mut self, cx: &mut Context) {
        self.start_closing(cx, CloseStage::Flushing);
    }

    /// Closes without sending the output, even if a graceful close has begun.
    pub fn abort(&mut self, cx: &mut Context) {
        self.start_closing(cx, CloseStage::Aborting);
    }

    /// From here on input is thrown away.
    fn start_closing(&mut self, cx: &mut Context, stage: CloseStage) {
        // A long poll's output is the body of an answer, and cannot be sent without that.
        if self.is_long_poll() {
            self.work().transport.output = Vec::new();
        }
        match self.phase {
            Phase::Exporting | Phase::Closing(CloseStage::Aborting | CloseStage::Aborted) => return,
            Phase::Closing(_) if stage != CloseStage::Aborting => return,
            _ => self.enter(cx, Phase::Closing(stage)),
        }
        let work = self.work();
        work.reset_for_close();
        if stage == CloseStage::Aborting {
            work.transport.abort();
        }
    }

    /// Sends `AUTH:RETRY` to a channel whose valid `AUTH` is being refused for a reason on the server's side.
    fn suggest_another_node(&mut self, reason: CloseReason) {
        use CloseReason::*;
        let work = self.work();
        if matches!(reason, Full | Draining | StoreUnavailable | StoreBehind | SecretMissing)
            && work.device.sign_in.as_ref().is_some_and(|sign_in| sign_in.dialect.is_channel())
        {
            channel_client::write_retry(&mut Frames::plain(&mut work.transport.output));
        }
    }

    /// Turns the output that a long poll has held back into its HTTP response, and closes.
    fn answer_long_poll(&mut self, cx: &mut Context, reason: CloseReason) {
        let transport = &mut self.work().transport;
        let response = poll::close_response(reason, std::mem::take(&mut transport.output));
        transport.close_reason = Some(reason);
        self.flush_and_close(cx);
        cx.counters.responses.count(response.status.code);
        let transport = &mut self.work.get_or_insert_default().transport;
        if self.tls.is_none() {
            // Responses to earlier requests go first.
            transport.output = std::mem::take(&mut transport.records.outgoing);
        }
        response.write(&mut transport.output, ResponseOptions::LAST, cx.date.at(cx.now.calendar));
    }
}
