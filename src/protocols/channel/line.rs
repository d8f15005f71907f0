//! The lines of a link, one JSON object each. Nodes and relays both read and write them here.

use serde::{Serialize, Serializer};

use super::ChannelId;
use crate::wire::json::Value;

const VERSION: u64 = 1;

/// The limit on a `deliver`'s id, which comes back in its report and must not make that line too long. A device's
/// message ids have the same limit, so that a service can answer under them.
pub const ID_BYTES_MAX: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Inbound,
    Outbound,
    Service,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::Inbound, Self::Outbound, Self::Service];

    pub fn name(self) -> &'static str {
        match self {
            Self::Inbound => "inbound",
            Self::Outbound => "outbound",
            Self::Service => "service",
        }
    }
}

/// A link's first line. Only the side that dials gives a role. Fields that are left out are empty.
#[derive(Default, PartialEq)]
pub struct Hello<'a> {
    pub role: Option<Role>,
    pub node: &'a str,
    pub service: &'a str,
    pub token: &'a str,
    /// Whether the sender understands `services`, `withdraw`, `wake` and `idle`. No other peer is sent those.
    pub hints: bool,
}

/// What a node tells a service. The service acknowledges each event.
#[derive(Clone, Debug, PartialEq)]
pub enum ServiceEvent {
    Message { device: ChannelId, id: Box<str>, body: Box<str> },
    DeviceChange { old: ChannelId, new: ChannelId },
    Report { device: ChannelId, id: Box<str>, is_delivered: bool },
}

/// What a service asks a node to do for a device.
#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    Deliver { id: Box<str>, body: Box<str> },
    DeviceChanged,
}

