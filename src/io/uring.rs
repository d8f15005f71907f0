//! The io_uring driver. One system call a pass submits every operation and collects every completion.
//!
//! Sockets are direct descriptors: they live in the ring's own table and not the process's, so each shard
//! holds as many as `RLIMIT_NOFILE` allows a whole process. An idle socket waits on a one-shot poll, which
//! costs the kernel a third of an armed receive and, unlike a multishot poll, ends without being cancelled.

use std::collections::VecDeque;
use std::io;
use std::mem::ManuallyDrop;
use std::net::{Shutdown, TcpListener};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{DestinationSlot, Fd, Fixed, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};
use slab::Slab;

use super::buffer_ring::{BUFFERS, BufferRing, GROUP};
use super::landing::Landing;
use super::{ACCEPT_PAUSE, Bell, Driver, Event, RECEIVE_BYTES, Received, Socket, Token, Transfer, host};

/// The kernel's limit on a ring's table.
const SOCKETS_MAX: usize = 1 << 20;

/// Rings count against `RLIMIT_MEMLOCK`, 8 MiB by default. All together take about half of that.
const SUBMISSIONS_IN_ALL: usize = 16_384;
const SUBMISSIONS_EACH: (usize, usize) = (32, 512);
const COMPLETIONS_PER_SUBMISSION: u32 = 8;

/// Shutdown always runs on one of the kernel's worker threads, and never blocks it.
const KERNEL_WORKERS_MAX: u32 = 1;

/// `IORING_MSG_RING_CQE_SKIP`: the other ring hears of a socket from its shard's queue instead.
const NO_COMPLETION_THERE: u32 = 1;

/// For a listener whose peers matter. It is also the most that one pass takes from it.
const SINGLE_ACCEPTS: usize = 32;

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
}

pub struct Uring {
    ring: IoUring,
    /// Every shard's ring. They stay open as long as the process.
    peers: Arc<[RawFd]>,
    capacity: usize,
    bell: Bell,
    listeners: Vec<TcpListener>,
    /// The listener of each accept that is kept under way. One with no landing is multishot.
    accepts: Vec<(usize, Option<&'static Landing>)>,
    /// Started, and waiting for room in the submission queue.
    overflow: VecDeque<squeue::Entry>,
    buffers: BufferRing,
    /// The buffer and length behind the last `Received::Data`.
    lent: Option<(u16, usize)>,
    /// Receives wait here while as many are under way as there are buffers.
    starved: VecDeque<(Socket, Token)>,
    receiving: u16,
    /// Never dropped, since the kernel may still be reading from them.
    sends: ManuallyDrop<Slab<Sending>>,
}

struct Sending {
    socket: Socket,
    token: Token,
    bytes: Vec<u8>,
    sent: usize,
}

/// How many sockets each shard holds.
pub fn table_size(open_files: usize) -> usize {
    open_files.min(SOCKETS_MAX)
}

/// What the rings of this many shards count against `RLIMIT_MEMLOCK`.
pub fn locked_bytes(shards: usize, page_bytes: usize) -> usize {
    let entries = submission_entries(shards) as usize;
    let submissions = entries * size_of::<squeue::Entry>();
    let completions = entries * COMPLETIONS_PER_SUBMISSION as usize * size_of::<cqueue::Entry>();
    // One more page holds the queues' heads and indices, and another the ring of buffers.
    shards * (submissions.div_ceil(page_bytes) + completions.div_ceil(page_bytes) + 2) * page_bytes
}

fn submission_entries(shards: usize) -> u32 {
    1 << (SUBMISSIONS_IN_ALL / shards).clamp(SUBMISSIONS_EACH.0, SUBMISSIONS_EACH.1).ilog2()
}

/// Makes a driver for each bell. The error says what stands in the way.
pub fn drivers(bells: &[Bell], open_files: usize) -> Result<Vec<Uring>, String> {
    let (entries, capacity) = (submission_entries(bells.len()), table_size(open_files));
    let threads = host::thread_count(bells.len());
    // Shards are dealt out to threads in turn.
    let is_alone = |index: usize| index < threads && index + threads >= bells.len();
    let make = |(index, bell): (usize, &Bell)| Uring::new(entries, capacity, bell.clone(), is_alone(index));
    let mut drivers =
        (bells.iter().enumerate().map(make)).collect::<io::Result<Vec<_>>>().map_err(|error| {
            let cause = match error.raw_os_error() {
                Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => {
                    "a container or kernel.io_uring_disabled blocks it"
                }
                Some(libc::EINVAL) => "it needs Linux 6.1 or later",
                Some(libc::ENOMEM) => "RLIMIT_MEMLOCK is too low for this many shards",
                _ => "the kernel refused",
            };
            format!("cannot use io_uring: {error}; most likely {cause}")
        })?;
    let peers: Arc<[RawFd]> = drivers.iter().map(|driver| driver.ring.as_raw_fd()).collect();
    drivers.iter_mut().for_each(|driver| driver.peers = peers.clone());
    Ok(drivers)
}

impl Uring {
    fn new(entries: u32, capacity: usize, bell: Bell, is_alone: bool) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        // Deferred completions are the cheapest, but only a wait on that very ring notices them.
        if is_alone {
            builder.setup_defer_taskrun();
        } else {
            builder.setup_coop_taskrun();
        }
        // Created disabled, because the thread that enables a ring becomes its single issuer.
        let ring = builder
            .setup_r_disabled()
            .setup_single_issuer()
            .setup_submit_all()
            .setup_cqsize(entries * COMPLETIONS_PER_SUBMISSION)
            .build(entries)?;
        ring.submitter().register_files_sparse(capacity as u32)?;
        Ok(Self {
            buffers: BufferRing::register(&ring.submitter())?,
            ring,
            peers: Arc::default(),
            capacity,
            bell,
            listeners: Vec::new(),
            accepts: Vec::new(),
            overflow: VecDeque::new(),
            lent: None,
            starved: VecDeque::new(),
            receiving: 0,
            sends: ManuallyDrop::default(),
        })
    }

