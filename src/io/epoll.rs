//! The epoll driver, on mio, for hosts that block io_uring. It does each operation itself as soon as the
//! socket allows, and queues the event that io_uring would have posted.

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll};
use slab::Slab;

use super::driver::{ACCEPT_PAUSE, RECEIVE_BYTES};
use super::{
    Driver, DriverError, Event, Handover, HandoverRing, InFlight, Inherited, Received, Socket,
    SocketLocation, Token, Transfer, Waker, host,
};

const READINESS_PER_WAIT: usize = 1024;
const ACCEPTS_PER_WAIT: usize = 64;

/// mio's tokens: sockets count up from 0, and listeners from here.
const FIRST_LISTENER: usize = 1 << 31;
const WAKER: usize = usize::MAX;

pub struct Epoll {
    poll: Poll,
    readiness: Events,
    capacity: usize,
    waker: Waker,
    listeners: Vec<Listener>,
    is_accepting: bool,
    streams: Slab<Stream>,
    /// Sends that the kernel had no room for.
    blocked: HashMap<usize, Sending>,
    queue: VecDeque<Queued>,
    /// How much of `queue` is from before the last wait. The rest is for the next pass, as on io_uring.
    posted: usize,
    buffer: Box<[u8; RECEIVE_BYTES]>,
    filled: usize,
}

struct Listener {
    socket: TcpListener,
    needs_peers: bool,
    /// When to try to accept. `None` until epoll reports the listener readable.
    accept_at: Option<Instant>,
}

struct Stream {
    /// `None` once exported.
    tcp: Option<TcpStream>,
    /// The token of the watch, if the stream is watched.
    token: Token,
    watched: bool,
    /// Readiness comes as edges, so it is remembered until a read empties the socket.
    readable: bool,
    /// Whether epoll has reported a hang-up or an error.
    ended: bool,
}

struct Sending {
    token: Token,
    bytes: Vec<u8>,
    sent: usize,
}

enum Queued {
    Event(Event),
    /// A read that is done only as its event is taken, so that one buffer serves all sockets.
    Receive(Socket, Token),
}

/// Makes a driver for each waker.
pub fn create_drivers(wakers: &[Waker], open_files: usize) -> Result<Vec<Epoll>, DriverError> {
    let capacity = host::shared_table_size(open_files, wakers.len());
    let driver = |waker: &Waker| {
        Ok(Epoll {
            poll: Poll::new().map_err(DriverError::Epoll)?,
            readiness: Events::with_capacity(READINESS_PER_WAIT),
            capacity,
            waker: waker.clone(),
            listeners: Vec::new(),
            is_accepting: true,
            streams: Slab::with_capacity(capacity.min(1 << 20)),
            blocked: HashMap::new(),
            queue: VecDeque::new(),
            posted: 0,
            buffer: Box::new([0; RECEIVE_BYTES]),
            filled: 0,
        })
    };
    wakers.iter().map(driver).collect()
}

impl Epoll {
    fn post(&mut self, event: Event) {
        self.queue.push_back(Queued::Event(event));
    }

    /// How long the driver may wait before it has work that epoll will not report.
    fn max_wait(&self) -> Option<Duration> {
        if !self.queue.is_empty() {
            Some(Duration::ZERO)
        } else if self.is_accepting {
            let accept_at = self.listeners.iter().filter_map(|listener| listener.accept_at).min()?;
            Some(accept_at.saturating_duration_since(Instant::now()))
        } else {
            None
        }
    }

    fn register(&mut self, mut tcp: TcpStream) -> Option<Socket> {
        let slot = self.streams.vacant_entry();
        let key = slot.key();
        self.poll
            .registry()
            .register(&mut tcp, mio::Token(key), Interest::READABLE | Interest::WRITABLE)
            .ok()?;
        slot.insert(Stream { tcp: Some(tcp), token: 0, watched: false, readable: false, ended: false });
        Some(Socket(key as u32))
    }

