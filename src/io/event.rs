//! What a driver reports, and the names that it shares with its shard.

use std::net::IpAddr;
use std::os::fd::OwnedFd;

/// A connected socket, known only to the driver that gave it out.
#[derive(Clone, Copy, Debug)]
pub struct Socket(pub(super) u32);

/// The caller's name for an operation, returned in its event. The top eight bits must be clear.
pub type Token = u64;

pub enum Event {
    /// `listener` counts the calls to `Driver::listen` from 0.
    Accepted { listener: usize, socket: Socket, peer: Option<IpAddr> },
    /// Ends a watch: there is input, or the socket has ended.
    Readable(Token),
    /// Ends a receive.
    Received(Token, Received),
    /// Ends a send: the kernel has taken the `whole` of it, or the socket has failed.
    Sent { token: Token, whole: bool },
    /// Ends a send that has been cancelled, with the bytes that were not sent.
    Unsent { token: Token, rest: Vec<u8> },
    /// Ends a shutdown.
    ShutDown(Token),
    /// Ends an export. `None` if the other driver has no room.
    Exported(Token, Option<Transfer>),
}

pub enum Received {
    /// The bytes are in `Driver::received` until the next event is taken. `more` if they filled the buffer, so that
    /// more may be waiting.
    Data {
        more: bool,
    },
    Nothing,
    /// The peer will send no more.
    End,
    Failed,
}

/// A socket on its way to another driver.
pub enum Transfer {
    /// Already in the other ring's table.
    Direct(Socket),
    /// In the process's table.
    Descriptor(OwnedFd),
}
