//! What a connection's one timer means in each phase.
//!
//! Timers are lazy. Traffic only updates a timestamp, and a timer that fires early is set again.

use std::time::Duration;

use super::connection::{Connection, Ending, Phase};
use super::context::Context;
use super::exchange::Stage;
use super::session::Asked;
use crate::model::{CloseReason, DeviceId, Tick};
use crate::store::{Request, touch_interval};
use crate::wire::http::{Problem, Status};
use crate::wire::websocket;

/// How long a closing connection has to take its last output and close its own side.
const LINGER: Duration = Duration::from_secs(5);

/// Counts touch intervals, from an offset of the device's own so that devices do not all fall due at once.
pub fn touch_period(cx: &Context, device: DeviceId) -> u8 {
    let interval = touch_interval(*cx.settings.limits.absence).as_millis() as u64;
    ((cx.now.time.0 + device.scatter() % interval) / interval) as u8
}

impl Connection {
    /// When the connection next needs a look.
    pub fn deadline(&self, cx: &Context) -> Tick {
        let (now, overdue_at) = (cx.now.tick, self.overdue_at(cx));
        let next = match &self.phase {
            Phase::Device(session) => {
                let touch_at = now + touch_interval(*cx.settings.limits.absence);
                // A device whose mail kept it awake is asked about again at the same interval.
                let sleep_at = [self.since, now].map(|from| from + *cx.settings.wakeup.idle_close);
                let sleep_at = sleep_at.into_iter().find(|at| session.may_sleep && *at > now);
                overdue_at.min(touch_at).min(sleep_at.unwrap_or(touch_at))
            }
            _ => overdue_at,
        };
        next.min(self.drains_at(cx).unwrap_or(next)).max(now.next())
    }

    fn overdue_at(&self, cx: &Context) -> Tick {
        let limits = &cx.settings.limits;
        self.since
            + match &self.phase {
                Phase::Http(Stage::Idle) => *limits.keep_alive,
                Phase::Http(_) => *limits.request_timeout,
                Phase::Greeting | Phase::Homing | Phase::Leaving => *limits.sign_in_timeout,
                Phase::Device(session) if session.pinged => *limits.ping_timeout,
                Phase::Device(_) => *limits.silence,
                Phase::Closing(_) => LINGER,
            }
    }

    /// While the server drains: when this connection is to go. A request under way is answered first.
    fn drains_at(&self, cx: &Context) -> Option<Tick> {
        let (began, spread) = cx.drain?;
        match &self.phase {
            Phase::Device(session) => {
                Some(began + spread.mul_f64(session.device.scatter() as f64 / u64::MAX as f64))
            }
            Phase::Http(_) if self.work.is_some() => None,
            Phase::Http(_) | Phase::Greeting => Some(began),
            _ => None,
        }
    }

    pub fn on_timer(&mut self, cx: &mut Context) {
        let now = cx.now.tick;
        if self.drains_at(cx).is_some_and(|at| at <= now) {
            return self.close(cx, CloseReason::Draining);
        }
        let asked = self.work.as_ref().and_then(|work| work.asked.as_ref());
        let mut is_sleepy = false;
        // A touch would undo a request to sleep.
        if let Phase::Device(session) = &mut self.phase
            && !matches!(asked, Some((_, Asked::Sleep)))
        {
            let period = touch_period(cx, session.device);
            if std::mem::replace(&mut session.touched, period) != period {
                cx.tell(Request::Touch { device: session.device });
            }
            is_sleepy =
                session.may_sleep && asked.is_none() && self.since + *cx.settings.wakeup.idle_close <= now;
        }
        match self.device() {
            _ if self.overdue_at(cx) <= now => self.on_overdue(cx),
            Some(device) if is_sleepy => self.ask(cx, Request::Sleep { device }, Asked::Sleep),
            _ => {}
        }
    }

    fn on_overdue(&mut self, cx: &mut Context) {
        let work = self.work.get_or_insert_default();
        match &mut self.phase {
            Phase::Http(_) if !work.exchange.is_idle() => self.since = cx.now.tick,
            Phase::Http(_) if work.input.trim_ascii().is_empty() => self.end(cx, Ending::Flushing),
            Phase::Http(_) => {
                let (reason, detail) = ("Request timed out", "over limits.request_timeout");
                self.cut_short(cx, &Problem { status: Status::REQUEST_TIMEOUT, reason, detail });
            }
            Phase::Greeting | Phase::Homing => self.close(cx, CloseReason::SignInTimeout),
            Phase::Leaving => {}
            Phase::Device(session) if session.pinged => self.close(cx, CloseReason::Silent),
            Phase::Device(session) => {
                websocket::write_ping(&mut work.output);
                (session.pinged, self.since) = (true, cx.now.tick);
            }
            Phase::Closing(_) => self.end(cx, Ending::Aborting),
        }
    }
}
