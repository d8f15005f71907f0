//! What the two processes say to each other, in postcard's encoding.
//!
//! The new process opens with a [`Hello`], and the old one answers with the version that it will speak. Those two never
//! change. Any other change to these types, or to one that they hold, is a new [`VERSION`], and a release must go on
//! reading every earlier one: `tests/fixtures/` has each.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::io::uring::CarrierName;
use crate::model::{Clock, FleetId};
use crate::shard::handover::record::Batch;
use crate::store::{HintProgress, StoreName};

pub const VERSION: u32 = 1;
const OLDEST_VERSION: u32 = 1;

/// No connection's timer reaches further back.
const CLOCK_AGE_MAX: Duration = Duration::from_secs(365 * 86_400);

#[derive(Deserialize, Serialize)]
pub struct Hello {
    pub program: [u8; 5],
    pub oldest_version: u32,
    pub newest_version: u32,
    /// It is not the old process's child if it has detached.
    pub process: u32,
}

impl Hello {
    pub const PROGRAM: [u8; 5] = *b"rouse";

    pub fn own() -> Self {
        Self {
            program: Self::PROGRAM,
            oldest_version: OLDEST_VERSION,
            newest_version: VERSION,
            process: std::process::id(),
        }
    }
}

#[derive(Deserialize, Serialize)]
pub enum FromOld {
    /// With its sockets. One that has many comes in several parts.
    Port {
        setting: String,
        address: SocketAddr,
    },
    Offer(Offer),
    /// The store can be opened.
    Released,
    /// Asks for [`FromNew::Ready`].
    Confirm,
    Commit(HintProgress),
    /// The Channel Service's news and orders that have yet to be passed on, as links' lines.
    Lines(Vec<Vec<u8>>),
    /// With the descriptors of those that are in no carrier.
    Connections(Batch),
    End,
}

#[derive(Deserialize, Serialize)]
pub enum FromNew {
    Declined {
        cause: String,
        needs_restart: bool,
    },
    /// Asks for the pause.
    Prepared,
    Ready,
    /// With how many connections it could not adopt.
    Serving {
        dropped: u64,
    },
    Done,
}

#[derive(Deserialize, Serialize)]
pub struct Offer {
    pub store: StoreName,
    pub uptime_ms: u64,
    pub start_timeout_ms: u64,
    pub connections: u64,
    pub uses_io_uring: bool,
    /// How many sockets each of its tables holds.
    pub table_size: u64,
    /// One for each shard, if it has direct descriptors.
    pub carriers: Vec<CarrierName>,
    /// Of each fleet's CA certificates.
    pub fingerprints: Vec<(FleetId, [u8; 32])>,
    /// Whether it has an inbound relay and an outbound router.
    pub has_peers: bool,
}

impl Offer {
    /// For the new process: one whose ticks reach back to when its oldest connection was last heard.
    pub fn clock(&self) -> Clock {
        Clock::started_ago(Duration::from_millis(self.uptime_ms).min(CLOCK_AGE_MAX))
    }
}
