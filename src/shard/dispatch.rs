//! Hands a connection's input, and the store's replies, to the part that owns its phase.

use super::context::Context;
use super::state::{Connection, Phase, ReadState};
use super::{device, http};
use crate::store::Reply;

/// Acts on as much of the input as it can, and then fetches more of a device's backlog if there is room.
pub fn advance(connection: &mut Connection, cx: &mut Context) {
    if cx.is_paused {
        return;
    }
    let mut input = std::mem::take(&mut connection.work().transport.input);
    let mut consumed = 0;
    while !connection.work().is_blocked() {
        let unread = &mut input[consumed..];
        let size = match connection.phase {
            Phase::Http(_) => http::requests::read_request(connection, cx, unread),
            Phase::Unauthenticated(_) | Phase::Device(_) => {
                device::frames::read_frame(connection, cx, unread)
            }
            Phase::Migrating | Phase::Exporting | Phase::Closing(_) => None,
        };
        let Some(size) = size else { break };
        consumed += size;
    }
    match &connection.phase {
        Phase::Closing(_) | Phase::Migrating | Phase::Exporting => {}
        Phase::Device(session) if session.dialect.is_poll() => {
            device::mail::fetch_next_page(connection, cx);
            device::long_poll::answer_if_ready(connection, cx, consumed < input.len());
        }
        Phase::Http(_) | Phase::Unauthenticated(_) | Phase::Device(_) => {
            if is_finished(connection) {
                connection.flush_and_close(cx);
            } else {
                device::mail::fetch_next_page(connection, cx);
            }
        }
    }
    if !matches!(connection.phase, Phase::Closing(_)) {
        // Copied so that a few bytes left over cannot pin a large buffer.
        connection.work().transport.input = if consumed == 0 { input } else { input[consumed..].to_vec() };
    }
}

/// Whether the peer has stopped sending, and is owed no more answers.
fn is_finished(connection: &mut Connection) -> bool {
    connection.reading == ReadState::Ended
        && !connection.work().is_blocked()
        && connection.work().http.is_idle()
}

pub fn on_reply(connection: &mut Connection, cx: &mut Context, serial: u32, reply: Reply) {
    match connection.phase {
        Phase::Http(_) => http::responses::on_reply(connection, cx, serial, reply),
        _ => device::replies::on_reply(connection, cx, serial, reply),
    }
}
