//! [`Driver`] and [`Handover`] on io_uring.

use std::collections::VecDeque;
use std::io;
use std::net::{Shutdown, TcpListener};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{DestinationSlot, Fd, Fixed};
use io_uring::{IoUring, cqueue, opcode, squeue};
use slab::Slab;

use super::accepts::Accepts;
use super::buffer_ring::{BUFFERS, BufferRing, GROUP};
use super::copies::Copies;
use super::resets::Resets;
use super::ring::{Descriptors, Ring, fd, kind, kind_and_data};
use super::sends::Sends;
use crate::io::driver::RECEIVE_BYTES;
use crate::io::uring_sys::MSG_RING_CQE_SKIP;
use crate::io::{
    Driver, Event, Handover, HandoverRing, InFlight, Inherited, Received, Socket, SocketLocation, Token,
    Transfer, Waker, host,
};

/// Shutdown always runs on one of the kernel's worker threads, and never blocks it.
const KERNEL_WORKERS_MAX: u32 = 1;

pub struct Uring {
    pub(super) ring: Ring,
    /// Every shard's ring, by its number. They stay open as long as the process.
    pub(super) shard_rings: Arc<[RawFd]>,
    capacity: usize,
    waker: Waker,
    /// See [`Driver::is_polled`]. If so, the kernel also signals the waker for each completion, though it may take some
    /// milliseconds to.
    is_polled: bool,
    accepts: Accepts,
    sends: Sends,
    buffers: BufferRing,
    /// The buffer and length behind the last `Received::Data`.
    filled_buffer: Option<(u16, usize)>,
    receives_in_flight: u16,
    /// Receives wait here while as many are in flight as there are buffers.
    waiting_receives: VecDeque<(Socket, Token)>,
    resets: Resets,
    /// Exports of ordinary descriptors that are in flight.
    duplicates: Slab<(Socket, Token)>,
    copies: Copies,
    /// How many inherited descriptors have been put in the ring's table.
    registered: u32,
}

impl Uring {
    pub(super) fn new(
        ring: IoUring,
        descriptors: Descriptors,
        capacity: usize,
        waker: Waker,
        is_polled: bool,
    ) -> io::Result<Self> {
        if descriptors == Descriptors::Direct {
            ring.submitter().register_files_sparse(capacity as u32)?;
        }
        let buffers = BufferRing::register(&ring.submitter(), host::page_bytes())?;
        Ok(Self {
            ring: Ring::new(ring, descriptors),
            shard_rings: Arc::default(),
            capacity,
            waker,
            is_polled,
            accepts: Accepts::default(),
            sends: Sends::default(),
            buffers,
            filled_buffer: None,
            receives_in_flight: 0,
            waiting_receives: VecDeque::new(),
            resets: Resets::default(),
            duplicates: Slab::new(),
            copies: Copies::default(),
            registered: 0,
        })
    }