/// A line of any type. `service` is empty if it was left out, which a service may do on its own lines.
#[derive(PartialEq)]
pub enum Line<'a> {
    Hello(Hello<'a>),
    Ping,
    Pong,
    Presence {
        devices: Vec<ChannelId>,
        /// A hint: for each device, the seconds since its last traffic. Empty if that is 0 for all.
        idle: Vec<u32>,
        is_connected: bool,
    },
    Event {
        service: &'a str,
        seq: u64,
        event: ServiceEvent,
    },
    Ack {
        service: &'a str,
        seq: u64,
    },
    Command {
        service: &'a str,
        device: ChannelId,
        command: Command,
    },
    /// The services that a relay can reach.
    Services(Vec<&'a str>),
    /// The node has taken this service's unacknowledged lines back.
    Withdraw {
        service: &'a str,
    },
    /// A service has a message for a device that is on no node, and which may be asleep.
    Wake {
        device: ChannelId,
    },
    Unknown,
}

/// Why a line is malformed. A message names the field at fault, and quotes none of the line's values.
#[derive(Debug, thiserror::Error)]
pub enum LineError {
    #[error("a malformed line: it is not one JSON object")]
    NotAnObject,
    #[error("a malformed line: it has no type")]
    NoType,
    #[error("a malformed {kind} line: {name} must be {rule}")]
    Field { kind: String, name: &'static str, rule: &'static str },
}

impl ServiceEvent {
    /// Returns the bytes that this counts for while it is queued.
    pub fn cost(&self) -> usize {
        super::LINE_OVERHEAD_BYTES
            + match self {
                Self::Message { id, body, .. } => id.len() + body.len(),
                Self::DeviceChange { .. } => 0,
                Self::Report { id, .. } => id.len(),
            }
    }

    pub fn write(&self, service: &str, seq: u64, out: &mut Vec<u8>) {
        let line = match *self {
            Self::Message { device, ref id, ref body } => Encoded::Message { seq, service, device, id, body },
            Self::DeviceChange { old, new } => Encoded::DeviceChange { seq, service, old, new },
            Self::Report { device, ref id, is_delivered } => {
                let status = if is_delivered { "delivered" } else { "not_connected" };
                Encoded::Report { seq, service, device, id, status }
            }
        };
        line.write(out);
    }
}

impl Command {
    /// Returns the bytes that this counts for while it is queued.
    pub fn cost(&self) -> usize {
        match self {
            Self::Deliver { id, body } => super::LINE_OVERHEAD_BYTES + id.len() + body.len(),
            Self::DeviceChanged => super::LINE_OVERHEAD_BYTES,
        }
    }

    /// Whether the command's line is longer than `limit`. The line is written out only if it might be.
    pub fn exceeds(&self, limit: usize, service: &str) -> bool {
        // JSON's longest escape turns one byte into six.
        if 6 * self.cost() <= limit {
            return false;
        }
        let mut line = Vec::new();
        self.write(service, ChannelId([0; 16]), &mut line);
        line.len() - 1 > limit
    }

    pub fn write(&self, service: &str, device: ChannelId, out: &mut Vec<u8>) {
        match self {
            Self::Deliver { id, body } => Encoded::Deliver { device, service, id, body }.write(out),
            Self::DeviceChanged => Encoded::DeviceChanged { device, service }.write(out),
        }
    }
}

impl<'a> Line<'a> {
    /// Interprets a parsed JSON object. A line of an unknown type is not an error.
    pub fn read(line: Value<'a>) -> Result<Self, LineError> {
        let kind = line.get("type").text().ok_or(LineError::NoType)?;
        Self::read_kind(kind, Fields(line)).map_err(|(name, rule)| LineError::Field {
            kind: kind.into(),
            name,
            rule,
        })
    }

    fn read_kind(kind: &str, fields: Fields<'a>) -> Result<Self, FieldError> {
        let service = || fields.optional("service");
        let event = |event| Ok(Self::Event { service: service()?, seq: fields.whole("seq")?, event });
        let command =
            |command| Ok(Self::Command { service: service()?, device: fields.device("device")?, command });
        match kind {
            "hello" if fields.whole("version")? != VERSION => Err(("version", "1")),
            "hello" => {
                let name = fields.optional("role")?;
                Ok(Self::Hello(Hello {
                    role: Role::ALL.into_iter().find(|role| role.name() == name),
                    node: fields.optional("node")?,
                    service: service()?,
                    token: fields.optional("token")?,
                    hints: fields.0.get("hints").is_true(),
                }))
            }
            "ping" => Ok(Self::Ping),
            "pong" => Ok(Self::Pong),
            "connected" | "disconnected" => Ok(Self::Presence {
                devices: fields.list("devices", "a list of device ids", ChannelId::read)?,
                idle: fields
                    .0
                    .get("idle")
                    .items()
                    .map(|seconds| seconds.whole().unwrap_or(0) as u32)
                    .collect(),
                is_connected: kind == "connected",
            }),
            "message" => event(ServiceEvent::Message {
                device: fields.device("device")?,
                id: fields.id()?,
                body: fields.text("body")?.into(),
            }),
            "device_change" => {
                event(ServiceEvent::DeviceChange { old: fields.device("old")?, new: fields.device("new")? })
            }
            "report" => event(ServiceEvent::Report {
                device: fields.device("device")?,
                id: fields.id()?,
                is_delivered: match fields.text("status")? {
                    "delivered" => true,
                    "not_connected" => false,
                    _ => return Err(("status", "delivered or not_connected")),
                },
            }),
            "ack" => Ok(Self::Ack { service: service()?, seq: fields.whole("seq")? }),
            "deliver" => match fields.id()? {
                id if id.len() > ID_BYTES_MAX => Err(("id", "256 bytes at most")),
                id => command(Command::Deliver { id, body: fields.text("body")?.into() }),
            },
            "device_changed" => command(Command::DeviceChanged),
            "services" => fields.list("services", "a list of names", Some).map(Self::Services),
            "withdraw" => Ok(Self::Withdraw { service: service()? }),
            "wake" => Ok(Self::Wake { device: fields.device("device")? }),
            _ => Ok(Self::Unknown),
        }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let line = match *self {
            Self::Hello(Hello { role, node, service, token, hints }) => {
                let (node, service, token) = match role {
                    Some(Role::Service) => (None, Some(service), Some(token)),
                    Some(Role::Inbound | Role::Outbound) => (Some(node), None, Some(token)),
                    None => (None, None, None),
                };
                Encoded::Hello { version: VERSION, node, service, role: role.map(Role::name), token, hints }
            }
            Self::Ping => Encoded::Ping,
            Self::Pong => Encoded::Pong,
            Self::Presence { ref devices, ref idle, is_connected: true } => {
                Encoded::Connected { devices, idle }
            }
            Self::Presence { ref devices, ref idle, is_connected: false } => {
                Encoded::Disconnected { devices, idle }
            }
            Self::Event { service, seq, ref event } => return event.write(service, seq, out),
            Self::Ack { service, seq } => Encoded::Ack { service, seq },
            Self::Command { service, device, ref command } => return command.write(service, device, out),
            Self::Services(ref services) => Encoded::Services { services },
            Self::Withdraw { service } => Encoded::Withdraw { service },
            Self::Wake { device } => Encoded::Wake { device },
            Self::Unknown => return,
        };
        line.write(out);
    }
}

/// A line as it is written. The names and the order of the fields are the released format.
#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Encoded<'a> {
    Hello {
        version: u64,
        #[serde(skip_serializing_if = "Option::is_none")]
        node: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        service: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        role: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        token: Option<&'a str>,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        hints: bool,
    },
    Ping,
    Pong,
    Connected {
        devices: &'a [ChannelId],
        #[serde(skip_serializing_if = "<[_]>::is_empty")]
        idle: &'a [u32],
    },
    Disconnected {
        devices: &'a [ChannelId],
        #[serde(skip_serializing_if = "<[_]>::is_empty")]
        idle: &'a [u32],
    },
    Message {
        seq: u64,
        service: &'a str,
        device: ChannelId,
        id: &'a str,
        body: &'a str,
    },
    DeviceChange {
        seq: u64,
        service: &'a str,
        old: ChannelId,
        new: ChannelId,
    },
    Report {
        seq: u64,
        service: &'a str,
        device: ChannelId,
        id: &'a str,
        status: &'a str,
    },
    Ack {
        service: &'a str,
        seq: u64,
    },
    Deliver {
        device: ChannelId,
        service: &'a str,
        id: &'a str,
        body: &'a str,
    },
    DeviceChanged {
        device: ChannelId,
        service: &'a str,
    },
    Services {
        services: &'a [&'a str],
    },
    Withdraw {
        service: &'a str,
    },
    Wake {
        device: ChannelId,
    },
}

