//! Writes events as a `Document`, in XML or JSON.

use std::io::Write;
use std::time::{Duration, SystemTime};

use super::Format;
use super::topic::{Operation, operation_of, resource_of};
use super::xml::{write_element, write_escaped, write_field};
use crate::model::{Alias, EventDetail, EventKind, RecordedEvent, Timestamp};
use crate::protocols::Service;
use crate::wire::json;

/// The end of the year 9999, past which there is no RFC 3339.
const TIMESTAMP_MAX: u64 = 253_402_300_799_999;

enum Value<'a> {
    Text(&'a str),
    Number(u64),
}

/// Formats a time in RFC 3339, with milliseconds.
pub fn date(time: Timestamp) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_millis(time.0.min(TIMESTAMP_MAX));
    humantime::format_rfc3339_millis(time).to_string()
}

/// Appends one `Msg` to those in `out`.
pub fn write_event(out: &mut Vec<u8>, format: Format, recorded: &RecordedEvent, is_replayed: bool) {
    let (kind, subtopic, timestamp) = (recorded.event.kind, recorded.event.subtopic(), date(recorded.at));
    let topic = format!("1/{}/{subtopic}", resource_of(kind));
    let (in_json, in_xml) = match operation_of(kind) {
        Operation::Insertion => ("INSERTION", "create"),
        Operation::Update => ("UPDATE", "update"),
        Operation::Deletion => ("DELETION", "delete"),
    };
    if format == Format::Json {
        if !out.is_empty() {
            out.push(b',');
        }
        return json::write_object(out, |message| {
            message
                .text("timestamp", &timestamp)
                .text("topic", &topic)
                .text("operation", in_json)
                .text("group", "*");
            if is_replayed {
                message.boolean("replay", true);
            }
            message.object(resource_of(kind), |body| {
                fields(recorded, &subtopic, |name, value| match value {
                    Value::Text(text) => {
                        body.text(name, text);
                    }
                    Value::Number(number) => {
                        body.number(name, number);
                    }
                });
            });
        });
    }
    out.extend_from_slice(b"<Msg topic=\"");
    write_escaped(out, &topic);
    let replay = if is_replayed { " replay=\"true\"" } else { "" };
    // Writing to a `Vec` cannot fail.
    _ = write!(out, "\" operation=\"{in_xml}\" timestamp=\"{timestamp}\"{replay}>");
    write_element(out, resource_of(kind), |out| {
        fields(recorded, &subtopic, |name, value| match value {
            Value::Text(text) => write_field(out, name, text),
            Value::Number(number) => write_field(out, name, itoa::Buffer::new().format(number)),
        });
    });
    out.extend_from_slice(b"</Msg>");
}

/// Wraps `messages`, which [`write_event`] wrote, in a `Document`. `events` is their number.
pub fn enclose(messages: &[u8], format: Format, events: u16) -> Vec<u8> {
    let (start, end) = match (format, events) {
        (Format::Xml, _) => ("<Document>", "</Document>"),
        (Format::Json, 1) => (r#"{"Document":{"Msg":"#, "}}"),
        (Format::Json, _) => (r#"{"Document":{"Msg":["#, "]}}"),
    };
    [start.as_bytes(), messages, end.as_bytes()].concat()
}

/// Calls `field` with each name and value of an event's body, in order.
fn fields(
    RecordedEvent { at, event, name }: &RecordedEvent,
    subtopic: &str,
    mut field: impl FnMut(&'static str, Value),
) {
    field("devConnectwareId", Value::Text(subtopic.split('/').next().unwrap_or_default()));
    if let Some(name) = name {
        field("name", Value::Text(name));
    }
    if event.kind != EventKind::Data {
        field("state", Value::Text(event.kind.label()));
    }
    if let EventDetail::Subscription(Alias { service, name })
    | EventDetail::Message(Alias { service, name }, _)
    | EventDetail::Copy(Alias { service, name }, ..) = &event.detail
    {
        field("service", Value::Text(Service::from_id(*service).map_or("UNKNOWN", Service::name)));
        field("subscription", Value::Text(&hex::encode(name)));
    }
    match &event.detail {
        EventDetail::None => {
            field(
                "dpConnectionStatus",
                Value::Number(matches!(event.kind, EventKind::Connected | EventKind::Awake).into()),
            );
        }
        EventDetail::Data { text, .. } => {
            field("streamId", Value::Text(subtopic));
            field("data", Value::Text(text));
            field("timestamp", Value::Number(at.0));
        }
        EventDetail::Subscription(_) => {}
        EventDetail::Message(_, id) => field("messageId", Value::Text(&id.to_string())),
        EventDetail::Copy(alias, id, broadcast) => {
            field("messageId", Value::Text(&id.to_string()));
            let service = Service::from_id(alias.service);
            let as_given =
                service.map_or_else(|| broadcast.to_string(), |service| service.broadcast_id(*broadcast));
            field("broadcast", Value::Text(&as_given));
        }
        EventDetail::Attempts(count) => field("attempts", Value::Number((*count).into())),
    }
}
