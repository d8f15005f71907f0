//! A kernel in memory. It ends operations late, in any order and a few bytes at a time, and it panics when a
//! shard breaks a rule of [`Driver`].

mod tcp;

use std::collections::BTreeSet;
use std::io;
use std::net::{Shutdown, TcpListener};
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use slab::Slab;

pub use self::tcp::ClientEnd;
use self::tcp::ServerEnd;
use super::{
    Driver, Event, Handover, HandoverRing, InFlight, Inherited, Socket, SocketLocation, Token, Transfer,
};

/// In place of `limits.send_timeout`: a send fails after this many steps in which the peer took nothing.
const STALLED_STEPS_MAX: u32 = 500;

/// A table of sockets for each shard.
#[derive(Clone)]
pub struct Kernel(Arc<Mutex<Vec<Table>>>);

#[derive(Default)]
struct Table {
    capacity: usize,
    backlog: Vec<(usize, ServerEnd)>,
    sockets: Slab<Entry>,
    /// Events that have not been taken, each with its socket and any bytes received.
    events: Vec<(usize, Event, Vec<u8>)>,
    closed: BTreeSet<Token>,
}

struct Entry {
    end: Arc<ServerEnd>,
    token: Option<Token>,
    /// Operations that have been started, and have not ended.
    operations: Vec<Operation>,
    /// By [`OperationKind`]: whether an operation has begun whose event has not been taken.
    is_busy: [bool; 3],
}

enum Operation {
    Watch,
    Receive,
    Send { bytes: Vec<u8>, sent: usize, stalled_steps: u32 },
    Shutdown(Shutdown),
    Export(usize),
}

#[derive(Clone, Copy, Debug)]
enum OperationKind {
    Read,
    Send,
    Shutdown,
}

impl Table {
    fn adopt(&mut self, end: Arc<ServerEnd>) -> Option<Socket> {
        let entry = Entry { end, token: None, operations: Vec::new(), is_busy: [false; 3] };
        if self.sockets.len() >= self.capacity {
            return None;
        }
        Some(Socket(self.sockets.insert(entry) as u32))
    }
}

impl Kernel {
    pub fn new(shards: usize, capacity: usize) -> Self {
        let table = |_| Table { capacity, ..Table::default() };
        Self(Arc::new(Mutex::new((0..shards).map(table).collect())))
    }

    pub fn driver(&self, shard: usize) -> SimulatedDriver {
        SimulatedDriver { kernel: self.clone(), shard, received: Vec::new() }
    }

    pub fn connect(&self, listener: usize) -> ClientEnd {
        let ((client, server), mut tables) = (tcp::connect(), self.0.lock());
        let shard = fastrand::usize(..tables.len());
        tables[shard].backlog.push((listener, server));
        client
    }

    /// Advances each accept and each operation, with a probability of `odds`.
    pub fn step(&self, odds: f32) {
        let tables = &mut *self.0.lock();
        for shard in 0..tables.len() {
            let table = &mut tables[shard];
            while table.sockets.len() < table.capacity
                && let Some((listener, end)) = table.backlog.pop_if(|_| fastrand::f32() < odds)
                && let Some(socket) = table.adopt(end.into())
            {
                let event = Event::Accepted { listener, socket, peer: None };
                table.events.push((socket.0 as usize, event, Vec::new()));
            }
            for key in 0..table.sockets.capacity() {
                let Some(entry) = tables[shard].sockets.get_mut(key) else { continue };
                let (end, token) = (entry.end.clone(), entry.token.unwrap_or_default());
                let mut operations = std::mem::take(&mut entry.operations);
                operations.retain_mut(|operation| {
                    if fastrand::f32() >= odds {
                        return true;
                    }
                    let Some((event, bytes)) = operation.advance(&end, token, tables) else { return true };
                    tables[shard].events.push((key, event, bytes));
                    false
                });
                tables[shard].sockets[key].operations = operations;
            }
        }
    }

    pub fn has_events(&self, shard: usize) -> bool {
        !self.0.lock()[shard].events.is_empty()
    }

    pub fn has_closed(&self, shard: usize, token: Token) -> bool {
        self.0.lock()[shard].closed.contains(&token)
    }

    pub fn sockets(&self) -> usize {
        self.0.lock().iter().map(|table| table.sockets.len() + table.backlog.len()).sum()
    }

    /// Leaves every client's connection half open.
    pub fn lose_power(&self) {
        for (_, entry) in self.0.lock().iter().flat_map(|table| &table.sockets) {
            entry.end.cut();
        }
    }
}

