//! The records that the hub keeps in the store. A value is a version byte, then a [`Record`] in postcard.

use std::net::SocketAddr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::event::{Event, User};
use crate::model::{Timestamp, sha256};

const VERSION: u8 = 1;

/// Addresses are text, which keeps a link-local one's interface.
#[derive(Deserialize, Serialize)]
pub enum Record {
    Registration { user: User, client: String, is_from_peer: bool, at: Timestamp },
    Event { event: Event, is_from_peer: bool, first_at: Timestamp, last_at: Timestamp },
    Host { host: String, at: Timestamp },
}

impl Record {
    pub fn encode(&self) -> Bytes {
        // Writing plain data to a `Vec` cannot fail.
        postcard::to_extend(self, vec![VERSION]).unwrap_or_default().into()
    }

    pub fn decode(value: &[u8]) -> Option<Self> {
        postcard::from_bytes(value.strip_prefix(&[VERSION])?).ok()
    }
}

/// What a record is about. Its hash is the record's key, so each subject has one record at most.
#[derive(Serialize)]
pub enum Subject<'a> {
    Registration(User),
    Event(&'a Event),
    Host(SocketAddr),
}

impl Subject<'_> {
    pub fn label(&self) -> u128 {
        u128::from_be_bytes(sha256(&[&postcard::to_allocvec(self).unwrap_or_default()]))
    }
}
