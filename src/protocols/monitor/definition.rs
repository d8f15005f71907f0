//! A monitor's definition: the fields that its user sets, and their validation. It is stored in postcard's
//! encoding, so the order of fields and variants here must not change.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use url::Url;

use super::Fields;
use super::topic::{self, TopicError};
use crate::config;
use crate::store::Watch;

const VALUE_BYTES_MAX: usize = 4096;
const BATCH_SECONDS_MAX: u32 = 86_400;
const TIMEOUT_MS_MAX: u32 = 300_000;

/// The fields that the server fills in. A user may send them back, and they are then ignored.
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

/// Why a definition is refused. Each text starts with the name of the field.
#[derive(Debug, thiserror::Error)]
pub enum DefinitionError {
    #[error("{0}: it is required")]
    Missing(&'static str),
    #[error("{0}: it is given twice")]
    Repeated(String),
    #[error("{field}: {error}")]
    Value { field: String, error: ValueError },
    #[error("monTransportUrl: {0}")]
    Endpoint(EndpointError),
}

/// What is wrong with one field.
#[derive(Debug, thiserror::Error)]
pub enum ValueError {
    #[error("a monitor has no such field")]
    UnknownField,
    #[error("use {VALUE_BYTES_MAX} bytes at most")]
    TooLong,
    #[error("use {}", .0.join(" or "))]
    NotOneOf(Vec<&'static str>),
    #[error("write a whole number from {} to {}", .0.start(), .0.end())]
    NotInRange(RangeInclusive<u32>),
    #[error("write user:password")]
    Token,
    #[error(transparent)]
    Topic(#[from] TopicError),
}

/// Why an HTTP monitor may not call its URL.
#[derive(Debug, thiserror::Error)]
pub enum EndpointError {
    #[error("write a URL that starts with http:// or https://")]
    NotHttp,
    #[error("put the user and password in monTransportToken")]
    HasCredentials,
    #[error("its host is not allowed; add it to monitor.http_hosts")]
    HostNotAllowed,
}

/// A definition has no `Debug`, since it may hold a password.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Definition {
    pub owner: String,
    pub topic: String,
    pub description: String,
    pub transport: Transport,
    pub format: Format,
    pub batch_size: u16,
    pub batch_seconds: u32,
    pub is_compressed: bool,
    pub awaits_acks: bool,
    pub replays: bool,
    pub url: String,
    pub is_posted: bool,
    /// `user:password`, or empty.
    pub token: String,
    /// For both timeouts, 0 means the default.
    pub connect_timeout_ms: u32,
    pub response_timeout_ms: u32,
    /// Set once the endpoint has failed for too long.
    pub is_disabled: bool,
}

#[derive(Clone, Copy, Default, Deserialize, Serialize, PartialEq, Eq)]
pub enum Transport {
    #[default]
    Tcp,
    Http,
}

/// The numbers are the values of a PublishMessage's format byte.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq)]
pub enum Format {
    #[default]
    Xml = 0,
    Json = 1,
}

impl Format {
    pub fn content_type(self) -> &'static str {
        match self {
            Self::Xml => "application/xml; charset=utf-8",
            Self::Json => "application/json",
        }
    }
}

impl Definition {
    pub fn new(owner: &str) -> Self {
        Self { owner: owner.into(), batch_size: 100, batch_seconds: 10, ..Self::default() }
    }

    /// Builds the definition of a new monitor.
    pub fn from_fields(
        owner: &str,
        fields: &Fields,
        settings: &config::Monitor,
    ) -> Result<Self, DefinitionError> {
        let is_missing = |required: &&str| fields.iter().all(|(name, _)| name != required);
        match ["monTopic", "monTransportType"].into_iter().find(is_missing) {
            Some(name) => Err(DefinitionError::Missing(name)),
            None => Self::new(owner).with_fields(fields, settings),
        }
    }