    fn watch_waker(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.waker.descriptor()), libc::POLLIN as u32).multi(true);
        self.ring.push(kind::WAKER, 0, poll.build());
    }

    /// Turns a completion into an event, unless it is the driver's own business.
    fn complete(&mut self, completion: &cqueue::Entry) -> Option<Event> {
        let (result, flags) = (completion.result(), completion.flags());
        let (kind, data) = kind_and_data(completion);
        let (token, index) = (data, data as usize);
        match kind {
            kind::WATCH if result > 0 && result & i32::from(libc::POLLERR) != 0 => self.resets.push(token),
            kind::WATCH => return Some(Event::Readable(token)),
            kind::RECEIVE => return Some(Event::Received(token, self.complete_receive(result, flags))),
            kind::SEND => return self.sends.on_completed(&mut self.ring, index, result),
            kind::SHUTDOWN => return Some(Event::ShutDown(token)),
            kind::EXPORT => {
                let socket = u32::try_from(result).ok().map(Socket);
                return Some(Event::Exported(token, socket.map(Transfer::Direct)));
            }
            kind::DUPLICATE => {
                let (socket, token) = self.duplicates.remove(index);
                return Some(Event::Exported(token, duplicate(socket).ok().map(Transfer::Descriptor)));
            }
            kind::ACCEPT => return self.accepts.on_completed(&mut self.ring, index, result, flags),
            kind::ACCEPT_PAUSE => self.accepts.start(&mut self.ring, index),
            kind::COPY => self.copies.on_completed(result),
            kind::CANCEL_ACCEPT if result < 0 => self.accepts.cancel(&mut self.ring, index),
            kind::CANCEL_SEND if result < 0 => self.sends.cancel(&mut self.ring, index),
            kind::WAKER if !cqueue::more(flags) => self.watch_waker(),
            _ => {}
        }
        None
    }

    fn complete_receive(&mut self, result: i32, flags: u32) -> Received {
        self.filled_buffer = cqueue::buffer_select(flags).map(|buffer| (buffer, result.max(0) as usize));
        self.receives_in_flight -= 1;
        if let Some((socket, token)) = self.waiting_receives.pop_front() {
            self.receive(socket, token);
        }
        match -result {
            ..0 => Received::Data { more: result as usize == RECEIVE_BYTES },
            0 => Received::End,
            libc::EAGAIN | libc::EINTR | libc::ENOBUFS => Received::Nothing,
            _ => Received::Failed,
        }
    }

    fn return_buffer(&mut self) {
        if let Some((buffer, _)) = self.filled_buffer.take() {
            self.buffers.provide(buffer);
        }
    }

    /// Makes a direct descriptor of an inherited one. Nothing else is in the table yet, so its slots are taken in
    /// order.
    fn register(&mut self, descriptor: OwnedFd) -> Option<Socket> {
        let slot = self.registered;
        self.ring.submitter().register_files_update(slot, &[descriptor.as_raw_fd()]).ok()?;
        self.registered += 1;
        Some(Socket(slot))
    }
}

impl Driver for Uring {
    fn capacity(&self) -> usize {
        self.capacity
    }

    fn start(&mut self) -> io::Result<()> {
        self.buffers.touch();
        self.ring.submitter().register_enable_rings()?;
        self.ring.submitter().register_iowq_max_workers(&mut [KERNEL_WORKERS_MAX; 2])?;
        if self.is_polled {
            return self.ring.submitter().register_eventfd(self.waker.descriptor());
        }
        self.watch_waker();
        Ok(())
    }

    fn listen(&mut self, listener: TcpListener, needs_peers: bool) -> io::Result<()> {
        self.accepts.listen(&mut self.ring, listener, needs_peers);
        Ok(())
    }

    fn wait(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        self.return_buffer();
        self.resets.begin_batch();
        self.ring.submit_and_wait(if self.resets.is_empty() { timeout } else { Some(Duration::ZERO) })
    }

    fn submit(&mut self) -> io::Result<Option<Duration>> {
        self.return_buffer();
        self.resets.begin_batch();
        let has_more = self.ring.submit()? || !self.resets.is_empty();
        Ok(has_more.then_some(Duration::ZERO))
    }

    fn is_polled(&self) -> bool {
        self.is_polled
    }

    fn descriptor(&self) -> RawFd {
        if self.is_polled { self.waker.descriptor() } else { self.ring.descriptor() }
    }

    fn next_event(&mut self) -> Option<Event> {
        self.return_buffer();
        loop {
            let Some(completion) = self.ring.next_completion() else {
                return self.resets.pop().map(Event::Readable);
            };
            if let Some(event) = self.complete(&completion) {
                return Some(event);
            }
        }
    }

    fn received(&self) -> &[u8] {
        // SAFETY: `filled_buffer` is set from a completion, and cleared as its buffer is provided again.
        self.filled_buffer.map_or(&[], |(buffer, length)| unsafe { self.buffers.filled(buffer, length) })
    }

    fn watch(&mut self, socket: Socket, token: Token) {
        self.ring.push_for_socket(
            kind::WATCH,
            token,
            opcode::PollAdd::new(fd(socket), libc::POLLIN as u32).build(),
        );
    }

    fn receive(&mut self, socket: Socket, token: Token) {
        if self.receives_in_flight == BUFFERS {
            return self.waiting_receives.push_back((socket, token));
        }
        self.receives_in_flight += 1;
        let receive = opcode::Recv::new(fd(socket), std::ptr::null_mut(), RECEIVE_BYTES as u32);
        let receive = receive.buf_group(GROUP).flags(libc::MSG_DONTWAIT).build();
        self.ring.push_for_socket(kind::RECEIVE, token, receive.flags(squeue::Flags::BUFFER_SELECT));
    }

