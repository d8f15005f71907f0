//! Reads what the server sends, and dispatches each frame to the code that handles it.

use std::io;
use std::time::Duration;

use serde_json::Value;

use super::Core;
use super::connection::{Call, Connection};
use super::disconnect::{Disconnect, FAILURES_FOR_OVERLOAD, FAILURES_FOR_RESTART};
use super::websocket::Incoming;
use crate::{Error, GCM, NOTIFY, WEBPUSH};

// Close codes.
const POLICY_VIOLATION: u16 = 1008;
const TOO_BIG: u16 = 1009;
const RESTARTING: u16 = 1012;
const TRY_LATER: u16 = 1013;
const REFUSED: u16 = 4403;
const REPLACED: u16 = 4409;
const ASLEEP: u16 = 4774;

impl Core {
    pub(super) fn on_received(&mut self, bytes: &[u8], now: Duration) {
        self.with_connection(now, |core, connection| {
            connection.socket.receive(bytes);
            if let Some(silence) = connection.ping.take().and_then(|ping| ping.silence) {
                let mut heartbeat = core.state.heartbeat(&connection.network);
                core.is_unsaved |= heartbeat.on_answer(silence.min(core.config.heartbeat.1));
                core.state.set_heartbeat(&connection.network, heartbeat);
            }
            connection.received_at = now;
            while let Some(incoming) = connection.socket.read().map_err(Disconnect::protocol_error)? {
                match incoming {
                    Incoming::Opened => core.start_sign_in(connection),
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

    fn on_declined(&self, status: u16, reason: Option<String>) -> Disconnect {
        let reason = reason.map(|reason| self.config.sanitize(&reason));
        if status == 403 {
            return Disconnect::Halted(Error::Refused(reason.unwrap_or("403 Forbidden".into())));
        }
        let cause =
            format!("the server answered {status}{}", reason.map_or(String::new(), |why| format!(": {why}")));
        Disconnect::Lost(
            io::Error::other(cause),
            if matches!(status, 429 | 503) { FAILURES_FOR_OVERLOAD } else { 0 },
        )
    }

    fn on_close(&mut self, connection: &mut Connection, code: u16, reason: &str) -> Disconnect {
        let reason = self.config.sanitize(reason);
        let failures_min = match code {
            ASLEEP if connection.may_sleep => return Disconnect::Asleep,
            REFUSED => return Disconnect::Halted(Error::Refused(reason)),
            REPLACED => return Disconnect::Halted(Error::Replaced),
            RESTARTING => FAILURES_FOR_RESTART,
            TRY_LATER => FAILURES_FOR_OVERLOAD,
            // The server's limit on the ping interval is lower than ours, and it does not say what the limit is.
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
        Disconnect::Lost(io::Error::other(format!("{code}: {reason}")), failures_min)
    }

    fn on_text(&mut self, connection: &mut Connection, text: &str, now: Duration) -> Result<(), Disconnect> {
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
                None => return Err(Disconnect::protocol_error("an OUT frame with no id")),
            },
            ("DEVICECHANGED", _) => self.finish_id_change(connection, service),
            ("DEVICECHANGE", _) if rest == "INVALID" => {
                self.reject(
                    service,
                    "the service cannot be told of the new id, since the old key no longer works",
                );
                self.finish_id_change(connection, service);
            }
            _ => {
                // An unknown word in capitals is ignored, since a newer server may have more kinds of frame.
                if word.is_empty() || !word.bytes().all(|byte| byte.is_ascii_uppercase()) {
                    return Err(Disconnect::protocol_error("a frame that is not the Channel Service's"));
                }
            }
        }
        Ok(())
    }

    fn on_built_in(
        &mut self,
        connection: &mut Connection,
        service: &'static str,
        text: &str,
        now: Duration,
    ) -> Result<(), Disconnect> {
        let frame: Value =
            serde_json::from_str(text).map_err(|_| Disconnect::protocol_error("a frame that is not JSON"))?;
        match frame["messageType"].as_str() {
            Some("message" | "notification") => self.on_mail(connection, service, &frame, text),
            Some("upstream") => self.on_gcm_upstream_answer(connection, &frame, now),
            Some(_) => self.on_reply(connection, &frame, now),
            None => Err(Disconnect::protocol_error("a frame with no messageType")),
        }
    }
}
