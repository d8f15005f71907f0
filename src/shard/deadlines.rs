//! What a connection's one timer means in each phase.
//!
//! Timers are lazy. Traffic only updates a timestamp, and a timer that fires early is set again.

use std::time::Duration;

use super::connection::{Connection, Ending, Phase};
use super::context::Context;
use super::exchange::Stage;
use super::session::Asked;
use super::sign_in::Greeting;
use crate::model::{CloseReason, DeviceId, Tick};
use crate::store::{Request, touch_interval};
use crate::wire::http::{Problem, Status};
use crate::wire::websocket;

/// How long a closing connection has to take its last output and close its own side.
const LINGER: Duration = Duration::from_secs(5);

/// Added to a PINGINTERVAL, for a ping that was sent on time and is still on its way.
const PING_GRACE: Duration = Duration::from_secs(1);

/// What a device's timer remembers, in one byte: two flags, and the touch period above them.
#[derive(Clone, Copy)]
pub struct TimerState(u8);

impl TimerState {
    pub const MAY_SLEEP: u8 = 1;
    /// It has been silent, and owes an answer to a ping.
    pub const PINGED: u8 = 2;
    const FLAGS: u8 = Self::MAY_SLEEP | Self::PINGED;

    /// Counts touch intervals, from an offset of the device's own so that devices do not all fall due at once.
    pub fn new(cx: &Context, device: DeviceId) -> Self {
        let interval = touch_interval(*cx.settings.limits.absence).as_millis() as u64;
        Self((((cx.now.time.0 + device.scatter() % interval) / interval) as u8) << Self::FLAGS.count_ones())
    }

    pub fn has(self, flag: u8) -> bool {
        self.0 & flag != 0
    }

    pub fn set(&mut self, flag: u8, is_set: bool) {
        self.0 = if is_set { self.0 | flag } else { self.0 & !flag };
    }

    /// Puts it back in the last period.
    pub fn owe_touch(&mut self) {
        self.0 = self.0.wrapping_sub(Self::FLAGS + 1);
    }

    /// Says whether a period has begun since the store last heard that the device is connected.
    pub fn turn_period(&mut self, cx: &Context, device: DeviceId) -> bool {
        let now = Self::new(cx, device).0 | self.0 & Self::FLAGS;
        std::mem::replace(&mut self.0, now) != now
    }
}

impl Connection {
    /// When the connection next needs a look.
    pub fn deadline(&self, cx: &Context) -> Tick {
        let (now, overdue_at) = (cx.now.tick, self.overdue_at(cx));
        let next = match &self.phase {
            Phase::Device(session) => {
                let touch_at = now + touch_interval(*cx.settings.limits.absence);
                // A device that mail or a proxy's absence kept awake is asked about again at the same interval.
                let sleep_at = [self.since, now].map(|from| from + *cx.settings.wakeup.idle_close);
                let sleep_at = sleep_at
                    .into_iter()
                    .find(|at| session.timer_state.has(TimerState::MAY_SLEEP) && *at > now);
                let refill_at = self.work.as_ref().and_then(|work| work.refill_at);
                [sleep_at, refill_at].into_iter().flatten().fold(overdue_at.min(touch_at), Tick::min)
            }
            _ => overdue_at,
        };
        let others = [self.drains_at(cx), self.awaited(cx).map(|(_, until)| until)];
        others.into_iter().flatten().fold(next, Tick::min).max(now.next())
    }

    fn overdue_at(&self, cx: &Context) -> Tick {
        let limits = &cx.settings.limits;
        match &self.phase {
            Phase::Http(Stage::Idle) => self.since + *limits.keep_alive,
            Phase::Http(_) => self.since + *limits.request_timeout,
            &Phase::Greeting(Greeting { helo: Some(helo), heard, .. }) => {
                (self.since + *limits.sign_in_timeout).min(heard + (helo.ping_interval() + PING_GRACE))
            }
            Phase::Greeting(_) | Phase::Migrating | Phase::Leaving => self.since + *limits.sign_in_timeout,
            Phase::Device(session) if session.dialect.is_poll() => self.since,
            Phase::Device(session) => match session.dialect.ping_interval() {
                Some(interval) => self.since + (interval + PING_GRACE),
                None if session.timer_state.has(TimerState::PINGED) => self.since + *limits.ping_timeout,
                None => self.since + *limits.silence,
            },
            Phase::Closing(_) => self.since + LINGER,
        }
    }

