//! Reads the headers that a browser needs to decrypt a body.
//!
//! `aesgcm` has two, each a list of entries with `;` between an entry's parameters. The browser takes the first
//! entry of `Encryption`, and the entry of `Crypto-Key` that has the same `keyid`. Only the parameters for that are
//! passed on, so it never sees the sender's VAPID key.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::error::Errno;
use super::headers::{parameter_in, single, split};
use crate::wire::http::{Head, Response};

/// Far above any real salt and keys. It only keeps headers from being a second payload.
const PASSED_ON_BYTES_MAX: usize = 3072;

/// Firefox splits a header at these, even inside quotes.
const DELIMITERS: &AsciiSet = &CONTROLS.add(b';').add(b',').add(b'"');

#[derive(Debug, thiserror::Error)]
enum AesGcmError {
    #[error("aesgcm needs the header Encryption: salt=<base64url>")]
    NoSalt,
    #[error("With aesgcm, Crypto-Key needs dh=<base64url>")]
    NoKey,
    #[error("Encryption and Crypto-Key are over 3 KiB together; send one salt and one dh")]
    TooLong,
}

/// Returns the headers that decrypt the body, under the names that they have in a notification.
pub fn read(head: &Head) -> Result<Vec<(&'static str, String)>, Response> {
    let coding = single(head, "Content-Encoding", Errno::Encryption)?.map(str::to_ascii_lowercase);
    match coding.as_deref() {
        Some("aes128gcm") => Ok(vec![("encoding", "aes128gcm".into())]),
        Some("aesgcm") => aesgcm(head).map_err(|error| Errno::Encryption.because(&error.to_string())),
        _ => Err(Errno::Encryption
            .because("A body must be encrypted, with Content-Encoding: aes128gcm, or aesgcm")),
    }
}

fn aesgcm(head: &Head) -> Result<Vec<(&'static str, String)>, AesGcmError> {
    let layer = first_layer(head);
    let salt = base64url(&layer, "salt").ok_or(AesGcmError::NoSalt)?;
    let encryption = join([key_id(&layer), Some(salt), base64url(&layer, "rs")]);
    let mut headers = vec![("encoding", "aesgcm".into()), ("encryption", encryption)];
    if head.header("crypto-key").is_some() {
        let keys =
            entries(head, "crypto-key").filter_map(|entry| Some((key_id(entry), base64url(entry, "dh")?)));
        let mut keys = Vec::from_iter(keys);
        match &mut keys[..] {
            [] => return Err(AesGcmError::NoKey),
            // A single key must be the right one, but Firefox would not find it without the salt's `keyid`.
            [(id @ None, _)] => *id = key_id(&layer),
            _ => {}
        }
        let keys = Vec::from_iter(keys.into_iter().map(|(id, key)| join([id, Some(key)])));
        headers.push(("crypto_key", keys.join(",")));
    }
    if headers.iter().map(|(_, value)| value.len()).sum::<usize>() > PASSED_ON_BYTES_MAX {
        return Err(AesGcmError::TooLong);
    }
    Ok(headers)
}

fn entries<'a>(head: &Head<'a>, header: &str) -> impl Iterator<Item = &'a str> {
    head.values(header).flat_map(|line| split(line, &[',']))
}

/// `Encryption` up to its second salt, since some senders put `,` between one entry's parameters.
fn first_layer(head: &Head) -> String {
    let mut salts = 0;
    let entries = entries(head, "encryption").take_while(|entry| {
        salts += usize::from(parameter_in(entry, "salt").is_some());
        salts < 2
    });
    Vec::from_iter(entries).join(";")
}

/// The parameter as `name=value`, with no padding, if it is base64 in either alphabet.
fn base64url(entry: &str, name: &str) -> Option<String> {
    let value = parameter_in(entry, name)?.trim_end_matches('=');
    let is_base64 = value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_+/".contains(&byte));
    (is_base64 && !value.is_empty()).then(|| format!("{name}={}", value.replace('+', "-").replace('/', "_")))
}

fn key_id(entry: &str) -> Option<String> {
    let id = parameter_in(entry, "keyid").filter(|id| !id.is_empty())?;
    Some(format!("keyid={}", utf8_percent_encode(id, DELIMITERS)))
}

fn join<const N: usize>(parameters: [Option<String>; N]) -> String {
    Vec::from_iter(parameters.into_iter().flatten()).join(";")
}
