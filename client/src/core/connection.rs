//! An open connection: its frames go to whatever they concern, and its pings find out whether it still works.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::time::Duration;

use serde_json::Value;

use super::Core;
use super::heartbeat::answer_timeout;
use super::link::End;
use super::outbox::Attempt;
use super::registration::Call;
use super::websocket::{Incoming, WebSocket};
use crate::config::Host;
use crate::{Error, GCM, NOTIFY, WEBPUSH};

/// For an answer that may need the server's store.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

// Close codes.
const POLICY_VIOLATION: u16 = 1008;
const TOO_BIG: u16 = 1009;
const RESTARTING: u16 = 1012;
const TRY_LATER: u16 = 1013;
const REFUSED: u16 = 4403;
const REPLACED: u16 = 4409;
const ASLEEP: u16 = 4774;

/// The failures that make the first delay up to 4 s for a server that is restarting, and up to 16 s for a full one.
const FAILURES_FOR_RESTART: u32 = 2;
pub const FAILURES_FOR_OVERLOAD: u32 = 4;

pub struct Connection {
    pub host: Host,
    pub socket: WebSocket,
    pub local: IpAddr,
    /// The name under which its heartbeat is kept.
    pub network: String,
    /// Whether frames are in the Channel Service's framing.
    pub is_channel: bool,
    pub has_helo: bool,
    opened_at: Duration,
    pub signed_in_at: Option<Duration>,
    heard_at: Duration,
    ping: Option<Ping>,
    /// The server answers them in order.
    pub calls: VecDeque<Call>,
    pub largest_call_bytes: usize,
    pub registration_id: Option<String>,
    pub may_sleep: bool,
    /// A wake-up has come since the server was last heard.
    pub is_woken: bool,
    /// By service, for its oldest upstream message or its device change.
    pub attempts: BTreeMap<String, Attempt>,
}

struct Ping {
    answer_by: Duration,
    /// The silence that it tests, if it is a heartbeat.
    silence: Option<Duration>,
}

impl Connection {
    pub fn new(host: Host, path: &str, local: IpAddr, network: String, now: Duration) -> Self {
        Self {
            socket: WebSocket::open(&host.authority, path),
            host,
            local,
            network,
            is_channel: true,
            has_helo: false,
            opened_at: now,
            signed_in_at: None,
            heard_at: now,
            ping: None,
            calls: VecDeque::new(),
            largest_call_bytes: 0,
            registration_id: None,
            may_sleep: false,
            is_woken: false,
            attempts: BTreeMap::new(),
        }
    }

    /// Sends a frame to a built-in service. `id` comes back in a NACK.
    pub fn say(&mut self, service: &str, id: &str, frame: &Value) {
        self.socket.send(if self.is_channel {
            format!("OUT:{service}:{id}:{frame}")
        } else {
            frame.to_string()
        });
    }

    /// Finds out soon whether the connection works, and not at the next heartbeat.
    pub fn expect_answer(&mut self, now: Duration) {
        if self.ping.is_none() {
            self.socket.send("PING");
            self.ping = Some(Ping { answer_by: now + ANSWER_TIMEOUT, silence: None });
        }
    }

    pub fn unanswered_silence(&self) -> Option<Duration> {
        self.ping.as_ref()?.silence
    }
}

impl Core {
    fn answer_by(&self, connection: &Connection) -> Option<Duration> {
        match (&connection.ping, connection.signed_in_at) {
            (_, None) => Some(connection.opened_at + ANSWER_TIMEOUT),
            (Some(ping), _) => Some(ping.answer_by),
            (None, _) => (!connection.calls.is_empty()).then_some(connection.heard_at + ANSWER_TIMEOUT),
        }
    }

    fn ping_at(&self, connection: &Connection) -> Duration {
        connection.heard_at + self.state.heartbeat(&connection.network).interval(self.config.heartbeat)
    }

    pub(super) fn deadline_of(&self, connection: &Connection) -> Duration {
        let own = self.answer_by(connection).unwrap_or_else(|| self.ping_at(connection));
        connection.attempts.values().map(|attempt| attempt.again_at).fold(own, Duration::min)
    }

    pub(super) fn keep_alive(&mut self, connection: &mut Connection, now: Duration) -> Result<(), End> {
        match self.answer_by(connection) {
            Some(answer_by) if answer_by <= now => {
                return Err(End::lost(ErrorKind::TimedOut, "the server has not answered"));
            }
            None if self.ping_at(connection) <= now => {
                let silence = now - connection.heard_at;
                connection.socket.send("PING");
                connection.ping =
                    Some(Ping { answer_by: now + answer_timeout(silence), silence: Some(silence) });
            }
            _ => {}
        }
        self.send_upstream(connection, now);
        Ok(())
    }

