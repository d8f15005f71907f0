//! A connection's slot in its shard's table, and its id.

use super::phase::Phase;
use super::work::Work;
use crate::io::{Socket, Token};
use crate::model::{DeviceId, Tick};
use crate::protocols::channel::ChannelId;
use crate::wire::tls;

/// A bit in the last byte of a slot's generation: the connection is to be settled at the end of this pass.
const MARKED: u8 = 0x80;

/// A slot and its generation, which tells the slot's successive connections apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ConnectionId(pub Token);

impl ConnectionId {
    pub fn slot(self) -> usize {
        (self.0 >> 32) as usize
    }
}

/// All that an idle plain connection costs, beside its timer and its entry in the presence table.
pub struct Connection {
    pub socket: Socket,
    /// The low 23 bits of the generation, and [`MARKED`]. No reply is so late that eight million connections have come
    /// to the shard since its request.
    generation_and_mark: [u8; 3],
    pub phase: Phase,
    /// When the phase began, or when a device last sent input. On a channel, output counts too. For a long poll it
    /// is when the wait ends.
    pub since: Tick,
    pub reading: ReadState,
    pub tls: Option<Box<tls::Session>>,
    /// `None` while the connection is idle.
    pub work: Option<Box<Work>>,
}

const _: () = assert!(size_of::<Option<Connection>>() <= 64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadState {
    /// The driver is neither watching nor receiving. `more` if the last receive left input behind.
    Paused { more: bool },
    /// A watch or a receive is in flight.
    Started,
    /// Input for a TLS handshake has come, and waits in the shard's queue of handshakes.
    Queued,
    /// The peer will send no more.
    Ended,
}

impl Connection {
    pub fn new(socket: Socket, generation: u32, phase: Phase, now: Tick) -> Self {
        let [low, middle, high, _] = generation.to_le_bytes();
        Self {
            socket,
            generation_and_mark: [low, middle, high & !MARKED],
            phase,
            since: now,
            reading: ReadState::Paused { more: false },
            tls: None,
            work: None,
        }
    }

    pub fn id(&self, slot: usize) -> ConnectionId {
        let [low, middle, high] = self.generation_and_mark;
        ConnectionId((slot as u64) << 32 | u64::from(u32::from_le_bytes([low, middle, high & !MARKED, 0])))
    }

    pub fn is_marked(&self) -> bool {
        self.generation_and_mark[2] & MARKED != 0
    }

    pub fn mark(&mut self) {
        self.generation_and_mark[2] |= MARKED;
    }

    pub fn unmark(&mut self) {
        self.generation_and_mark[2] &= !MARKED;
    }

    /// Allocates the work if there is none. Settling frees it again if it is still empty.
    pub fn work(&mut self) -> &mut Work {
        self.work.get_or_insert_default()
    }

    /// The device, once it has signed in.
    pub fn device(&self) -> Option<DeviceId> {
        self.phase.session().map(|session| session.device)
    }

    /// The device's current id, if it has signed in on a channel.
    pub fn channel_id(&self) -> Option<ChannelId> {
        let session = self.phase.session()?;
        session.dialect.channel_id(session.device)
    }

    /// Whether the connection is a long poll, signed in or signing in.
    pub fn is_long_poll(&self) -> bool {
        match (&self.phase, &self.work) {
            (Phase::Device(session), _) => session.dialect.is_poll(),
            (_, Some(work)) => work.device.sign_in.as_ref().is_some_and(|sign_in| sign_in.poll.is_some()),
            (_, None) => false,
        }
    }

    /// The client's TLS certificate chain, which is empty if it has shown none.
    pub fn client_chain(&self) -> tls::Chain<'_> {
        self.tls.as_ref().map_or(&[], |tls| tls.client_chain())
    }
}
