//! Lists what is stored, by the index of what is due. Every device and name is there, and every stream that has items.

use bytes::Bytes;

use crate::mailbox::Key;
use crate::store::redis::caller::{Caller, GARBLED};
use crate::store::redis::keys;
use crate::store::redis::records::Kind;
use crate::store::{Answer, Contents, Reply};

const NAMES_PER_ANSWER: usize = 256;

/// A place is a bucket, and Redis's cursor within it.
pub async fn list(caller: &Caller, from: Option<Bytes>) -> Reply {
    let from = from.unwrap_or(Bytes::from_static(b"\x000"));
    let (&bucket, cursor) = from.split_first().ok_or(GARBLED)?;
    let mut script = caller.script(bucket);
    script.add("ZSCAN", caller.key(bucket, keys::DUE)).bytes(cursor).arg("COUNT").arg(NAMES_PER_ANSWER);
    script.add("XLEN", caller.key(bucket, keys::OUTBOX));
    type Scanned = (Vec<u8>, Vec<(Vec<u8>, f64)>);
    let ((cursor, names), effects): (Scanned, u64) = caller.run(bucket, script).await?;

    let next = if cursor == b"0" { bucket.checked_add(1) } else { Some(bucket) };
    let next = next.map(|bucket| [&[bucket], &cursor[..]].concat().into());
    let mut contents = Contents { next, is_fanning_out: effects > 0, ..Contents::default() };
    for name in names.iter().filter_map(|(name, _)| Key::parse(name)) {
        match Kind::of(&name) {
            Kind::Device(device) => contents.devices.push(device),
            Kind::Name(name) => contents.names.push(name),
            Kind::Stream(stream) => contents.streams.push(stream),
            Kind::FanOuts(_) => contents.is_fanning_out = true,
            Kind::Other => {}
        }
    }
    Ok(Answer::Contents(contents.into()))
}
