//! Holds the bytes of each send in flight, and goes on after a short write until all are sent.

use std::mem::ManuallyDrop;

use io_uring::opcode;
use slab::Slab;

use super::ring::{Ring, fd, kind};
use crate::io::{Event, Socket, Token};

#[derive(Default)]
pub struct Sends {
    /// A send's key is its operation's data. Never dropped, since the kernel may still be reading from them.
    in_flight: ManuallyDrop<Slab<Sending>>,
    is_cancelling: bool,
}

struct Sending {
    socket: Socket,
    token: Token,
    bytes: Vec<u8>,
    sent: usize,
}

impl Sends {
    pub fn any_in_flight(&self) -> bool {
        !self.in_flight.is_empty()
    }

    pub fn start(&mut self, ring: &mut Ring, socket: Socket, token: Token, bytes: Vec<u8>) {
        let index = self.in_flight.insert(Sending { socket, token, bytes, sent: 0 });
        self.send_rest(ring, index);
    }

    fn send_rest(&self, ring: &mut Ring, index: usize) {
        let Sending { socket, bytes, sent, .. } = &self.in_flight[index];
        let rest = &bytes[*sent..];
        let send = opcode::Send::new(fd(*socket), rest.as_ptr(), rest.len() as u32).flags(libc::MSG_NOSIGNAL);
        ring.push_for_socket(kind::SEND, index as u64, send.build());
    }

    /// `None` if the send goes on.
    pub fn on_completed(&mut self, ring: &mut Ring, index: usize, result: i32) -> Option<Event> {
        let sending = &mut self.in_flight[index];
        sending.sent += result.max(0) as usize;
        let is_whole = sending.sent == sending.bytes.len();
        if self.is_cancelling && !is_whole && (result > 0 || result == -libc::ECANCELED) {
            let Sending { token, mut bytes, sent, .. } = self.in_flight.remove(index);
            Some(Event::Unsent { token, rest: bytes.split_off(sent) })
        } else if result <= 0 || is_whole {
            Some(Event::Sent { token: self.in_flight.remove(index).token, whole: result > 0 })
        } else {
            self.send_rest(ring, index);
            None
        }
    }

    pub fn cancel_all(&mut self, ring: &mut Ring) {
        self.is_cancelling = true;
        for (index, _) in self.in_flight.iter() {
            self.cancel(ring, index);
        }
    }

    /// Does nothing if that send has ended.
    pub fn cancel(&self, ring: &mut Ring, index: usize) {
        if self.in_flight.contains(index) {
            ring.cancel(kind::CANCEL_SEND, kind::SEND, index);
        }
    }

    pub fn shrink(&mut self) {
        self.in_flight.shrink_to_fit();
    }
}
