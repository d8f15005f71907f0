//! The record of a waiting message.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::model::{Address, CollapseKey, Message, MessageId, Origin, Timestamp, Urgency};

/// A waiting message, without its payload.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Entry {
    pub address: Address,
    pub expires_at: Timestamp,
    pub urgency: Urgency,
    pub collapse_key: Option<CollapseKey>,
    pub origin: Origin,
    pub payload_bytes: usize,
}

/// Where an entry's payload is.
#[derive(PartialEq)]
pub enum PayloadPlace {
    /// After the entry, in the same record.
    Inline,
    /// In a record of its own, which only a delivery reads and no compaction moves.
    Separate,
    /// In the shared record of this broadcast.
    Broadcast(MessageId),
}

impl Entry {
    const INLINE_BYTES_MAX: usize = 512;

    /// The bytes that a waiting message with this payload size counts against its fleet's `max_stored`.
    pub fn cost_of(payload_bytes: usize) -> u64 {
        payload_bytes as u64 + 64
    }

    pub fn new(message: &Message, origin: Origin) -> Self {
        let Message { address, expires_at, urgency, collapse_key, ref payload } = *message;
        Self { address, expires_at, urgency, collapse_key, origin, payload_bytes: payload.len() }
    }

    pub fn payload_place(&self) -> PayloadPlace {
        match self.origin.broadcast() {
            Some(id) => PayloadPlace::Broadcast(id),
            None if self.payload_bytes <= Self::INLINE_BYTES_MAX => PayloadPlace::Inline,
            None => PayloadPlace::Separate,
        }
    }

    pub fn message(&self, payload: Bytes) -> Message {
        let Self { address, expires_at, urgency, collapse_key, .. } = *self;
        Message { address, expires_at, urgency, collapse_key, payload }
    }
}
