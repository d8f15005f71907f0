//! Reads a push request's headers.

use std::time::Duration;

use super::error::Errno;
use super::{URGENCY_RULE, urgency as urgency_named};
use crate::model::Urgency;
use crate::wire::http::{Head, Response};

const TOPIC_BYTES_MAX: usize = 32;

/// Splits a header at each of `separators` that is outside quotes.
pub fn split<'a>(text: &'a str, separators: &'static [char]) -> impl Iterator<Item = &'a str> {
    let mut is_quoted = false;
    text.split(move |character| {
        is_quoted ^= character == '"';
        !is_quoted && separators.contains(&character)
    })
}

/// The `name=value` pairs of a header, split at `;` or `,`, with spaces and quotes taken off.
fn parameters(text: &str) -> impl Iterator<Item = (&str, &str)> {
    let pairs = split(text, &[';', ',']).filter_map(|item| item.split_once('='));
    pairs.map(|(name, value)| (name.trim(), unquoted(value)))
}

/// The first value of the parameter `name` in `text`.
pub fn parameter_in<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    parameters(text).find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

/// The first value of the parameter `name` in any line of `header`.
pub fn parameter<'a>(head: &Head<'a>, header: &str, name: &str) -> Option<&'a str> {
    head.values(header).find_map(|line| parameter_in(line, name))
}

fn unquoted(value: &str) -> &str {
    value.trim().trim_matches('"')
}

/// A header's value, which may be repeated but not contradicted. An empty one counts as absent.
pub fn single<'a>(head: &Head<'a>, name: &str, errno: Errno) -> Result<Option<&'a str>, Response> {
    let mut values = head.items(name).map(unquoted).filter(|value| !value.is_empty());
    let first = values.next();
    if values.all(|other| Some(other) == first) {
        Ok(first)
    } else {
        Err(errno.because(&format!("{name} has several values; send one")))
    }
}

/// Parses the `TTL` header, and caps it at `longest`.
pub fn ttl(head: &Head, longest: Duration) -> Result<Duration, Response> {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    match single(head, "TTL", Errno::Header)? {
        Some(seconds) if is_number(seconds) => {
            Ok(Duration::from_secs(seconds.parse().unwrap_or(u64::MAX)).min(longest))
        }
        Some(text) if text.strip_prefix('-').is_some_and(is_number) => {
            Err(Errno::NegativeTtl.because("TTL is negative; it must be 0 or more seconds"))
        }
        Some(_) => Err(Errno::Header.because("TTL must be a whole number of seconds, as in TTL: 3600")),
        None => Err(Errno::Header.because("The TTL header is missing; give whole seconds, as in TTL: 3600")),
    }
}

pub fn topic<'a>(head: &Head<'a>) -> Result<Option<&'a str>, Response> {
    let is_base64url = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    match single(head, "Topic", Errno::Topic)? {
        Some(topic)
            if topic.len() > TOPIC_BYTES_MAX || !topic.trim_end_matches('=').bytes().all(is_base64url) =>
        {
            Err(Errno::Topic
                .because("Topic must be up to 32 characters of base64url: A-Z, a-z, 0-9, - and _"))
        }
        topic => Ok(topic),
    }
}

pub fn urgency(head: &Head) -> Result<Urgency, Response> {
    let named = single(head, "Urgency", Errno::Header)?.map_or(Some(Urgency::Normal), urgency_named);
    named.ok_or_else(|| Errno::Header.because(&format!("Urgency {URGENCY_RULE}")))
}
