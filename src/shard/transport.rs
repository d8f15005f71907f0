//! A connection's bytes, between the driver and the protocols: it decrypts what has been received, encrypts what is to
//! be sent, and decides what the socket should do next.

use std::net::Shutdown;

use super::context::Context;
use super::device;
use super::http::proxy_protocol;
use super::state::{CloseStage, Connection, Phase, ReadState};
use crate::io::Received;
use crate::metrics::Handshake;
use crate::wire::tls::PeerState;

/// Takes the outcome of a receive. Its bytes, if it has any, go to [`on_bytes`].
pub fn on_received(connection: &mut Connection, cx: &mut Context, received: &Received) {
    connection.reading = match received {
        Received::Data { more } => ReadState::Paused { more: *more },
        Received::Nothing => ReadState::Paused { more: false },
        Received::End | Received::Failed => ReadState::Ended,
    };
    if let Received::Failed = received {
        connection.abort(cx);
    }
    if let (Received::End, Phase::Device(_), Some(tls)) = (received, &connection.phase, &mut connection.tls)
        && tls.on_end(&mut connection.work.get_or_insert_default().transport.records).is_err()
    {
        on_tls_error(connection, cx);
    }
}

/// Adds bytes from the socket to the connection's input.
pub fn on_bytes(connection: &mut Connection, cx: &mut Context, bytes: &[u8]) {
    if matches!(connection.phase, Phase::Closing(_)) {
        return;
    }
    if connection.is_long_poll() {
        // No request may follow a long poll, but TLS has messages of its own to read.
        return decrypt(connection, cx, bytes, false);
    }
    if matches!(connection.phase, Phase::Http(_)) && proxy_protocol::awaits_header(cx) {
        if let Some(rest) = proxy_protocol::read_header(connection, cx, bytes) {
            on_bytes(connection, cx, &rest);
        }
        return;
    }
    device::timer::on_input(connection, cx);
    if connection.tls.is_some() {
        decrypt(connection, cx, bytes, true);
    } else {
        connection.work().transport.input.extend_from_slice(bytes);
    }
}

/// Does nothing on a connection without TLS.
fn decrypt(connection: &mut Connection, cx: &mut Context, bytes: &[u8], keeps_plaintext: bool) {
    let Some(tls) = &mut connection.tls else { return };
    let transport = &mut connection.work.get_or_insert_default().transport;
    transport.records.incoming.extend_from_slice(bytes);
    let was_handshaking = tls.is_handshaking();
    let plain = if keeps_plaintext { &mut transport.input } else { &mut Vec::new() };
    let Ok(peer) = tls.open(&mut transport.records, plain) else { return on_tls_error(connection, cx) };
    if was_handshaking && !tls.is_handshaking() {
        let kind = if tls.is_resumed() { Handshake::Resumed } else { Handshake::Full };
        cx.counters.tls_handshakes[kind as usize].add(1);
    }
    if peer == PeerState::Closed {
        connection.reading = ReadState::Ended;
    }
}

/// Closes after sending the records that are sealed already, which end with the alert if there is one.
fn on_tls_error(connection: &mut Connection, cx: &mut Context) {
    cx.counters.tls_errors.add(1);
    connection.work().transport.records.incoming = Vec::new();
    connection.flush_and_close(cx);
}

