//! A connection, as one process hands it to the next. These types are written as they are declared, so a change to any
//! of them, or to a type that they hold, is a new version of the handover.
//!
//! Nothing here means something to one process alone: times are ages, fleets and outside services go by their names,
//! and input that was half read is given as the peer could have sent it.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::delivery::FeedState;
use crate::model::{DeviceId, FleetId, MessageId, ServiceId, Urgency};
use crate::wire::tls;

/// Some connections of one shard.
#[derive(Deserialize, Serialize)]
pub struct Batch {
    pub shard: u16,
    /// The Web Push broadcasts that the shard knew, each with its version unless it had been deleted.
    pub broadcasts: Vec<(String, Option<String>)>,
    pub connections: Vec<Record>,
}

#[derive(Deserialize, Serialize)]
pub struct Record {
    /// The socket's slot in the old shard's handover ring. With none, it is the next descriptor that came with the
    /// batch.
    pub ring_slot: Option<u32>,
    /// How long the phase, or a device's silence, had lasted when the pause began.
    pub age_ms: u64,
    pub phase: PhaseRecord,
    pub tls: Option<Box<tls::Saved>>,
    pub has_input_ended: bool,
    /// An idle connection has none.
    pub work: Option<Box<WorkRecord>>,
}

#[derive(Deserialize, Serialize)]
pub enum PhaseRecord {
    Http {
        stage: StageRecord,
        client: Option<(IpAddr, AddressStateRecord)>,
    },
    Unauthenticated(Box<UnauthenticatedRecord>),
    Device(DeviceRecord),
    /// Only the unsent bytes are left to send.
    Closing,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
pub enum StageRecord {
    Head,
    Body,
    Idle,
    OverCapacity,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
pub enum AddressStateRecord {
    AwaitingHeader,
    Allowed,
    HealthCheck,
    OverRate,
}

#[derive(Deserialize, Serialize)]
pub struct UnauthenticatedRecord {
    /// A channel's PINGINTERVAL in seconds, and how many wrong keys it has tried.
    pub helo: Option<(u32, u8)>,
    pub silent_ms: u64,
    pub is_over_capacity: bool,
    /// The enrolment key or code from the path of its upgrade request.
    pub key: Option<Box<str>>,
}

#[derive(Deserialize, Serialize)]
pub struct DeviceRecord {
    pub id: DeviceId,
    pub fleet: FleetId,
    pub dialect: DialectRecord,
    /// The broadcasts that the device follows, as indexes into [`Batch::broadcasts`].
    pub follows: Vec<u16>,
    /// All its mail up to here has been sent, or is among its unsent bytes.
    pub sent_through: MessageId,
    pub pace: FeedState,
    pub may_sleep: bool,
    pub owes_pong: bool,
    /// Whether the store is due to be told that the device is still connected.
    pub owes_touch: bool,
}

#[derive(Deserialize, Serialize)]
pub enum DialectRecord {
    Bare(ServiceId),
    Channel {
        generation: u8,
        ping_interval_seconds: u32,
        open: Vec<ServiceId>,
    },
    /// A long poll, with how long it has yet to wait. Its input is frames, and its output the start of a JSON array.
    Poll {
        wait_ms: u64,
    },
}

#[derive(Default, Deserialize, Serialize)]
pub struct WorkRecord {
    /// Part of a TLS record, or of a PROXY header.
    pub undecrypted: Vec<u8>,
    pub input: Vec<u8>,
    /// Output as it is to go on the wire.
    pub unsent: Vec<u8>,
    /// Output that follows `unsent`, and has yet to be encrypted.
    pub output: Vec<u8>,
    pub backfills: Vec<BackfillRecord>,
    /// An outside service, how many device changes it has yet to answer, and whether it has confirmed one.
    pub device_changes: Vec<(String, u32, bool)>,
    /// The service and id of each outside message that is still to be sent.
    pub receipts: Vec<(String, Box<str>)>,
}

/// Mail that the feed has gone past, and must go back for.
#[derive(Deserialize, Serialize)]
pub struct BackfillRecord {
    pub services: Vec<ServiceId>,
    pub after: MessageId,
    pub through: MessageId,
    pub below: Option<Urgency>,
}
