//! Reads *blobs*, the records that are in no document and so have no version: payloads, broadcasts, traces, and the
//! counts and lists that Redis maintains itself. Each is converted to the form that the rules expect.

use bytes::Bytes;
use redis::Value;

use crate::mailbox::counts::Counts;
use crate::mailbox::{Key, NEXT_DEVICES_MAX};
use crate::store::redis::backend::Script;
use crate::store::redis::keys::{self, Bucket, Keys};

pub fn is_blob(key: &Key) -> bool {
    [
        Key::PAYLOADS,
        Key::BROADCASTS,
        Key::REFERENCES,
        Key::TRACES,
        Key::CENSUS,
        Key::OUTCOMES,
        Key::NEXT_DEVICES,
    ]
    .into_iter()
    .any(|kind| key.is_a(kind))
}

pub fn add_read(script: &mut Script, keys: &Keys, bucket: Bucket, key: &Key) {
    let name = keys.blob(bucket, key);
    match key.kind() {
        b'b' => _ = script.add("HGET", name).arg(keys::BROADCAST_FIELD),
        b'n' => _ = script.add("HGET", name).arg(keys::REFERENCES_FIELD),
        b'T' | b'K' => _ = script.add("HGETALL", name),
        b'Q' => {
            let command = script.add("ZRANGE", name).bytes([b"[", &key.bytes()[1..]].concat());
            command.arg("+").arg("BYLEX").arg("LIMIT").arg(0).arg(NEXT_DEVICES_MAX);
        }
        _ => _ = script.add("GET", name),
    }
}

/// Converts the result of [`add_read`]'s command to the record.
pub fn record(key: &Key, result: Value) -> Option<Bytes> {
    match (key.kind(), result) {
        (b'n', count) => postcard::to_allocvec(&number::<u64>(count)?).ok().map(Bytes::from),
        (b'T' | b'K', Value::Array(results)) => {
            let mut results = results.into_iter();
            let mut counts = Counts::new();
            while let Some((field, count)) = results.next().zip(results.next()) {
                if let (Some(field), Some(count)) = (number(field), number(count)) {
                    counts.push((field, count));
                }
            }
            postcard::to_allocvec(&counts).ok().map(Bytes::from)
        }
        (b'Q', Value::Array(ids)) => Some(ids.into_iter().filter_map(string).flatten().collect()),
        (_, result) => string(result),
    }
}

fn number<T: std::str::FromStr>(value: Value) -> Option<T> {
    str::from_utf8(&string(value)?).ok()?.parse().ok()
}

pub fn string(value: Value) -> Option<Bytes> {
    if let Value::BulkString(bytes) = value { Some(bytes.into()) } else { None }
}
