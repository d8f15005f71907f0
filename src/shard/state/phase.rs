//! The phases of a connection's life. They are stored in the slot, so every byte here is paid for a million times.
//!
//! ```text
//! Http ── Unauthenticated ── Migrating ─┬──────────────────────────────────┬─ Device
//!                                       └─ Exporting ── Migrating, at home ┘
//! ```
//!
//! Every phase but `Exporting` can lead to `Closing`.

use super::timer_state::TimerState;
use crate::delivery::Feed;
use crate::model::{DeviceId, Tick};
use crate::protocols::Dialect;
use crate::protocols::channel_client::Helo;
use crate::store::FleetNumber;

pub enum Phase {
    Http(HttpStage),
    Unauthenticated(Unauthenticated),
    /// The device has been admitted, and signs in once its socket is on its home shard.
    Migrating,
    /// The kernel is passing the socket to another shard.
    Exporting,
    Device(Session),
    Closing(CloseStage),
}

impl Phase {
    pub fn session(&self) -> Option<&Session> {
        match self {
            Self::Device(session) => Some(session),
            _ => None,
        }
    }

    pub fn session_mut(&mut self) -> Option<&mut Session> {
        match self {
            Self::Device(session) => Some(session),
            _ => None,
        }
    }

    /// Whether the device has been admitted, and has yet to sign in.
    pub fn is_migrating(&self) -> bool {
        matches!(self, Self::Migrating | Self::Exporting)
    }

    /// Whether the connection is closing without sending its output.
    pub fn is_aborted(&self) -> bool {
        matches!(self, Self::Closing(CloseStage::Aborting | CloseStage::Aborted))
    }
}

/// What an HTTP connection is waiting for, which decides its timeout.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HttpStage {
    Head,
    Body,
    /// Between requests.
    Idle,
    /// The server is full, so the first request gets a 503.
    OverCapacity,
}

/// A WebSocket or a long poll that has not signed in. Packed, so that it makes the slot no larger than a session does.
#[derive(Clone, Copy)]
#[repr(Rust, packed)]
pub struct Unauthenticated {
    pub helo: Option<Helo>,
    pub last_input_at: Tick,
    /// The connection came while the server was full, and was upgraded only to be told so in its own dialect.
    pub is_over_capacity: bool,
}

/// A signed-in device.
pub struct Session {
    pub device: DeviceId,
    pub fleet: FleetNumber,
    pub dialect: Dialect,
    pub feed: Feed,
    pub timer_state: TimerState,
}

/// Closing with input unread would send a reset, which can destroy the last reply before it is read. So a
/// connection sends what it has, shuts down its own side, and reads until the peer closes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CloseStage {
    /// The last output has yet to be given to the driver.
    Flushing,
    /// The driver has the last output.
    Flushed,
    /// The sending side is shut down, and the peer has yet to close.
    Lingering,
    /// The peer has failed or timed out, so both sides are to be shut down at once.
    Aborting,
    /// The shutdown of both sides has been started.
    Aborted,
}