    /// While the server drains: when this connection is to go. Senders go last, and a request under way is answered
    /// first. So is a sign-in, with a refusal.
    fn drains_at(&self, cx: &Context) -> Option<Tick> {
        let (began, spread) = cx.drain?;
        match &self.phase {
            Phase::Device(session) => {
                Some(began + spread.mul_f64(session.device.scatter() as f64 / u64::MAX as f64))
            }
            Phase::Http(_) if self.work.is_none() && cx.closes_senders => Some(began),
            Phase::Greeting(_) => Some(began + spread),
            _ => None,
        }
    }

    /// Silence is judged only as far as input has been `read_until`.
    pub fn on_timer(&mut self, cx: &mut Context, read_until: Tick) {
        let now = cx.now.tick;
        if self.drains_at(cx).is_some_and(|at| at <= now) {
            // An idle HTTP client may not look at its socket until its next request.
            self.work().skips_linger = matches!(self.phase, Phase::Http(_));
            return self.close(cx, CloseReason::Draining);
        }
        self.give_up_on_store(cx, read_until);
        let asked = self.work.as_ref().and_then(|work| work.asked.as_ref());
        let mut is_sleepy = false;
        // A touch would undo a request to sleep.
        if let Phase::Device(session) = &mut self.phase
            && !matches!(asked, Some((_, Asked::Sleep)))
        {
            if session.timer_state.turn_period(cx, session.device) {
                cx.tell(Request::Touch { device: session.device });
            }
            is_sleepy = session.timer_state.has(TimerState::MAY_SLEEP)
                && asked.is_none()
                && self.since + *cx.settings.wakeup.idle_close <= read_until;
        }
        match self.device() {
            _ if self.overdue_at(cx) <= read_until => self.on_overdue(cx),
            Some(device) if is_sleepy => self.offer_sleep(cx, device),
            _ => {}
        }
    }

    fn on_overdue(&mut self, cx: &mut Context) {
        let work = self.work.get_or_insert_default();
        match &mut self.phase {
            // Time spent waiting for the store is not held against the client.
            Phase::Http(_) if !work.exchange.is_idle() => self.since = cx.now.tick,
            Phase::Greeting(_) if work.asked.is_some() => self.since = cx.now.tick,
            Phase::Http(_) if work.input.trim_ascii().is_empty() => self.end(cx, Ending::Flushing),
            Phase::Http(_) => {
                let (reason, detail) = ("Request timed out", "over limits.request_timeout");
                self.cut_short(cx, &Problem { status: Status::REQUEST_TIMEOUT, reason, detail });
            }
            Phase::Greeting(_) if self.since + *cx.settings.limits.sign_in_timeout > cx.now.tick => {
                self.close(cx, CloseReason::Lapsed)
            }
            Phase::Greeting(_) | Phase::Migrating => self.close(cx, CloseReason::SignInTimeout),
            Phase::Leaving => {}
            // It is answered as it is settled.
            Phase::Device(session) if session.dialect.is_poll() => {}
            // Its input is not being read, so its silence proves nothing. `limits.send_timeout` still holds.
            Phase::Device(session) if session.dialect.is_channel() && work.is_blocked() => {
                self.since = cx.now.tick
            }
            Phase::Device(_) if work.asked.is_some() || work.parked => self.since = cx.now.tick,
            Phase::Device(session) if session.dialect.is_channel() => self.close(cx, CloseReason::Lapsed),
            Phase::Device(session) if session.timer_state.has(TimerState::PINGED) => {
                self.close(cx, CloseReason::Silent)
            }
            Phase::Device(session) => {
                websocket::write_ping(&mut work.output);
                session.timer_state.set(TimerState::PINGED, true);
                self.since = cx.now.tick;
            }
            Phase::Closing(_) => self.end(cx, Ending::Aborting),
        }
    }
}