    pub(super) fn on_received(&mut self, bytes: &[u8], now: Duration) {
        self.with_connection(now, |core, connection| {
            connection.socket.receive(bytes);
            if let Some(silence) = connection.ping.take().and_then(|ping| ping.silence) {
                let mut heartbeat = core.state.heartbeat(&connection.network);
                core.is_unsaved |= heartbeat.on_answer(silence.min(core.config.heartbeat.1));
                core.state.set_heartbeat(&connection.network, heartbeat);
            }
            connection.heard_at = now;
            while let Some(incoming) = connection.socket.read().map_err(|what| End::nonsense(&what))? {
                match incoming {
                    Incoming::Opened => core.greet(connection),
                    Incoming::Declined(status, reason) => return Err(core.on_declined(status, reason)),
                    Incoming::Text(text) => {
                        connection.is_woken = false;
                        core.on_text(connection, &text, now)?
                    }
                    Incoming::Close(code, reason) => return Err(core.on_close(connection, code, &reason)),
                }
            }
            core.send_upstream(connection, now);
            Ok(())
        });
    }

    fn on_declined(&self, status: u16, reason: Option<String>) -> End {
        let reason = reason.map(|reason| self.config.without_key(&reason));
        if status == 403 {
            return End::Halted(Error::Refused(reason.unwrap_or("403 Forbidden".into())));
        }
        let cause =
            format!("the server answered {status}{}", reason.map_or(String::new(), |why| format!(": {why}")));
        End::Lost(
            io::Error::other(cause),
            if matches!(status, 429 | 503) { FAILURES_FOR_OVERLOAD } else { 0 },
        )
    }

    fn on_close(&mut self, connection: &mut Connection, code: u16, reason: &str) -> End {
        let reason = self.config.without_key(reason);
        let failures_min = match code {
            ASLEEP if connection.may_sleep => return End::Asleep,
            REFUSED => return End::Halted(Error::Refused(reason)),
            REPLACED => return End::Halted(Error::Replaced),
            RESTARTING => FAILURES_FOR_RESTART,
            TRY_LATER => FAILURES_FOR_OVERLOAD,
            // The server's limit on the interval is lower, and it does not say what that is.
            POLICY_VIOLATION if !connection.has_helo && reason.contains("PINGINTERVAL") => {
                let (shortest, longest) = self.config.heartbeat;
                let longest = (longest / 2).max(Duration::from_secs(1));
                self.config.heartbeat = (shortest.min(longest), longest);
                0
            }
            TOO_BIG => {
                self.drop_largest_upstream(connection, &reason);
                0
            }
            _ => 0,
        };
        End::Lost(io::Error::other(format!("{code}: {reason}")), failures_min)
    }

    fn on_text(&mut self, connection: &mut Connection, text: &str, now: Duration) -> Result<(), End> {
        if text == "PONG" {
            return Ok(());
        } else if !connection.is_channel {
            return self.on_built_in(connection, NOTIFY, text, now);
        }
        let (word, rest) = text.split_once(':').unwrap_or((text, ""));
        if connection.signed_in_at.is_none() {
            return self.on_sign_in_frame(connection, word, rest, now);
        }
        let (service, rest) = rest.split_once(':').unwrap_or((rest, ""));
        match (word, [GCM, NOTIFY, WEBPUSH].into_iter().find(|name| *name == service)) {
            ("INC", Some(service)) => return self.on_built_in(connection, service, rest, now),
            ("INC", None) => self.on_outside_message(service, rest),
            ("OUT", _) => match rest.rsplit_once(':') {
                Some((Call::ID, "NACK")) => {
                    self.on_call_refused(connection, "this device may not use that service")
                }
                Some((id, answer)) => self.on_upstream_answer(connection, id, answer == "ACK", now),
                None => return Err(End::nonsense("an OUT frame with no id")),
            },
            ("DEVICECHANGED", _) => self.end_change(connection, service),
            ("DEVICECHANGE", _) if rest == "INVALID" => {
                self.reject(
                    service,
                    "the service cannot be told of the new id, since the old key no longer works",
                );
                self.end_change(connection, service);
            }
            // A later server may have more to say.
            _ if !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_uppercase()) => {}
            _ => return Err(End::nonsense("a frame that is not the Channel Service's")),
        }
        Ok(())
    }

    fn on_built_in(
        &mut self,
        connection: &mut Connection,
        service: &'static str,
        text: &str,
        now: Duration,
    ) -> Result<(), End> {
        let frame: Value =
            serde_json::from_str(text).map_err(|_| End::nonsense("a frame that is not JSON"))?;
        match frame["messageType"].as_str() {
            Some("message" | "notification") => self.on_mail(connection, service, &frame, text),
            Some("upstream") => self.on_gcm_upstream_answer(connection, &frame, now),
            Some(_) => self.on_reply(connection, &frame, now),
            None => Err(End::nonsense("a frame with no messageType")),
        }
    }
}
