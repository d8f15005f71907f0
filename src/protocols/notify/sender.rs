//! `POST /notify/<AppToken>`.

use std::sync::Arc;
use std::time::Duration;

use super::key;
use crate::config::Limits;
use crate::model::{Address, Message, Timestamp};
use crate::protocols::Service;
use crate::protocols::{self, Handling, Protocols, status_of};
use crate::store::{Answer, Refusal, Reply, Request};
use crate::wire::http::{Response, Status};
use crate::wire::json::{self, Value};

/// They reach the device as they were sent.
const PASSED_ON: [&str; 3] = ["id", "timestamp", "priority"];
const PASSED_ON_BYTES_MAX: usize = 256;

const SIGNATURE_RULE: &str =
    "sign message alone, with RSASSA-PKCS1-v1_5 and SHA-256, by the key that the device registered";

pub enum Pending {
    Key(Box<Notification>),
    Sync,
}

/// A well-formed notification whose signature is yet to be checked.
pub struct Notification {
    message: Arc<Message>,
    signed: Vec<u8>,
    signature: Vec<u8>,
}

pub fn post(protocols: &mut Protocols, token: &str, body: &mut [u8]) -> Handling {
    let Ok(digest) = hex::FromHex::from_hex(token) else {
        return Handling::Respond(refused(Refusal::Unknown));
    };
    let address = Address { service: Service::Notify.id(), digest };
    let notification = match protocols.json.object(body) {
        Some(document) => read(document.root(), address, &protocols.site.settings.limits, protocols.now.time),
        None => Err(invalid("send one JSON object, no deeper than limits.nesting")),
    };
    match notification.map(|notification| publish(protocols, notification)) {
        Ok(Ok(handling)) => handling,
        Ok(Err(unchecked)) => ask(Request::SenderKey { address }, Pending::Key(unchecked.into())),
        Err(response) => Handling::Respond(response),
    }
}

pub fn resume(protocols: &mut Protocols, pending: Pending, reply: Reply) -> Handling {
    match (pending, reply) {
        (Pending::Key(notification), Ok(Answer::SenderKey(key))) => {
            protocols.keys.insert(notification.message.address, key);
            publish(protocols, *notification)
                .unwrap_or_else(|_| Handling::Respond(bad_signature(SIGNATURE_RULE)))
        }
        (Pending::Sync, Ok(answer)) => {
            let response = Response::json(Status::OK, |body| _ = body.text("status", "ACCEPTED"));
            Handling::Respond(match answer {
                Answer::Added(broadcast) => response.header("Message-Id", &broadcast.to_string()),
                _ => response,
            })
        }
        (_, reply) => Handling::Respond(refused(reply.err().unwrap_or(Refusal::Unavailable))),
    }
}

/// Checks the signature and asks for the write. Without the key at hand it gives the notification back.
fn publish(protocols: &Protocols, notification: Notification) -> Result<Handling, Notification> {
    match protocols.keys.verify(&notification.message.address, &notification.signed, &notification.signature)
    {
        Some(true) => Ok(ask(Request::Publish { message: notification.message }, Pending::Sync)),
        Some(false) => Ok(Handling::Respond(bad_signature(SIGNATURE_RULE))),
        None => Err(notification),
    }
}

fn ask(request: Request, pending: Pending) -> Handling {
    Handling::Ask(request, protocols::Pending::Notify(pending))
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
        match body.get(name) {
            value if value.is_container() => {
                return Err(invalid(&format!("{name} must be a string or a number")));
            }
            value if value.text().is_some_and(|text| text.len() > PASSED_ON_BYTES_MAX) => {
                return Err(too_big(&format!("{name} is over {PASSED_ON_BYTES_MAX} bytes")));
            }
            _ => {}
        }
    }
    let ttl = ttl(body.get("ttl"), *limits.ttl)
        .ok_or_else(|| invalid("ttl must be a number of seconds, 0 or more"))?;
    // It would be held outside `limits.buffer_memory` while the store is asked for the key.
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

/// Absent or 0 means the longest allowed.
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
