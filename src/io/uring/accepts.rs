//! Keeps accepts in flight on each of a shard's listeners.

use std::net::TcpListener;
use std::os::fd::AsRawFd;

use io_uring::types::{DestinationSlot, Fd, Timespec};
use io_uring::{cqueue, opcode};

use super::peer_address::PeerAddress;
use super::ring::{Descriptors, Ring, kind};
use crate::io::driver::ACCEPT_PAUSE;
use crate::io::{Event, Socket};

/// With direct descriptors, how many accepts are in flight on a listener whose peers' addresses are needed. It is also
/// the most that one pass takes from that listener. Any other has one multishot accept.
const SINGLE_ACCEPTS: usize = 32;

/// With ordinary descriptors, how many accepts are in flight on any listener. A multishot accept would take a whole
/// flood before the shard could turn any of it away, and leave the store no descriptor to open a file with.
const ORDINARY_ACCEPTS: usize = 16;

static PAUSE_TIMEOUT: Timespec = Timespec::new().nsec(ACCEPT_PAUSE.subsec_nanos());

#[derive(Default)]
pub struct Accepts {
    listeners: Vec<TcpListener>,
    /// Each is started again as it ends. Its index is its operation's data.
    accepts: Vec<Accept>,
    is_stopped: bool,
}

#[derive(Clone, Copy)]
struct Accept {
    listener: usize,
    /// Where the peer's address is written, if that is needed.
    peer: Option<&'static PeerAddress>,
    is_in_flight: bool,
}

impl Accepts {
    pub fn listen(&mut self, ring: &mut Ring, listener: TcpListener, needs_peers: bool) {
        self.listeners.push(listener);
        let count = match ring.descriptors {
            Descriptors::Direct if needs_peers => SINGLE_ACCEPTS,
            Descriptors::Direct => 1,
            Descriptors::Ordinary => ORDINARY_ACCEPTS,
        };
        for _ in 0..count {
            // Never freed, since the kernel may still write to it.
            let peer = if needs_peers { Some(&*Box::leak(Box::default())) } else { None };
            self.accepts.push(Accept { listener: self.listeners.len() - 1, peer, is_in_flight: false });
            self.start(ring, self.accepts.len() - 1);
        }
    }

    /// Does nothing if that accept is in flight already, or accepting has been stopped.
    pub fn start(&mut self, ring: &mut Ring, index: usize) {
        let Accept { listener, peer, is_in_flight } = self.accepts[index];
        if is_in_flight || self.is_stopped {
            return;
        }
        self.accepts[index].is_in_flight = true;
        let listener = Fd(self.listeners[listener].as_raw_fd());
        let (address, length) =
            peer.map_or((std::ptr::null_mut(), std::ptr::null_mut()), PeerAddress::prepare);
        let single = opcode::Accept::new(listener, address, length);
        let accept = match (ring.descriptors, peer) {
            (Descriptors::Direct, None) => {
                opcode::AcceptMulti::new(listener).allocate_file_index(true).build()
            }
            (Descriptors::Direct, Some(_)) => single.file_index(Some(DestinationSlot::auto_target())).build(),
            (Descriptors::Ordinary, _) => single.flags(libc::SOCK_CLOEXEC).build(),
        };
        ring.push(kind::ACCEPT, index as u64, accept);
    }

    pub fn on_completed(&mut self, ring: &mut Ring, index: usize, result: i32, flags: u32) -> Option<Event> {
        let Accept { listener, peer, .. } = self.accepts[index];
        let peer = peer.and_then(PeerAddress::address);
        let has_ended = !cqueue::more(flags);
        self.accepts[index].is_in_flight = !has_ended;
        if has_ended {
            match -result {
                ..=0 | libc::ECONNABORTED | libc::ECANCELED => self.start(ring, index),
                // The listener has been shut down.
                libc::EINVAL => {}
                _ => {
                    ring.push(kind::ACCEPT_PAUSE, index as u64, opcode::Timeout::new(&PAUSE_TIMEOUT).build())
                }
            }
        }
        let socket = Socket(u32::try_from(result).ok()?);
        Some(Event::Accepted { listener, socket, peer })
    }

    pub fn any_in_flight(&self) -> bool {
        self.accepts.iter().any(|accept| accept.is_in_flight)
    }

    pub fn set_accepting(&mut self, ring: &mut Ring, is_accepting: bool) {
        self.is_stopped = !is_accepting;
        for index in 0..self.accepts.len() {
            if is_accepting {
                self.start(ring, index);
            } else {
                self.cancel(ring, index);
            }
        }
    }

    /// Does nothing unless accepting has been stopped, and that accept is still in flight.
    pub fn cancel(&self, ring: &mut Ring, index: usize) {
        if self.is_stopped && self.accepts[index].is_in_flight {
            ring.cancel(kind::CANCEL_ACCEPT, kind::ACCEPT, index);
        }
    }
}
