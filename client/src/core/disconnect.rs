//! The ways in which a connection ends. Each decides when the next attempt is made.

use std::fmt::Display;
use std::io::{self, ErrorKind};

use crate::Error;

/// The failure count that makes the first delay up to 4 s, for a server that is restarting.
pub const FAILURES_FOR_RESTART: u32 = 2;

/// The failure count that makes the first delay up to 16 s, for a server that is full.
pub const FAILURES_FOR_OVERLOAD: u32 = 4;

pub enum Disconnect {
    /// The connection has failed. The next attempt backs off as if there had been at least this many failures.
    Lost(io::Error, u32),
    /// The client reconnects by its own choice or for a redirect, and reports no event.
    Renewed,
    /// The server has put the device to sleep.
    Asleep,
    /// The client reports the error, and stays offline until it is resumed.
    Halted(Error),
}

impl Disconnect {
    pub fn lost(kind: ErrorKind, cause: impl Into<String>) -> Self {
        Self::Lost(io::Error::new(kind, cause.into()), 0)
    }

    /// The server has broken the protocol by sending `what`.
    pub fn protocol_error(what: impl Display) -> Self {
        Self::lost(ErrorKind::InvalidData, format!("the server has sent {what}"))
    }
}