    fn accept(&mut self, listener: usize) {
        for _ in 0..ACCEPTS_PER_WAIT {
            match self.listeners[listener].socket.accept().map_err(|error| error.kind()) {
                Ok((tcp, peer)) => {
                    if let Some(socket) = self.register(tcp) {
                        let peer = self.listeners[listener].needs_peers.then(|| peer.ip());
                        self.post(Event::Accepted { listener, socket, peer });
                    }
                }
                Err(ErrorKind::ConnectionAborted | ErrorKind::Interrupted) => {}
                Err(kind) => {
                    // Invalid input means that the listener has been shut down.
                    let pause = !matches!(kind, ErrorKind::WouldBlock | ErrorKind::InvalidInput);
                    self.listeners[listener].accept_at = pause.then(|| Instant::now() + ACCEPT_PAUSE);
                    return;
                }
            }
        }
    }

    fn read(&mut self, socket: Socket) -> Received {
        let stream = &mut self.streams[socket.0 as usize];
        let Some(tcp) = &mut stream.tcp else { return Received::Failed };
        let outcome = tcp.read(&mut self.buffer[..]).map_err(|error| error.kind());
        self.filled = outcome.unwrap_or(0);
        // A short read has emptied the socket, though an end that was already reported is still to be read.
        stream.readable =
            self.filled == RECEIVE_BYTES || stream.ended || outcome == Err(ErrorKind::Interrupted);
        match outcome {
            Ok(0) => Received::End,
            Ok(filled) => Received::Data { more: filled == RECEIVE_BYTES },
            Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) => Received::Nothing,
            Err(_) => Received::Failed,
        }
    }

    fn write(&mut self, key: usize, mut sending: Sending) {
        while let (Some(tcp), rest @ [_, ..]) = (&mut self.streams[key].tcp, &sending.bytes[sending.sent..]) {
            match tcp.write(rest).map_err(|error| error.kind()) {
                Ok(written @ 1..) => sending.sent += written,
                Err(ErrorKind::Interrupted) => {}
                Err(ErrorKind::WouldBlock) => {
                    self.blocked.insert(key, sending);
                    return;
                }
                _ => break,
            }
        }
        self.post(Event::Sent { token: sending.token, whole: sending.sent == sending.bytes.len() });
    }

    /// Ends the socket's watch if it is readable, and retries its blocked send.
    fn on_ready(&mut self, key: usize, readable: bool, ended: bool) {
        let Some(stream) = self.streams.get_mut(key) else { return };
        stream.ended |= ended;
        stream.readable |= readable || ended;
        if stream.readable && std::mem::take(&mut stream.watched) {
            self.queue.push_back(Queued::Event(Event::Readable(stream.token)));
        }
        if let Some(sending) = self.blocked.remove(&key) {
            self.write(key, sending);
        }
    }
}

impl Driver for Epoll {
    fn capacity(&self) -> usize {
        self.capacity
    }

    fn start(&mut self) -> io::Result<()> {
        self.poll.registry().register(
            &mut SourceFd(&self.waker.descriptor()),
            mio::Token(WAKER),
            Interest::READABLE,
        )
    }

    fn listen(&mut self, listener: std::net::TcpListener, needs_peers: bool) -> io::Result<()> {
        let mut socket = TcpListener::from_std(listener);
        let token = mio::Token(FIRST_LISTENER + self.listeners.len());
        self.poll.registry().register(&mut socket, token, Interest::READABLE)?;
        self.listeners.push(Listener { socket, needs_peers, accept_at: None });
        Ok(())
    }

    fn wait(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        let mut readiness = std::mem::replace(&mut self.readiness, Events::with_capacity(0));
        match self.poll.poll(&mut readiness, timeout.into_iter().chain(self.max_wait()).min()) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        for event in &readiness {
            match event.token().0 {
                WAKER => {}
                key @ ..FIRST_LISTENER => {
                    self.on_ready(key, event.is_readable(), event.is_read_closed() || event.is_error())
                }
                key => {
                    self.listeners[key - FIRST_LISTENER].accept_at.get_or_insert_with(Instant::now);
                }
            }
        }
        self.readiness = readiness;
        for listener in 0..self.listeners.len() {
            if self.is_accepting && self.listeners[listener].accept_at.is_some_and(|at| at <= Instant::now())
            {
                self.accept(listener);
            }
        }
        self.posted = self.queue.len();
        Ok(())
    }

    fn submit(&mut self) -> io::Result<Option<Duration>> {
        self.wait(Some(Duration::ZERO))?;
        let has_more = self.readiness.iter().count() == READINESS_PER_WAIT;
        Ok(if has_more { Some(Duration::ZERO) } else { self.max_wait() })
    }