/// Takes all the output there is, to be sent as one write. `None` if there is none, or a send is in flight.
pub fn next_send(connection: &mut Connection, cx: &mut Context) -> Option<Vec<u8>> {
    let is_long_poll = connection.is_long_poll();
    let work = connection.work.as_mut().filter(|work| !work.transport.is_sending())?;
    let transport = &mut work.transport;
    let is_last = matches!(connection.phase, Phase::Closing(CloseStage::Flushing));
    // A long poll's output is held back until it is answered.
    let mut bytes = if is_long_poll { Vec::new() } else { std::mem::take(&mut transport.output) };
    let has_tls_failed = connection.tls.as_ref().is_some_and(|tls| tls.has_failed());
    if has_tls_failed {
        bytes = Vec::new();
    }
    if !bytes.is_empty() {
        work.channel.receipts.start_send();
        if connection.phase.session().is_some_and(|session| session.dialect.is_channel()) {
            connection.since = cx.now.tick;
        }
    }
    if let Some(tls) = &mut connection.tls
        && !has_tls_failed
        && (is_last || !bytes.is_empty())
    {
        let (plain, was_compact) = (std::mem::take(&mut bytes), tls.is_compact());
        let outcome = if should_compact_tls(&connection.phase, cx) {
            tls.seal_and_compact(&mut transport.records, &plain)
        } else {
            tls.seal(&mut transport.records, &plain, is_last)
        };
        if outcome.is_err() {
            // Nothing more is sent, so that no receipt reports a message that was not sealed as delivered.
            connection.abort(cx);
            return None;
        }
        if tls.is_compact() && !was_compact {
            cx.counters.tls_compactions.add(1);
        }
    }
    if is_last {
        connection.phase = Phase::Closing(CloseStage::Flushed);
    }
    if bytes.is_empty() {
        bytes = std::mem::take(&mut transport.records.outgoing);
    }
    transport.sending_bytes = bytes.len();
    if bytes.is_empty() { None } else { Some(bytes) }
}

/// Only a connection that is likely to stay is worth making compact.
fn should_compact_tls(phase: &Phase, cx: &Context) -> bool {
    #[cfg(test)]
    if cx.echoes && matches!(phase, Phase::Unauthenticated(_)) {
        return true;
    }
    matches!(phase, Phase::Device(_)) && cx.settings.tls.compact
}

/// Takes a closing connection to its next stage, if it is ready, and returns the shutdown that goes with that.
pub fn next_shutdown(connection: &mut Connection) -> Option<Shutdown> {
    let Phase::Closing(stage) = connection.phase else { return None };
    let transport = &mut connection.work.as_mut()?.transport;
    if transport.is_shutting_down {
        return None;
    }
    let (how, next_stage) = match stage {
        CloseStage::Flushed if transport.is_sending() => return None,
        CloseStage::Flushed if transport.skips_linger => (Shutdown::Both, CloseStage::Aborted),
        CloseStage::Flushed => (Shutdown::Write, CloseStage::Lingering),
        CloseStage::Aborting => (Shutdown::Both, CloseStage::Aborted),
        CloseStage::Flushing | CloseStage::Lingering | CloseStage::Aborted => return None,
    };
    transport.is_shutting_down = true;
    connection.phase = Phase::Closing(next_stage);
    Some(how)
}

/// Whether the driver has an operation in flight on the socket, which then can be neither closed nor exported.
pub fn has_operation_in_flight(connection: &Connection) -> bool {
    connection.reading == ReadState::Started
        || connection
            .work
            .as_ref()
            .is_some_and(|work| work.transport.is_sending() || work.transport.is_shutting_down)
}

/// Whether the connection is closing, and has nothing more to wait for from its peer.
pub fn is_done_closing(connection: &Connection) -> bool {
    matches!(connection.phase, Phase::Closing(_))
        && (connection.reading == ReadState::Ended || connection.phase.is_aborted())
}

pub fn wants_input(connection: &mut Connection) -> bool {
    let work = connection.work.get_or_insert_default();
    match connection.phase {
        Phase::Migrating | Phase::Exporting => false,
        Phase::Closing(_) => !connection.phase.is_aborted(),
        // A blocked device still reads once, so that its acks are taken between the pages of a backlog.
        Phase::Device(_) => !work.is_blocked() || work.transport.input.is_empty(),
        // A blocked connection may be about to migrate, which it cannot do with a watch in flight.
        Phase::Http(_) | Phase::Unauthenticated(_) => !work.is_blocked(),
    }
}
