//! The old shard's last act: it turns each connection into a record, and gives it up.

use std::io;

use crate::io::{Driver, Socket, SocketLocation};
use crate::model::{ServiceId, Services, Tick};
use crate::protocols::Service;
use crate::shard::context::Context;
use crate::shard::device::timer::touch_period;
use crate::shard::event_loop::Shard;
use crate::shard::handover::record::*;
use crate::shard::handover::{BatchSink, SaveTarget};
use crate::shard::state::{
    AddressState, ClientAddress, CloseStage, Connection, HttpStage, Phase, ReadState, Session, Work,
};
use crate::store::Selection;
use crate::wire::websocket;

/// One message on a Unix socket takes 253 descriptors at most.
const CONNECTIONS_PER_BATCH: usize = 250;

impl<D: Driver> Shard<D> {
    /// Leaves the shard with no connections. Their sockets are neither shut down nor closed, and their keys are wiped.
    pub(super) fn save_all(&mut self, SaveTarget { sink, done }: SaveTarget) {
        let mut unsent = std::mem::take(&mut self.handover.unsent);
        let (mut records, mut sockets) = (Vec::new(), Vec::new());
        let (mut unsaved, mut outcome) = (0, Ok(()));
        for (slot, connection) in self.table.take_all() {
            if connection.phase.is_aborted() {
                continue;
            }
            self.cx.current = connection.id(slot);
            let (socket, unsent) = (connection.socket, unsent.remove(&slot).unwrap_or_default());
            let record = save_connection(connection, &self.cx, self.handover.paused_at, unsent);
            match (self.driver.locate(socket), record) {
                (Some(SocketLocation::HandoverRing(slot)), Some(record)) => {
                    records.push(Record { ring_slot: Some(slot), ..record })
                }
                (Some(SocketLocation::Descriptor(_)), Some(record)) => {
                    records.push(record);
                    sockets.push(socket);
                }
                _ => unsaved += 1,
            }
            if records.len() == CONNECTIONS_PER_BATCH && outcome.is_ok() {
                outcome = self.send_batch(&*sink, &mut records, &mut sockets);
            }
        }
        if !records.is_empty() && outcome.is_ok() {
            outcome = self.send_batch(&*sink, &mut records, &mut sockets);
        }
        _ = done.send(outcome.map(|()| unsaved));
    }

    /// Empties `records` and `sockets`.
    fn send_batch(
        &self,
        sink: &dyn BatchSink,
        records: &mut Vec<Record>,
        sockets: &mut Vec<Socket>,
    ) -> io::Result<()> {
        let descriptors = sockets.drain(..).filter_map(|socket| match self.driver.locate(socket)? {
            SocketLocation::Descriptor(descriptor) => Some(descriptor),
            SocketLocation::HandoverRing(_) => None,
        });
        let broadcasts = self.cx.protocols.services.webpush.broadcasts.entries();
        let batch = Batch {
            shard: self.cx.index as u16,
            broadcasts: broadcasts.map(|(name, version)| (name.into(), version.map(Into::into))).collect(),
            connections: std::mem::replace(records, Vec::with_capacity(CONNECTIONS_PER_BATCH)),
        };
        sink.send(batch, &Vec::from_iter(descriptors))
    }
}

/// `None` for a connection that is in the middle of a TLS handshake or of a sign-in, or that still waits for the store.
/// `unsent` is what was left of its cancelled send.
fn save_connection(
    mut connection: Connection,
    cx: &Context,
    paused_at: Tick,
    unsent: Vec<u8>,
) -> Option<Record> {
    if connection.work.as_ref().is_some_and(|work| work.device.is_waiting() || !work.http.is_idle()) {
        return None;
    }
    flush_tls(&mut connection);
    let Connection { phase, since, reading, tls, mut work, .. } = connection;
    let tls = match tls {
        Some(session) if !matches!(phase, Phase::Closing(_)) => {
            let no_records = Default::default();
            let records = work.as_ref().map_or(&no_records, |work| &work.transport.records);
            Some(session.save(records).ok()?.into())
        }
        _ => None,
    };
    let age_ms = |tick: Tick| paused_at.start().saturating_sub(tick.start()).as_millis() as u64;
    let phase = match &phase {
        Phase::Http(stage) => {
            let client = cx.client_addresses.get(cx.current.slot());
            let client = client.map(|ClientAddress { address, state }| (address, state.into()));
            PhaseRecord::Http { stage: (*stage).into(), client }
        }
        Phase::Unauthenticated(state) => PhaseRecord::Unauthenticated(Box::new(UnauthenticatedRecord {
            helo: state.helo.map(|helo| (helo.interval_seconds, helo.wrong_keys)),
            silent_ms: age_ms(state.last_input_at),
            is_over_capacity: state.is_over_capacity,
            key: work.as_mut().and_then(|work| work.device.credentials.take()?.key),
        })),
        Phase::Device(session) => PhaseRecord::Device(save_session(session, cx, since)),
        Phase::Closing(_) => PhaseRecord::Closing,
        Phase::Migrating | Phase::Exporting => return None,
    };
    Some(Record {
        ring_slot: None,
        age_ms: age_ms(since),
        phase,
        tls,
        has_input_ended: reading == ReadState::Ended,
        work: work.map(|work| Box::new(save_work(*work, cx, unsent))),
    })
}

