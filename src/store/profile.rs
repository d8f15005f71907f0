//! A device as a whole, in terms that every store has: for an operator to look at, or for another store to take.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Attempts, Page};
use crate::model::{Address, DeviceId, MessageId, Stream, Timestamp, Urgency, WakeAddress};

#[derive(Debug, Default)]
pub struct Profile {
    /// False for a device that is connected and has never done more, which only a shared store knows of.
    pub is_stored: bool,
    pub seen_at: Timestamp,
    /// In a shared store: the name of the living node that holds its socket.
    pub node: Option<String>,
    pub wake: Option<WakeAddress>,
    pub rest: Rest,
    pub least_wanted: Urgency,
    pub is_idle: bool,
    pub subscriptions: Vec<Holding>,
    /// How many messages wait.
    pub waiting: u32,
    /// The same count for each urgency, the lowest first.
    pub waiting_by_urgency: [u32; 4],
    /// The oldest of them, held back or not.
    pub page: Page,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq)]
pub enum Rest {
    /// Connected or away.
    #[default]
    Awake,
    Asleep,
    /// Asleep, and wanted.
    Waking(Attempts),
}

/// One of a device's subscriptions.
#[derive(Debug, PartialEq, Eq)]
pub struct Holding {
    pub address: Address,
    pub since: MessageId,
    /// If the address is shared.
    pub sender_key: Option<Bytes>,
    /// For a topic: the apps that follow it, each by when it was registered.
    pub apps: Vec<(MessageId, String)>,
    /// How many messages wait for it.
    pub waiting: u32,
}

/// Some of what a store holds. A later part may name something again.
#[derive(Debug, Default)]
pub struct Contents {
    pub devices: Vec<DeviceId>,
    pub streams: Vec<Stream>,
    /// Whether it met a broadcast that has yet to reach everyone.
    pub is_fanning_out: bool,
    /// Where to go on, unless this is the end.
    pub next: Option<Bytes>,
}
