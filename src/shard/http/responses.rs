//! Brings each HTTP request to its response. Pipelined requests go to the store together, so they share a sync, and
//! their responses go out in order.

use crate::protocols::{self, Handling, SignIn};
use crate::shard::context::Context;
use crate::shard::device::long_poll;
use crate::shard::state::{Connection, Exchange, ExchangeState, HttpStage, Phase, Unauthenticated};
use crate::store::{Reply, RequestTimer};
use crate::wire::http::{Problem, ResponseOptions, Status, path_in};

/// Adds a request to the pipeline, and writes its response at once if that is ready and is the next.
pub(super) fn respond(
    connection: &mut Connection,
    cx: &mut Context,
    options: ResponseOptions,
    handling: Handling,
) {
    let state = start_handling(connection, cx, handling, true);
    connection.work().http.push(Exchange { options, started_at: cx.now.tick, state });
    write_ready(connection, cx);
}

/// Answers a request that will not be read to its end, after those before it, and closes.
pub(super) fn refuse(connection: &mut Connection, cx: &mut Context, path: &str, problem: &Problem) {
    respond(connection, cx, ResponseOptions::LAST, Handling::Respond(protocols::refuse(path, problem)));
}

/// Refuses the request of which a part is waiting in the connection's input, and closes.
pub fn refuse_partial_request(connection: &mut Connection, cx: &mut Context, problem: &Problem) {
    let input = std::mem::take(&mut connection.work().transport.input);
    refuse(connection, cx, path_in(&input), problem);
}

/// A 503.
pub fn unavailable(detail: &'static str) -> Problem {
    Problem { status: Status::UNAVAILABLE, reason: "Try again later", detail }
}

/// Passes the store's reply to the request's protocol, which responds or makes another request of the store.
pub fn on_reply(connection: &mut Connection, cx: &mut Context, serial: u32, reply: Reply) {
    let Some((index, exchange)) = connection.work().http.take_awaiting(serial) else { return };
    let ExchangeState::AwaitingStore { pending, timer, .. } = exchange.state else { return };
    timer.end(&reply, &cx.counters);
    let handling = cx.protocols.resume_request(pending, reply);
    connection.work().http.is_throttled = false;
    let state = start_handling(connection, cx, handling, false);
    connection.work().http.put_back(index, Exchange { state, ..exchange });
    // Time spent waiting for the store is not held against the client.
    connection.since = cx.now.tick;
    write_ready(connection, cx);
}

/// Does what a protocol has decided. `is_new` unless the request has been to the store before.
fn start_handling(
    connection: &mut Connection,
    cx: &mut Context,
    handling: Handling,
    is_new: bool,
) -> ExchangeState {
    match handling {
        Handling::Respond(response) => ExchangeState::Ready(response),
        Handling::Poll(device, poll, credentials) => {
            ExchangeState::LongPoll(SignIn::by_poll(device, poll), credentials)
        }
        Handling::Exclude(access_denial) => {
            cx.counters.access_denials(access_denial).add(1);
            ExchangeState::Ready(protocols::exclude(access_denial))
        }
        Handling::Ask(request, pending) => {
            let timer = RequestTimer::begin(&request);
            let serial = connection.submit(cx, request, is_new);
            connection.work().http.is_throttled = cx.store.throttles_pipelines();
            ExchangeState::AwaitingStore { serial, pending, timer }
        }
    }
}

/// Writes responses in order, up to the first request that still waits for the store.
fn write_ready(connection: &mut Connection, cx: &mut Context) {
    while let Some(Exchange { options, state, .. }) = connection.work().http.pop_ready() {
        let response = match state {
            ExchangeState::Ready(response) => response,
            ExchangeState::LongPoll(sign_in, credentials) => {
                return long_poll::start(connection, cx, sign_in, credentials);
            }
            ExchangeState::AwaitingStore { .. } => return,
        };
        cx.counters.responses.count(response.status.code);
        response.write(&mut connection.work().transport.output, options, cx.date.at(cx.now.calendar));
        if response.status == Status::SWITCHING_PROTOCOLS {
            upgrade(connection, cx);
        } else if options.close {
            connection.flush_and_close(cx);
        }
    }
}

/// Turns the connection into a WebSocket.
fn upgrade(connection: &mut Connection, cx: &mut Context) {
    connection.work().http.reset();
    cx.client_addresses.remove(cx.current.slot());
    let is_over_capacity = matches!(connection.phase, Phase::Http(HttpStage::OverCapacity));
    let state = Unauthenticated { helo: None, last_input_at: cx.now.tick, is_over_capacity };
    connection.enter(cx, Phase::Unauthenticated(state));
}
