//! What time does to a device: it must sign in soon, it is pinged and then closed if it is silent, it is put to sleep
//! if it is idle and can be woken, and the store is *touched* now and then to show that it is still connected.

use std::time::Duration;

use super::wait::submit_and_wait;
use crate::model::{CloseReason, DeviceId, Tick};
use crate::shard::context::Context;
use crate::shard::state::{Connection, Phase, Session, Unauthenticated, WaitReason};
use crate::store::{Request, touch_interval};
use crate::wire::websocket;

/// Added to a channel's PINGINTERVAL, for a ping that was sent on time and is still on its way.
const PING_GRACE: Duration = Duration::from_secs(1);

/// When a connection that has not signed in times out. A channel must keep to its PINGINTERVAL meanwhile.
pub fn sign_in_timeout_at(connection: &Connection, cx: &Context) -> Tick {
    let timeout_at = connection.since + *cx.settings.limits.sign_in_timeout;
    match connection.phase {
        Phase::Unauthenticated(Unauthenticated { helo: Some(helo), last_input_at, .. }) => {
            timeout_at.min(last_input_at + (helo.ping_interval() + PING_GRACE))
        }
        _ => timeout_at,
    }
}

/// When a signed-in device has been silent for too long, or a long poll's wait ends.
pub fn silence_timeout_at(session: &Session, since: Tick, cx: &Context) -> Tick {
    if session.dialect.is_poll() {
        since
    } else if let Some(interval) = session.dialect.ping_interval() {
        since + (interval + PING_GRACE)
    } else if session.timer_state.owes_pong() {
        since + *cx.settings.limits.ping_timeout
    } else {
        since + *cx.settings.limits.silence
    }
}

/// When a signed-in device may next need a touch, a request to sleep, or another try at a page.
pub fn next_check_at(connection: &Connection, cx: &Context) -> Option<Tick> {
    let (session, now) = (connection.phase.session()?, cx.now.tick);
    let mut check_at = now + touch_interval(*cx.settings.limits.absence);
    if session.timer_state.may_sleep() {
        // A device that mail or its network's outage has kept awake is considered again after the same interval.
        let sleep_times = [connection.since, now].map(|from| from + *cx.settings.wakeup.idle_close);
        if let Some(sleep_at) = sleep_times.into_iter().find(|at| *at > now) {
            check_at = check_at.min(sleep_at);
        }
    }
    if let Some(refetch_at) = connection.work.as_ref().and_then(|work| work.device.refetch_at) {
        check_at = check_at.min(refetch_at);
    }
    Some(check_at)
}

/// Restarts the measure of a device's silence.
pub fn on_input(connection: &mut Connection, cx: &mut Context) {
    match &mut connection.phase {
        Phase::Unauthenticated(state) => state.last_input_at = cx.now.tick,
        Phase::Device(session) => {
            session.timer_state.set_owes_pong(false);
            connection.since = cx.now.tick;
            cancel_sleep(connection, cx);
        }
        _ => {}
    }
}

/// Acts on [`sign_in_timeout_at`], in the `Unauthenticated` phase.
pub fn on_sign_in_timeout(connection: &mut Connection, cx: &mut Context) {
    if connection.work().device.is_waiting() {
        // Time spent waiting for the store is not held against the device.
        connection.since = cx.now.tick;
    } else if connection.since + *cx.settings.limits.sign_in_timeout > cx.now.tick {
        // It is the PINGINTERVAL that has run out.
        connection.close(cx, CloseReason::Lapsed);
    } else {
        connection.close(cx, CloseReason::SignInTimeout);
    }
}

/// Acts on [`silence_timeout_at`].
pub fn on_silence_timeout(connection: &mut Connection, cx: &mut Context) {
    let Phase::Device(session) = &mut connection.phase else { return };
    // A long poll is answered as it is settled.
    if session.dialect.is_poll() {
        return;
    }
    let work = connection.work.get_or_insert_default();
    let is_channel = session.dialect.is_channel();
    if work.device.is_blocked() || is_channel && work.is_blocked() {
        // The device's input is not being read, so its silence proves nothing. `limits.send_timeout` still holds.
        connection.since = cx.now.tick;
    } else if is_channel {
        connection.close(cx, CloseReason::Lapsed);
    } else if session.timer_state.owes_pong() {
        connection.close(cx, CloseReason::Silent);
    } else {
        websocket::write_ping(&mut work.transport.output);
        session.timer_state.set_owes_pong(true);
        connection.since = cx.now.tick;
    }
}

/// Counts touch intervals, from an offset of the device's own so that devices do not all fall due at once.
pub fn touch_period(cx: &Context, device: DeviceId) -> u64 {
    let interval_ms = touch_interval(*cx.settings.limits.absence).as_millis() as u64;
    (cx.now.time.0 + device.hash_bits() % interval_ms) / interval_ms
}

/// Tells the store that the device is still connected, once in each touch period.
pub fn touch_if_due(connection: &mut Connection, cx: &mut Context) {
    let Phase::Device(session) = &mut connection.phase else { return };
    let wait_reason = connection.work.as_ref().and_then(|work| work.device.wait_reason());
    // A touch would undo a request to sleep.
    if !matches!(wait_reason, Some(WaitReason::Sleep))
        && session.timer_state.enter_period(touch_period(cx, session.device))
    {
        cx.store.submit_one_way(Request::Touch { device: session.device });
    }
}

/// Starts to put a device to sleep, if it has been idle up to `read_until` and its network can wake it.
pub fn sleep_if_idle(connection: &mut Connection, cx: &mut Context, read_until: Tick) {
    let Some(&Session { device, timer_state, .. }) = connection.phase.session() else { return };
    let is_waiting = connection.work.as_ref().is_some_and(|work| work.device.is_waiting());
    if !timer_state.may_sleep()
        || is_waiting
        || connection.since + *cx.settings.wakeup.idle_close > read_until
    {
        return;
    }
    match cx.network_by_slot.get(cx.current.slot()) {
        Some(network) if cx.network_health.is_up(network) => {
            submit_and_wait(connection, cx, Request::Sleep { device }, WaitReason::Sleep)
        }
        Some(_) => {}
        // The network is not known, and only the store has the device's wake-up address.
        None => submit_and_wait(
            connection,
            cx,
            Request::Inspect { device, page_bytes: 0 },
            WaitReason::WakeAddress,
        ),
    }
}

/// Keeps a device that was about to sleep. The store may already have it down as asleep, but it is quicker to undo that
/// than to wake the device.
pub fn cancel_sleep(connection: &mut Connection, cx: &mut Context) {
    if let Some(device) = connection.device()
        && connection.work().device.cancel_sleep()
    {
        cx.store.submit_one_way(Request::Touch { device });
    }
}