    fn send(&mut self, socket: Socket, token: Token, bytes: Vec<u8>) {
        self.sends.start(&mut self.ring, socket, token, bytes);
    }

    fn shutdown(&mut self, socket: Socket, token: Token, how: Shutdown) {
        let how = if how == Shutdown::Write { libc::SHUT_WR } else { libc::SHUT_RDWR };
        self.ring.push_for_socket(kind::SHUTDOWN, token, opcode::Shutdown::new(fd(socket), how).build());
    }

    fn export(&mut self, socket: Socket, token: Token, to: usize) {
        if self.ring.descriptors == Descriptors::Ordinary {
            // The copy is made as the event is taken, just before this one is closed, so a storm of sign-ins
            // needs only one spare descriptor.
            let index = self.duplicates.insert((socket, token));
            return self.ring.push(kind::DUPLICATE, index as u64, opcode::Nop::new().build());
        }
        let export = opcode::MsgRingSendFd::new(
            Fd(self.shard_rings[to]),
            Fixed(socket.0),
            DestinationSlot::auto_target(),
            0,
        );
        self.ring.push(kind::EXPORT, token, export.opcode_flags(MSG_RING_CQE_SKIP).build());
    }

    fn import(&mut self, transfer: Transfer) -> Option<Socket> {
        match transfer {
            Transfer::Direct(socket) => Some(socket),
            Transfer::Descriptor(descriptor) => Some(Socket(descriptor.into_raw_fd() as u32)),
        }
    }

    fn shrink(&mut self) {
        self.ring.shrink();
        self.waiting_receives.shrink_to_fit();
        self.resets.shrink();
        self.duplicates.shrink_to_fit();
        self.sends.shrink();
    }

    fn close(&mut self, socket: Socket) {
        match self.ring.descriptors {
            Descriptors::Direct => {
                self.copies.on_closed(socket);
                let close = opcode::Close::new(Fixed(socket.0)).build();
                self.ring.push(kind::CLOSE, 0, close.flags(squeue::Flags::SKIP_SUCCESS));
            }
            // Not through the ring, so that the descriptor is free for other threads at once.
            // SAFETY: the descriptor came from an accept or an import, its one holder gives it up here, and
            // no operation names it.
            Descriptors::Ordinary => drop(unsafe { OwnedFd::from_raw_fd(fd(socket).0) }),
        }
    }
}

impl Handover for Uring {
    fn set_accepting(&mut self, is_accepting: bool) {
        self.accepts.set_accepting(&mut self.ring, is_accepting);
    }

    fn set_handover_ring(&mut self, ring: Option<Arc<HandoverRing>>) {
        self.copies.set_target(ring, self.capacity);
    }

    fn copy_to_handover_ring(&mut self, socket: Socket) {
        self.copies.start(&mut self.ring, socket);
    }

    fn take_copy_failure(&mut self) -> Option<io::Error> {
        self.copies.take_failure()
    }

    fn cancel_sends(&mut self) {
        self.sends.cancel_all(&mut self.ring);
    }

    fn in_flight(&self) -> InFlight {
        InFlight {
            accepts: self.accepts.any_in_flight(),
            copies: self.copies.any_in_flight(),
            sends_or_receives: self.sends.any_in_flight() || self.receives_in_flight > 0,
        }
    }

    fn locate(&self, socket: Socket) -> Option<SocketLocation<'_>> {
        match self.ring.descriptors {
            Descriptors::Direct => {
                self.copies.contains(socket).then_some(SocketLocation::HandoverRing(socket.0))
            }
            Descriptors::Ordinary => {
                // SAFETY: only `close` closes the descriptor, which cannot be called while the driver is borrowed.
                Some(SocketLocation::Descriptor(unsafe { BorrowedFd::borrow_raw(fd(socket).0) }))
            }
        }
    }

    fn inherit(&mut self, sockets: Inherited) -> Vec<Option<Socket>> {
        match (self.ring.descriptors, sockets) {
            (Descriptors::Direct, Inherited::InRing(source, slots)) => source
                .copy_to(self.ring.descriptor(), &slots)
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

/// Copies an ordinary descriptor.
fn duplicate(socket: Socket) -> io::Result<OwnedFd> {
    // SAFETY: a socket is not closed while its export is in flight.
    unsafe { BorrowedFd::borrow_raw(fd(socket).0) }.try_clone_to_owned()
}
