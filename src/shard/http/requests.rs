//! Reads HTTP requests and hands them to their protocols, or refuses them.

use super::client_address;
use super::responses::{self, refuse, refuse_partial_request};
use crate::model::Tick;
use crate::protocols::access::Credentials;
use crate::protocols::{Handling, health};
use crate::shard::context::Context;
use crate::shard::state::{Connection, HttpStage, Phase};
use crate::wire::http::{Problem, Progress, Request, Response, ResponseOptions, Status, path_in};
use crate::wire::websocket;

/// Starts on the request at the head of `input`, and returns its size. `None` if there is no whole, valid request.
pub fn read_request(connection: &mut Connection, cx: &mut Context, input: &mut [u8]) -> Option<usize> {
    let Phase::Http(stage) = connection.phase else { return None };
    if input.is_empty() {
        return None;
    }
    let is_over_capacity = stage == HttpStage::OverCapacity;
    let (size, options, handling) = match connection.work().http.reader.read(input, &cx.settings.limits) {
        Ok(Progress::Partial) => {
            if stage == HttpStage::Idle {
                connection.enter(cx, Phase::Http(HttpStage::Head));
            }
            return None;
        }
        // A full server is alive, and a health check that said otherwise would have it killed.
        Ok(Progress::Whole(request, size))
            if (is_over_capacity || client_address::may_only_check_health(cx))
                && health::is_check(&request.head) =>
        {
            let response = cx.protocols.check_health(&request.head);
            (
                size,
                ResponseOptions { close: true, ..request.head.response_options() },
                Handling::Respond(response),
            )
        }
        // A full server owes a channel an AUTH:RETRY, and only a WebSocket's first frame shows whether it is one.
        Ok(Progress::Whole(request, size))
            if is_over_capacity && cx.has_channels() && websocket::is_upgrade(&request.head) =>
        {
            let response = websocket::accept(&request.head);
            let close = response.status != Status::SWITCHING_PROTOCOLS;
            (size, ResponseOptions { close, ..request.head.response_options() }, Handling::Respond(response))
        }
        Ok(_) if is_over_capacity => {
            let problem = responses::unavailable("the server is at limits.connections");
            refuse(connection, cx, path_in(input), &problem);
            return None;
        }
        Ok(Progress::AwaitingBody { expects_continue }) => {
            connection.enter(cx, Phase::Http(HttpStage::Body));
            // After a handover the head is read again, and the old process may have sent the 100 already.
            if expects_continue && stage != HttpStage::Body {
                let handling = Handling::Respond(Response::new(Status::CONTINUE));
                responses::respond(connection, cx, ResponseOptions::default(), handling);
            }
            return None;
        }
        Ok(Progress::Whole(request, size)) => {
            connection.enter(cx, Phase::Http(HttpStage::Idle));
            let mut options = request.head.response_options();
            options.close |= cx.closes_senders;
            let handling = match client_address::check_rates(cx, &request.head) {
                Some(refusal) => {
                    options.close |= refusal.closes_connection;
                    Handling::Respond(refusal.response)
                }
                None => route(connection, cx, request),
            };
            (size, options, handling)
        }
        Err(error) => {
            let problem = client_address::unexpected_proxy_header(cx, input).unwrap_or_else(|| error.into());
            refuse(connection, cx, path_in(input), &problem);
            return None;
        }
    };
    responses::respond(connection, cx, options, handling);
    Some(size)
}

fn route(connection: &mut Connection, cx: &mut Context, request: Request) -> Handling {
    let chain = connection.client_chain();
    if websocket::is_upgrade(&request.head) {
        let response = websocket::accept(&request.head);
        if response.status == Status::SWITCHING_PROTOCOLS {
            connection.work().device.credentials =
                Credentials::read(&cx.protocols.site, request.head.path, chain, cx.now);
        }
        Handling::Respond(response)
    } else if health::is_check(&request.head) {
        Handling::Respond(cx.protocols.check_health(&request.head))
    } else {
        cx.protocols.request(request, chain)
    }
}

/// When a connection has been idle for too long, or has taken too long over a request.
pub fn timeout_at(stage: HttpStage, since: Tick, cx: &Context) -> Tick {
    let limits = &cx.settings.limits;
    since + if stage == HttpStage::Idle { *limits.keep_alive } else { *limits.request_timeout }
}

/// Acts on [`timeout_at`].
pub fn on_timeout(connection: &mut Connection, cx: &mut Context) {
    let work = connection.work();
    if !work.http.is_idle() {
        // Time spent waiting for the store is not held against the client.
        connection.since = cx.now.tick;
    } else if work.transport.input.trim_ascii().is_empty() {
        connection.flush_and_close(cx);
    } else {
        let (reason, detail) = ("Request timed out", "over limits.request_timeout");
        refuse_partial_request(connection, cx, &Problem { status: Status::REQUEST_TIMEOUT, reason, detail });
    }
}
