//! What the device resends until the server confirms it: upstream messages, and changes of its id.
//!
//! Each service has one item in flight at a time, which keeps its messages in order.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::time::Duration;

use serde_json::{Map, Value, json};

use super::Core;
use super::connection::{ANSWER_TIMEOUT, Attempt, Connection};
use super::disconnect::Disconnect;
use super::link::Link;
use super::state::{Credential, Upstream};
use crate::{Error, Event, GCM, NOTIFY, WEBPUSH};

const MESSAGES_MAX: usize = 1000;
const BYTES_MAX: usize = 1 << 20;

/// The largest upstream message. With its framing, it fits the server's default `limits.websocket_message`.
const BODY_BYTES_MAX: usize = 15 << 10;

/// The wait after a refusal, on top of the backoff.
const RETRY_AFTER: Duration = Duration::from_secs(1);

impl Core {
    /// Queues an upstream message for an outside service, or a JSON object for [`GCM`], and gives its id. It has been
    /// accepted once the state is saved. The service may get it more than once, always under that id.
    pub fn send(&mut self, service: &str, body: &str, now: Duration) -> Result<String, Error> {
        self.check_upstream(service, body)?;
        let outbox = &mut self.state.outbox;
        let bytes: usize = outbox.iter().map(|waiting| waiting.body.len()).sum();
        if outbox.len() >= MESSAGES_MAX || bytes + body.len() > BYTES_MAX {
            return Err(Error::OutboxFull);
        }
        let id = format!("{:016x}", self.random.u64(..));
        outbox.push_back(Upstream { id: id.clone(), service: service.into(), body: body.into() });
        self.is_unsaved = true;
        match &mut self.link {
            Link::Asleep { .. } => self.reconnect(),
            Link::Open(connection) if connection.signed_in_at.is_some() => {
                connection.attempts.entry(service.into()).or_insert(Attempt::due(now));
            }
            _ => {}
        }
        Ok(id)
    }

    fn check_upstream(&self, service: &str, body: &str) -> Result<(), Error> {
        let problem = if service == GCM && self.config.gcm.is_none() {
            "an upstream message for GCM needs a sender in the settings"
        } else if service == GCM && serde_json::from_str::<Map<_, _>>(body).is_err() {
            "GCM's data must be a JSON object"
        } else if matches!(service, NOTIFY | WEBPUSH) {
            "only GCM and outside services take upstream messages"
        } else if service != GCM && !self.config.services.iter().any(|name| name == service) {
            "that outside service is not in the settings"
        } else if body.len() > BODY_BYTES_MAX {
            "an upstream message has 15 KiB at most"
        } else {
            return Ok(());
        };
        Err(Error::Invalid(problem.into()))
    }

    /// Removes a message that [`Self::send`] has just queued. Call it if the state could not be saved with the message.
    pub fn withdraw(&mut self, id: &str) {
        self.state.outbox.retain(|waiting| waiting.id != id);
        self.is_unsaved = true;
    }

    /// Sends whatever is due.
    pub(super) fn send_upstream(&mut self, connection: &mut Connection, now: Duration) {
        if connection.signed_in_at.is_none() {
            return;
        }
        let state = &self.state;
        let Some(credential) = &state.credential else { return };
        let services = state.outbox.iter().map(|waiting| &waiting.service).chain(state.changes.keys());
        let services =
            BTreeSet::from_iter(services.filter(|name| *name != GCM || connection.registration_id.is_some()));
        connection.attempts.retain(|service, _| services.contains(service));
        for service in services {
            let attempt = connection.attempts.entry(service.clone()).or_insert(Attempt::due(now));
            if attempt.again_at > now {
                continue;
            }
            attempt.again_at = now + ANSWER_TIMEOUT + attempt.backoff.next(&mut self.random);
            // A service takes no message until it knows the new id.
            if let Some(Credential { id, key }) = state.changes.get(service) {
                connection.socket.send(format!("DEVICECHANGE:{service}:{id}:{key}:{}", credential.id));
            } else if let Some(Upstream { id, body, .. }) =
                state.outbox.iter().find(|next| next.service == *service)
            {
                if service == GCM {
                    let frame = json!({
                        "messageType": "upstream",
                        "registration_id": connection.registration_id,
                        "message_id": id,
                        "data": serde_json::from_str::<Value>(body).unwrap_or_default(),
                        "confirm": true,
                    });
                    connection.send_built_in(GCM, id, &frame);
                } else {
                    connection.socket.send(format!("SEND:{service}:{id}:{body}"));
                }
            }
            connection.expect_answer(now);
        }
    }

    pub(super) fn on_gcm_upstream_answer(
        &mut self,
        connection: &mut Connection,
        frame: &Value,
        now: Duration,
    ) -> Result<(), Disconnect> {
        let id = frame["message_id"].as_str().unwrap_or_default();
        match frame["status"].as_u64() {
            Some(400 | 413) => {
                if self.remove_upstream(connection, id) {
                    self.reject(id, frame["error"].as_str().unwrap_or_default());
                }
            }
            // The next connection registers again.
            Some(404) => {
                return Err(Disconnect::lost(
                    ErrorKind::NotFound,
                    "the server has lost the app's registration",
                ));
            }
            status => self.on_upstream_answer(connection, id, status == Some(200), now),
        }
        Ok(())
    }

    pub(super) fn on_upstream_answer(
        &mut self,
        connection: &mut Connection,
        id: &str,
        is_taken: bool,
        now: Duration,
    ) {
        if is_taken {
            if self.remove_upstream(connection, id) {
                self.emit(Event::Sent(id.into()));
            }
        } else if let Some(refused) = self.state.outbox.iter().find(|waiting| waiting.id == id)
            && let Some(attempt) = connection.attempts.get_mut(&refused.service)
        {
            attempt.again_at = now + RETRY_AFTER + attempt.backoff.next(&mut self.random);
        }
    }

    fn remove_upstream(&mut self, connection: &mut Connection, id: &str) -> bool {
        let outbox = &mut self.state.outbox;
        let place = outbox.iter().position(|waiting| waiting.id == id);
        let Some(removed) = place.and_then(|place| outbox.remove(place)) else { return false };
        connection.attempts.remove(&removed.service);
        self.sleeps_with_outbox = 0;
        self.is_unsaved = true;
        true
    }

    /// Rejects the largest upstream message in flight, after the server has closed for a frame over its limit.
    /// Resending that message would end every connection.
    pub(super) fn drop_largest_upstream(&mut self, connection: &mut Connection, reason: &str) {
        let oldest = |service: &String| self.state.outbox.iter().find(|waiting| waiting.service == *service);
        let under_way = connection.attempts.keys().filter_map(oldest);
        let under_way = under_way.filter(|waiting| waiting.body.len() > connection.largest_call_bytes);
        if let Some(id) = under_way.max_by_key(|waiting| waiting.body.len()).map(|largest| largest.id.clone())
        {
            self.remove_upstream(connection, &id);
            self.reject(&id, reason);
        }
    }

    pub(super) fn finish_id_change(&mut self, connection: &mut Connection, service: &str) {
        if self.state.changes.remove(service).is_some() {
            connection.attempts.remove(service);
            self.is_unsaved = true;
        }
    }
}
