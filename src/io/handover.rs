//! What a driver does so that its sockets can pass to another process, or come from one.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;

use super::event::Socket;
use super::handover_ring::HandoverRing;

/// Where the new process finds a socket.
pub enum SocketLocation<'a> {
    /// In this slot of the shard's handover ring.
    HandoverRing(u32),
    Descriptor(BorrowedFd<'a>),
}

/// Sockets of the old process.
pub enum Inherited {
    /// In these slots of a handover ring.
    InRing(Arc<HandoverRing>, Vec<u32>),
    Descriptors(Vec<OwnedFd>),
}

impl Inherited {
    /// Makes them ordinary descriptors, in the same order. `None` for a socket that the process has no room for.
    pub(super) fn into_descriptors(self) -> Vec<Option<OwnedFd>> {
        match self {
            Self::InRing(ring, slots) => ring.install(&slots),
            Self::Descriptors(descriptors) => descriptors.into_iter().map(Some).collect(),
        }
    }
}

/// What the kernel has yet to finish for a driver. Watches do not count, since they take no input.
#[derive(Clone, Copy, Default)]
pub struct InFlight {
    pub accepts: bool,
    pub copies: bool,
    pub sends_or_receives: bool,
}

pub trait Handover {
    /// While accepting is off, new connections wait in their listener's backlog.
    fn set_accepting(&mut self, is_accepting: bool);

    /// Sets the ring that sockets are copied to, which must be empty. Only direct descriptors need one.
    fn set_handover_ring(&mut self, ring: Option<Arc<HandoverRing>>);

    /// Puts a reference to the socket in the handover ring, unless it is there already. The socket can still be used.
    fn copy_to_handover_ring(&mut self, socket: Socket);

    /// Why a socket could not be put in the handover ring, if one could not.
    fn take_copy_failure(&mut self) -> Option<io::Error>;

    /// Ends every send that is in flight, with `Event::Unsent` if it has bytes left. No other may be started.
    fn cancel_sends(&mut self);

    fn in_flight(&self) -> InFlight;

    /// Where the new process will find the socket. `None` for a direct descriptor that is not in the handover ring.
    fn locate(&self, socket: Socket) -> Option<SocketLocation<'_>>;

    /// Takes the old process's sockets, and returns them in the same order, with `None` for one that there is no room
    /// for. Must come before the first listener.
    fn inherit(&mut self, sockets: Inherited) -> Vec<Option<Socket>>;
}
