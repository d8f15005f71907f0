//! A push message as it is stored.
//!
//! It is a JSON object of the notification's own fields. The body follows that as it is, after a zero byte, which
//! JSON never holds. In Redis the body is instead a field in base64, since a node of an earlier release may read it.

use crate::config::StoreBackend;
use crate::wire::json::{self, Object};

/// Builds the stored form of a message. `headers` are those that decrypt the body, if there is one.
pub fn write(
    store: &StoreBackend,
    channel: &str,
    body: &[u8],
    headers: &[(&'static str, String)],
) -> Vec<u8> {
    let is_shared = matches!(store, StoreBackend::Redis(_));
    let mut payload = Vec::with_capacity(body.len() + 128);
    json::write_object(&mut payload, |fields| {
        fields.text("channelID", channel);
        if !body.is_empty() {
            fields.object("headers", |fields| {
                for (name, value) in headers {
                    fields.text(name, value);
                }
            });
            if is_shared {
                fields.base64url("data", body);
            }
        }
    });
    if !body.is_empty() && !is_shared {
        payload.push(0);
        payload.extend_from_slice(body);
    }
    payload
}

/// Adds the fields of a stored `payload` to a notification frame.
pub fn splice(payload: &[u8], frame: &mut Object) {
    match memchr::memchr(0, payload) {
        Some(end) => frame.splice(&payload[..end]).base64url("data", &payload[end + 1..]),
        None => frame.splice(payload),
    };
}
