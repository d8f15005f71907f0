//! `POST /notify/<AppToken>`: checks a sender's signed notification, and publishes it.

use std::sync::Arc;
use std::time::Duration;

use super::key::{self, KeyCache};
use super::{Handling, Notify};
use crate::config::Limits;
use crate::model::{Address, Message, Timestamp};
use crate::protocols::protocol::{Context, Protocol};
use crate::protocols::status::status_of;
use crate::store::{Answer, Refusal, Reply, Request};
use crate::wire::http::{Response, Status};
use crate::wire::json::{self, Value};

/// The fields that reach the device just as the sender wrote them.
const PASSED_ON: [&str; 3] = ["id", "timestamp", "priority"];
const PASSED_ON_BYTES_MAX: usize = 256;

const SIGNATURE_RULE: &str =
    "sign message alone, with RSASSA-PKCS1-v1_5 and SHA-256, by the key that the device registered";

pub enum Pending {
    /// The sender's key was not cached, and is being read from the store.
    Key(Box<Notification>),
    /// The notification is being stored.
    Publish,
}

/// A well-formed notification whose signature is yet to be checked.
pub struct Notification {
    message: Arc<Message>,
    signed: Vec<u8>,
    signature: Vec<u8>,
}

pub fn post(keys: &KeyCache, cx: &mut Context, token: &str, body: &mut [u8]) -> Handling {
    let Ok(digest) = hex::FromHex::from_hex(token) else {
        return Handling::Respond(refused(Refusal::Unknown));
    };
    let address = Address { service: Notify::ID, digest };
    let Some(document) = cx.json.object(body) else {
        return Handling::Respond(invalid("send one JSON object, no deeper than limits.nesting"));
    };
    let notification = match read(document.root(), address, &cx.site.settings.limits, cx.now.time) {
        Ok(notification) => notification,
        Err(response) => return Handling::Respond(response),
    };
    match notification.verify(keys) {
        Some(is_valid) => publish(notification, is_valid),
        None => ask(Request::SenderKey { address }, Pending::Key(notification.into())),
    }
}

pub fn resume(keys: &mut KeyCache, pending: Pending, reply: Reply) -> Handling {
    match (pending, reply) {
        (Pending::Key(notification), Ok(Answer::SenderKey(key))) => {
            keys.insert(notification.message.address, key);
            let is_valid = notification.verify(keys) == Some(true);
            publish(*notification, is_valid)
        }
        (Pending::Publish, Ok(answer)) => {
            let response = Response::json(Status::OK, |body| {
                body.text("status", "ACCEPTED");
            });
            Handling::Respond(match answer {
                Answer::Added(broadcast) => response.header("Message-Id", &broadcast.to_string()),
                _ => response,
            })
        }
        (_, reply) => Handling::Respond(refused(reply.err().unwrap_or(Refusal::Unavailable))),
    }
}

impl Notification {
    /// Whether the signature is valid, or `None` if the sender's key is not in the cache.
    fn verify(&self, keys: &KeyCache) -> Option<bool> {
        keys.verify(&self.message.address, &self.signed, &self.signature)
    }
}

fn publish(notification: Notification, is_signature_valid: bool) -> Handling {
    if is_signature_valid {
        ask(Request::Publish { message: notification.message }, Pending::Publish)
    } else {
        Handling::Respond(bad_signature(SIGNATURE_RULE))
    }
}

fn ask(request: Request, pending: Pending) -> Handling {
    Handling::Ask(request, super::Pending::Notification(pending))
}

fn read(body: Value, address: Address, limits: &Limits, now: Timestamp) -> Result<Notification, Response> {
    if body.get("messageType").text() != Some("notification") {
        return Err(Response::error(Status::BAD_REQUEST, "Not messageType=notification"));
    }
    let text = body.get("message").text();
    if text.is_some_and(|text| text.len() > limits.payload.bytes()) {
        return Err(too_big(&format!("message is over limits.payload, {} bytes", limits.payload.bytes())));
    }
    let signature = body.get("signature");
    if signature.is_absent() || signature.text() == Some("") {
        return Err(unsigned());
    }
    let text = text.ok_or_else(|| invalid("message must be a string"))?;
    for name in PASSED_ON {
        let value = body.get(name);
        if value.is_container() {
            return Err(invalid(&format!("{name} must be a string or a number")));
        }
        if value.text().is_some_and(|text| text.len() > PASSED_ON_BYTES_MAX) {
            return Err(too_big(&format!("{name} is over {PASSED_ON_BYTES_MAX} bytes")));
        }
    }
    let ttl = ttl(body.get("ttl"), *limits.ttl)
        .ok_or_else(|| invalid("ttl must be a number of seconds, 0 or more"))?;
    // The signature is bounded, since it is held outside `limits.buffer_memory` while the store reads the key.
    let signature = signature.text().and_then(key::signature).unwrap_or_default();
    if signature.len() > key::SIGNATURE_BYTES_MAX {
        return Err(bad_signature(
            "signature is longer than any RSA key's; send the signature alone, in hex or base64",
        ));
    }

    let mut payload = Vec::with_capacity(text.len() + 96);
    json::write_object(&mut payload, |fields| {
        fields.scalar("id", body.get("id")).text("message", text);
        fields.scalar("timestamp", body.get("timestamp")).scalar("priority", body.get("priority"));
    });
    Ok(Notification {
        message: Message::new(address, now + ttl, payload).into(),
        signed: text.into(),
        signature,
    })
}

/// Parses `ttl`, which is in seconds. An absent one or 0 means `longest`. Returns `None` if it is invalid.
fn ttl(value: Value, longest: Duration) -> Option<Duration> {
    if value.is_absent() || value.text() == Some("") {
        return Some(longest);
    }
    match value.text_or_number()?.trim().parse::<f64>().ok().filter(|seconds| seconds.is_finite())? {
        0.0 => Some(longest),
        seconds => Duration::try_from_secs_f64(seconds.min(longest.as_secs_f64())).ok(),
    }
}

fn invalid(detail: &str) -> Response {
    Response::error(Status::BAD_REQUEST, "JSON not valid").detail(detail)
}

fn too_big(detail: &str) -> Response {
    Response::error(Status::CONTENT_TOO_LARGE, "Body too big").detail(detail)
}

/// HTTP requires a challenge with every 401.
fn unsigned() -> Response {
    Response::error(Status::UNAUTHORIZED, "You must sign your message with your Private Key")
        .header("WWW-Authenticate", "Signature")
}

fn bad_signature(detail: &str) -> Response {
    Response::error(Status::FORBIDDEN, "Bad signature, dropping notification").detail(detail)
}

fn refused(refusal: Refusal) -> Response {
    if refusal == Refusal::Unknown {
        return Response::error(Status::NOT_FOUND, "No valid AppToken");
    }
    Response::error(status_of(refusal), "Try again later").detail(refusal.cause()).retry_later()
}
