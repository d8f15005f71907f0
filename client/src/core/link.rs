//! When to connect: backoff, sleep, wake-ups and changes of network.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::time::Duration;

use super::backoff::Backoff;
use super::connection::Connection;
use super::disconnect::Disconnect;
use super::{Action, Core};
use crate::config::Host;
use crate::{Event, Network};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(60);

/// A connection that has been signed in for this long resets the backoff.
const STABLE_AFTER: Duration = Duration::from_secs(30);

/// The least time between attempts, however often the network changes or the application asks.
const ATTEMPT_GAP: Duration = Duration::from_secs(1);

/// After this many failures at a redirect's host, every other attempt goes to the configured host.
const FAILURES_BEFORE_GOING_BACK: u32 = 8;

const WAKE_GAP_MAX: Duration = Duration::from_secs(120);

/// The base of the sleep while something is still to be sent. It doubles with each such sleep.
const OUTBOX_RETRY: Duration = Duration::from_secs(30);

pub enum Link {
    /// Waiting until this time for the next attempt.
    Waiting(Duration),
    Connecting {
        host: Host,
        until: Duration,
    },
    Open(Box<Connection>),
    /// Sleeping until the next check-in, or until a wake-up that has come may be acted on.
    Asleep {
        until: Duration,
        is_woken: bool,
    },
    /// Offline until the application resumes the client.
    Halted,
}

impl Link {
    pub fn connection(&mut self) -> Option<&mut Connection> {
        match self {
            Self::Open(connection) => Some(connection),
            _ => None,
        }
    }
}

/// Rate-limits wake-ups, since anyone can send a datagram. The gap between them doubles with each one that brings
/// no mail.
#[derive(Default)]
pub struct WakeLimit {
    without_mail: u32,
    woken_at: Option<Duration>,
}

impl WakeLimit {
    fn next_allowed(&self) -> Duration {
        let gap = (ATTEMPT_GAP * (1 << self.without_mail.min(16))).min(WAKE_GAP_MAX);
        self.woken_at.map_or(Duration::ZERO, |woken_at| woken_at + gap)
    }

    pub fn on_mail(&mut self) {
        self.without_mail = 0;
    }
}

impl Core {
    /// When the core next needs [`super::Input::Timeout`], if ever.
    pub fn deadline(&self) -> Option<Duration> {
        match &self.link {
            Link::Waiting(until) | Link::Connecting { until, .. } | Link::Asleep { until, .. } => {
                Some(*until)
            }
            Link::Open(connection) => Some(self.deadline_of(connection)),
            Link::Halted => None,
        }
    }

    pub(super) fn on_timeout(&mut self, now: Duration) {
        if self.deadline().is_none_or(|deadline| deadline > now) {
            return;
        }
        match self.link {
            Link::Connecting { .. } => {
                self.end(Disconnect::lost(ErrorKind::TimedOut, "no connection in time"), now)
            }
            Link::Open(_) => self.with_connection(now, |core, connection| core.keep_alive(connection, now)),
            Link::Asleep { is_woken: true, .. } => {
                self.wake_limit =
                    WakeLimit { without_mail: self.wake_limit.without_mail + 1, woken_at: Some(now) };
                self.emit(Event::Woken);
                self.connect(now);
            }
            _ => self.connect(now),
        }
    }

    fn connect(&mut self, now: Duration) {
        let (config, failures) = (&self.config, self.backoff.failures);
        let goes_back = failures >= FAILURES_BEFORE_GOING_BACK && failures % 2 == 0;
        let redirect =
            self.state.redirect.as_ref().filter(|(from, _)| *from == config.host.authority && !goes_back);
        let host = redirect
            .and_then(|(_, to)| Host::parse(to, config.is_tls))
            .unwrap_or_else(|| config.host.clone());
        self.actions.push_back(Action::Connect {
            host: host.name.clone(),
            port: host.port,
            is_tls: config.is_tls,
            first_address: self.first_address,
        });
        (self.link, self.attempted_at) = (Link::Connecting { host, until: now + CONNECT_TIMEOUT }, Some(now));
    }

    pub(super) fn on_connected(&mut self, local: IpAddr, now: Duration) {
        let Link::Connecting { host, .. } = &self.link else { return };
        let network = match (&self.network_name, &self.config.sleep) {
            (Some(name), _) | (None, Some((_, Network::Named(name)))) => name.clone(),
            (None, Some((_, Network::Mobile(mcc, mnc)))) => format!("{mcc}-{mnc}"),
            (None, None) => local.to_string(),
        };
        self.link = Link::Open(Connection::new(host.clone(), &self.config.path, local, network, now).into());
    }

