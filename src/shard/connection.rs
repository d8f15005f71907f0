//! A connection's slot, and the work that hangs from it while it is not idle.

use std::sync::Arc;

use super::context::Context;
use super::exchange::{Exchange, Stage};
use super::outside::Receipts;
use super::session::{Asked, Session};
use super::sign_in::Greeting;
use crate::config::StoreBackend;
use crate::delivery::Recalls;
use crate::io::{Socket, Token};
use crate::model::{CloseReason, DeviceId, Tick};
use crate::protocols::SignIn;
use crate::protocols::access::Pass;
use crate::protocols::channel::Changes;
use crate::store::{Reply, Request};
use crate::wire::{tls, websocket};

/// With this much output unsent, a connection's input waits. It is well above what a feed may queue, so
/// that acks are still read while a backlog goes out.
const UNSENT_BYTES_MAX: usize = 128 << 10;

/// In the last byte of a slot's generation: the connection is to be settled at the end of this pass.
const MARKED: u8 = 0x80;

/// A slot and its generation, which tells the slot's successive connections apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Id(pub Token);

impl Id {
    pub fn slot(self) -> usize {
        (self.0 >> 32) as usize
    }
}

/// All that an idle plain connection costs, beside its timer and its entry in the presence table.
pub struct Connection {
    pub socket: Socket,
    /// The low 23 bits of its generation, and [`MARKED`]. No reply is so late that eight million connections have come
    /// to the shard since its request.
    generation_and_mark: [u8; 3],
    pub phase: Phase,
    /// When the phase began, or when a device was last heard. On a channel, output counts too. For a long poll it
    /// is when the wait ends.
    pub since: Tick,
    pub reading: Reading,
    pub tls: Option<Box<tls::Session>>,
    pub work: Option<Box<Work>>,
}

const _: () = assert!(size_of::<Option<Connection>>() <= 64);

pub enum Phase {
    Http(Stage),
    /// A WebSocket that has not signed in.
    Greeting(Greeting),
    /// It has named its device, and is on its way to that device's home shard.
    Migrating,
    /// The kernel is passing its socket to another shard.
    Leaving,
    Device(Session),
    Closing(Ending),
}

impl Phase {
    pub fn session(&mut self) -> Option<&mut Session> {
        match self {
            Self::Device(session) => Some(session),
            _ => None,
        }
    }
}

/// Closing with input unread would send a reset, which can destroy the last reply before it is read. So a
/// connection sends what it has, shuts down its own side, and reads until the peer closes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Flushing,
    Flushed,
    Lingering,
    /// The peer has failed, or has had its time.
    Aborting,
    Aborted,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    /// Nothing is under way. `more` if the last receive left input behind.
    Paused {
        more: bool,
    },
    /// A watch or a receive is under way.
    Started,
    /// In line for its turn at a TLS handshake.
    Queued,
    Ended,
}

/// Everything that is not always needed. It is freed as soon as it is empty.
#[derive(Default)]
pub struct Work {
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    pub records: tls::Records,
    /// The size of the send under way.
    pub sending: usize,
    pub shutting_down: bool,
    /// Its close does not wait for the peer's.
    pub skips_linger: bool,
    pub decoder: websocket::Decoder,
    pub exchange: Exchange,
    /// What a WebSocket has shown as it was upgraded, until it signs in.
    pub pass: Option<Box<Pass>>,
    pub sign_in: Option<Box<SignIn>>,
    /// The serial of the request that a WebSocket waits on.
    pub asked: Option<(u32, Asked)>,
    pub asked_at: Tick,
    /// The serial of a channel's sign-in, which it does not wait for.
    pub announced: Option<u32>,
    /// Its requests hold the other end, by which the store sees that their answers are still wanted.
    pub asker: Option<Arc<()>>,
    pub recalls: Recalls,
    /// When to ask again for a page that the store could not give.
    pub refill_at: Option<Tick>,
    pub changes: Changes,
    pub receipts: Receipts,
    /// Waiting for room in the store's queue.
    pub parked: bool,
    pub closed_for: Option<CloseReason>,
    /// What the budget has been charged, and since which pass.
    pub charged: usize,
    pub held_since: u64,
}

impl Work {
    pub fn unsent_bytes(&self) -> usize {
        self.output.len() + self.records.outgoing.len() + self.sending
    }

    pub fn held_bytes(&self) -> usize {
        let buffers = [&self.input, &self.output, &self.records.incoming, &self.records.outgoing];
        buffers.map(Vec::capacity).iter().sum::<usize>()
            + self.sending
            + self.decoder.held_bytes()
            + self.receipts.held_bytes()
            + self.exchange.held_bytes()
            + self.sign_in.as_ref().map_or(0, |sign_in| sign_in.held_bytes())
    }

    /// Whether input must wait.
    pub fn is_blocked(&self) -> bool {
        self.asked.is_some()
            || self.parked
            || self.exchange.is_blocked()
            || self.unsent_bytes() >= UNSENT_BYTES_MAX
    }

