//! Reads a homeserver's request, and writes the body that its devices get.

use super::content;
use super::error::{bad_json, not_json, too_large};
use crate::config::Limits;
use crate::model::Urgency;
use crate::wire::http::Response;
use crate::wire::json::{self, Parser, Value};

/// The most that a UnifiedPush distributor must pass on to an app.
const BODY_BYTES_MAX: usize = 4096;

// These two bound what a request holds while it waits for the store. Matrix allows a pushkey 512 bytes.
const DEVICES_MAX: usize = 100;
const PUSHKEY_BYTES_MAX: usize = 1024;

pub struct Notification {
    /// The pushkeys in the request's order, without duplicates.
    pub pushkeys: Vec<String>,
    pub urgency: Urgency,
    pub body: Vec<u8>,
}

/// How much of a notification goes in the body. `devices` never does, since a pushkey is a secret.
#[derive(Clone, Copy)]
enum Form {
    Whole,
    WithoutContent,
    /// What the pusher format `event_id_only` sends. It is enough for an app to fetch the event.
    IdsOnly,
}

impl Form {
    fn keeps(self, member: &str) -> bool {
        match self {
            Self::Whole => member != "devices",
            Self::WithoutContent => !matches!(member, "devices" | "content"),
            Self::IdsOnly => matches!(member, "event_id" | "room_id" | "counts" | "prio"),
        }
    }
}

impl Notification {
    /// Anyone in a room chooses an event's content, and a homeserver holds back a pusher's later notifications while
    /// it retries a refused one. So content that is too large or cannot be parsed is left out, and is no error.
    pub fn read(parser: &mut Parser, request: &mut [u8], limits: &Limits) -> Result<Self, Response> {
        let bytes_max = BODY_BYTES_MAX.min(limits.webpush_payload.bytes());
        // The parser overwrites its input, even when it fails.
        if let Some(document) = parser.object(&mut request.to_vec()) {
            return Self::of(document.root(), &[Form::Whole, Form::WithoutContent, Form::IdsOnly], bytes_max);
        }
        let range = content::find_content(request).ok_or_else(not_json)?;
        request[range].fill(b' ');
        let document = parser.object(request).ok_or_else(not_json)?;
        Self::of(document.root(), &[Form::WithoutContent, Form::IdsOnly], bytes_max)
    }

    /// Builds the body in the first of `forms` that fits in `bytes_max`.
    fn of(root: Value, forms: &[Form], bytes_max: usize) -> Result<Self, Response> {
        let notification = root.get("notification");
        let pushkeys = pushkeys(notification.get("devices"))?;
        let mut bodies = forms.iter().map(|form| write_body(notification, *form));
        let body = bodies.find(|body| body.len() <= bytes_max).ok_or_else(|| {
            too_large(&format!(
                "The ids and counts alone are over {bytes_max} bytes, the lesser of {BODY_BYTES_MAX} and \
                 limits.webpush_payload"
            ))
        })?;
        // Matrix has two priorities, and high is its default.
        let urgency =
            if notification.get("prio").text() == Some("low") { Urgency::Low } else { Urgency::High };
        Ok(Self { pushkeys, urgency, body })
    }
}

fn pushkeys(devices: Value) -> Result<Vec<String>, Response> {
    if !devices.is_array() {
        return Err(bad_json("notification.devices must be an array"));
    }
    if devices.items().count() > DEVICES_MAX {
        return Err(too_large(&format!("A notification may have {DEVICES_MAX} devices at most")));
    }
    let mut pushkeys = Vec::new();
    for device in devices.items() {
        let Some(pushkey) = device.get("pushkey").text().filter(|key| key.len() <= PUSHKEY_BYTES_MAX) else {
            return Err(bad_json(&format!(
                "Each device needs a pushkey, a string of up to {PUSHKEY_BYTES_MAX} bytes"
            )));
        };
        if !pushkeys.iter().any(|earlier| earlier == pushkey) {
            pushkeys.push(pushkey.to_owned());
        }
    }
    Ok(pushkeys)
}

fn write_body(notification: Value, form: Form) -> Vec<u8> {
    let mut body = br#"{"notification":{"#.to_vec();
    for (index, (name, value)) in notification.members().filter(|(name, _)| form.keeps(name)).enumerate() {
        if index > 0 {
            body.push(b',');
        }
        json::write_text(&mut body, name);
        body.push(b':');
        match value.text() {
            Some(text) => json::write_text(&mut body, text),
            None => body.extend_from_slice(value.to_text().as_bytes()),
        }
    }
    body.extend_from_slice(b"}}");
    body
}