    pub(super) fn on_closed(&mut self, error: io::Error, now: Duration) {
        if matches!(self.link, Link::Connecting { .. } | Link::Open(_)) {
            self.end(Disconnect::Lost(error, 0), now);
        }
    }

    /// Runs `act` on the open connection, if there is one, and ends the connection if `act` returns an error.
    pub(super) fn with_connection(
        &mut self,
        now: Duration,
        act: impl FnOnce(&mut Self, &mut Connection) -> Result<(), Disconnect>,
    ) {
        match std::mem::replace(&mut self.link, Link::Halted) {
            Link::Open(mut connection) => {
                let outcome = act(self, &mut connection);
                self.link = Link::Open(connection);
                if let Err(end) = outcome {
                    self.end(end, now);
                }
            }
            other => self.link = other,
        }
    }

    fn end(&mut self, end: Disconnect, now: Duration) {
        let (mut is_woken, mut unanswered) = (false, None);
        if let Some(connection) = self.link.connection() {
            if connection.calls.is_empty()
                && connection.signed_in_at.is_some_and(|since| now >= since + STABLE_AFTER)
            {
                self.backoff = Backoff::default();
            }
            is_woken = connection.is_woken;
            unanswered = connection.unanswered_silence().map(|silence| (connection.network.clone(), silence));
            // The client may still owe an answer to the server's close frame.
            let last = connection.socket.take_output();
            if !matches!(end, Disconnect::Lost(..)) && !last.is_empty() {
                self.actions.push_back(Action::Send(last));
            }
        }
        self.actions.push_back(Action::Close);
        self.suspect_silence = None;
        self.link = match end {
            Disconnect::Lost(error, failures_min) => {
                self.first_address = self.first_address.wrapping_add(1);
                self.backoff.failures = self.backoff.failures.max(failures_min);
                // After an unanswered heartbeat, reconnect at once: mail may be waiting behind a NAT that has
                // forgotten the connection. That makes no stampede, since devices' pings are spread out and follow
                // a long silence.
                let delay = if failures_min == 0 && unanswered.is_some() {
                    self.suspect_silence = unanswered;
                    Duration::ZERO
                } else {
                    self.backoff.next(&mut self.random)
                };
                self.emit(Event::Disconnected(error));
                Link::Waiting(now + delay)
            }
            Disconnect::Renewed if self.backoff.failures == 0 => {
                self.backoff.failures = 1;
                Link::Waiting(now)
            }
            Disconnect::Renewed => Link::Waiting(now + self.backoff.next(&mut self.random)),
            Disconnect::Asleep => {
                self.backoff = Backoff::default();
                self.emit(Event::Asleep);
                let rest = if self.state.outbox.is_empty() && self.state.changes.is_empty() {
                    self.config.check_in
                } else {
                    self.sleeps_with_outbox = self.sleeps_with_outbox.saturating_add(1);
                    self.config.check_in.min(OUTBOX_RETRY * (1 << self.sleeps_with_outbox.min(16)))
                };
                Link::Asleep { until: now + rest.mul_f64(1.0 - self.random.f64() / 4.0), is_woken: false }
            }
            Disconnect::Halted(error) => {
                self.events.push_back(Err(error));
                Link::Halted
            }
        };
        if is_woken {
            self.on_wake_up(now);
        }
    }

    pub(super) fn on_wake_up(&mut self, now: Duration) {
        match &mut self.link {
            Link::Asleep { until, is_woken } => {
                (*until, *is_woken) = (self.wake_limit.next_allowed().max(now).min(*until), true)
            }
            // The wake-up may have overtaken the close frame that puts the device to sleep.
            Link::Open(connection) if connection.signed_in_at.is_some() => connection.is_woken = true,
            _ => {}
        }
    }

    /// Reconnects, since the server must learn the new address and the old connection may have died silently.
    pub(super) fn on_network_changed(&mut self, name: Option<&str>) {
        self.network_name = name.map(Into::into);
        if !matches!(self.link, Link::Halted) {
            self.reconnect();
        }
    }

    /// Drops any connection, and connects again as soon as the gap between attempts allows.
    pub(super) fn reconnect(&mut self) {
        self.actions.clear();
        self.actions.push_back(Action::Close);
        self.suspect_silence = None;
        // A halted client backs off, since an application may resume it at once after every refusal.
        let gap = if matches!(self.link, Link::Halted) {
            self.backoff.next(&mut self.random)
        } else {
            Duration::ZERO
        };
        self.link =
            Link::Waiting(self.attempted_at.map_or(Duration::ZERO, |last| last + gap.max(ATTEMPT_GAP)));
    }
}
