//! Turns the old process's records back into a connection's state.

use std::time::Duration;

use crate::delivery::Feed;
use crate::model::{FleetId, ServiceId, Services, Tick};
use crate::protocols::channel::{Change, ChannelId, Receipt};
use crate::protocols::channel_client::Helo;
use crate::protocols::{Dialect, Service};
use crate::shard::context::Context;
use crate::shard::device::timer::touch_period;
use crate::shard::handover::record::*;
use crate::shard::state::{
    AddressState, CloseStage, Connection, HttpStage, Phase, Session, TimerState, Unauthenticated,
};
use crate::store::{FleetNumber, Selection};

/// Maps the old shard's numbers for Web Push broadcasts to this shard's. `None` for one that there is no room for.
pub struct BroadcastMap(Vec<Option<MappedBroadcast>>);

#[derive(Clone, Copy)]
pub struct MappedBroadcast {
    pub number: usize,
    /// Whether its version here differs from the one that the old shard knew.
    pub has_changed: bool,
}

impl BroadcastMap {
    /// Takes [`Batch::broadcasts`].
    pub fn new(cx: &mut Context, old: &[(String, Option<String>)]) -> Self {
        let map = |(name, version): &(String, Option<String>)| {
            let (number, current) = cx.protocols.services.webpush.broadcasts.index_of(name)?;
            Some(MappedBroadcast { number, has_changed: current != version.as_deref() })
        };
        Self(old.iter().map(map).collect())
    }

    pub fn followed_by(&self, device: &DeviceRecord) -> impl Iterator<Item = MappedBroadcast> {
        device.follows.iter().filter_map(|index| *self.0.get(usize::from(*index))?)
    }
}

/// `None` for a dialect that this version does not have.
pub fn phase(record: &PhaseRecord, cx: &Context, broadcasts: &BroadcastMap) -> Option<Phase> {
    Some(match record {
        PhaseRecord::Http { stage, .. } => Phase::Http((*stage).into()),
        PhaseRecord::Unauthenticated(state) => Phase::Unauthenticated(Unauthenticated {
            helo: state.helo.map(|(interval_seconds, wrong_keys)| Helo { interval_seconds, wrong_keys }),
            last_input_at: ago(cx, state.silent_ms),
            is_over_capacity: state.is_over_capacity,
        }),
        PhaseRecord::Device(device) => Phase::Device(session(device, cx, broadcasts)?),
        PhaseRecord::Closing => Phase::Closing(CloseStage::Flushed),
    })
}

/// The value for [`Connection::since`].
pub fn since(record: &Record, cx: &Context) -> Tick {
    match record.phase {
        PhaseRecord::Device(DeviceRecord { dialect: DialectRecord::Poll { wait_ms }, .. }) => {
            cx.now.tick + Duration::from_millis(wait_ms)
        }
        _ => ago(cx, record.age_ms),
    }
}

fn ago(cx: &Context, age_ms: u64) -> Tick {
    Tick(cx.now.tick.0.saturating_sub(Tick::containing(Duration::from_millis(age_ms)).0))
}

fn session(record: &DeviceRecord, cx: &Context, broadcasts: &BroadcastMap) -> Option<Session> {
    let mut dialect = match &record.dialect {
        DialectRecord::Bare(service) => Dialect::bare(Service::from_id(*service)?),
        DialectRecord::Poll { .. } => Dialect::poll(Service::Notify),
        DialectRecord::Channel { generation, ping_interval_seconds, open } => {
            let mut dialect = Dialect::channel(ChannelId::of(record.id, *generation), *ping_interval_seconds);
            for service in open {
                dialect.open(Service::from_id(*service)?);
            }
            dialect
        }
    };
    for broadcast in broadcasts.followed_by(record) {
        dialect.following.add(broadcast.number);
    }
    let mut timer_state = TimerState::new(touch_period(cx, record.id));
    timer_state.set_may_sleep(record.may_sleep);
    timer_state.set_owes_pong(record.owes_pong);
    if record.owes_touch {
        timer_state.make_touch_due();
    }
    Some(Session {
        device: record.id,
        fleet: fleet_number(record, cx).unwrap_or(FleetNumber::ANONYMOUS),
        dialect,
        feed: Feed::resume(record.sent_through, record.pace),
        timer_state,
    })
}

/// `None` if the device's fleet is no longer in the settings.
pub fn fleet_number(record: &DeviceRecord, cx: &Context) -> Option<FleetNumber> {
    match record.fleet {
        FleetId::ANONYMOUS => Some(FleetNumber::ANONYMOUS),
        id => cx.protocols.site.fleets.get(id).map(|fleet| fleet.number),
    }
}

/// Leaves out whatever concerns an outside service that is no longer in the settings.
pub fn work(connection: &mut Connection, cx: &Context, record: WorkRecord) {
    let WorkRecord { undecrypted, input, unsent, output, backfills, device_changes, receipts } = record;
    let (channel_id, outside) = (connection.channel_id(), &cx.node.site.outside);
    let is_output_sent_as_is = connection.tls.is_none() && !connection.is_long_poll();
    let work = connection.work();
    work.transport.records.incoming = undecrypted;
    work.transport.input = input;
    if is_output_sent_as_is {
        work.transport.output = [unsent, output].concat();
    } else {
        work.transport.records.outgoing = unsent;
        work.transport.output = output;
    }
    for BackfillRecord { services, after, through, below } in backfills {
        let all = Selection::of(service_set(&services), Feed::WINDOW_BYTES);
        work.device.backfills.add(Selection { after, through, below, ..all });
    }
    let change = |(service, unanswered, is_confirmed): (String, _, _)| {
        Some(Change { service: outside.find(&service)?, unanswered, is_confirmed })
    };
    work.channel.changes = device_changes.into_iter().filter_map(change).collect();
    for (service, id) in receipts {
        if let (Some(service), Some(device)) = (outside.find(&service), channel_id) {
            work.channel.receipts.push(Receipt { service, device, id });
        }
    }
    // The first send takes all the output that there is.
    work.channel.receipts.start_send();
}

fn service_set(ids: &[ServiceId]) -> Services {
    Services(ids.iter().fold(0, |set, id| set | Services::from(*id).0))
}

impl From<StageRecord> for HttpStage {
    fn from(stage: StageRecord) -> Self {
        match stage {
            StageRecord::Head => Self::Head,
            StageRecord::Body => Self::Body,
            StageRecord::Idle => Self::Idle,
            StageRecord::OverCapacity => Self::OverCapacity,
        }
    }
}

impl From<AddressStateRecord> for AddressState {
    fn from(state: AddressStateRecord) -> Self {
        match state {
            AddressStateRecord::AwaitingHeader => Self::AwaitingHeader,
            AddressStateRecord::Allowed => Self::Allowed,
            AddressStateRecord::HealthCheck => Self::HealthCheck,
            AddressStateRecord::OverRate => Self::OverRate,
        }
    }
}
