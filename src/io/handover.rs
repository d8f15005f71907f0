//! What a driver does so that its sockets can pass to another process, or come from one.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;

use super::Socket;
use super::uring::Carrier;

/// Where the next process finds a socket.
pub enum Whence<'a> {
    /// In this slot of the shard's carrier.
    Carrier(u32),
    Descriptor(BorrowedFd<'a>),
}

/// Sockets of the last process.
pub enum Inherited {
    Carried(Arc<Carrier>, Vec<u32>),
    Descriptors(Vec<OwnedFd>),
}

impl Inherited {
    /// In the process's table, and in the same order. `None` for a socket that it has no room for.
    pub(super) fn into_descriptors(self) -> Vec<Option<OwnedFd>> {
        match self {
            Self::Carried(carrier, slots) => carrier.install(&slots),
            Self::Descriptors(descriptors) => descriptors.into_iter().map(Some).collect(),
        }
    }
}

/// What the kernel has yet to finish for a driver. Watches do not count, since they take no input.
#[derive(Clone, Copy, Default)]
pub struct UnderWay {
    pub accepts: bool,
    pub copies: bool,
    pub sends_or_receives: bool,
}

pub trait Handover {
    /// While it is off, new connections wait in their listener's backlog.
    fn set_accepting(&mut self, is_accepting: bool);

    /// Only direct descriptors need one. A new one starts empty.
    fn set_carrier(&mut self, carrier: Option<Arc<Carrier>>);

    /// Puts a reference to the socket in the carrier, unless it is there already. The socket can still be used.
    fn copy_to_carrier(&mut self, socket: Socket);

    /// Why a socket could not be put in the carrier, if one could not.
    fn take_copy_failure(&mut self) -> Option<io::Error>;

    /// Ends every send that is under way, with `Event::Unsent` if it has bytes left. No other may be started.
    fn cancel_sends(&mut self);

    fn under_way(&self) -> UnderWay;

    /// `None` for a direct descriptor that is not in the carrier.
    fn whence(&self, socket: Socket) -> Option<Whence<'_>>;

    /// Gives the sockets in the same order, and `None` for one that it has no room for. It comes before the first
    /// listener.
    fn inherit(&mut self, sockets: Inherited) -> Vec<Option<Socket>>;
}
