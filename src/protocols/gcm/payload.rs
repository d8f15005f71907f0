//! The fields that messages have in both directions, read from JSON that a client wrote.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use super::error::FieldError;
use crate::config::Limits;
use crate::wire::json::{Object, Value};

const TTL_MAX: Duration = Duration::from_secs(28 * 86_400);

/// A message's `data`, with every value as a string.
pub struct Data<'a>(BTreeMap<&'a str, Cow<'a, str>>);

impl<'a> Data<'a> {
    pub fn read(message: Value<'a>) -> Result<Self, FieldError> {
        Ok(Self(object(message, "data")?.members().map(|(key, value)| (key, value.to_text())).collect()))
    }

    pub fn reserved_key(&self) -> Option<&str> {
        self.0.keys().copied().find(|key| *key == "from" || key.starts_with("google"))
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(|(key, value)| key.len() + value.len()).sum()
    }

    pub fn write(&self, members: &mut Object) {
        for (key, value) in &self.0 {
            members.entry(key, value);
        }
    }
}

/// Reads an optional member that must be an object.
pub fn object<'a>(message: Value<'a>, name: &'static str) -> Result<Value<'a>, FieldError> {
    let value = message.get(name);
    if value.is_absent() || value.is_object() { Ok(value) } else { Err(FieldError::NotObject(name)) }
}

/// Reads an optional member that must be a string or a number. An empty string counts as absent.
pub fn text<'a>(
    message: Value<'a>,
    name: &'static str,
    bytes_max: usize,
) -> Result<Option<Cow<'a, str>>, FieldError> {
    let value = message.get(name);
    match value.text_or_number() {
        Some(text) if text.is_empty() => Ok(None),
        Some(text) if text.len() <= bytes_max => Ok(Some(text)),
        None if value.is_absent() => Ok(None),
        _ => Err(FieldError::NotText { name, bytes_max }),
    }
}

/// Reads an optional boolean, which clients also write as a string or a number. An absent one is false.
pub fn flag(message: Value, name: &'static str) -> Result<bool, FieldError> {
    match message.get(name).to_text().to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" | "null" => Ok(false),
        _ => Err(FieldError::NotBoolean(name)),
    }
}

/// Reads `time_to_live`, and caps it at `limits.ttl`. An absent one is GCM's maximum of four weeks.
pub fn time_to_live(message: Value, limits: &Limits) -> Result<Duration, FieldError> {
    let value = message.get("time_to_live");
    let seconds = value.text_or_number().and_then(|text| text.trim().parse().ok());
    let ttl = if value.is_absent() { Some(TTL_MAX) } else { seconds.map(Duration::from_secs) };
    match ttl {
        Some(ttl) if ttl <= TTL_MAX => Ok(ttl.min(*limits.ttl)),
        _ => Err(FieldError::TimeToLive),
    }
}
