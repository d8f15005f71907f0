//! Counts each fleet's devices and their mail, stripe by stripe, with every change to a device's record.
//!
//! With these counts a start reads no device to learn a fleet's usage, and a listing skips the stripes that have no
//! matching device.

use super::cluster::NodeId;
use super::counts::{self, Counts};
use super::key::Key;
use super::records::{DeviceHeader, Presence};
use super::request::{FleetCount, SleepState};
use super::signal::Signal;
use super::transaction::{Error, Transaction};
use super::usage::Measure;
use crate::model::{DeviceId, FleetId, Stripe};

/// Identifies one count.
#[derive(Clone, Copy)]
struct Field {
    stripe: Stripe,
    fleet: FleetId,
    measure: Measure,
    /// Set only for [`Measure::Connected`], which is counted for each node so that a node's death needs no write.
    node: NodeId,
}

impl Field {
    fn pack(self) -> u128 {
        let low = u64::from(self.fleet.0) << 16 | u64::from(self.stripe.0) << 4 | self.measure as u64;
        u128::from(self.node.0) << 64 | u128::from(low)
    }

    fn unpack(packed: u128) -> Option<Self> {
        Some(Self {
            stripe: Some(Stripe(packed as u16 >> 4)).filter(|stripe| *stripe < Stripe::END)?,
            fleet: FleetId((packed >> 16) as u32),
            measure: *Measure::ALL.get((packed & 15) as usize)?,
            node: NodeId((packed >> 64) as u64),
        })
    }
}

/// What a device's record adds to its fleet's counts. Anonymous devices' mail is not counted, which saves a write.
fn contributions(DeviceHeader { enrolment, sleep_state, mail_bytes }: DeviceHeader) -> [(Measure, i64); 4] {
    let is_counted = !enrolment.is_superseded;
    let bytes = if is_counted && enrolment.fleet != FleetId::ANONYMOUS { mail_bytes } else { 0 };
    [
        (Measure::Devices, is_counted.into()),
        (Measure::Asleep, (is_counted && sleep_state != SleepState::Awake).into()),
        (Measure::Banned, (is_counted && enrolment.is_banned).into()),
        (Measure::StoredBytes, bytes.cast_signed()),
    ]
}

/// In a cluster, the fleet whose count of connected devices includes this device, if any.
fn connected_in(record: Option<DeviceHeader>) -> Option<FleetId> {
    let enrolment = record?.enrolment;
    (enrolment.fleet != FleetId::ANONYMOUS && !enrolment.is_superseded).then_some(enrolment.fleet)
}

/// Updates the counts for a device's record that is about to be replaced by `new`, or removed.
pub fn count_record(tx: &mut Transaction, device: DeviceId, new: Option<DeviceHeader>) -> Result<(), Error> {
    let old = tx.device_header(device)?;
    let stripe = device.stripe();
    match (old, new) {
        (Some(old), Some(new)) if old.enrolment.fleet == new.enrolment.fleet => {
            for ((measure, before), (_, after)) in contributions(old).into_iter().zip(contributions(new)) {
                add(tx, stripe, new.enrolment.fleet, measure, after - before)?;
            }
        }
        _ => {
            for (record, sign) in [(old, -1), (new, 1)] {
                let Some(record) = record else { continue };
                for (measure, amount) in contributions(record) {
                    add(tx, stripe, record.enrolment.fleet, measure, sign * amount)?;
                }
            }
        }
    }
    if tx.cx.cluster.is_some() {
        if old.is_some() != new.is_some() {
            tx.signal(Signal::Stored(device, new.is_some()));
        }
        if connected_in(old) != connected_in(new) {
            let node = tx.get::<Presence>(Key::PRESENCES.device(device))?.and_then(|presence| presence.node);
            count_socket(tx, stripe, connected_in(old).zip(node), connected_in(new).zip(node))?;
        }
    }
    Ok(())
}

