//! Copies a shard's direct descriptors to a handover ring, and remembers which are there.

use std::io;
use std::sync::Arc;

use io_uring::opcode;
use io_uring::types::{DestinationSlot, Fd, Fixed};

use super::ring::{Ring, kind};
use crate::io::uring_sys::MSG_RING_CQE_SKIP;
use crate::io::{HandoverRing, Socket};

#[derive(Default)]
pub struct Copies {
    target: Option<Arc<HandoverRing>>,
    /// By slot. A slot whose socket has since been closed no longer counts as copied.
    is_copied: Vec<bool>,
    in_flight: usize,
    failure: Option<io::Error>,
}

impl Copies {
    /// Starts afresh, for a table of `slots` descriptors.
    pub fn set_target(&mut self, target: Option<Arc<HandoverRing>>, slots: usize) {
        let is_copied = vec![false; if target.is_some() { slots } else { 0 }];
        *self = Self { target, is_copied, in_flight: self.in_flight, failure: None };
    }

    /// Copies a socket to the slot of the same number, unless it is there already.
    pub fn start(&mut self, ring: &mut Ring, socket: Socket) {
        let Some(target) = &self.target else { return };
        let Some(is_copied @ false) = self.is_copied.get_mut(socket.0 as usize) else { return };
        let Ok(slot) = DestinationSlot::try_from_slot_target(socket.0) else { return };
        *is_copied = true;
        self.in_flight += 1;
        let copy = opcode::MsgRingSendFd::new(Fd(target.descriptor()), Fixed(socket.0), slot, 0);
        ring.push(kind::COPY, 0, copy.opcode_flags(MSG_RING_CQE_SKIP).build());
    }

    pub fn on_completed(&mut self, result: i32) {
        self.in_flight -= 1;
        if result < 0 && self.target.is_some() {
            self.failure = Some(io::Error::from_raw_os_error(-result));
        }
    }

    pub fn on_closed(&mut self, socket: Socket) {
        if let Some(is_copied) = self.is_copied.get_mut(socket.0 as usize) {
            *is_copied = false;
        }
    }

    pub fn contains(&self, socket: Socket) -> bool {
        self.is_copied.get(socket.0 as usize) == Some(&true)
    }

    pub fn any_in_flight(&self) -> bool {
        self.in_flight > 0
    }

    pub fn take_failure(&mut self) -> Option<io::Error> {
        self.failure.take()
    }
}
