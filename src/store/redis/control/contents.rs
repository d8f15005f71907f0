//! Lists the store's contents from each bucket's `:due` index, which has every device and name, and every stream
//! that has items.

use bytes::Bytes;

use crate::mailbox::Key;
use crate::store::redis::keys;
use crate::store::redis::records::DocumentKind;
use crate::store::redis::retrying_client::{BAD_REPLY, RetryingClient};
use crate::store::{Answer, Contents, Reply};

const NAMES_PER_PAGE: usize = 256;

/// Returns one page. The cursor `from` is a bucket's number followed by Redis's `ZSCAN` cursor within that bucket.
pub async fn list(client: &RetryingClient, from: Option<Bytes>) -> Reply {
    let from = from.unwrap_or(Bytes::from_static(b"\x000"));
    let (&bucket, cursor) = from.split_first().ok_or(BAD_REPLY)?;
    let mut script = client.script(bucket);
    script.add("ZSCAN", client.key(bucket, keys::DUE)).bytes(cursor).arg("COUNT").arg(NAMES_PER_PAGE);
    script.add("XLEN", client.key(bucket, keys::OUTBOX));
    type Scanned = (Vec<u8>, Vec<(Vec<u8>, f64)>);
    let ((cursor, names), effects): (Scanned, u64) = client.run(bucket, script).await?;

    let next = if cursor == b"0" { bucket.checked_add(1) } else { Some(bucket) };
    let next = next.map(|bucket| [&[bucket], &cursor[..]].concat().into());
    let mut contents = Contents { next, is_fanning_out: effects > 0, ..Contents::default() };
    for name in names.iter().filter_map(|(name, _)| Key::parse(name)) {
        match DocumentKind::of(&name) {
            DocumentKind::Device(device) => contents.devices.push(device),
            DocumentKind::Name(name) => contents.names.push(name),
            DocumentKind::Stream(stream) => contents.streams.push(stream),
            DocumentKind::FanOuts(_) => contents.is_fanning_out = true,
            DocumentKind::Other => {}
        }
    }
    Ok(Answer::Contents(contents.into()))
}
