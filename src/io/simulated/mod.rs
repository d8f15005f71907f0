//! A kernel in memory. It ends operations late, in any order and a few bytes at a time, and it panics when a
//! shard breaks a rule of [`Driver`].

mod line;

use std::collections::BTreeSet;
use std::io;
use std::net::{Shutdown, TcpListener};
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use slab::Slab;

pub use self::line::ClientEnd;
use self::line::ServerEnd;
use super::uring::Carrier;
use super::{Driver, Event, Handover, Inherited, Socket, Token, Transfer, UnderWay, Whence};

/// Stands for `limits.send_timeout`: a send fails after this many steps in which the peer took nothing.
const STALLED_STEPS_MAX: u32 = 500;

/// A table of sockets for each shard.
#[derive(Clone)]
pub struct Kernel(Arc<Mutex<Vec<Table>>>);

#[derive(Default)]
struct Table {
    capacity: usize,
    backlog: Vec<(usize, ServerEnd)>,
    sockets: Slab<Entry>,
    /// Each with its socket, and with the bytes that it received.
    events: Vec<(usize, Event, Vec<u8>)>,
    closed: BTreeSet<Token>,
}

struct Entry {
    end: Arc<ServerEnd>,
    token: Option<Token>,
    /// Not yet done.
    operations: Vec<Operation>,
    /// By [`Lane`]: whether an operation has begun whose event has not been taken.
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
enum Lane {
    Read,
    Send,
    Shutdown,
}

impl Table {
    fn adopt(&mut self, end: Arc<ServerEnd>) -> Option<Socket> {
        let entry = Entry { end, token: None, operations: Vec::new(), is_busy: [false; 3] };
        (self.sockets.len() < self.capacity).then(|| Socket(self.sockets.insert(entry) as u32))
    }
}

impl Kernel {
    pub fn new(shards: usize, capacity: usize) -> Self {
        let table = |_| Table { capacity, ..Table::default() };
        Self(Arc::new(Mutex::new((0..shards).map(table).collect())))
    }

    pub fn driver(&self, shard: usize) -> Port {
        Port { kernel: self.clone(), shard, received: Vec::new() }
    }

    pub fn connect(&self, listener: usize) -> ClientEnd {
        let ((client, server), mut tables) = (line::connect(), self.0.lock());
        let shard = fastrand::usize(..tables.len());
        tables[shard].backlog.push((listener, server));
        client
    }

    /// Carries on with each operation, at these odds.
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
                    let ended = (fastrand::f32() < odds).then(|| operation.advance(&end, token, tables));
                    let Some((event, bytes)) = ended.flatten() else { return true };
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
        self.0.lock().iter().flat_map(|table| &table.sockets).for_each(|(_, entry)| entry.end.cut());
    }
}

impl Operation {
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
pub struct Port {
    kernel: Kernel,
    shard: usize,
    received: Vec<u8>,
}

impl Port {
    fn begin(&mut self, socket: Socket, token: Token, lanes: &[Lane], operation: Operation) {
        let mut tables = self.kernel.0.lock();
        let entry = tables[self.shard].sockets.get_mut(socket.0 as usize).expect("a closed socket was used");
        assert_eq!(*entry.token.get_or_insert(token), token, "two connections used one socket");
        for lane in lanes {
            assert!(!std::mem::replace(&mut entry.is_busy[*lane as usize], true), "a {lane:?} was under way");
        }
        entry.operations.push(operation);
    }
}

const ALL_LANES: &[Lane] = &[Lane::Read, Lane::Send, Lane::Shutdown];

impl Driver for Port {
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
        let lanes = match event {
            Event::Accepted { .. } => &[],
            Event::Readable(_) | Event::Received(..) => &[Lane::Read][..],
            Event::Sent { .. } | Event::Unsent { .. } => &[Lane::Send],
            Event::ShutDown(_) => &[Lane::Shutdown],
            Event::Exported(..) => ALL_LANES,
        };
        lanes.iter().for_each(|lane| table.sockets[key].is_busy[*lane as usize] = false);
        self.received = bytes;
        Some(event)
    }

    fn received(&self) -> &[u8] {
        &self.received
    }

    fn watch(&mut self, socket: Socket, token: Token) {
        self.begin(socket, token, &[Lane::Read], Operation::Watch);
    }

    fn receive(&mut self, socket: Socket, token: Token) {
        self.begin(socket, token, &[Lane::Read], Operation::Receive);
    }

    fn send(&mut self, socket: Socket, token: Token, bytes: Vec<u8>) {
        self.begin(socket, token, &[Lane::Send], Operation::Send { bytes, sent: 0, stalled_steps: 0 });
    }

    fn shutdown(&mut self, socket: Socket, token: Token, how: Shutdown) {
        self.begin(socket, token, &[Lane::Shutdown], Operation::Shutdown(how));
    }

    fn export(&mut self, socket: Socket, token: Token, to: usize) {
        self.begin(socket, token, ALL_LANES, Operation::Export(to));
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
        table.closed.extend(entry.token);
        assert_eq!(entry.is_busy, [false; 3], "a socket was closed with an operation under way");
    }

    fn shrink(&mut self) {}
}

/// Its sockets cannot leave the process.
impl Handover for Port {
    fn set_accepting(&mut self, _: bool) {}

    fn set_carrier(&mut self, _: Option<Arc<Carrier>>) {}

    fn copy_to_carrier(&mut self, _: Socket) {}

    fn take_copy_failure(&mut self) -> Option<io::Error> {
        Some(io::ErrorKind::Unsupported.into())
    }

    fn cancel_sends(&mut self) {}

    fn under_way(&self) -> UnderWay {
        UnderWay::default()
    }

    fn whence(&self, _: Socket) -> Option<Whence<'_>> {
        None
    }

    fn inherit(&mut self, _: Inherited) -> Vec<Option<Socket>> {
        Vec::new()
    }
}
