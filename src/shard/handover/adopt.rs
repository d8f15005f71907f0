//! A new shard makes connections of the last process's records.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use rustls::ServerConfig;

use super::record::*;
use crate::delivery::Feed;
use crate::io::uring::Carrier;
use crate::io::{Driver, Inherited, Socket};
use crate::model::{CloseReason, FleetId, Layout, ServiceId, Services, Tick};
use crate::protocols::access::Pass;
use crate::protocols::channel::{Change, ChannelId, Receipt};
use crate::protocols::channel_client::Helo;
use crate::protocols::{Dialect, Service};
use crate::shard::Shard;
use crate::shard::connection::{Connection, Ending, Phase, Reading};
use crate::shard::context::Context;
use crate::shard::deadlines::TimerState;
use crate::shard::exchange::Stage;
use crate::shard::session::Session;
use crate::shard::sign_in::Greeting;
use crate::store::{FleetNumber, Selection};
use crate::wire::tls;

/// What all arrivals of a handover share.
#[derive(Default)]
pub struct Reception {
    /// One for each of the old shards, unless its descriptors were ordinary ones.
    pub carriers: Vec<Arc<Carrier>>,
    /// For `tls.listen`.
    pub tls: Option<Arc<ServerConfig>>,
    /// How many connections could not be adopted.
    pub dropped: AtomicUsize,
}

/// The part of a batch that is for one shard.
pub struct Arrival {
    reception: Arc<Reception>,
    from: usize,
    broadcasts: Vec<(String, Option<String>)>,
    records: Vec<Record>,
    /// Of those records that have no slot in a carrier.
    descriptors: Vec<OwnedFd>,
}

impl Batch {
    /// Devices go to their home shards, and the rest stay together.
    pub fn split(
        self,
        descriptors: Vec<OwnedFd>,
        layout: Layout,
        reception: &Arc<Reception>,
    ) -> Vec<(usize, Arrival)> {
        let (from, mut descriptors, mut parts) = (self.shard.into(), descriptors.into_iter(), Vec::new());
        for record in self.connections {
            let shard = match &record.phase {
                PhaseRecord::Device(device) => layout.home(device.id),
                _ => from % layout.shards(),
            };
            let index = parts.iter().position(|(other, _)| *other == shard).unwrap_or_else(|| {
                let (reception, broadcasts) = (reception.clone(), self.broadcasts.clone());
                parts.push((
                    shard,
                    Arrival { reception, from, broadcasts, records: Vec::new(), descriptors: Vec::new() },
                ));
                parts.len() - 1
            });
            let (_, arrival) = &mut parts[index];
            if record.carrier_slot.is_none() {
                arrival.descriptors.extend(descriptors.next());
            }
            arrival.records.push(record);
        }
        parts
    }
}

/// For each of the old shard's broadcasts: its place here, and whether its version has changed.
type Places = [Option<(usize, bool)>];

impl<D: Driver> Shard<D> {
    pub(super) fn adopt_all(
        &mut self,
        Arrival { reception, from, broadcasts, records, descriptors }: Arrival,
    ) {
        let inherited = match reception.carriers.get(from) {
            Some(carrier) => Inherited::Carried(
                carrier.clone(),
                records.iter().filter_map(|record| record.carrier_slot).collect(),
            ),
            None => Inherited::Descriptors(descriptors),
        };
        let places = Vec::from_iter(broadcasts.iter().map(|(name, version)| {
            let (place, current) = self.cx.protocols.services.webpush.broadcasts.place_of(name)?;
            Some((place, current != version.as_deref()))
        }));
        let (mut sockets, before, count) =
            (self.driver.inherit(inherited), self.connections.len(), records.len());
        // If some are missing, nothing says whose the others are.
        if sockets.len() != count {
            sockets.drain(..).flatten().for_each(|socket| self.driver.close(socket));
        }
        for (socket, record) in sockets.into_iter().zip(records) {
            if let Some(socket) = socket
                && self.adopt(socket, record, &reception, &places).is_none()
            {
                self.driver.close(socket);
            }
        }
        let adopted = self.connections.len() - before;
        self.cx.node.connections.fetch_add(adopted, Ordering::Relaxed);
        reception.dropped.fetch_add(count - adopted, Ordering::Relaxed);
        self.has_settled = true;
    }

    fn adopt(
        &mut self,
        socket: Socket,
        record: Record,
        reception: &Reception,
        places: &Places,
    ) -> Option<()> {
        let now = self.cx.now.tick;
        let ago = |age_ms| Tick(now.0.saturating_sub(Tick::containing(Duration::from_millis(age_ms)).0));
        let restore = |saved: Box<_>| tls::Session::restore(*saved, reception.tls.as_ref()).map(Box::new);
        let tls = record.tls.map(restore).transpose().ok()?;
        let phase = match &record.phase {
            PhaseRecord::Http { stage, .. } => Phase::Http((*stage).into()),
            PhaseRecord::Greeting(greeting) => Phase::Greeting(Greeting {
                helo: greeting
                    .helo
                    .map(|(interval_seconds, wrong_keys)| Helo { interval_seconds, wrong_keys }),
                heard: ago(greeting.silent_ms),
                is_over_capacity: greeting.is_over_capacity,
            }),
            PhaseRecord::Device(device) => Phase::Device(device.session(&self.cx, places)?),
            PhaseRecord::Closing => Phase::Closing(Ending::Flushed),
        };

        let slot = self.insert(socket, phase);
        let connection = &mut self.connections[slot];
        (connection.since, connection.tls) = (ago(record.age_ms), tls);
        if let PhaseRecord::Device(DeviceRecord { dialect: DialectRecord::Poll { wait_ms }, .. }) =
            record.phase
        {
            connection.since = now + Duration::from_millis(wait_ms);
        }
        if record.has_input_ended {
            connection.reading = Reading::Ended;
        }
        self.cx.current = connection.id(slot);
        if let Some(work) = record.work {
            connection.restore_work(&self.cx, *work);
        }
        self.census.join(connection);
        if connection.work.is_some() || connection.device().is_none() {
            self.handover.deferred.push(self.cx.current);
        }
        match record.phase {
            PhaseRecord::Http { client: Some(client), .. } => self.cx.restore_address(client),
            PhaseRecord::Greeting(greeting) => {
                let chain = connection.tls.as_ref().map_or(&[][..], |tls| tls.client_chain());
                connection.work().pass =
                    Pass::of(&self.cx.protocols.site, greeting.key.as_deref(), chain, self.cx.now);
            }
            PhaseRecord::Device(device) => self.note_present(slot, &device, places),
            _ => {}
        }
        Some(())
    }

