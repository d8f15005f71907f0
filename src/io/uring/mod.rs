//! The io_uring driver. One system call a pass submits every operation and collects every completion.
//!
//! An idle socket waits on a one-shot poll, which costs the kernel a third of an armed receive and, unlike a
//! multishot poll, ends without being cancelled.

mod carrier;
mod handover;
mod hang_ups;
mod probe;
mod setup;

use std::collections::VecDeque;
use std::io;
use std::mem::ManuallyDrop;
use std::net::{Shutdown, TcpListener};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{DestinationSlot, Fd, Fixed, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use slab::Slab;

pub use carrier::{Carrier, CarrierName};
pub use probe::choose_descriptors;
pub use setup::{drivers, locked_bytes, table_size};

use self::handover::Copies;
use self::hang_ups::HangUps;
use super::buffer_ring::{BUFFERS, BufferRing, GROUP};
use super::landing::Landing;
use super::{ACCEPT_PAUSE, Bell, Driver, Event, RECEIVE_BYTES, Received, Socket, Token, Transfer, host};

/// Shutdown always runs on one of the kernel's worker threads, and never blocks it.
const KERNEL_WORKERS_MAX: u32 = 1;

/// `IORING_MSG_RING_CQE_SKIP`: the other ring hears of a socket from its shard's queue instead.
const NO_COMPLETION_THERE: u32 = 1;

/// For a listener whose peers matter. It is also the most that one pass takes from it.
const SINGLE_ACCEPTS: usize = 32;

/// The same for any listener with ordinary descriptors. A multishot accept would take a whole flood before the
/// shard could turn any of it away, and leave the store no descriptor to open a file with.
const ORDINARY_ACCEPTS: usize = 16;

static ACCEPT_TIMEOUT: Timespec = Timespec::new().nsec(ACCEPT_PAUSE.subsec_nanos());

/// The kind of operation is the top byte of `user_data`. The rest is a token or an index.
mod kind {
    pub const SHIFT: u32 = 56;

    pub const WATCH: u8 = 0;
    pub const RECEIVE: u8 = 1;
    pub const SEND: u8 = 2;
    pub const SHUTDOWN: u8 = 3;
    pub const EXPORT: u8 = 4;
    pub const CLOSE: u8 = 5;
    pub const ACCEPT: u8 = 6;
    pub const ACCEPT_PAUSE: u8 = 7;
    pub const BELL: u8 = 8;
    pub const DUPLICATE: u8 = 9;
    pub const COPY: u8 = 10;
    pub const CANCEL_ACCEPT: u8 = 11;
    pub const CANCEL_SEND: u8 = 12;

    pub fn user_data(kind: u8, data: u64) -> u64 {
        u64::from(kind) << SHIFT | data
    }
}

/// Which table holds the sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Descriptors {
    /// Each ring's own, so each shard holds as many as `RLIMIT_NOFILE` allows a whole process. Only
    /// [`choose_descriptors`] knows whether the kernel is fit for it.
    Direct,
    /// The process's, which all shards share.
    Ordinary,
}

impl Descriptors {
    /// The back end's name in the log and the doctor's report.
    pub fn backend_name(self) -> &'static str {
        match self {
            Self::Direct => "io_uring",
            Self::Ordinary => "io_uring with ordinary descriptors",
        }
    }
}

pub struct Uring {
    ring: IoUring,
    descriptors: Descriptors,
    /// Every shard's ring. They stay open as long as the process.
    peers: Arc<[RawFd]>,
    capacity: usize,
    bell: Bell,
    /// If so, the kernel also rings the bell for each completion. It may take some milliseconds to.
    is_polled: bool,
    listeners: Vec<TcpListener>,
    /// Those that are kept under way, while it `is_accepting`.
    accepts: Vec<Accept>,
    is_accepting: bool,
    /// Started, and waiting for room in the submission queue.
    overflow: VecDeque<squeue::Entry>,
    buffers: BufferRing,
    /// The buffer and length behind the last `Received::Data`.
    lent: Option<(u16, usize)>,
    /// Receives wait here while as many are under way as there are buffers.
    starved: VecDeque<(Socket, Token)>,
    receiving: u16,
    hang_ups: HangUps,
    /// Exports of ordinary descriptors that are under way.
    duplicates: Slab<(Socket, Token)>,
    /// Never dropped, since the kernel may still be reading from them.
    sends: ManuallyDrop<Slab<Sending>>,
    is_cancelling_sends: bool,
    copies: Copies,
    /// How many inherited descriptors have been put in the ring's table.
    registered: u32,
}

