//! The old shard's last act: it turns each connection into a record, and gives it up.

use std::collections::HashMap;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use crossbeam::channel::Sender;

use super::record::*;
use crate::io::{Driver, Socket, Whence};
use crate::model::{ServiceId, Services, Tick};
use crate::protocols::Service;
use crate::shard::Shard;
use crate::shard::connection::{Connection, Ending, Phase, Reading, Work};
use crate::shard::context::Context;
use crate::shard::deadlines::TimerState;
use crate::shard::exchange::Stage;
use crate::shard::session::Session;
use crate::store::Selection;
use crate::wire::websocket;

/// One message on a Unix socket takes 253 descriptors at most.
const CONNECTIONS_PER_BATCH: usize = 250;

/// Takes batches to the next process, and may wait.
pub trait BatchSink: Send + Sync {
    fn send(&self, batch: Batch, descriptors: &[BorrowedFd]) -> io::Result<()>;
}

/// A shard that is waiting for its last sends to end.
pub struct Departure {
    sink: Arc<dyn BatchSink>,
    /// Told how many connections could not be saved.
    done: Sender<io::Result<usize>>,
    /// By slot.
    pub unsent: HashMap<usize, Vec<u8>>,
}

impl Departure {
    pub fn new(sink: Arc<dyn BatchSink>, done: Sender<io::Result<usize>>) -> Self {
        Self { sink, done, unsent: HashMap::new() }
    }
}

impl<D: Driver> Shard<D> {
    /// Afterwards it has no connections. Their sockets are neither shut down nor closed, and their keys are wiped.
    pub(super) fn save_all(&mut self, Departure { sink, done, mut unsent }: Departure) {
        let (mut records, mut sockets, mut unsaved, mut outcome) = (Vec::new(), Vec::new(), 0, Ok(()));
        for (slot, connection) in std::mem::take(&mut self.connections) {
            if matches!(connection.phase, Phase::Closing(Ending::Aborting | Ending::Aborted)) {
                continue;
            }
            self.cx.current = connection.id(slot);
            let (socket, unsent) = (connection.socket, unsent.remove(&slot).unwrap_or_default());
            match (self.driver.whence(socket), connection.save(&self.cx, self.handover.paused_at, unsent)) {
                (Some(Whence::Carrier(slot)), Some(record)) => {
                    records.push(Record { carrier_slot: Some(slot), ..record })
                }
                (Some(Whence::Descriptor(_)), Some(record)) => {
                    records.push(record);
                    sockets.push(socket);
                }
                _ => unsaved += 1,
            }
            if records.len() == CONNECTIONS_PER_BATCH {
                outcome = outcome.and_then(|()| self.send_batch(&*sink, &mut records, &mut sockets));
            }
        }
        if !records.is_empty() {
            outcome = outcome.and_then(|()| self.send_batch(&*sink, &mut records, &mut sockets));
        }
        _ = done.send(outcome.map(|()| unsaved));
    }

    fn send_batch(
        &self,
        sink: &dyn BatchSink,
        records: &mut Vec<Record>,
        sockets: &mut Vec<Socket>,
    ) -> io::Result<()> {
        let descriptors = sockets.drain(..).filter_map(|socket| match self.driver.whence(socket)? {
            Whence::Descriptor(descriptor) => Some(descriptor),
            Whence::Carrier(_) => None,
        });
        let broadcasts = self.cx.protocols.services.webpush.broadcasts.places();
        let batch = Batch {
            shard: self.cx.index as u16,
            broadcasts: broadcasts.map(|(name, version)| (name.into(), version.map(Into::into))).collect(),
            connections: std::mem::replace(records, Vec::with_capacity(CONNECTIONS_PER_BATCH)),
        };
        sink.send(batch, &Vec::from_iter(descriptors))
    }
}

