//! A connection's one timer, which stands for the earliest of its deadlines.
//!
//! Timers are lazy. Traffic only updates a timestamp, and a timer that fires early is set again.

use std::time::Duration;

use super::context::{Context, Drain};
use super::state::{Connection, Phase, ReadState};
use super::{device, dispatch, http};
use crate::model::{CloseReason, Tick};
use crate::store::Refusal;

/// How long a closing connection has to take its last output and close its own side.
const LINGER: Duration = Duration::from_secs(5);

/// When the connection's timer should next fire.
pub fn deadline(connection: &Connection, cx: &Context) -> Tick {
    let others = [
        device::timer::next_check_at(connection, cx),
        drain_at(connection, cx),
        store_timeout(connection, cx).map(|(_, at)| at),
    ];
    others.into_iter().flatten().fold(phase_timeout_at(connection, cx), Tick::min).max(cx.now.tick.next())
}

/// Acts on the deadlines that have passed. Silence is judged by `read_until`, up to which the shard has read its input.
pub fn on_timer(connection: &mut Connection, cx: &mut Context, read_until: Tick) {
    if drain_at(connection, cx).is_some_and(|at| at <= cx.now.tick) {
        // An idle HTTP client may not look at its socket until its next request.
        connection.work().transport.skips_linger = matches!(connection.phase, Phase::Http(_));
        return connection.close(cx, CloseReason::Draining);
    }
    // A request that the store has begun may still take effect, as after any other failure of the store.
    while let Some((serial, at)) = store_timeout(connection, cx)
        && at <= read_until
    {
        dispatch::on_reply(connection, cx, serial, Err(Refusal::Unavailable));
    }
    device::timer::touch_if_due(connection, cx);
    if phase_timeout_at(connection, cx) <= read_until {
        on_phase_timeout(connection, cx);
    } else {
        device::timer::sleep_if_idle(connection, cx, read_until);
    }
}

/// When the peer has taken too long over whatever its phase waits for.
fn phase_timeout_at(connection: &Connection, cx: &Context) -> Tick {
    match &connection.phase {
        Phase::Http(stage) => http::requests::timeout_at(*stage, connection.since, cx),
        Phase::Unauthenticated(_) | Phase::Migrating | Phase::Exporting => {
            device::timer::sign_in_timeout_at(connection, cx)
        }
        Phase::Device(session) => device::timer::silence_timeout_at(session, connection.since, cx),
        Phase::Closing(_) => connection.since + LINGER,
    }
}

fn on_phase_timeout(connection: &mut Connection, cx: &mut Context) {
    match connection.phase {
        Phase::Http(_) => http::requests::on_timeout(connection, cx),
        Phase::Unauthenticated(_) => device::timer::on_sign_in_timeout(connection, cx),
        Phase::Migrating => connection.close(cx, CloseReason::SignInTimeout),
        Phase::Exporting => {}
        Phase::Device(_) => device::timer::on_silence_timeout(connection, cx),
        Phase::Closing(_) => connection.abort(cx),
    }
}

/// When a draining server closes this connection. Senders go last. A request in flight is answered first, and so is a
/// sign-in, with a refusal.
fn drain_at(connection: &Connection, cx: &Context) -> Option<Tick> {
    let Drain { began, spread } = cx.drain?;
    match &connection.phase {
        Phase::Device(session) => {
            Some(began + spread.mul_f64(session.device.hash_bits() as f64 / u64::MAX as f64))
        }
        Phase::Http(_) if connection.work.is_none() && cx.closes_senders => Some(began),
        Phase::Unauthenticated(_) => Some(began + spread),
        _ => None,
    }
}

/// The serial of the connection's oldest unanswered store request, and when the shard fails that request itself.
fn store_timeout(connection: &Connection, cx: &Context) -> Option<(u32, Tick)> {
    let work = connection.work.as_ref()?;
    let (serial, since) = work
        .device
        .oldest_store_request(connection.is_long_poll())
        .or_else(|| work.http.oldest_store_request())?;
    let timeouts = &cx.store.timeouts;
    // A peer that has stopped sending may still want its answer, but more likely it has gone.
    let timeout = if connection.reading == ReadState::Ended { timeouts.begin } else { timeouts.answer };
    Some((serial, since + timeout))
}
