//! The hub's queue of outputs, and its writes that wait for the store's reply.

use std::collections::VecDeque;
use std::net::SocketAddr;

use bytes::Bytes;

use super::event::User;
use super::record::Record;
use crate::metrics::udp_push::PackageKind;
use crate::store::{Namespace, Refusal, Request};

/// What a write is taken to cost in memory beside its value.
const WRITE_OVERHEAD_BYTES: usize = 256;

/// Something for the link to do. `T` is the link's handle for whoever raised an event.
pub enum Output<T> {
    Datagram(SocketAddr, Bytes, PackageKind),
    /// Each request must be answered through [`super::Hub::handle_stored`], in order.
    Store(Request),
    Answer(T, Result<(), RaiseError>),
}

/// Why an event was not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RaiseError {
    /// Waiting events are at `udp_push.event_memory`.
    Full,
    /// Too many writes are on their way to the store.
    Busy,
    Store(Refusal),
}

/// Who waits for a write.
pub enum Waiter<T> {
    Nobody,
    Client(User, SocketAddr),
    Raiser(T),
}

/// Each kind of write pauses while this many KiB of writes are under way. So a flood of registrations leaves
/// room for other writes, and a wave of expiries leaves room for registrations.
#[derive(Clone, Copy)]
pub enum WriteLimit {
    Expiry = 512,
    Registration = 2048,
    Other = 8192,
}

pub struct Outbox<T> {
    pub outputs: VecDeque<Output<T>>,
    writes: VecDeque<(usize, Waiter<T>)>,
    write_bytes: usize,
}

impl<T> Outbox<T> {
    pub fn new() -> Self {
        Self { outputs: VecDeque::new(), writes: VecDeque::new(), write_bytes: 0 }
    }

    pub fn send(&mut self, to: SocketAddr, bytes: Bytes, kind: PackageKind) {
        self.outputs.push_back(Output::Datagram(to, bytes, kind));
    }

    pub fn answer(&mut self, raiser: T, outcome: Result<(), RaiseError>) {
        self.outputs.push_back(Output::Answer(raiser, outcome));
    }

    pub fn has_room(&self, limit: WriteLimit) -> bool {
        self.write_bytes < (limit as usize) << 10
    }

    pub fn put(&mut self, label: u128, record: &Record, waiter: Waiter<T>) {
        self.write(label, Some(record.encode()), waiter);
    }

    /// Deletes a record. It needs no check for room, since each record is deleted once at most.
    pub fn delete(&mut self, label: u128) {
        self.write(label, None, Waiter::Nobody);
    }

    fn write(&mut self, label: u128, value: Option<Bytes>, waiter: Waiter<T>) {
        let bytes = WRITE_OVERHEAD_BYTES + value.as_ref().map_or(0, Bytes::len);
        self.write_bytes += bytes;
        self.writes.push_back((bytes, waiter));
        self.outputs.push_back(Output::Store(Request::Put { namespace: Namespace::Local, label, value }));
    }

    /// Marks the oldest write as finished, and returns who was waiting for it.
    pub fn written(&mut self) -> Option<Waiter<T>> {
        let (bytes, waiter) = self.writes.pop_front()?;
        self.write_bytes -= bytes;
        Some(waiter)
    }
}
