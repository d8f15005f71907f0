//! The names of keys and channels in Redis.
//!
//! Everything is in one of 256 *buckets*, by the first byte of its id. A bucket is one hash tag, such as `{rouse:7}`,
//! so one script can change any of it at once on a Redis Cluster too. After the tag comes:
//!
//! | Name                | Type   | Holds                                                                      |
//! |---------------------|--------|----------------------------------------------------------------------------|
//! | A document's name   | string | Its head: see `records/document.rs`                                        |
//! | `+` that name       | zset   | The records that its head has no room for                                  |
//! | `P` device id       | string | A message's payload, if that is large                                      |
//! | `B` id              | hash   | A broadcast, once for the bucket, and the number of references to it       |
//! | `T`                 | hash   | The counts of its fleets' devices and mail                                 |
//! | `I` digest          | string | A message's trace. It expires.                                             |
//! | `K` id              | hash   | The counts of what became of a message's copies here. It expires.          |
//! | `:devices`          | zset   | Its devices' ids, for the inventory                                        |
//! | `:due`              | zset   | Documents' names, by when they next need work                              |
//! | `:waking`           | zset   | A node's id and then a device's, for each round of wake-ups                |
//! | `:outbox`           | stream | Effects that other buckets may have yet to apply                           |
//! | `:hints`            | hash   | How many hints each node has been sent                                     |
//! | `:promised`         | hash   | The bytes that its addresses' unfinished broadcasts will take              |
//! | `:barrier`          | string | Nothing. Writing it gives `WAIT` something to wait for.                    |
//! | `store`             | string | The store's id, without which the bucket counts as lost                    |
//! | `:leases`           | hash   | Each node's lease. The first bucket of each master has them.               |
//! | `:copy`             | string | In the same buckets: what a node needs to start while the first is away    |
//!
//! The first bucket also has `:metadata`, `format`, `founding`, `lost`, `:migrating` and `:migrator`.

use crate::mailbox::Key;
use crate::mailbox::cluster::NodeId;
use crate::model::MessageId;

pub type Bucket = u8;

pub const BUCKETS: usize = 1 << Bucket::BITS;

/// It has the records that there is one of.
pub const FIRST: Bucket = 0;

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
pub const FORMAT: &str = "format";
pub const FOUNDING: &str = "founding";
pub const LOST: &str = "lost";
pub const MIGRATING: &str = ":migrating";
pub const MIGRATOR: &str = ":migrator";

/// No such key is ever made.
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
    /// The start of every channel's name. It has the database's number, since channels know nothing of databases.
    channels: String,
}

impl Keys {
    pub fn new(prefix: &str, database: u16) -> Self {
        let tags = all_buckets().map(|bucket| format!("{{{prefix}:{bucket}}}")).collect();
        Self { tags, channels: format!("{prefix}:{database}:") }
    }

    /// What is between the braces of the bucket's hash tag.
    pub fn hashed_part(&self, bucket: Bucket) -> &str {
        self.tags[usize::from(bucket)].trim_matches(['{', '}'])
    }

    pub fn named(&self, bucket: Bucket, name: impl AsRef<[u8]>) -> Vec<u8> {
        self.joined(bucket, b"", name.as_ref())
    }

    pub fn joined(&self, bucket: Bucket, start: &[u8], rest: &[u8]) -> Vec<u8> {
        [self.tags[usize::from(bucket)].as_bytes(), start, rest].concat()
    }

    /// The bucket and the name of one of this store's keys.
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

    /// Where a record is kept that is in no document.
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

    /// The shard channel of a bucket's hints for one node, or for all. Its hash tag keeps it on the bucket's master.
    pub fn channel(&self, bucket: Bucket, node: Option<NodeId>) -> String {
        let (start, tag) = (&self.channels, &self.tags[usize::from(bucket)]);
        match node {
            Some(node) => format!("{start}{tag}{:x}", node.0),
            None => format!("{start}{tag}all"),
        }
    }

    /// Every running node of format 1 listens here.
    pub fn old_channel(&self) -> String {
        format!("{}all", self.channels)
    }
}
