//! Messages for the device. A message is acknowledged only once the saved state shows that the application took it.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::Core;
use super::connection::Connection;
use super::disconnect::Disconnect;
use crate::event::Ids;
use crate::{Event, GCM, Message, NOTIFY};

/// The longest message id. It bounds the saved state's size, whatever a server sends.
const ID_BYTES_MAX: usize = 128;

impl Connection {
    fn acknowledge(&mut self, service: &str, from: &str, id: &str) {
        let frame = match service {
            GCM => json!({"messageType": "ack", "message_id": id}),
            NOTIFY => json!({"messageType": "ack", "messageId": id}),
            _ => json!({"messageType": "ack", "updates": [{"channelID": from, "version": id, "code": 100}]}),
        };
        self.send_built_in(service, "a", &frame);
    }
}

impl Core {
    /// Records that the application has taken this message. Once the state is saved, the message is not shown again.
    pub fn acknowledge(&mut self, message: &Message) {
        let Some(Ids { copy, dedup }) = &message.ids else { return };
        if !self.state.has_taken(dedup) {
            self.state.take(dedup);
            self.is_unsaved = true;
        }
        let mut copies = vec![copy.clone()];
        self.events.retain(|event| match event {
            Ok(Event::Message(Message { ids: Some(repeat), .. })) if repeat.dedup == *dedup => {
                copies.push(repeat.copy.clone());
                false
            }
            _ => true,
        });
        if let Some(connection) =
            self.link.connection().filter(|connection| connection.signed_in_at.is_some())
        {
            for copy in &copies {
                connection.acknowledge(&message.service, &message.from, copy);
            }
        }
    }

    pub(super) fn on_mail(
        &mut self,
        connection: &mut Connection,
        service: &str,
        frame: &Value,
        text: &str,
    ) -> Result<(), Disconnect> {
        let field = |name: &str| frame[name].as_str().unwrap_or_default();
        let (id, from, body) = match service {
            GCM if frame["data"].is_null() => (field("message_id"), field("from"), b"{}".into()),
            GCM => (field("message_id"), field("from"), frame["data"].to_string().into()),
            NOTIFY => (field("messageId"), field("url"), field("message").into()),
            _ => {
                let body = URL_SAFE_NO_PAD
                    .decode(field("data"))
                    .map_err(|_| Disconnect::protocol_error("data that is not base64"))?;
                (field("version"), field("channelID"), body)
            }
        };
        let broadcast = frame["broadcast_id"].as_str().or(frame["broadcastId"].as_str());
        let dedup = broadcast.map_or(id.into(), |broadcast| format!("b{broadcast}"));
        if id.is_empty() || dedup.len() > ID_BYTES_MAX {
            return Err(Disconnect::protocol_error("a message with no usable id"));
        }
        self.wake_limit.on_mail();
        if self.state.has_taken(&dedup) {
            connection.acknowledge(service, from, id);
        } else {
            let (service, from, frame) = (service.into(), from.into(), text.into());
            let ids = Some(Ids { copy: id.into(), dedup });
            self.emit(Event::Message(Message { service, from, body, frame, ids }));
        }
        Ok(())
    }

    pub(super) fn on_outside_message(&mut self, service: &str, body: &str) {
        self.wake_limit.on_mail();
        let (service, from, frame) = (service.into(), String::new(), body.into());
        self.emit(Event::Message(Message { service, from, body: body.into(), frame, ids: None }));
    }
}
