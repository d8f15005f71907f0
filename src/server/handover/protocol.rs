//! What the two processes say to each other, in postcard's encoding.
//!
//! The new process opens with a [`Hello`], and the old one answers with the version that it will speak. Those two never
//! change. Any other change to these types, or to one that they hold, is a new [`VERSION`], and a release must go on
//! reading every earlier one: `tests/fixtures/` has each.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::io::HandoverRingName;
use crate::model::{Clock, FleetId};
use crate::shard::handover::record::Batch;
use crate::store::{HintProgress, StoreName};

pub const VERSION: u32 = 1;
const OLDEST_VERSION: u32 = 1;

/// The furthest back that the new process's clock reaches. No connection's timer is older.
const CLOCK_AGE_MAX: Duration = Duration::from_secs(365 * 86_400);

#[derive(Deserialize, Serialize)]
pub struct Hello {
    pub program: [u8; 5],
    pub oldest_version: u32,
    pub newest_version: u32,
    /// The new process's id. If it has detached, that is not the id of the old process's child.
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
    /// A port, with the descriptors of its sockets. A port that has many comes in several messages.
    Port {
        setting: String,
        address: SocketAddr,
    },
    Offer(Offer),
    /// The old process has released the store, which can be opened.
    Released,
    /// Asks for [`FromNew::Ready`].
    Confirm,
    Commit(HintProgress),
    /// The Channel Service's events and commands that have yet to be passed on, as the lines of a link.
    Lines(Vec<Vec<u8>>),
    /// A batch of connections, with the descriptors of those that are not in a handover ring.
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
    /// The new process is serving. `dropped` counts the connections that it could not adopt.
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
    /// How many sockets each of the old process's descriptor tables holds.
    pub table_size: u64,
    /// The rings that carry sockets: one for each shard, if the old process has direct descriptors.
    pub rings: Vec<HandoverRingName>,
    /// The fingerprint of each fleet's CA certificates.
    pub fingerprints: Vec<(FleetId, [u8; 32])>,
    /// Whether the old process has both an inbound relay and an outbound router.
    pub has_peers: bool,
}

impl Offer {
    /// Returns a clock for the new process, whose ticks go back far enough for the timestamps of the oldest
    /// connection.
    pub fn clock(&self) -> Clock {
        Clock::started_ago(Duration::from_millis(self.uptime_ms).min(CLOCK_AGE_MAX))
    }
}