impl Encoded<'_> {
    fn write(&self, out: &mut Vec<u8>) {
        // Writing these types to a `Vec` cannot fail.
        _ = serde_json::to_writer(&mut *out, self);
        out.push(b'\n');
    }
}

impl Serialize for ChannelId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A field's name, and what it must be.
type FieldError = (&'static str, &'static str);

/// A parsed line. Its fields are read one by one, since a derived `Deserialize` would refuse a repeated field, and
/// could not say which rule a field breaks.
#[derive(Clone, Copy)]
struct Fields<'a>(Value<'a>);

impl<'a> Fields<'a> {
    fn text(self, name: &'static str) -> Result<&'a str, FieldError> {
        self.0.get(name).text().ok_or((name, "a string"))
    }

    fn optional(self, name: &'static str) -> Result<&'a str, FieldError> {
        if self.0.get(name).is_absent() { Ok("") } else { self.text(name) }
    }

    fn id(self) -> Result<Box<str>, FieldError> {
        self.0.get("id").text_or_number().map(Box::from).ok_or(("id", "a string"))
    }

    fn whole(self, name: &'static str) -> Result<u64, FieldError> {
        self.0.get(name).whole().ok_or((name, "a whole number"))
    }

    fn device(self, name: &'static str) -> Result<ChannelId, FieldError> {
        self.0.get(name).text().and_then(ChannelId::read).ok_or((name, "a device id"))
    }

    fn list<T>(
        self,
        name: &'static str,
        rule: &'static str,
        read: impl Fn(&'a str) -> Option<T>,
    ) -> Result<Vec<T>, FieldError> {
        let list = self.0.get(name);
        if !list.is_array() {
            return Err((name, rule));
        }
        list.items().map(|item| item.text().and_then(&read)).collect::<Option<_>>().ok_or((name, rule))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::wire::json;

    #[test]
    fn every_line_is_written_in_the_released_format() {
        let released = [
            r#"{"type":"hello","version":1}"#,
            r#"{"type":"hello","version":1,"node":"n","role":"inbound","token":"","hints":true}"#,
            r#"{"type":"hello","version":1,"service":"S","role":"service","token":"t"}"#,
            r#"{"type":"ping"}"#,
            r#"{"type":"pong"}"#,
            r#"{"type":"connected","devices":["@","@"],"idle":[0,7]}"#,
            r#"{"type":"disconnected","devices":["@"]}"#,
            r#"{"type":"message","seq":1,"service":"S","device":"@","id":"i","body":"\"\\/\b\f\n\r\t\u001fé"}"#,
            r#"{"type":"device_change","seq":2,"service":"S","old":"@","new":"@"}"#,
            r#"{"type":"report","seq":3,"service":"S","device":"@","id":"i","status":"not_connected"}"#,
            r#"{"type":"ack","service":"S","seq":3}"#,
            r#"{"type":"deliver","device":"@","service":"S","id":"i","body":""}"#,
            r#"{"type":"device_changed","device":"@","service":"S"}"#,
            r#"{"type":"services","services":["S","T"]}"#,
            r#"{"type":"withdraw","service":"S"}"#,
            r#"{"type":"wake","device":"@"}"#,
        ];
        for line in released {
            let line = line.replace('@', &ChannelId([7; 16]).to_string()) + "\n";
            let (mut input, mut written) = (line.clone().into_bytes(), Vec::new());
            Line::read(json::Parser::new(4).object(&mut input).unwrap().root()).unwrap().write(&mut written);
            assert_eq!(String::from_utf8(written).unwrap(), line);
        }
    }

    #[test]
    fn strings_are_escaped_as_on_the_shards() {
        let text: String = ('\0'..='\u{2030}').collect();
        let mut escaped = Vec::new();
        json::write_text(&mut escaped, &text);
        assert_eq!(serde_json::to_vec(&text).unwrap(), escaped);
    }

    proptest! {
        #[test]
        fn every_line_reads_back_as_written(text in "(?s).{1,40}", seq: u64, id: [u8; 16], flag: bool) {
            let (device, service, boxed) = (ChannelId(id), "CHAT", || Box::<str>::from(text.as_str()));
            let lines = [
                Line::Hello(Hello { role: Some(Role::Inbound), node: &text, token: &text, hints: flag, service: "" }),
                Line::Hello(Hello::default()),
                Line::Ping,
                Line::Pong,
                Line::Presence { devices: vec![device; 2], idle: vec![seq as u32; 2 * usize::from(flag)], is_connected: flag },
                Line::Event { service, seq, event: ServiceEvent::Message { device, id: boxed(), body: boxed() } },
                Line::Event { service, seq, event: ServiceEvent::DeviceChange { old: device, new: device.successor() } },
                Line::Event { service, seq, event: ServiceEvent::Report { device, id: boxed(), is_delivered: flag } },
                Line::Ack { service, seq },
                Line::Command { service, device, command: Command::Deliver { id: boxed(), body: boxed() } },
                Line::Command { service, device, command: Command::DeviceChanged },
                Line::Services(vec![service, &text]),
                Line::Withdraw { service },
                Line::Wake { device },
            ];
            for line in lines {
                let mut bytes = Vec::new();
                line.write(&mut bytes);
                prop_assert_eq!(bytes.iter().position(|byte| *byte == b'\n'), Some(bytes.len() - 1));
                let document = json::Parser::new(64).object(&mut bytes).unwrap();
                prop_assert!(Line::read(document.root()).unwrap() == line);
            }
        }
    }
}
