//! The store's state that an upgrade passes to the new process. The handover protocol's version covers these types.

use serde::{Deserialize, Serialize};

/// Identifies a store, so that the new process can check that it has opened the same one.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub enum StoreName {
    /// `device` and `inode` are those of the data directory.
    Embedded { format: u32, device: u64, inode: u64 },
    /// The new process keeps the id `node`, so no device's presence need be written again.
    Redis { format: u32, store_id: [u8; 8], node: u64, node_index: u16 },
}

/// How far a node has got through each bucket's hints, which other nodes publish for it.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct HintProgress(pub Vec<BucketProgress>);

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub struct BucketProgress {
    pub bucket: u8,
    /// The sequence number of the last hint that was passed on to the bucket's devices.
    pub last_hint: u64,
    /// Whether a hint may have been missed, so that the bucket's devices must read their mailboxes again.
    pub needs_resync: bool,
}
