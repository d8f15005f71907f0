//! The names of keys and channels in Redis.
//!
//! Every record is in one of 256 *buckets*, by the first byte of its id. A bucket is one hash tag, such as
//! `{rouse:7}`, so one script can change any of its keys atomically, even on a Redis Cluster. After the tag comes:
//!
//! | Name              | Type   | Holds                                                                             |
//! |-------------------|--------|-----------------------------------------------------------------------------------|
//! | A document's name | string | The document's head: see `records/document.rs`                                    |
//! | `+` document name | zset   | The document's overflow: the records that its head has no room for                |
//! | `P` device id     | string | A message's payload, if that is large                                             |
//! | `B` id            | hash   | A broadcast, once for the bucket, and the number of references to it              |
//! | `T`               | hash   | Each fleet's counts of devices and mail in this bucket                            |
//! | `I` digest        | string | A message's trace. It expires.                                                    |
//! | `K` id            | hash   | The counts of what became of a message's copies in this bucket. It expires.       |
//! | `:devices`        | zset   | The ids of the bucket's devices, for the inventory                                |
//! | `:due`            | zset   | Documents' names, by when they next need work                                     |
//! | `:waking`         | zset   | A node's id and then a device's, for each round of wake-ups                       |
//! | `:outbox`         | stream | Effects that other buckets may have yet to apply                                  |
//! | `:hints`          | hash   | How many hints each node has been sent                                            |
//! | `:promised`       | hash   | The bytes reserved for the unfinished broadcasts of the bucket's addresses        |
//! | `:barrier`        | string | Nothing. Writing it gives `WAIT` something to wait for.                           |
//! | `store`           | string | The store's id, without which the bucket counts as lost                           |
//! | `:leases`         | hash   | Each node's lease. Only in the first bucket of each master.                       |
//! | `:copy`           | string | The metadata and registry, for a start while bucket 0 is unreachable. Only in the |
//! |                   |        | first bucket of each other master.                                                |
//!
//! The first bucket also has `:metadata`, `format`, `founding`, `lost`, `:migrating` and `:migrator`.

use crate::mailbox::Key;
use crate::mailbox::cluster::NodeId;
use crate::model::MessageId;

/// The version of the stored format, which covers every key and its contents.
pub const FORMAT: u32 = 2;

pub type Bucket = u8;

pub const BUCKETS: usize = 1 << Bucket::BITS;

/// The bucket that holds the store-wide records.
pub const FIRST_BUCKET: Bucket = 0;

pub const DEVICES: &str = ":devices";
pub const DUE: &str = ":due";
pub const WAKING: &str = ":waking";
pub const OUTBOX: &str = ":outbox";
pub const HINTS: &str = ":hints";
pub const PROMISED: &str = ":promised";
pub const BARRIER: &str = ":barrier";
pub const STORE: &str = "store";
pub const LEASES: &str = ":leases";
pub const COPY: &str = ":copy";
pub const METADATA: &str = ":metadata";
/// Holds the store's [`FORMAT`].
pub const FORMAT_KEY: &str = "format";
/// Exists while a new store id is being written to the buckets.
pub const FOUNDING: &str = "founding";
/// Set by a running node that finds Redis empty, so that a starting node does not take it for new.
pub const LOST: &str = "lost";
/// The stage that a migration has reached.
pub const MIGRATING: &str = ":migrating";
/// The lock of the node that is migrating the store.
pub const MIGRATOR: &str = ":migrator";

/// A key that is never created. `client/script.rs` explains its use.
pub const ABSENT: &str = ":absent";

/// The fields of a broadcast's hash.
pub const BROADCAST_FIELD: &str = "broadcast";
pub const REFERENCES_FIELD: &str = "references";

pub const PROMISED_FIELD: &str = "bytes";

pub fn all_buckets() -> impl Iterator<Item = Bucket> {
    0..=Bucket::MAX
}

pub struct Keys {
    tags: Vec<String>,
    /// The prefix of every channel's name. It includes the database's number, since pub/sub is shared by all
    /// databases.
    channels: String,
}

impl Keys {
    pub fn new(prefix: &str, database: u16) -> Self {
        let tags = all_buckets().map(|bucket| format!("{{{prefix}:{bucket}}}")).collect();
        Self { tags, channels: format!("{prefix}:{database}:") }
    }

    /// Returns the bucket's hash tag without its braces.
    pub fn hashed_part(&self, bucket: Bucket) -> &str {
        self.tags[usize::from(bucket)].trim_matches(['{', '}'])
    }

    pub fn named(&self, bucket: Bucket, name: impl AsRef<[u8]>) -> Vec<u8> {
        self.joined(bucket, b"", name.as_ref())
    }

    pub fn joined(&self, bucket: Bucket, start: &[u8], rest: &[u8]) -> Vec<u8> {
        [self.tags[usize::from(bucket)].as_bytes(), start, rest].concat()
    }

    /// Splits one of this store's keys into its bucket and its name.
    pub fn parse<'a>(&self, key: &'a [u8]) -> Option<(Bucket, &'a [u8])> {
        let (tag, name) = key.split_at(key.iter().position(|byte| *byte == b'}')? + 1);
        let bucket: Bucket =
            str::from_utf8(tag).ok()?.trim_end_matches('}').rsplit(':').next()?.parse().ok()?;
        (self.tags[usize::from(bucket)].as_bytes() == tag).then_some((bucket, name))
    }

    pub fn head(&self, bucket: Bucket, document: &Key) -> Vec<u8> {
        self.named(bucket, document.bytes())
    }

    pub fn overflow(&self, bucket: Bucket, document: &Key) -> Vec<u8> {
        self.joined(bucket, b"+", document.bytes())
    }

    /// Returns the Redis key of a record that is in no document.
    pub fn blob(&self, bucket: Bucket, key: &Key) -> Vec<u8> {
        match key.kind() {
            b'p' => self.joined(bucket, b"P", &key.bytes()[1..]),
            b'b' | b'n' => self.broadcast(bucket, key.id_and_stripe().0),
            b'K' => self.joined(bucket, b"K", &key.part::<8>(1)),
            b'T' => self.named(bucket, "T"),
            b'Q' => self.named(bucket, DEVICES),
            _ => self.named(bucket, key.bytes()),
        }
    }

    pub fn broadcast(&self, bucket: Bucket, id: MessageId) -> Vec<u8> {
        self.joined(bucket, b"B", &id.0.to_be_bytes())
    }

    /// Returns the sharded pub/sub channel of a bucket's hints for one node, or for all. Its hash tag keeps it on
    /// the bucket's master.
    pub fn channel(&self, bucket: Bucket, node: Option<NodeId>) -> String {
        let start = &self.channels;
        let tag = &self.tags[usize::from(bucket)];
        match node {
            Some(node) => format!("{start}{tag}{:x}", node.0),
            None => format!("{start}{tag}all"),
        }
    }

    /// Returns the channel to which every running node of format 1 subscribes.
    pub fn old_channel(&self) -> String {
        format!("{}all", self.channels)
    }
}
