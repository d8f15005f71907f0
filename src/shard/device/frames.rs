//! Hands a device's frames to its protocol, and carries out the step that comes back.

use super::wait::submit_and_wait;
use super::{mail, sign_in};
use crate::model::{CloseReason, Event, EventDetail, EventKind, Services};
use crate::protocols::access::Credentials;
use crate::protocols::channel::line::ServiceEvent;
use crate::protocols::channel::{OutsideId, Upward};
use crate::protocols::{Peer, SignIn, Step, poll};
use crate::shard::context::Context;
use crate::shard::lifecycle::events;
use crate::shard::state::{Connection, Phase, Session, WaitReason};
use crate::store::Request;
use crate::wire::websocket::{self, Message};

/// Acts on the frame at the head of `input`, and returns its size. `None` if there is no whole, valid frame.
pub fn read_frame(connection: &mut Connection, cx: &mut Context, input: &mut [u8]) -> Option<usize> {
    let is_long_poll = connection.is_long_poll();
    let work = connection.work.get_or_insert_default();
    let frame = if is_long_poll {
        Ok(poll::next_frame(input).map(|(size, text)| (size, Message::Text(text))))
    } else {
        work.device.decoder.decode(input, cx.settings.limits.websocket_message.bytes())
    };
    let (size, message) = match frame {
        Ok(frame) => frame?,
        Err(reason) => {
            connection.close(cx, reason);
            return None;
        }
    };
    let output = &mut work.transport.output;
    match message {
        #[cfg(test)]
        Message::Text(_) | Message::Binary(_) if cx.echoes => crate::shard::echo::echo(&message, output),
        Message::Text(text) => {
            let (peer, open_before) = match &mut connection.phase {
                Phase::Unauthenticated(state) => {
                    let access_denial =
                        Credentials::access_denial(work.device.credentials.as_deref(), &cx.protocols.site);
                    (Peer::Unauthenticated { helo: &mut state.helo, access_denial }, Services::NONE)
                }
                Phase::Device(Session { device, fleet, dialect, .. }) => {
                    let (open, changes) = (dialect.services(), &mut work.channel.changes);
                    (Peer::Device { device: *device, fleet: *fleet, dialect, changes }, open)
                }
                _ => return None,
            };
            let step = cx.protocols.frame(peer, text, output);
            // A channel's first frame for a service starts that service's mail, whatever the frame says.
            if let Phase::Device(session) = &mut connection.phase
                && session.dialect.services() != open_before
            {
                let opened = session.dialect.services().without(open_before);
                work.device.backfills.add(session.feed.open(opened));
            }
            apply_step(connection, cx, step);
        }
        Message::Binary(_) => connection.close(cx, CloseReason::Binary),
        Message::Ping(payload) => websocket::write_pong(output, payload),
        Message::Close(code) => {
            connection.close_with_code(cx, CloseReason::Left, code.unwrap_or(CloseReason::Left.code()))
        }
        Message::Pong | Message::Fragment => {}
    }
    Some(size)
}

pub(super) fn apply_step(connection: &mut Connection, cx: &mut Context, step: Step) {
    match step {
        Step::Done => {}
        Step::Count(outcome) => cx.counters.messages(outcome).add(1),
        Step::Tell(request) => connection.submit_one_way(cx, request),
        Step::Ask(request @ (Request::HoldBelow { .. } | Request::Idle { .. }), then) => {
            submit_and_wait(connection, cx, request, WaitReason::Urgency(then))
        }
        Step::Ask(request, then) => submit_and_wait(connection, cx, request, WaitReason::Protocol(then)),
        Step::Open(device, opening) if connection.device() == Some(device) => {
            mail::open_service(connection, cx, opening, false)
        }
        Step::Open(device, opening) => {
            sign_in::start(connection, cx, SignIn::bare(opening.then.service(), device, false, opening))
        }
        Step::SignIn(sign_in) => sign_in::start(connection, cx, sign_in),
        Step::Exclude(access_denial) => connection.exclude(cx, access_denial),
        Step::Relay { service, event, wants_ack } => {
            record_data_event(connection, cx, service, &event);
            cx.send_to_links(Upward::Event { service, event, connection: wants_ack.then_some(cx.current.0) })
        }
        Step::Close(reason) => connection.close(cx, reason),
    }
}

/// Shows monitors a message to an outside service. Only back-pressure bounds these, so it may park the connection.
fn record_data_event(
    connection: &mut Connection,
    cx: &mut Context,
    service: OutsideId,
    event: &ServiceEvent,
) {
    if let ServiceEvent::Message { body, .. } = event
        && events::is_monitored(cx, EventKind::Data)
        && let Some(device) = connection.device()
    {
        let detail = EventDetail::data(cx.node.site.outside.name(service), body);
        connection.submit_one_way(
            cx,
            Request::RecordEvent { event: Event { device, kind: EventKind::Data, detail } },
        );
    }
}
