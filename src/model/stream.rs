//! Streams: durable queues that carry items from devices and the server to a reader on a link.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Timestamp;

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Stream {
    /// A sender's upstream messages and receipts.
    Upstream(SenderTag),
    /// A monitor's events.
    Monitor(u32),
}

/// Identifies a sender: the first bytes of the SHA-256 of its id.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SenderTag(pub [u8; 8]);

/// An item's position in its stream. Positions increase, and a monitor's count up from 0 with no gaps.
pub type Position = u64;

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct Item {
    pub expires_at: Timestamp,
    /// Opaque to the core.
    pub payload: Bytes,
}