#[derive(Clone, Copy)]
struct Accept {
    listener: usize,
    /// If its peer matters.
    landing: Option<&'static Landing>,
    is_under_way: bool,
}

struct Sending {
    socket: Socket,
    token: Token,
    bytes: Vec<u8>,
    sent: usize,
}

impl Uring {
    fn new(ring: IoUring, descriptors: Descriptors, capacity: usize, bell: Bell) -> io::Result<Self> {
        if descriptors == Descriptors::Direct {
            ring.submitter().register_files_sparse(capacity as u32)?;
        }
        Ok(Self {
            buffers: BufferRing::register(&ring.submitter(), host::page_bytes())?,
            ring,
            descriptors,
            peers: Arc::default(),
            capacity,
            bell,
            is_polled: false,
            listeners: Vec::new(),
            accepts: Vec::new(),
            is_accepting: true,
            overflow: VecDeque::new(),
            lent: None,
            starved: VecDeque::new(),
            receiving: 0,
            hang_ups: HangUps::default(),
            duplicates: Slab::new(),
            sends: ManuallyDrop::default(),
            is_cancelling_sends: false,
            copies: Copies::default(),
            registered: 0,
        })
    }

    fn push(&mut self, kind: u8, data: u64, entry: squeue::Entry) {
        let entry = entry.user_data(kind::user_data(kind, data));
        if !self.overflow.is_empty() || !self.try_push(&entry) {
            self.overflow.push_back(entry);
        }
    }

    /// For an entry that names a socket by [`Socket::number`].
    fn push_for_socket(&mut self, kind: u8, data: u64, entry: squeue::Entry) {
        match self.descriptors {
            Descriptors::Direct => self.push(kind, data, entry.flags(squeue::Flags::FIXED_FILE)),
            Descriptors::Ordinary => self.push(kind, data, entry),
        }
    }

    fn try_push(&mut self, entry: &squeue::Entry) -> bool {
        // SAFETY: an entry points only at what is static, or at bytes in `sends`, which stay until it completes.
        unsafe { self.ring.submission().push(entry).is_ok() }
    }

    fn accept(&mut self, index: usize) {
        let Accept { listener, landing, is_under_way } = self.accepts[index];
        if is_under_way || !self.is_accepting {
            return;
        }
        self.accepts[index].is_under_way = true;
        let listener = Fd(self.listeners[listener].as_raw_fd());
        let (address, length) =
            landing.map_or((std::ptr::null_mut(), std::ptr::null_mut()), Landing::prepare);
        let single = opcode::Accept::new(listener, address, length);
        let accept = match (self.descriptors, landing) {
            (Descriptors::Direct, None) => {
                opcode::AcceptMulti::new(listener).allocate_file_index(true).build()
            }
            (Descriptors::Direct, Some(_)) => single.file_index(Some(DestinationSlot::auto_target())).build(),
            (Descriptors::Ordinary, _) => single.flags(libc::SOCK_CLOEXEC).build(),
        };
        self.push(kind::ACCEPT, index as u64, accept);
    }