impl Operation {
    /// If the operation ends, returns its event and any bytes received.
    fn advance(
        &mut self,
        end: &Arc<ServerEnd>,
        token: Token,
        tables: &mut [Table],
    ) -> Option<(Event, Vec<u8>)> {
        let event = match self {
            Self::Watch => end.is_readable().then_some(Event::Readable(token))?,
            Self::Receive => {
                let (received, bytes) = end.receive();
                return Some((Event::Received(token, received), bytes));
            }
            Self::Send { bytes, sent, stalled_steps } => match end.send(&bytes[*sent..]) {
                None => Event::Sent { token, whole: false },
                Some(size) => {
                    (*sent, *stalled_steps) = (*sent + size, if size == 0 { *stalled_steps + 1 } else { 0 });
                    if *stalled_steps > STALLED_STEPS_MAX {
                        end.reset();
                    }
                    (*sent == bytes.len()).then_some(Event::Sent { token, whole: true })?
                }
            },
            Self::Shutdown(how) => {
                end.shut_down(*how);
                Event::ShutDown(token)
            }
            Self::Export(to) => Event::Exported(token, tables[*to].adopt(end.clone()).map(Transfer::Direct)),
        };
        Some((event, Vec::new()))
    }
}

/// One shard's driver.
pub struct SimulatedDriver {
    kernel: Kernel,
    shard: usize,
    received: Vec<u8>,
}

impl SimulatedDriver {
    fn begin(&mut self, socket: Socket, token: Token, kinds: &[OperationKind], operation: Operation) {
        let mut tables = self.kernel.0.lock();
        let entry = tables[self.shard].sockets.get_mut(socket.0 as usize).expect("a closed socket was used");
        assert_eq!(*entry.token.get_or_insert(token), token, "two connections used one socket");
        for kind in kinds {
            assert!(!std::mem::replace(&mut entry.is_busy[*kind as usize], true), "a {kind:?} was under way");
        }
        entry.operations.push(operation);
    }
}

const ALL_KINDS: &[OperationKind] = &[OperationKind::Read, OperationKind::Send, OperationKind::Shutdown];

impl Driver for SimulatedDriver {
    fn capacity(&self) -> usize {
        self.kernel.0.lock()[self.shard].capacity
    }

    fn start(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn listen(&mut self, _: TcpListener, _: bool) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn wait(&mut self, _: Option<Duration>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn submit(&mut self) -> io::Result<Option<Duration>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn descriptor(&self) -> RawFd {
        -1
    }

    fn next_event(&mut self) -> Option<Event> {
        let table = &mut self.kernel.0.lock()[self.shard];
        let (key, event, bytes) = table.events.swap_remove(fastrand::choice(0..table.events.len())?);
        let kinds = match event {
            Event::Accepted { .. } => &[],
            Event::Readable(_) | Event::Received(..) => &[OperationKind::Read][..],
            Event::Sent { .. } | Event::Unsent { .. } => &[OperationKind::Send],
            Event::ShutDown(_) => &[OperationKind::Shutdown],
            Event::Exported(..) => ALL_KINDS,
        };
        for kind in kinds {
            table.sockets[key].is_busy[*kind as usize] = false;
        }
        self.received = bytes;
        Some(event)
    }

    fn received(&self) -> &[u8] {
        &self.received
    }

    fn watch(&mut self, socket: Socket, token: Token) {
        self.begin(socket, token, &[OperationKind::Read], Operation::Watch);
    }

    fn receive(&mut self, socket: Socket, token: Token) {
        self.begin(socket, token, &[OperationKind::Read], Operation::Receive);
    }

    fn send(&mut self, socket: Socket, token: Token, bytes: Vec<u8>) {
        self.begin(
            socket,
            token,
            &[OperationKind::Send],
            Operation::Send { bytes, sent: 0, stalled_steps: 0 },
        );
    }

    fn shutdown(&mut self, socket: Socket, token: Token, how: Shutdown) {
        self.begin(socket, token, &[OperationKind::Shutdown], Operation::Shutdown(how));
    }

    fn export(&mut self, socket: Socket, token: Token, to: usize) {
        self.begin(socket, token, ALL_KINDS, Operation::Export(to));
    }

    fn import(&mut self, transfer: Transfer) -> Option<Socket> {
        match transfer {
            Transfer::Direct(socket) => Some(socket),
            Transfer::Descriptor(_) => None,
        }
    }

    fn close(&mut self, socket: Socket) {
        let table = &mut self.kernel.0.lock()[self.shard];
        let entry = table.sockets.remove(socket.0 as usize);
        if let Some(token) = entry.token {
            table.closed.insert(token);
        }
        assert_eq!(entry.is_busy, [false; 3], "a socket was closed with an operation under way");
    }

    fn shrink(&mut self) {}
}

/// Simulated sockets cannot leave the process.
impl Handover for SimulatedDriver {
    fn set_accepting(&mut self, _: bool) {}

    fn set_handover_ring(&mut self, _: Option<Arc<HandoverRing>>) {}

    fn copy_to_handover_ring(&mut self, _: Socket) {}

    fn take_copy_failure(&mut self) -> Option<io::Error> {
        Some(io::ErrorKind::Unsupported.into())
    }

    fn cancel_sends(&mut self) {}

    fn in_flight(&self) -> InFlight {
        InFlight::default()
    }

    fn locate(&self, _: Socket) -> Option<SocketLocation<'_>> {
        None
    }

    fn inherit(&mut self, _: Inherited) -> Vec<Option<Socket>> {
        Vec::new()
    }
}
