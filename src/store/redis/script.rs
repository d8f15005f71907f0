//! The store's logic, which runs inside Redis as one function. `lua/call.lua` lists the keys.
//!
//! A call declares two keys that never exist, and reaches the real ones by their hash tag. So a Redis Cluster
//! puts the whole call off while their slot moves, and can never stop one halfway at a key that has gone.

use std::sync::LazyLock;

use redis::Cmd;

use super::Bucket;
use crate::model::sha256;

/// In the order in which they use each other.
const PARTS: [&str; 12] = [
    include_str!("lua/call.lua"),
    include_str!("lua/record.lua"),
    include_str!("lua/mailbox.lua"),
    include_str!("lua/subscriptions.lua"),
    include_str!("lua/devices.lua"),
    include_str!("lua/audiences.lua"),
    include_str!("lua/streams.lua"),
    include_str!("lua/sweep.lua"),
    include_str!("lua/nodes.lua"),
    include_str!("lua/transfer.lua"),
    include_str!("lua/identity.lua"),
    include_str!("lua/main.lua"),
];

/// It follows the text, so that nodes of two versions can share a Redis through an upgrade.
static NAME: LazyLock<String> =
    LazyLock::new(|| format!("rouse_{}", hex::encode(sha256::<8>(&PARTS.map(str::as_bytes)))));

pub fn load() -> Cmd {
    let text = format!("#!lua name={}\n{}", *NAME, PARTS.concat().replace("'NAME'", &format!("'{}'", *NAME)));
    redis::cmd("FUNCTION").arg("LOAD").arg("REPLACE").arg(text).take()
}

pub fn tag(prefix: &str, bucket: Bucket) -> String {
    format!("{{{prefix}:{bucket}}}")
}

/// The start of a call, which `lua/main.lua` says how to go on with.
pub fn call(tag: &str) -> Cmd {
    redis::cmd("FCALL").arg(&*NAME).arg(2).arg(tag).arg([tag, "-"].concat()).take()
}