/// In a cluster, updates the counts of connected devices when a device's socket moves between nodes.
pub fn count_move(
    tx: &mut Transaction,
    device: DeviceId,
    from: Option<NodeId>,
    to: Option<NodeId>,
) -> Result<(), Error> {
    let fleet = connected_in(tx.device_header(device)?);
    count_socket(tx, device.stripe(), fleet.zip(from), fleet.zip(to))
}

fn count_socket(
    tx: &mut Transaction,
    stripe: Stripe,
    old: Option<(FleetId, NodeId)>,
    new: Option<(FleetId, NodeId)>,
) -> Result<(), Error> {
    if old == new {
        return Ok(());
    }
    for (socket, change) in [(old, -1), (new, 1)] {
        if let Some((fleet, node)) = socket {
            store(tx, Field { stripe, fleet, measure: Measure::Connected, node }, change)?;
        }
    }
    Ok(())
}

/// Counts a message against its fleet's rate. Only a cluster stores the count, since other nodes need it.
pub fn count_accepted(tx: &mut Transaction, fleet: FleetId) -> Result<(), Error> {
    if tx.cx.cluster.is_some() {
        return add(tx, tx.cx.stripes.start, fleet, Measure::Accepted, 1);
    }
    tx.signal(Signal::Usage(fleet, Measure::Accepted, 1));
    Ok(())
}

fn add(
    tx: &mut Transaction,
    stripe: Stripe,
    fleet: FleetId,
    measure: Measure,
    change: i64,
) -> Result<(), Error> {
    if change == 0 {
        return Ok(());
    }
    tx.signal(Signal::Usage(fleet, measure, change));
    store(tx, Field { stripe, fleet, measure, node: NodeId::NOBODY }, change)
}

fn store(tx: &mut Transaction, field: Field, change: i64) -> Result<(), Error> {
    let key = match tx.cx.cluster {
        Some(_) => Key::CENSUS.stripe(tx.cx.stripes.start),
        None => key_of(field),
    };
    counts::add(tx, key, field.pack(), change).map(drop)
}

fn key_of(field: Field) -> Key {
    Key::CENSUS.stripe(field.stripe).fleet(field.fleet)
}

/// The counts of the stripes that are owned here.
pub fn read(tx: &mut Transaction) -> Result<Vec<FleetCount>, Error> {
    let cluster = tx.cx.cluster;
    let is_dead = |node| node != NodeId::NOBODY && cluster.is_some_and(|cluster| cluster.nodes.is_dead(node));
    let counts = counts::read_own(tx, Key::CENSUS)?;
    let fields = counts.into_iter().filter_map(|(field, count)| Some((Field::unpack(field)?, count)));
    let living = fields.filter(|(field, _)| !is_dead(field.node));
    let to_count =
        |(Field { stripe, fleet, measure, .. }, count)| FleetCount { stripe, fleet, measure, count };
    let fleet_counts = Vec::from_iter(living.map(to_count));
    if cluster.is_some() {
        tx.signal(Signal::Census(fleet_counts.clone()));
    }
    Ok(fleet_counts)
}

/// The counts to add for one device, and their key. It is for migrations, which write records without the rules.
pub fn counts_of(device: DeviceId, record: DeviceHeader) -> (Key, Counts) {
    let stripe = device.stripe();
    let fleet = record.enrolment.fleet;
    let field = |measure| Field { stripe, fleet, measure, node: NodeId::NOBODY };
    (
        key_of(field(Measure::Devices)),
        contributions(record).map(|(measure, amount)| (field(measure).pack(), amount)).into(),
    )
}

#[cfg(test)]
mod tests {
    use super::super::records::Device;
    use super::*;
    use crate::model::Enrolment;

    #[test]
    fn the_header_of_a_devices_record_is_read_without_the_rest() {
        let enrolment = Enrolment { fleet: FleetId(70_000), is_banned: true, is_superseded: false };
        let mut record =
            Device { enrolment, sleep_state: SleepState::Asleep, subscriptions: 3, ..Device::default() };
        record.mailbox.bytes = 4096;
        assert_eq!(postcard::from_bytes(&postcard::to_allocvec(&record).unwrap()), Ok(record.header()));
    }
}
