//! A monitor's status, and the properties by which the web service lists it.

use serde::{Serialize, Serializer};

use super::definition::REPORTED;
use super::document::date;
use super::{Definition, Format, Transport};
use crate::model::Timestamp;
use crate::store::Backlog;

/// The fields that the user sets. `monTransportToken` is left out, so no answer or condition can give it away.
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
    /// Whether the consumer is connected, or the HTTP endpoint took the last block.
    pub is_active: bool,
    pub last_connect: Option<Timestamp>,
    pub last_sent: Option<Timestamp>,
    pub last_error: Option<String>,
}

impl State {
    pub fn status(&self) -> Status {
        if self.definition.is_disabled {
            Status::Disabled
        } else if self.is_active {
            Status::Active
        } else if self.definition.transport == Transport::Http {
            Status::Connecting
        } else if self.definition.replays {
            Status::Suspended
        } else {
            Status::Inactive
        }
    }
}

/// Names and values, in the order in which they are written. A field with no value is left out.
pub struct Properties(pub Vec<(&'static str, String)>);

impl Serialize for Properties {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

impl Properties {
    pub fn names() -> impl Iterator<Item = &'static str> {
        REPORTED.into_iter().chain(DEFINED)
    }

    pub fn new(id: u32, state: &State, backlog: Backlog) -> Self {
        let monitor = &state.definition;
        let is_http = monitor.transport == Transport::Http;
        let either = |holds: bool, yes: &str, no: &str| if holds { yes } else { no }.to_owned();
        let reported: [_; REPORTED.len()] = [
            Some(id.to_string()),
            // Digi's customer id, which is also the start of every topic.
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
            Some(either(is_http, "http", "tcp")),
            Some(either(monitor.format == Format::Json, "json", "xml")),
            Some(monitor.batch_size.to_string()),
            Some(monitor.batch_seconds.to_string()),
            Some(either(monitor.is_compressed, "zlib", "none")),
            (!is_http).then(|| either(monitor.awaits_acks, "explicit", "off")),
            Some(monitor.replays.to_string()),
            is_http.then(|| monitor.url.clone()),
            is_http.then(|| either(monitor.is_posted, "POST", "PUT")),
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
