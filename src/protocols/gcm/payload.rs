//! The fields that messages have in both directions, read from JSON that a client wrote.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use super::failure::Failure;
use crate::config::Limits;
use crate::wire::json::{Object, Value};

const TTL_MAX: Duration = Duration::from_secs(28 * 86_400);

/// A message's `data`, with every value as a string.
pub struct Data<'a>(BTreeMap<&'a str, Cow<'a, str>>);

impl<'a> Data<'a> {
    pub fn read(message: Value<'a>) -> Result<Self, Failure> {
        Ok(Self(object(message, "data")?.members().map(|(key, value)| (key, value.to_text())).collect()))
    }

    pub fn reserved_key(&self) -> Option<&str> {
        self.0.keys().copied().find(|key| *key == "from" || key.starts_with("google"))
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(|(key, value)| key.len() + value.len()).sum()
    }

    pub fn write(&self, members: &mut Object) {
        self.0.iter().for_each(|(key, value)| _ = members.entry(key, value));
    }
}

pub fn object<'a>(message: Value<'a>, name: &str) -> Result<Value<'a>, Failure> {
    let value = Some(message.get(name)).filter(|value| value.is_absent() || value.is_object());
    value.ok_or_else(|| Failure::invalid(format!("{name} must be an object")))
}

/// An empty string counts as none.
pub fn text<'a>(message: Value<'a>, name: &str, bytes_max: usize) -> Result<Option<Cow<'a, str>>, Failure> {
    let value = message.get(name);
    match value.text_or_number() {
        Some(text) if text.len() <= bytes_max => Ok(Some(text).filter(|text| !text.is_empty())),
        None if value.is_absent() => Ok(None),
        _ => Err(Failure::invalid(format!("{name} must be a string of at most {bytes_max} bytes"))),
    }
}

pub fn flag(message: Value, name: &str) -> Result<bool, Failure> {
    match message.get(name).to_text().to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" | "null" => Ok(false),
        _ => Err(Failure::invalid(format!("{name} must be true or false"))),
    }
}

pub fn time_to_live(message: Value, limits: &Limits) -> Result<Duration, Failure> {
    let value = message.get("time_to_live");
    let seconds = value.text_or_number().and_then(|text| text.trim().parse().ok());
    let ttl = if value.is_absent() { Some(TTL_MAX) } else { seconds.map(Duration::from_secs) };
    let ttl = ttl.filter(|ttl| *ttl <= TTL_MAX).map(|ttl| ttl.min(*limits.ttl));
    ttl.ok_or_else(|| Failure::invalid("time_to_live must be whole seconds, from 0 to 2419200"))
}