    fn push(&mut self, kind: u8, data: u64, entry: squeue::Entry) {
        let entry = entry.user_data(u64::from(kind) << kind::SHIFT | data);
        if !self.overflow.is_empty() || !self.try_push(&entry) {
            self.overflow.push_back(entry);
        }
    }

    fn try_push(&mut self, entry: &squeue::Entry) -> bool {
        // SAFETY: an entry points only at what is static, or at bytes in `sends`, which stay until it completes.
        unsafe { self.ring.submission().push(entry).is_ok() }
    }

    fn accept(&mut self, index: usize) {
        let (listener, landing) = self.accepts[index];
        let listener = Fd(self.listeners[listener].as_raw_fd());
        let accept = match landing.map(Landing::prepare) {
            None => opcode::AcceptMulti::new(listener).allocate_file_index(true).build(),
            Some((address, length)) => opcode::Accept::new(listener, address, length)
                .file_index(Some(DestinationSlot::auto_target()))
                .build(),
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
            opcode::Send::new(Fixed(socket.0), rest.as_ptr(), rest.len() as u32).flags(libc::MSG_NOSIGNAL);
        self.push(kind::SEND, index as u64, send.build());
    }

    /// Turns a completion into an event, unless it is the driver's own business.
    fn complete(&mut self, completion: &cqueue::Entry) -> Option<Event> {
        let (result, flags) = (completion.result(), completion.flags());
        let token = completion.user_data() & ((1 << kind::SHIFT) - 1);
        let (index, socket) = (token as usize, u32::try_from(result).ok().map(Socket));
        match (completion.user_data() >> kind::SHIFT) as u8 {
            kind::WATCH => return Some(Event::Readable(token)),
            kind::RECEIVE => return Some(Event::Received(token, self.complete_receive(result, flags))),
            kind::SEND => {
                let sending = &mut self.sends[index];
                sending.sent += result.max(0) as usize;
                if result <= 0 || sending.sent == sending.bytes.len() {
                    return Some(Event::Sent { token: self.sends.remove(index).token, whole: result > 0 });
                }
                self.send_rest(index);
            }
            kind::SHUTDOWN => return Some(Event::ShutDown(token)),
            kind::EXPORT => return Some(Event::Exported(token, socket.map(Transfer::Direct))),
            kind::ACCEPT => {
                let (listener, landing) = self.accepts[index];
                let peer = landing.and_then(Landing::address);
                match -result {
                    _ if cqueue::more(flags) => {}
                    ..=0 | libc::ECONNABORTED => self.accept(index),
                    // The listener has been shut down.
                    libc::EINVAL => {}
                    _ => self.push(kind::ACCEPT_PAUSE, token, opcode::Timeout::new(&ACCEPT_TIMEOUT).build()),
                }
                return socket.map(|socket| Event::Accepted { listener, socket, peer });
            }
            kind::ACCEPT_PAUSE => self.accept(index),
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
        self.ring.submitter().register_enable_rings()?;
        self.ring.submitter().register_iowq_max_workers(&mut [KERNEL_WORKERS_MAX; 2])?;
        self.watch_bell();
        Ok(())
    }

    fn listen(&mut self, listener: TcpListener, needs_peers: bool) -> io::Result<()> {
        self.listeners.push(listener);
        for _ in 0..if needs_peers { SINGLE_ACCEPTS } else { 1 } {
            // Never freed, since the kernel may still write to it.
            let landing = needs_peers.then(|| &*Box::leak(Box::default()));
            self.accepts.push((self.listeners.len() - 1, landing));
            self.accept(self.accepts.len() - 1);
        }
        Ok(())
    }

    fn wait(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        self.queue_overflow()?;
        // Deferred completions are posted only by a call that asks for at least one, so even a wait of no
        // length asks. The kernel keeps those that overflow the queue, and posts them as it drains.
        let timeout =
            if self.overflow.is_empty() { timeout } else { Some(Duration::ZERO) }.map(Timespec::from);
        let arguments =
            timeout.as_ref().map_or(SubmitArgs::new(), |timeout| SubmitArgs::new().timespec(timeout));
        self.ring.submitter().submit_with_args(1, &arguments).or_else(passing).map(drop)
    }

    fn submit(&mut self) -> io::Result<Option<Duration>> {
        self.queue_overflow()?;
        let needs_call = |ring: &mut IoUring| {
            let submission = ring.submission();
            !submission.is_empty() || submission.cq_overflow()
        };
        if needs_call(&mut self.ring) {
            self.ring.submit().or_else(passing)?;
        }
        let is_busy =
            !self.overflow.is_empty() || needs_call(&mut self.ring) || !self.ring.completion().is_empty();
        Ok(is_busy.then_some(Duration::ZERO))
    }

    fn descriptor(&self) -> RawFd {
        self.ring.as_raw_fd()
    }

    fn next_event(&mut self) -> Option<Event> {
        self.return_buffer();
        loop {
            let completion = self.ring.completion().next()?;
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
        self.push(kind::WATCH, token, opcode::PollAdd::new(Fixed(socket.0), libc::POLLIN as u32).build());
    }

    fn receive(&mut self, socket: Socket, token: Token) {
        if self.receiving == BUFFERS {
            return self.starved.push_back((socket, token));
        }
        self.receiving += 1;
        let receive = opcode::Recv::new(Fixed(socket.0), std::ptr::null_mut(), RECEIVE_BYTES as u32);
        let receive = receive.buf_group(GROUP).flags(libc::MSG_DONTWAIT).build();
        self.push(kind::RECEIVE, token, receive.flags(squeue::Flags::BUFFER_SELECT));
    }

    fn send(&mut self, socket: Socket, token: Token, bytes: Vec<u8>) {
        let index = self.sends.insert(Sending { socket, token, bytes, sent: 0 });
        self.send_rest(index);
    }

    fn shutdown(&mut self, socket: Socket, token: Token, how: Shutdown) {
        let how = if how == Shutdown::Write { libc::SHUT_WR } else { libc::SHUT_RDWR };
        self.push(kind::SHUTDOWN, token, opcode::Shutdown::new(Fixed(socket.0), how).build());
    }

    fn export(&mut self, socket: Socket, token: Token, to: usize) {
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
            Transfer::Stream(_) => None,
        }
    }

    fn shrink(&mut self) {
        self.overflow.shrink_to_fit();
        self.starved.shrink_to_fit();
        self.sends.shrink_to_fit();
    }

    fn close(&mut self, socket: Socket) {
        self.push(
            kind::CLOSE,
            0,
            opcode::Close::new(Fixed(socket.0)).build().flags(squeue::Flags::SKIP_SUCCESS),
        );
    }
}

/// Lets through the errors that only mean "go round again".
fn passing(error: io::Error) -> io::Result<usize> {
    match error.raw_os_error() {
        Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN | libc::EBADR | libc::ENOMEM) => Ok(0),
        _ => Err(error),
    }
}
