//! What the hub wants done, in order, and what it will do when the store has answered.

use std::collections::VecDeque;
use std::net::SocketAddr;

use bytes::Bytes;

use super::event::User;
use super::record::Record;
use crate::metrics::udp_push::Kind;
use crate::store::{Namespace, Refusal, Request};

/// What a write is taken to cost in memory beside its value.
const WRITE_OVERHEAD_BYTES: usize = 256;

/// `T` is how the link knows whoever raised an event.
pub enum Output<T> {
    Datagram(SocketAddr, Bytes, Kind),
    /// Each is answered through [`super::Hub::handle_stored`], in order.
    Store(Request),
    Answer(T, Result<(), Declined>),
}

/// Why an event was not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Declined {
    Full,
    Busy,
    Store(Refusal),
}

/// Who waits for a write.
pub enum Then<T> {
    Nobody,
    Client(User, SocketAddr),
    Raiser(T),
}

/// The KiB of writes under way past which each kind stops. So a flood of registrations leaves room for the
/// rest, and a wave of expiries leaves room for registrations.
#[derive(Clone, Copy)]
pub enum Share {
    Expiry = 512,
    Registration = 2048,
    Whole = 8192,
}

pub struct Outbox<T> {
    pub outputs: VecDeque<Output<T>>,
    writes: VecDeque<(usize, Then<T>)>,
    write_bytes: usize,
}

impl<T> Outbox<T> {
    pub fn new() -> Self {
        Self { outputs: VecDeque::new(), writes: VecDeque::new(), write_bytes: 0 }
    }

    pub fn send(&mut self, to: SocketAddr, bytes: Bytes, kind: Kind) {
        self.outputs.push_back(Output::Datagram(to, bytes, kind));
    }

    pub fn answer(&mut self, raiser: T, outcome: Result<(), Declined>) {
        self.outputs.push_back(Output::Answer(raiser, outcome));
    }

    pub fn has_room(&self, share: Share) -> bool {
        self.write_bytes < (share as usize) << 10
    }

    pub fn keep(&mut self, label: u128, record: &Record, then: Then<T>) {
        self.write(label, Some(record.encode()), then);
    }

    /// Needs no room, since there is one at most for each record.
    pub fn discard(&mut self, label: u128) {
        self.write(label, None, Then::Nobody);
    }

    fn write(&mut self, label: u128, value: Option<Bytes>, then: Then<T>) {
        let bytes = WRITE_OVERHEAD_BYTES + value.as_ref().map_or(0, Bytes::len);
        self.write_bytes += bytes;
        self.writes.push_back((bytes, then));
        self.outputs.push_back(Output::Store(Request::Put { namespace: Namespace::Local, label, value }));
    }

    /// The oldest write is over.
    pub fn written(&mut self) -> Option<Then<T>> {
        let (bytes, then) = self.writes.pop_front()?;
        self.write_bytes -= bytes;
        Some(then)
    }
}