    fn descriptor(&self) -> RawFd {
        self.poll.as_raw_fd()
    }

    fn next_event(&mut self) -> Option<Event> {
        self.posted = self.posted.checked_sub(1)?;
        Some(match self.queue.pop_front()? {
            Queued::Event(event) => event,
            Queued::Receive(socket, token) => Event::Received(token, self.read(socket)),
        })
    }

    fn received(&self) -> &[u8] {
        &self.buffer[..self.filled]
    }

    fn watch(&mut self, socket: Socket, token: Token) {
        let stream = &mut self.streams[socket.0 as usize];
        (stream.token, stream.watched) = (token, !stream.readable);
        if stream.readable {
            self.post(Event::Readable(token));
        }
    }

    fn receive(&mut self, socket: Socket, token: Token) {
        self.queue.push_back(Queued::Receive(socket, token));
    }

    fn send(&mut self, socket: Socket, token: Token, bytes: Vec<u8>) {
        self.write(socket.0 as usize, Sending { token, bytes, sent: 0 });
    }

    fn shutdown(&mut self, socket: Socket, token: Token, how: Shutdown) {
        if let Some(tcp) = &self.streams[socket.0 as usize].tcp {
            _ = tcp.shutdown(how);
        }
        self.on_ready(socket.0 as usize, false, how == Shutdown::Both);
        self.post(Event::ShutDown(token));
    }

    fn export(&mut self, socket: Socket, token: Token, _to: usize) {
        let tcp = self.streams[socket.0 as usize].tcp.take();
        let tcp = tcp.and_then(|mut tcp| self.poll.registry().deregister(&mut tcp).ok().map(|()| tcp));
        self.post(Event::Exported(token, tcp.map(|tcp| Transfer::Descriptor(tcp.into()))));
    }

    fn import(&mut self, transfer: Transfer) -> Option<Socket> {
        match transfer {
            Transfer::Descriptor(descriptor) => self.register(descriptor.into()),
            Transfer::Direct(_) => None,
        }
    }

    fn close(&mut self, socket: Socket) {
        // Closing does not deregister a socket while the process that handed it over still has it open.
        if let Some(mut tcp) = self.streams.remove(socket.0 as usize).tcp {
            _ = self.poll.registry().deregister(&mut tcp);
        }
    }

    fn shrink(&mut self) {
        self.queue.shrink_to_fit();
        self.blocked.shrink_to_fit();
    }
}

impl Handover for Epoll {
    fn set_accepting(&mut self, is_accepting: bool) {
        self.is_accepting = is_accepting;
    }

    fn set_handover_ring(&mut self, _: Option<Arc<HandoverRing>>) {}

    fn copy_to_handover_ring(&mut self, _: Socket) {}

    fn take_copy_failure(&mut self) -> Option<io::Error> {
        None
    }

    fn cancel_sends(&mut self) {
        for Sending { token, mut bytes, sent } in std::mem::take(&mut self.blocked).into_values() {
            self.post(Event::Unsent { token, rest: bytes.split_off(sent) });
        }
    }

    fn in_flight(&self) -> InFlight {
        let is_accept = |queued: &Queued| matches!(queued, Queued::Event(Event::Accepted { .. }));
        let is_transfer = |queued: &Queued| {
            matches!(queued, Queued::Receive(..) | Queued::Event(Event::Sent { .. } | Event::Unsent { .. }))
        };
        InFlight {
            accepts: self.queue.iter().any(is_accept),
            copies: false,
            sends_or_receives: !self.blocked.is_empty() || self.queue.iter().any(is_transfer),
        }
    }

    fn locate(&self, socket: Socket) -> Option<SocketLocation<'_>> {
        Some(SocketLocation::Descriptor(self.streams[socket.0 as usize].tcp.as_ref()?.as_fd()))
    }

    fn inherit(&mut self, sockets: Inherited) -> Vec<Option<Socket>> {
        let mut adopt = |descriptor: OwnedFd| {
            // Sockets that io_uring has accepted are in blocking mode.
            rustix::io::ioctl_fionbio(&descriptor, true).ok()?;
            self.register(descriptor.into())
        };
        sockets.into_descriptors().into_iter().map(|descriptor| adopt(descriptor?)).collect()
    }
}