    pub fn is_empty(&self) -> bool {
        self.input.is_empty()
            && self.records.incoming.is_empty()
            && self.unsent_bytes() == 0
            && self.decoder.is_idle()
            && self.exchange.is_idle()
            && self.pass.is_none()
            && self.sign_in.is_none()
            && self.announced.is_none()
            && self.recalls.is_empty()
            && self.refill_at.is_none()
            && self.changes.is_empty()
            && self.receipts.is_empty()
            && !(self.shutting_down || self.is_blocked())
    }
}

impl Connection {
    pub fn new(socket: Socket, generation: u32, phase: Phase, now: Tick) -> Self {
        let [low, middle, high, _] = generation.to_le_bytes();
        let (generation_and_mark, reading) = ([low, middle, high & !MARKED], Reading::Paused { more: false });
        Self { socket, generation_and_mark, phase, since: now, reading, tls: None, work: None }
    }

    pub fn id(&self, slot: usize) -> Id {
        let [low, middle, high] = self.generation_and_mark;
        Id((slot as u64) << 32 | u64::from(u32::from_le_bytes([low, middle, high & !MARKED, 0])))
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

    pub fn device(&self) -> Option<DeviceId> {
        match &self.phase {
            Phase::Device(session) => Some(session.device),
            _ => None,
        }
    }

    pub fn work(&mut self) -> &mut Work {
        self.work.get_or_insert_default()
    }

    pub fn enter(&mut self, cx: &mut Context, phase: Phase) {
        if let Some(device) = self.device() {
            cx.presence.remove(device, cx.current.slot());
            self.tell_routers(cx, false);
            self.count_in_fleet(cx, false);
            self.note_leaving(cx);
            if matches!(cx.settings.store, StoreBackend::Redis(_)) {
                cx.tell(Request::Leave { device });
            }
        }
        (self.phase, self.since) = (phase, cx.now.tick);
    }

    /// Acts on as much of the input as it can.
    pub fn advance(&mut self, cx: &mut Context) {
        if cx.is_paused {
            return;
        }
        let mut input = std::mem::take(&mut self.work().input);
        let mut taken = 0;
        while !self.work().is_blocked() {
            let step = match self.phase {
                Phase::Http(_) => self.read_request(cx, &mut input[taken..]),
                Phase::Greeting(_) | Phase::Device(_) => self.read_frame(cx, &mut input[taken..]),
                _ => None,
            };
            let Some(size) = step else { break };
            taken += size;
        }
        // A peer that has stopped sending may still be waiting for its answers.
        let is_spent =
            self.reading == Reading::Ended && !self.work().is_blocked() && self.work().exchange.is_idle();
        match self.phase {
            Phase::Closing(_) => return,
            Phase::Migrating | Phase::Leaving => {}
            Phase::Device(ref session) if session.dialect.is_poll() => {
                self.refill(cx);
                self.advance_poll(cx, taken < input.len());
                if matches!(self.phase, Phase::Closing(_)) {
                    return;
                }
            }
            _ if is_spent => return self.end(cx, Ending::Flushing),
            _ => self.refill(cx),
        }
        // Copied so that a few bytes left over cannot pin a large buffer.
        self.work().input = if taken == 0 { input } else { input[taken..].to_vec() };
    }

    pub fn on_reply(&mut self, cx: &mut Context, serial: u32, reply: Reply) {
        match self.phase {
            Phase::Http(_) => self.resume_request(cx, serial, reply),
            _ => self.resume_session(cx, serial, reply),
        }
    }

    /// Closes in good order, and tells a WebSocket why.
    pub fn close(&mut self, cx: &mut Context, reason: CloseReason) {
        self.close_with_code(cx, reason, reason.code());
    }

    pub fn close_with_code(&mut self, cx: &mut Context, reason: CloseReason, code: u16) {
        if matches!(self.phase, Phase::Greeting(_) | Phase::Migrating | Phase::Device(_)) {
            if self.is_polling() {
                return self.answer_poll(cx, reason);
            }
            self.turn_away(reason);
            self.work().closed_for = Some(reason);
            websocket::write_close(&mut self.work().output, code, reason.text());
            cx.counters.closes(reason).add(1);
        }
        self.end(cx, Ending::Flushing);
    }

    /// Starts to close, or hurries a close that has begun. From here on input is thrown away.
    pub fn end(&mut self, cx: &mut Context, ending: Ending) {
        if self.is_polling() {
            self.work().output = Vec::new();
        }
        match self.phase {
            Phase::Leaving | Phase::Closing(Ending::Aborting | Ending::Aborted) => return,
            Phase::Closing(_) if ending != Ending::Aborting => return,
            _ => self.enter(cx, Phase::Closing(ending)),
        }
        let work = self.work();
        (work.input, work.decoder, work.exchange, work.asker, work.announced, work.pass) = Default::default();
        (work.sign_in, work.asked, work.recalls, work.refill_at, work.changes, work.parked) =
            Default::default();
        if ending == Ending::Aborting {
            (work.output, work.records) = Default::default();
        }
    }
}
