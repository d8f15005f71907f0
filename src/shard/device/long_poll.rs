//! A long poll: an HTTP request that is its device's connection until it is answered.
//!
//! It signs in as a WebSocket does, and has the same slot. Its frames take the place of input, and its output is held
//! back to become the body of the answer. While it waits it has neither, and `since` is when the wait ends.
//!
//! Closing a long poll is what answers it. The socket cannot be kept alive: it has moved to another shard, and kept
//! neither its client's address nor its certificate, which the next request would be judged by.

use super::sign_in;
use crate::model::CloseReason;
use crate::protocols::SignIn;
use crate::protocols::access::Credentials;
use crate::shard::context::Context;
use crate::shard::state::{Connection, Phase, ReadState, Unauthenticated};

/// Turns an HTTP connection into a long poll. The responses to all its earlier requests are in its output.
pub fn start(
    connection: &mut Connection,
    cx: &mut Context,
    sign_in: Box<SignIn>,
    credentials: Option<Box<Credentials>>,
) {
    let work = connection.work.get_or_insert_default();
    // Those responses must not become part of the poll's body.
    let mut earlier_responses = std::mem::take(&mut work.transport.output);
    match &mut connection.tls {
        Some(_) if earlier_responses.is_empty() => {}
        Some(tls) => {
            if tls.seal(&mut work.transport.records, &earlier_responses, false).is_err() {
                return connection.abort(cx);
            }
        }
        None => work.transport.records.outgoing.append(&mut earlier_responses),
    }
    work.http.reset();
    work.device.credentials = credentials;
    cx.client_addresses.remove(cx.current.slot());
    let state = Unauthenticated { helo: None, last_input_at: cx.now.tick, is_over_capacity: false };
    connection.enter(cx, Phase::Unauthenticated(state));
    sign_in::start(connection, cx, sign_in);
}

/// Answers a signed-in poll that has output, or has waited long enough. One that goes on waiting has its TLS session
/// made compact.
pub fn answer_if_ready(connection: &mut Connection, cx: &mut Context, has_unread_frames: bool) {
    let work = connection.work.get_or_insert_default();
    if work.device.is_blocked() || work.device.has_background_sign_in() || work.transport.is_sending() {
        return;
    }
    let has_waited = connection.since <= cx.now.tick;
    if has_unread_frames {
        connection.close(cx, CloseReason::TooBig);
    } else if !work.transport.output.is_empty() || has_waited || connection.reading == ReadState::Ended {
        connection.close(cx, CloseReason::Left);
    } else if let Some(tls) = &mut connection.tls
        && cx.settings.tls.compact
        && !tls.is_compact()
        && work.transport.records.incoming.is_empty()
    {
        match tls.compact_now(&work.transport.records) {
            Ok(()) => cx.counters.tls_compactions.add(tls.is_compact().into()),
            Err(_) => connection.abort(cx),
        }
    }
}