    /// It has not signed in anew, so neither the store nor a monitor hears of it. Routers get a whole list.
    fn note_present(&mut self, slot: usize, device: &DeviceRecord, places: &Places) {
        self.cx
            .presence
            .insert(device.id, slot, |slot| self.connections.get(slot).and_then(Connection::device));
        self.connections[slot].count_in_fleet(&self.cx, true);
        if device.may_sleep {
            self.cx.whereabouts.forget_one(slot);
        }
        if matches!(device.dialect, DialectRecord::Channel { .. }) && !self.cx.has_channels() {
            self.cx.node.has_channels.store(true, Ordering::Relaxed);
        }
        if device.fleet_number(&self.cx).is_none() {
            return self.with(slot, |connection, cx| connection.close(cx, CloseReason::AccessChanged));
        }
        for (place, _) in device.followed(places).filter(|(_, has_changed)| *has_changed) {
            self.announce_to(slot, place);
        }
    }
}

impl DeviceRecord {
    /// `None` for a dialect that this version does not have.
    fn session(&self, cx: &Context, places: &Places) -> Option<Session> {
        let mut dialect = match &self.dialect {
            DialectRecord::Bare(service) => Dialect::bare(Service::from_id(*service)?),
            DialectRecord::Poll { .. } => Dialect::poll(Service::Notify),
            DialectRecord::Channel { generation, ping_interval_seconds, open } => {
                let mut dialect =
                    Dialect::channel(ChannelId::of(self.id, *generation), *ping_interval_seconds);
                for service in open {
                    dialect.open(Service::from_id(*service)?);
                }
                dialect
            }
        };
        self.followed(places).for_each(|(place, _)| dialect.following.add(place));
        let mut timer_state = TimerState::new(cx, self.id);
        timer_state.set(TimerState::MAY_SLEEP, self.may_sleep);
        timer_state.set(TimerState::PINGED, self.owes_pong);
        if self.owes_touch {
            timer_state.owe_touch();
        }
        let fleet = self.fleet_number(cx).unwrap_or(FleetNumber::ANONYMOUS);
        Some(Session {
            device: self.id,
            fleet,
            dialect,
            feed: Feed::at(self.sent_through, self.pace),
            timer_state,
        })
    }

    /// `None` if its fleet is no longer in the settings.
    fn fleet_number(&self, cx: &Context) -> Option<FleetNumber> {
        match self.fleet {
            FleetId::ANONYMOUS => Some(FleetNumber::ANONYMOUS),
            id => cx.protocols.site.fleets.get(id).map(|fleet| fleet.number),
        }
    }

    fn followed(&self, places: &Places) -> impl Iterator<Item = (usize, bool)> {
        self.follows.iter().filter_map(|index| *places.get(usize::from(*index))?)
    }
}

impl Connection {
    /// What concerns an outside service that is no longer in the settings is left out.
    fn restore_work(&mut self, cx: &Context, record: WorkRecord) {
        let WorkRecord { undecrypted, input, unsent, output, backfills, device_changes, receipts } = record;
        let (channel, outside) = (self.channel_id(), &cx.node.site.outside);
        let is_sent_as_it_is = self.tls.is_none() && !self.is_polling();
        let work = self.work();
        (work.records.incoming, work.input) = (undecrypted, input);
        if is_sent_as_it_is {
            work.output = [unsent, output].concat();
        } else {
            (work.records.outgoing, work.output) = (unsent, output);
        }
        for BackfillRecord { services, after, through, below } in backfills {
            work.recalls.add(Selection {
                after,
                through,
                below,
                ..Selection::of(set_of(&services), Feed::WINDOW_BYTES)
            });
        }
        let change = |(service, unanswered, is_confirmed): (String, _, _)| {
            Some(Change { service: outside.find(&service)?, unanswered, is_confirmed })
        };
        work.changes = device_changes.into_iter().filter_map(change).collect();
        for (service, id) in receipts {
            if let Some((service, device)) = outside.find(&service).zip(channel) {
                work.receipts.push(Receipt { service, device, id });
            }
        }
        // The first send takes all the output that there is.
        work.receipts.on_sending();
    }
}

impl From<StageRecord> for Stage {
    fn from(stage: StageRecord) -> Self {
        match stage {
            StageRecord::Head => Self::Head,
            StageRecord::Body => Self::Body,
            StageRecord::Idle => Self::Idle,
            StageRecord::OverCapacity => Self::OverCapacity,
        }
    }
}

fn set_of(ids: &[ServiceId]) -> Services {
    Services(ids.iter().fold(0, |set, id| set | Services::from(*id).0))
}
