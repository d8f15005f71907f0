//! The lines of a link, one JSON object each. Nodes and relays both read and write them here.

use super::ChannelId;
use crate::wire::json::{self, Value};

pub const OVERSIZED: &str = "an oversized line: it is over limits.link_line";

const VERSION: u64 = 1;

/// A `deliver`'s id comes back in its report, which must never be too long a line. A device's ids have the
/// same limit, so that a service can answer under them.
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

/// Whoever dials gives a role. Fields that are left out are empty.
#[derive(Default, PartialEq)]
pub struct Hello<'a> {
    pub role: Option<Role>,
    pub node: &'a str,
    pub service: &'a str,
    pub token: &'a str,
    /// It understands `services`, `withdraw`, `wake` and `idle`, which nobody else is sent.
    pub hints: bool,
}

/// On its way from a node to a service, which acknowledges it.
#[derive(Clone, Debug, PartialEq)]
pub enum News {
    Message { device: ChannelId, id: Box<str>, body: Box<str> },
    DeviceChange { old: ChannelId, new: ChannelId },
    Report { device: ChannelId, id: Box<str>, is_delivered: bool },
}

/// On its way from a service to a node.
#[derive(Clone, Debug, PartialEq)]
pub enum Order {
    Deliver { id: Box<str>, body: Box<str> },
    DeviceChanged,
}

/// `service` is empty where it was left out, as a service may do of itself.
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
    News {
        service: &'a str,
        seq: u64,
        news: News,
    },
    Ack {
        service: &'a str,
        seq: u64,
    },
    Order {
        service: &'a str,
        device: ChannelId,
        order: Order,
    },
    /// The services that a relay can reach.
    Services(Vec<&'a str>),
    /// The node has taken this service's unacknowledged lines back.
    Withdraw {
        service: &'a str,
    },
    /// A service wants a device that is on no node.
    Wake {
        device: ChannelId,
    },
    Unknown,
}

impl News {
    pub fn cost(&self) -> usize {
        super::LINE_OVERHEAD_BYTES
            + match self {
                Self::Message { id, body, .. } => id.len() + body.len(),
                Self::DeviceChange { .. } => 0,
                Self::Report { id, .. } => id.len(),
            }
    }

    pub fn write(&self, service: &str, seq: u64, out: &mut Vec<u8>) {
        let kind = match self {
            Self::Message { .. } => "message",
            Self::DeviceChange { .. } => "device_change",
            Self::Report { .. } => "report",
        };
        write(kind, out, |line| {
            line.number("seq", seq).text("service", service);
            match self {
                Self::Message { device, id, body } => {
                    line.plain("device", device).text("id", id).text("body", body)
                }
                Self::DeviceChange { old, new } => line.plain("old", old).plain("new", new),
                Self::Report { device, id, is_delivered } => {
                    let status = if *is_delivered { "delivered" } else { "not_connected" };
                    line.plain("device", device).text("id", id).text("status", status)
                }
            };
        });
    }
}

impl Order {
    pub fn cost(&self) -> usize {
        match self {
            Self::Deliver { id, body } => super::LINE_OVERHEAD_BYTES + id.len() + body.len(),
            Self::DeviceChanged => super::LINE_OVERHEAD_BYTES,
        }
    }

    /// Whether its line is longer than `limit`. Only one that might be is written to find out.
    pub fn exceeds(&self, limit: usize, service: &str) -> bool {
        6 * self.cost() > limit && {
            let mut line = Vec::new();
            self.write(service, ChannelId([0; 16]), &mut line);
            line.len() - 1 > limit
        }
    }

    pub fn write(&self, service: &str, device: ChannelId, out: &mut Vec<u8>) {
        write(if let Self::Deliver { .. } = self { "deliver" } else { "device_changed" }, out, |line| {
            line.plain("device", device).text("service", service);
            if let Self::Deliver { id, body } = self {
                line.text("id", id).text("body", body);
            }
        });
    }
}

impl<'a> Line<'a> {
    /// The error names the field at fault, and quotes nothing.
    pub fn read(line: Value<'a>) -> Result<Self, String> {
        let kind = line.get("type").text().ok_or("a malformed line: it has no type")?;
        Self::read_kind(kind, Fields(line))
            .map_err(|(name, rule)| format!("a malformed {kind} line: {name} must be {rule}"))
    }

