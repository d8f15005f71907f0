//! The io_uring driver's part in a handover. This is the only place where it cancels anything.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, IntoRawFd, OwnedFd};
use std::sync::Arc;

use io_uring::opcode;
use io_uring::types::{DestinationSlot, Fd, Fixed};

use super::{Carrier, Descriptors, NO_COMPLETION_THERE, Uring, kind};
use crate::io::{Handover, Inherited, Socket, UnderWay, Whence};

#[derive(Default)]
pub(super) struct Copies {
    carrier: Option<Arc<Carrier>>,
    /// By slot. A slot whose socket has since been closed no longer counts as copied.
    is_copied: Vec<bool>,
    under_way: usize,
    failure: Option<io::Error>,
}

impl Copies {
    pub(super) fn on_closed(&mut self, socket: Socket) {
        if let Some(is_copied) = self.is_copied.get_mut(socket.0 as usize) {
            *is_copied = false;
        }
    }

    pub(super) fn on_completed(&mut self, result: i32) {
        self.under_way -= 1;
        if result < 0 && self.carrier.is_some() {
            self.failure = Some(io::Error::from_raw_os_error(-result));
        }
    }
}

impl Uring {
    fn cancel(&mut self, own_kind: u8, cancelled_kind: u8, index: usize) {
        let cancel = opcode::AsyncCancel::new(kind::user_data(cancelled_kind, index as u64));
        self.push(own_kind, index as u64, cancel.build());
    }

    /// A send that the kernel is trying again at that moment cannot be found, and may go back to waiting.
    pub(super) fn cancel_send(&mut self, index: usize) {
        self.cancel(kind::CANCEL_SEND, kind::SEND, index);
    }

    /// The same holds for an accept.
    pub(super) fn cancel_accept(&mut self, index: usize) {
        self.cancel(kind::CANCEL_ACCEPT, kind::ACCEPT, index);
    }

    /// Nothing else has been put in the table, so its slots are taken in turn.
    fn register(&mut self, descriptor: OwnedFd) -> Option<Socket> {
        let slot = self.registered;
        self.ring.submitter().register_files_update(slot, &[descriptor.as_raw_fd()]).ok()?;
        self.registered += 1;
        Some(Socket(slot))
    }
}

impl Handover for Uring {
    fn set_accepting(&mut self, is_accepting: bool) {
        self.is_accepting = is_accepting;
        for index in 0..self.accepts.len() {
            match (is_accepting, self.accepts[index].is_under_way) {
                (true, false) => self.accept(index),
                (false, true) => self.cancel_accept(index),
                _ => {}
            }
        }
    }

    fn set_carrier(&mut self, carrier: Option<Arc<Carrier>>) {
        let is_copied = vec![false; if carrier.is_some() { self.capacity } else { 0 }];
        self.copies = Copies { carrier, is_copied, under_way: self.copies.under_way, failure: None };
    }

    fn copy_to_carrier(&mut self, socket: Socket) {
        let (Some(carrier), Some(is_copied @ false), Ok(slot)) = (
            &self.copies.carrier,
            self.copies.is_copied.get_mut(socket.0 as usize),
            DestinationSlot::try_from_slot_target(socket.0),
        ) else {
            return;
        };
        *is_copied = true;
        let copy = opcode::MsgRingSendFd::new(Fd(carrier.descriptor()), Fixed(socket.0), slot, 0);
        self.copies.under_way += 1;
        self.push(kind::COPY, 0, copy.opcode_flags(NO_COMPLETION_THERE).build());
    }

    fn take_copy_failure(&mut self) -> Option<io::Error> {
        self.copies.failure.take()
    }

    fn cancel_sends(&mut self) {
        self.is_cancelling_sends = true;
        for index in Vec::from_iter(self.sends.iter().map(|(index, _)| index)) {
            self.cancel_send(index);
        }
    }

    fn under_way(&self) -> UnderWay {
        UnderWay {
            accepts: self.accepts.iter().any(|accept| accept.is_under_way),
            copies: self.copies.under_way > 0,
            sends_or_receives: !self.sends.is_empty() || self.receiving > 0,
        }
    }

    fn whence(&self, socket: Socket) -> Option<Whence<'_>> {
        match self.descriptors {
            Descriptors::Direct => {
                self.copies.is_copied.get(socket.0 as usize)?.then_some(Whence::Carrier(socket.0))
            }
            Descriptors::Ordinary => {
                // SAFETY: only `close` closes the descriptor, which cannot be called while the driver is borrowed.
                Some(Whence::Descriptor(unsafe { BorrowedFd::borrow_raw(socket.number().0) }))
            }
        }
    }

    fn inherit(&mut self, sockets: Inherited) -> Vec<Option<Socket>> {
        match (self.descriptors, sockets) {
            (Descriptors::Direct, Inherited::Carried(carrier, slots)) => carrier
                .copy_to(self.ring.as_raw_fd(), &slots)
                .into_iter()
                .map(|slot| slot.map(Socket))
                .collect(),
            (Descriptors::Direct, Inherited::Descriptors(descriptors)) => {
                descriptors.into_iter().map(|descriptor| self.register(descriptor)).collect()
            }
            (Descriptors::Ordinary, sockets) => {
                let own = |descriptor: OwnedFd| Socket(descriptor.into_raw_fd() as u32);
                sockets.into_descriptors().into_iter().map(|descriptor| descriptor.map(own)).collect()
            }
        }
    }
}