impl Connection {
    /// `None` for one that is in the middle of a TLS handshake or of a sign-in, or that still waits for the store.
    fn save(self, cx: &Context, paused_at: Tick, mut unsent: Vec<u8>) -> Option<Record> {
        let is_polling = self.is_polling();
        let Self { phase, since, reading, mut tls, mut work, .. } = self;
        if work.as_ref().is_some_and(|work| work.asked.is_some() || !work.exchange.is_idle()) {
            return None;
        }
        let is_closing = matches!(phase, Phase::Closing(_));
        if let Some(session) =
            tls.as_mut().filter(|session| is_closing || session.is_in_rustls() && !is_polling)
        {
            let Work { output, records, .. } = &mut **work.get_or_insert_default();
            let mut plain = std::mem::take(output);
            // Only content makes rustls send what it holds back, and a pong may be sent unasked.
            if matches!(phase, Phase::Greeting(_) | Phase::Device(_)) {
                websocket::write_pong(&mut plain, &[]);
            }
            let is_last = matches!(phase, Phase::Closing(Ending::Flushing));
            if is_last || !plain.is_empty() {
                // A failed session refuses to be saved, and one that is closing need not be.
                _ = session.seal(records, &plain, is_last);
            }
        }
        let no_records = Default::default();
        let tls = match tls.filter(|_| !is_closing) {
            Some(session) => {
                Some(session.save(work.as_ref().map_or(&no_records, |work| &work.records)).ok()?.into())
            }
            None => None,
        };
        let age_ms = |tick: Tick| paused_at.start().saturating_sub(tick.start()).as_millis() as u64;
        let phase_record = match &phase {
            Phase::Http(stage) => PhaseRecord::Http { stage: (*stage).into(), client: cx.save_address() },
            Phase::Greeting(greeting) => PhaseRecord::Greeting(Box::new(GreetingRecord {
                helo: greeting.helo.map(|helo| (helo.interval_seconds, helo.wrong_keys)),
                silent_ms: age_ms(greeting.heard),
                is_over_capacity: greeting.is_over_capacity,
                key: work.as_mut().and_then(|work| work.pass.take()?.key),
            })),
            Phase::Device(session) => PhaseRecord::Device(session.save(cx, since)),
            Phase::Closing(_) => PhaseRecord::Closing,
            Phase::Migrating | Phase::Leaving => return None,
        };
        let work = work.map(|mut work| {
            unsent.append(&mut work.records.outgoing);
            Box::new(WorkRecord { unsent, ..work.save(cx) })
        });
        Some(Record {
            carrier_slot: None,
            age_ms: age_ms(since),
            phase: phase_record,
            tls,
            has_input_ended: reading == Reading::Ended,
            work,
        })
    }
}

impl Session {
    fn save(&self, cx: &Context, since: Tick) -> DeviceRecord {
        let Self { device, fleet, dialect, feed, mut timer_state } = *self;
        let dialect_record = match (dialect.channel_id(device), Service::of_bare(dialect)) {
            _ if dialect.is_poll() => DialectRecord::Poll {
                wait_ms: since.start().saturating_sub(cx.now.tick.start()).as_millis() as u64,
            },
            (None, Some(service)) => DialectRecord::Bare(service.id()),
            (id, _) => DialectRecord::Channel {
                generation: id.map_or(0, |id| id.generation()),
                ping_interval_seconds: dialect.ping_interval().unwrap_or_default().as_secs() as u32,
                open: ids_of(dialect.services()),
            },
        };
        let places = if dialect.following.is_empty() {
            0
        } else {
            cx.protocols.services.webpush.broadcasts.places().count()
        };
        DeviceRecord {
            id: device,
            fleet: cx.protocols.site.fleets.numbered(fleet).id,
            dialect: dialect_record,
            follows: (0..places)
                .filter(|place| dialect.following.includes(*place))
                .map(|place| place as u16)
                .collect(),
            sent_through: feed.sent(),
            pace: feed.pace(),
            may_sleep: timer_state.has(TimerState::MAY_SLEEP),
            owes_pong: timer_state.has(TimerState::PINGED),
            owes_touch: timer_state.turn_period(cx, device),
        }
    }
}

impl Work {
    fn save(self, cx: &Context) -> WorkRecord {
        let name = |service| cx.node.site.outside.name(service).to_owned();
        let backfill = |&Selection { services, after, through, below, .. }| BackfillRecord {
            services: ids_of(services),
            after,
            through,
            below,
        };
        let changes = self.changes.iter();
        WorkRecord {
            undecrypted: self.records.incoming,
            input: [self.decoder.rewind(), self.exchange.rewind(self.input)].concat(),
            unsent: Vec::new(),
            output: self.output,
            backfills: self.recalls.selections().iter().map(backfill).collect(),
            device_changes: changes
                .map(|change| (name(change.service), change.unanswered, change.is_confirmed))
                .collect(),
            receipts: self
                .receipts
                .iter()
                .map(|receipt| (name(receipt.service), receipt.id.clone()))
                .collect(),
        }
    }
}

impl From<Stage> for StageRecord {
    fn from(stage: Stage) -> Self {
        match stage {
            Stage::Head => Self::Head,
            Stage::Body => Self::Body,
            Stage::Idle => Self::Idle,
            Stage::OverCapacity => Self::OverCapacity,
        }
    }
}

fn ids_of(services: Services) -> Vec<ServiceId> {
    Service::ALL.iter().filter(|service| services.includes(**service)).map(|service| service.id()).collect()
}