    fn read_kind(kind: &str, fields: Fields<'a>) -> Result<Self, Fault> {
        let service = || fields.optional("service");
        let news = |news| Ok(Self::News { service: service()?, seq: fields.whole("seq")?, news });
        let order = |order| Ok(Self::Order { service: service()?, device: fields.device("device")?, order });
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
            "message" => news(News::Message {
                device: fields.device("device")?,
                id: fields.id()?,
                body: fields.text("body")?.into(),
            }),
            "device_change" => {
                news(News::DeviceChange { old: fields.device("old")?, new: fields.device("new")? })
            }
            "report" => news(News::Report {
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
                id => order(Order::Deliver { id, body: fields.text("body")?.into() }),
            },
            "device_changed" => order(Order::DeviceChanged),
            "services" => fields.list("services", "a list of names", Some).map(Self::Services),
            "withdraw" => Ok(Self::Withdraw { service: service()? }),
            "wake" => Ok(Self::Wake { device: fields.device("device")? }),
            _ => Ok(Self::Unknown),
        }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Hello(Hello { role, node, service, token, hints }) => write("hello", out, |line| {
                line.number("version", VERSION);
                if let Some(role) = role {
                    let (whose, name) =
                        if *role == Role::Service { ("service", service) } else { ("node", node) };
                    line.text(whose, name).text("role", role.name()).text("token", token);
                }
                if *hints {
                    line.boolean("hints", true);
                }
            }),
            Self::Ping => write("ping", out, |_| {}),
            Self::Pong => write("pong", out, |_| {}),
            Self::Presence { devices, idle, is_connected } => {
                write(if *is_connected { "connected" } else { "disconnected" }, out, |line| {
                    line.array("devices", devices, json::write_plain);
                    if !idle.is_empty() {
                        line.array("idle", idle, |out, seconds| {
                            out.extend(itoa::Buffer::new().format(*seconds).bytes())
                        });
                    }
                });
            }
            Self::News { service, seq, news } => news.write(service, *seq, out),
            Self::Ack { service, seq } => {
                write("ack", out, |line| _ = line.text("service", service).number("seq", *seq))
            }
            Self::Order { service, device, order } => order.write(service, *device, out),
            Self::Services(names) => write("services", out, |line| {
                _ = line.array("services", names.iter().copied(), json::write_text)
            }),
            Self::Withdraw { service } => write("withdraw", out, |line| _ = line.text("service", service)),
            Self::Wake { device } => write("wake", out, |line| _ = line.plain("device", device)),
            Self::Unknown => {}
        }
    }
}

fn write(kind: &str, out: &mut Vec<u8>, fields: impl FnOnce(&mut json::Object)) {
    json::write_object(out, |line| fields(line.text("type", kind)));
    out.push(b'\n');
}

/// A field's name, and what it must be.
type Fault = (&'static str, &'static str);

#[derive(Clone, Copy)]
struct Fields<'a>(Value<'a>);

impl<'a> Fields<'a> {
    fn text(self, name: &'static str) -> Result<&'a str, Fault> {
        self.0.get(name).text().ok_or((name, "a string"))
    }

    fn optional(self, name: &'static str) -> Result<&'a str, Fault> {
        if self.0.get(name).is_absent() { Ok("") } else { self.text(name) }
    }

    fn id(self) -> Result<Box<str>, Fault> {
        self.0.get("id").text_or_number().map(Box::from).ok_or(("id", "a string"))
    }

    fn whole(self, name: &'static str) -> Result<u64, Fault> {
        self.0.get(name).whole().ok_or((name, "a whole number"))
    }

    fn device(self, name: &'static str) -> Result<ChannelId, Fault> {
        self.0.get(name).text().and_then(ChannelId::read).ok_or((name, "a device id"))
    }

    fn list<T>(
        self,
        name: &'static str,
        rule: &'static str,
        read: impl Fn(&'a str) -> Option<T>,
    ) -> Result<Vec<T>, Fault> {
        let list = self.0.get(name);
        let items = list.items().map(|item| item.text().and_then(&read)).collect::<Option<_>>();
        items.filter(|_| list.is_array()).ok_or((name, rule))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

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
                Line::News { service, seq, news: News::Message { device, id: boxed(), body: boxed() } },
                Line::News { service, seq, news: News::DeviceChange { old: device, new: device.successor() } },
                Line::News { service, seq, news: News::Report { device, id: boxed(), is_delivered: flag } },
                Line::Ack { service, seq },
                Line::Order { service, device, order: Order::Deliver { id: boxed(), body: boxed() } },
                Line::Order { service, device, order: Order::DeviceChanged },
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
