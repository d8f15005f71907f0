//! A monitor as its user sees it.

use super::document::date;
use super::{Definition, Format, Transport};
use crate::model::Timestamp;
use crate::store::Backlog;

/// The fields that the server fills in.
pub const REPORTED: [&str; 8] = [
    "monId",
    "cstId",
    "monStatus",
    "monLastConnect",
    "monLastSent",
    "monLastError",
    "monWaitingEvents",
    "monDroppedEvents",
];

/// The user's own. `monTransportToken` is not among them, so no answer or condition can give it away.
const DEFINED: [&str; 13] = [
    "monTopic",
    "monDescription",
    "monTransportType",
    "monFormatType",
    "monBatchSize",
    "monBatchDuration",
    "monCompression",
    "monAckOption",
    "monAutoReplayOnConnect",
    "monTransportUrl",
    "monTransportMethod",
    "monConnectTimeout",
    "monResponseTimeout",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Active,
    Inactive,
    Suspended,
    Connecting,
    Disabled,
}

impl Status {
    pub const ALL: [Self; 5] =
        [Self::Active, Self::Inactive, Self::Suspended, Self::Connecting, Self::Disabled];

    pub fn name(self) -> &'static str {
        ["ACTIVE", "INACTIVE", "SUSPENDED", "CONNECTING", "DISABLED"][self as usize]
    }
}

/// A monitor's definition, and what has happened to it since the server started.
#[derive(Clone, Default)]
pub struct State {
    pub definition: Definition,
    /// Its consumer is connected, or its endpoint took the last block.
    pub is_active: bool,
    pub last_connect: Option<Timestamp>,
    pub last_sent: Option<Timestamp>,
    pub last_error: Option<String>,
}

impl State {
    pub fn status(&self) -> Status {
        match self.definition {
            Definition { is_disabled: true, .. } => Status::Disabled,
            _ if self.is_active => Status::Active,
            Definition { transport: Transport::Http, .. } => Status::Connecting,
            Definition { replays: true, .. } => Status::Suspended,
            _ => Status::Inactive,
        }
    }
}

/// The fields that have a value.
pub struct Row(pub Vec<(&'static str, String)>);

impl Row {
    pub fn names() -> impl Iterator<Item = &'static str> {
        REPORTED.into_iter().chain(DEFINED)
    }

    pub fn new(id: u32, state: &State, backlog: Backlog) -> Self {
        let monitor = &state.definition;
        let is_http = monitor.transport == Transport::Http;
        let either = |holds: bool, yes: &str, no: &str| Some(if holds { yes } else { no }.to_owned());
        let reported: [_; REPORTED.len()] = [
            Some(id.to_string()),
            // Digi's customer, with which every topic starts.
            Some("1".into()),
            Some(state.status().name().into()),
            state.last_connect.map(date),
            state.last_sent.map(date),
            state.last_error.clone(),
            Some(backlog.waiting.to_string()),
            Some(backlog.dropped.to_string()),
        ];
        let defined: [_; DEFINED.len()] = [
            Some(monitor.topic.clone()),
            Some(monitor.description.clone()).filter(|text| !text.is_empty()),
            either(is_http, "http", "tcp"),
            either(monitor.format == Format::Json, "json", "xml"),
            Some(monitor.batch_size.to_string()),
            Some(monitor.batch_seconds.to_string()),
            either(monitor.is_compressed, "zlib", "none"),
            either(monitor.awaits_acks, "explicit", "off").filter(|_| !is_http),
            Some(monitor.replays.to_string()),
            is_http.then(|| monitor.url.clone()),
            either(monitor.is_posted, "POST", "PUT").filter(|_| is_http),
            is_http.then(|| monitor.connect_timeout_ms.to_string()),
            is_http.then(|| monitor.response_timeout_ms.to_string()),
        ];
        let fields = Self::names().zip(reported.into_iter().chain(defined));
        Self(fields.filter_map(|(name, value)| Some((name, value?))).collect())
    }

    pub fn get(&self, wanted: &str) -> Option<&str> {
        self.0.iter().find(|(name, _)| *name == wanted).map(|(_, value)| value.as_str())
    }
}