    fn watch_bell(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.bell.descriptor()), libc::POLLIN as u32).multi(true);
        self.push(kind::BELL, 0, poll.build());
    }

    fn send_rest(&mut self, index: usize) {
        let Sending { socket, bytes, sent, .. } = &self.sends[index];
        let rest = &bytes[*sent..];
        let send =
            opcode::Send::new(socket.number(), rest.as_ptr(), rest.len() as u32).flags(libc::MSG_NOSIGNAL);
        self.push_for_socket(kind::SEND, index as u64, send.build());
    }

    /// Turns a completion into an event, unless it is the driver's own business.
    fn complete(&mut self, completion: &cqueue::Entry) -> Option<Event> {
        let (result, flags) = (completion.result(), completion.flags());
        let token = completion.user_data() & ((1 << kind::SHIFT) - 1);
        let (index, socket) = (token as usize, u32::try_from(result).ok().map(Socket));
        match (completion.user_data() >> kind::SHIFT) as u8 {
            kind::WATCH if result > 0 && result & i32::from(libc::POLLERR) != 0 => self.hang_ups.push(token),
            kind::WATCH => return Some(Event::Readable(token)),
            kind::RECEIVE => return Some(Event::Received(token, self.complete_receive(result, flags))),
            kind::SEND => {
                let sending = &mut self.sends[index];
                sending.sent += result.max(0) as usize;
                let is_whole = sending.sent == sending.bytes.len();
                if self.is_cancelling_sends && !is_whole && (result > 0 || result == -libc::ECANCELED) {
                    let Sending { token, mut bytes, sent, .. } = self.sends.remove(index);
                    return Some(Event::Unsent { token, rest: bytes.split_off(sent) });
                }
                if result <= 0 || is_whole {
                    return Some(Event::Sent { token: self.sends.remove(index).token, whole: result > 0 });
                }
                self.send_rest(index);
            }
            kind::SHUTDOWN => return Some(Event::ShutDown(token)),
            kind::EXPORT => return Some(Event::Exported(token, socket.map(Transfer::Direct))),
            kind::DUPLICATE => {
                let (socket, token) = self.duplicates.remove(index);
                return Some(Event::Exported(token, duplicate(socket).ok().map(Transfer::Descriptor)));
            }
            kind::ACCEPT => {
                let Accept { listener, landing, .. } = self.accepts[index];
                self.accepts[index].is_under_way = cqueue::more(flags);
                let peer = landing.and_then(Landing::address);
                match -result {
                    _ if cqueue::more(flags) => {}
                    ..=0 | libc::ECONNABORTED | libc::ECANCELED => self.accept(index),
                    // The listener has been shut down.
                    libc::EINVAL => {}
                    _ => self.push(kind::ACCEPT_PAUSE, token, opcode::Timeout::new(&ACCEPT_TIMEOUT).build()),
                }
                return socket.map(|socket| Event::Accepted { listener, socket, peer });
            }
            kind::ACCEPT_PAUSE => self.accept(index),
            kind::COPY => self.copies.on_completed(result),
            kind::CANCEL_ACCEPT if result < 0 && !self.is_accepting && self.accepts[index].is_under_way => {
                self.cancel_accept(index)
            }
            kind::CANCEL_SEND if result < 0 && self.sends.contains(index) => self.cancel_send(index),
            kind::BELL if !cqueue::more(flags) => self.watch_bell(),
            _ => {}
        }
        None
    }

    fn complete_receive(&mut self, result: i32, flags: u32) -> Received {
        self.lent = cqueue::buffer_select(flags).map(|buffer| (buffer, result.max(0) as usize));
        self.receiving -= 1;
        if let Some((socket, token)) = self.starved.pop_front() {
            self.receive(socket, token);
        }
        match -result {
            ..0 => Received::Data { more: result as usize == RECEIVE_BYTES },
            0 => Received::End,
            libc::EAGAIN | libc::EINTR | libc::ENOBUFS => Received::Nothing,
            _ => Received::Failed,
        }
    }

    /// Moves what it can from `overflow` to the submission queue, submitting whenever that is full.
    fn queue_overflow(&mut self) -> io::Result<()> {
        self.return_buffer();
        self.hang_ups.begin_batch();
        while let Some(entry) = self.overflow.pop_front() {
            if !self.try_push(&entry) {
                self.overflow.push_front(entry);
                if self.ring.submit().or_else(passing)? == 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    /// With no memory for a completion that overflows the queue, the kernel drops it. Nothing says whose it
    /// was, so some socket, or a listener or the bell, would wait for ever. The kernel also reports this as
    /// `EBADR`, but only to a wait that submits nothing and finds nothing.
    fn check_completions(&mut self) -> io::Result<()> {
        if self.ring.completion().overflow() > 0 { Err(lost_completion()) } else { Ok(()) }
    }

    fn return_buffer(&mut self) {
        if let Some((buffer, _)) = self.lent.take() {
            self.buffers.provide(buffer);
        }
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
            return self.ring.submitter().register_eventfd(self.bell.descriptor());
        }
        self.watch_bell();
        Ok(())
    }

    fn listen(&mut self, listener: TcpListener, needs_peers: bool) -> io::Result<()> {
        self.listeners.push(listener);
        let accepts = match self.descriptors {
            Descriptors::Direct if needs_peers => SINGLE_ACCEPTS,
            Descriptors::Direct => 1,
            Descriptors::Ordinary => ORDINARY_ACCEPTS,
        };
        for _ in 0..accepts {
            // Never freed, since the kernel may still write to it.
            let landing = needs_peers.then(|| &*Box::leak(Box::default()));
            self.accepts.push(Accept { listener: self.listeners.len() - 1, landing, is_under_way: false });
            self.accept(self.accepts.len() - 1);
        }
        Ok(())
    }

    fn wait(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        self.queue_overflow()?;
        // Deferred completions are posted only by a call that asks for at least one, so even a wait of no
        // length asks. The kernel keeps those that overflow the queue, and posts them as it drains.
        let timeout =
            if self.overflow.is_empty() && self.hang_ups.is_empty() { timeout } else { Some(Duration::ZERO) }
                .map(Timespec::from);
        let arguments =
            timeout.as_ref().map_or(SubmitArgs::new(), |timeout| SubmitArgs::new().timespec(timeout));
        // An idle shard would otherwise count as iowait, and as pressure on the disks.
        let flags = if self.ring.params().is_feature_no_iowait() {
            EnterFlags::NO_IOWAIT
        } else {
            EnterFlags::empty()
        };
        self.ring.submitter().submit_with_args_and_flags(1, &arguments, flags).or_else(passing)?;
        self.check_completions()
    }

    fn submit(&mut self) -> io::Result<Option<Duration>> {
        self.queue_overflow()?;
        let needs_call = |ring: &mut IoUring| {
            let submission = ring.submission();
            !submission.is_empty() || submission.cq_overflow()
        };
        // Deferred work that this leaves undone has completions before it, and those ring the bell again.
        if needs_call(&mut self.ring) || self.ring.submission().taskrun() {
            self.ring.submit().or_else(passing)?;
        }
        self.check_completions()?;
        let is_busy = !self.overflow.is_empty()
            || !self.hang_ups.is_empty()
            || needs_call(&mut self.ring)
            || !self.ring.completion().is_empty();
        Ok(is_busy.then_some(Duration::ZERO))
    }

    fn is_polled(&self) -> bool {
        self.is_polled
    }

    fn descriptor(&self) -> RawFd {
        if self.is_polled { self.bell.descriptor() } else { self.ring.as_raw_fd() }
    }

    fn next_event(&mut self) -> Option<Event> {
        self.return_buffer();
        loop {
            let Some(completion) = self.ring.completion().next() else {
                return self.hang_ups.pop().map(Event::Readable);
            };
            if let Some(event) = self.complete(&completion) {
                return Some(event);
            }
        }
    }

    fn received(&self) -> &[u8] {
        // SAFETY: `lent` is set from a completion, and cleared as its buffer is provided again.
        self.lent.map_or(&[], |(buffer, length)| unsafe { self.buffers.filled(buffer, length) })
    }

    fn watch(&mut self, socket: Socket, token: Token) {
        self.push_for_socket(
            kind::WATCH,
            token,
            opcode::PollAdd::new(socket.number(), libc::POLLIN as u32).build(),
        );
    }

    fn receive(&mut self, socket: Socket, token: Token) {
        if self.receiving == BUFFERS {
            return self.starved.push_back((socket, token));
        }
        self.receiving += 1;
        let receive = opcode::Recv::new(socket.number(), std::ptr::null_mut(), RECEIVE_BYTES as u32);
        let receive = receive.buf_group(GROUP).flags(libc::MSG_DONTWAIT).build();
        self.push_for_socket(kind::RECEIVE, token, receive.flags(squeue::Flags::BUFFER_SELECT));
    }

    fn send(&mut self, socket: Socket, token: Token, bytes: Vec<u8>) {
        let index = self.sends.insert(Sending { socket, token, bytes, sent: 0 });
        self.send_rest(index);
    }

    fn shutdown(&mut self, socket: Socket, token: Token, how: Shutdown) {
        let how = if how == Shutdown::Write { libc::SHUT_WR } else { libc::SHUT_RDWR };
        self.push_for_socket(kind::SHUTDOWN, token, opcode::Shutdown::new(socket.number(), how).build());
    }

    fn export(&mut self, socket: Socket, token: Token, to: usize) {
        if self.descriptors == Descriptors::Ordinary {
            // The copy is made as the event is taken, just before this one is closed, so a storm of sign-ins
            // needs only one spare descriptor.
            let index = self.duplicates.insert((socket, token));
            return self.push(kind::DUPLICATE, index as u64, opcode::Nop::new().build());
        }
        let pass = opcode::MsgRingSendFd::new(
            Fd(self.peers[to]),
            Fixed(socket.0),
            DestinationSlot::auto_target(),
            0,
        );
        self.push(kind::EXPORT, token, pass.opcode_flags(NO_COMPLETION_THERE).build());
    }

    fn import(&mut self, transfer: Transfer) -> Option<Socket> {
        match transfer {
            Transfer::Direct(socket) => Some(socket),
            Transfer::Descriptor(descriptor) => Some(Socket(descriptor.into_raw_fd() as u32)),
        }
    }

    fn shrink(&mut self) {
        self.overflow.shrink_to_fit();
        self.starved.shrink_to_fit();
        self.hang_ups.shrink();
        self.duplicates.shrink_to_fit();
        self.sends.shrink_to_fit();
    }

    fn close(&mut self, socket: Socket) {
        match self.descriptors {
            Descriptors::Direct => {
                self.copies.on_closed(socket);
                let close = opcode::Close::new(Fixed(socket.0)).build();
                self.push(kind::CLOSE, 0, close.flags(squeue::Flags::SKIP_SUCCESS));
            }
            // Not through the ring, so that the descriptor is free for other threads at once.
            // SAFETY: the descriptor came from an accept or an import, its one holder gives it up here, and
            // no operation names it.
            Descriptors::Ordinary => drop(unsafe { OwnedFd::from_raw_fd(socket.number().0) }),
        }
    }
}

impl Socket {
    /// Its place in whichever table holds it.
    fn number(self) -> Fd {
        Fd(self.0 as RawFd)
    }
}

/// Copies an ordinary descriptor.
fn duplicate(socket: Socket) -> io::Result<OwnedFd> {
    // SAFETY: a socket is not closed while its export is under way.
    unsafe { BorrowedFd::borrow_raw(socket.number().0) }.try_clone_to_owned()
}

fn lost_completion() -> io::Error {
    io::Error::other(
        "the kernel ran out of memory and dropped an io_uring completion; give the server more memory, and \
         start it again",
    )
}

/// Lets through the errors that only mean "go round again".
fn passing(error: io::Error) -> io::Result<usize> {
    match error.raw_os_error() {
        Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN | libc::ENOMEM) => Ok(0),
        Some(libc::EBADR) => Err(lost_completion()),
        _ => Err(error),
    }
}