/// Encrypts the output of a session that is closing, and so will not be saved, or that is still in rustls.
fn flush_tls(connection: &mut Connection) {
    let is_long_poll = connection.is_long_poll();
    let Some(session) = &mut connection.tls else { return };
    let must_flush = matches!(connection.phase, Phase::Closing(_)) || session.is_in_rustls() && !is_long_poll;
    if !must_flush {
        return;
    }
    let transport = &mut connection.work.get_or_insert_default().transport;
    let mut plain = std::mem::take(&mut transport.output);
    // Only content makes rustls send what it holds back, and a pong may be sent unasked.
    if matches!(connection.phase, Phase::Unauthenticated(_) | Phase::Device(_)) {
        websocket::write_pong(&mut plain, &[]);
    }
    let is_last = matches!(connection.phase, Phase::Closing(CloseStage::Flushing));
    if is_last || !plain.is_empty() {
        // An error needs no handling: a failed session refuses to be saved, and one that is closing need not be.
        _ = session.seal(&mut transport.records, &plain, is_last);
    }
}

fn save_session(session: &Session, cx: &Context, since: Tick) -> DeviceRecord {
    let Session { device, fleet, dialect, feed, mut timer_state } = *session;
    let dialect_record = if dialect.is_poll() {
        DialectRecord::Poll { wait_ms: since.start().saturating_sub(cx.now.tick.start()).as_millis() as u64 }
    } else {
        match (dialect.channel_id(device), Service::of_bare(dialect)) {
            (None, Some(service)) => DialectRecord::Bare(service.id()),
            (id, _) => DialectRecord::Channel {
                generation: id.map_or(0, |id| id.generation()),
                ping_interval_seconds: dialect.ping_interval().unwrap_or_default().as_secs() as u32,
                open: service_ids(dialect.services()),
            },
        }
    };
    let mut follows = Vec::new();
    if !dialect.following.is_empty() {
        for broadcast in 0..cx.protocols.services.webpush.broadcasts.entries().count() {
            if dialect.following.includes(broadcast) {
                follows.push(broadcast as u16);
            }
        }
    }
    DeviceRecord {
        id: device,
        fleet: cx.protocols.site.fleets.numbered(fleet).id,
        dialect: dialect_record,
        follows,
        sent_through: feed.sent(),
        pace: feed.state(),
        may_sleep: timer_state.may_sleep(),
        owes_pong: timer_state.owes_pong(),
        owes_touch: timer_state.enter_period(touch_period(cx, device)),
    }
}

fn save_work(work: Work, cx: &Context, mut unsent: Vec<u8>) -> WorkRecord {
    let Work { mut transport, http, device, channel, .. } = work;
    let name = |service| cx.node.site.outside.name(service).to_owned();
    let backfill = |&Selection { services, after, through, below, .. }| BackfillRecord {
        services: service_ids(services),
        after,
        through,
        below,
    };
    let changes =
        channel.changes.iter().map(|change| (name(change.service), change.unanswered, change.is_confirmed));
    unsent.append(&mut transport.records.outgoing);
    WorkRecord {
        undecrypted: transport.records.incoming,
        input: [device.decoder.rewind(), http.reader.rewind(transport.input)].concat(),
        unsent,
        output: transport.output,
        backfills: device.backfills.selections().iter().map(backfill).collect(),
        device_changes: changes.collect(),
        receipts: channel
            .receipts
            .iter()
            .map(|receipt| (name(receipt.service), receipt.id.clone()))
            .collect(),
    }
}

fn service_ids(services: Services) -> Vec<ServiceId> {
    Service::ALL.iter().filter(|service| services.includes(**service)).map(|service| service.id()).collect()
}

impl From<HttpStage> for StageRecord {
    fn from(stage: HttpStage) -> Self {
        match stage {
            HttpStage::Head => Self::Head,
            HttpStage::Body => Self::Body,
            HttpStage::Idle => Self::Idle,
            HttpStage::OverCapacity => Self::OverCapacity,
        }
    }
}

impl From<AddressState> for AddressStateRecord {
    fn from(state: AddressState) -> Self {
        match state {
            AddressState::AwaitingHeader => AddressStateRecord::AwaitingHeader,
            AddressState::Allowed => AddressStateRecord::Allowed,
            AddressState::HealthCheck => AddressStateRecord::HealthCheck,
            AddressState::OverRate => AddressStateRecord::OverRate,
        }
    }
}