    /// Changes the fields that are given, and enables the monitor again.
    pub fn with_fields(
        mut self,
        fields: &Fields,
        settings: &config::Monitor,
    ) -> Result<Self, DefinitionError> {
        for (index, (name, value)) in fields.iter().enumerate() {
            if fields[..index].iter().any(|(earlier, _)| earlier == name) {
                return Err(DefinitionError::Repeated(name.clone()));
            }
            self.set(name, value.trim())
                .map_err(|error| DefinitionError::Value { field: name.clone(), error })?;
        }
        if self.transport == Transport::Http {
            self.allowed_url(settings).map_err(DefinitionError::Endpoint)?;
        }
        Ok(Self { is_disabled: false, ..self })
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), ValueError> {
        if value.len() > VALUE_BYTES_MAX {
            return Err(ValueError::TooLong);
        }
        match name {
            "monTopic" => {
                topic::parse(value)?;
                self.topic = value.into();
            }
            "monDescription" => self.description = value.into(),
            "monTransportType" => {
                self.transport = choose(value, &[("tcp", Transport::Tcp), ("http", Transport::Http)])?
            }
            "monFormatType" => self.format = choose(value, &[("xml", Format::Xml), ("json", Format::Json)])?,
            "monBatchSize" => self.batch_size = whole(value, 1..=u16::MAX.into())? as u16,
            "monBatchDuration" => self.batch_seconds = whole(value, 0..=BATCH_SECONDS_MAX)?,
            "monCompression" => {
                self.is_compressed = choose(value, &[("none", false), ("zlib", true), ("gzip", true)])?
            }
            "monAckOption" => self.awaits_acks = choose(value, &[("off", false), ("explicit", true)])?,
            "monAutoReplayOnConnect" => self.replays = choose(value, &[("false", false), ("true", true)])?,
            "monTransportUrl" => self.url = value.into(),
            "monTransportMethod" => self.is_posted = choose(value, &[("PUT", false), ("POST", true)])?,
            // Digi's Python client sends the text `None` when it has no token.
            "monTransportToken" if ["", "None"].contains(&value) => self.token.clear(),
            "monTransportToken" if value.contains(':') => self.token = value.into(),
            "monTransportToken" => return Err(ValueError::Token),
            "monConnectTimeout" => self.connect_timeout_ms = whole(value, 0..=TIMEOUT_MS_MAX)?,
            "monResponseTimeout" => self.response_timeout_ms = whole(value, 0..=TIMEOUT_MS_MAX)?,
            // These are ignored, so that a client can PUT back the monitor that it has read.
            _ if REPORTED.contains(&name) => {}
            _ => return Err(ValueError::UnknownField),
        }
        Ok(())
    }

    /// Where an HTTP monitor sends, if the settings allow it.
    pub fn allowed_url(&self, settings: &config::Monitor) -> Result<Url, EndpointError> {
        match Url::parse(&self.url).ok().filter(|url| matches!(url.scheme(), "http" | "https")) {
            None => Err(EndpointError::NotHttp),
            Some(url) if !url.username().is_empty() || url.password().is_some() => {
                Err(EndpointError::HasCredentials)
            }
            Some(url) if settings.may_call(&url) => Ok(url),
            Some(_) => Err(EndpointError::HostNotAllowed),
        }
    }

    /// Whether events are to be recorded and sent. A monitor whose owner is not in the settings is only paused,
    /// since the owner may be put back.
    pub fn is_in_use(&self, settings: &config::Monitor) -> bool {
        !self.is_disabled && settings.users.iter().any(|user| user.name == self.owner)
    }

    /// Which events the store is to record for this monitor.
    pub fn watch(&self, settings: &config::Monitor) -> Watch {
        let filter = if self.is_in_use(settings) { topic::parse(&self.topic).ok() } else { None };
        Watch {
            filter: filter.unwrap_or_default(),
            records_without_consumer: self.replays || self.transport == Transport::Http,
        }
    }
}

fn choose<T: Copy>(value: &str, choices: &[(&'static str, T)]) -> Result<T, ValueError> {
    match choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(value)) {
        Some((_, choice)) => Ok(*choice),
        None => Err(ValueError::NotOneOf(choices.iter().map(|(name, _)| *name).collect())),
    }
}

fn whole(value: &str, allowed: RangeInclusive<u32>) -> Result<u32, ValueError> {
    let number = value.parse().ok().filter(|number| allowed.contains(number));
    number.ok_or(ValueError::NotInRange(allowed))
}
