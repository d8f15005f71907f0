//! What one process tells the next of their store. These types are part of the handover, whose version covers them.

use serde::{Deserialize, Serialize};

/// Tells a store from any other.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub enum StoreName {
    /// With its directory's device and inode.
    Embedded { format: u32, device: u64, inode: u64 },
    /// The next process goes on as the same `node`, so no device's presence need be written again.
    Redis { format: u32, store_id: [u8; 8], node: u64, slot: u16 },
}

/// How far a node has followed what other nodes publish for it.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct HintProgress(pub Vec<BucketProgress>);

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub struct BucketProgress {
    pub bucket: u8,
    /// The number of the last hint that its devices have been given.
    pub heard: u64,
    /// Its devices have yet to read their mailboxes again.
    pub is_in_doubt: bool,
}
