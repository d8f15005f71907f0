//! Counts each fleet's devices and their mail, stripe by stripe, with every change to a device's record.
//!
//! So a start reads no device to know a fleet's usage, and the inventory passes over stripes that have none of the
//! devices that it is looking for.

use super::cluster::NodeId;
use super::counts::{self, Counts};
use super::key::Key;
use super::records::{DeviceStart, Presence};
use super::request::{Rest, Tally};
use super::transaction::{Error, Signal, Transaction};
use super::usage::Measure;
use crate::model::{DeviceId, FleetId, Stripe};

/// What one count is of.
#[derive(Clone, Copy)]
struct Field {
    stripe: Stripe,
    fleet: FleetId,
    measure: Measure,
    /// For [`Measure::Connected`]. A node's death then needs no write.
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

/// What a record adds to its fleet's counts. Anonymous mail is left out, which spares it a write.
fn shares(DeviceStart { enrolment, rest, mail_bytes }: DeviceStart) -> [(Measure, i64); 4] {
    let is_counted = !enrolment.is_superseded;
    let bytes = if is_counted && enrolment.fleet != FleetId::ANONYMOUS { mail_bytes } else { 0 };
    [
        (Measure::Devices, is_counted.into()),
        (Measure::Asleep, (is_counted && rest != Rest::Awake).into()),
        (Measure::Banned, (is_counted && enrolment.is_banned).into()),
        (Measure::StoredBytes, bytes.cast_signed()),
    ]
}

/// The fleet whose connected devices it counts among, in a cluster.
fn connected_in(record: Option<DeviceStart>) -> Option<FleetId> {
    let enrolment = record?.enrolment;
    (enrolment.fleet != FleetId::ANONYMOUS && !enrolment.is_superseded).then_some(enrolment.fleet)
}

/// Comes before a device's record is replaced by the `new` one, or removed.
pub fn count_record(tx: &mut Transaction, device: DeviceId, new: Option<DeviceStart>) -> Result<(), Error> {
    let old: Option<DeviceStart> = tx.get(Key::DEVICES.device(device))?;
    let stripe = device.stripe();
    match (old, new) {
        (Some(old), Some(new)) if old.enrolment.fleet == new.enrolment.fleet => {
            for ((measure, before), (_, after)) in shares(old).into_iter().zip(shares(new)) {
                add(tx, stripe, new.enrolment.fleet, measure, after - before)?;
            }
        }
        _ => {
            for (record, sign) in [(old, -1), (new, 1)] {
                let Some(record) = record else { continue };
                for (measure, share) in shares(record) {
                    add(tx, stripe, record.enrolment.fleet, measure, sign * share)?;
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

/// In a cluster, the node that holds the device's socket has changed.
pub fn count_move(
    tx: &mut Transaction,
    device: DeviceId,
    from: Option<NodeId>,
    to: Option<NodeId>,
) -> Result<(), Error> {
    let fleet = connected_in(tx.get(Key::DEVICES.device(device))?);
    count_socket(tx, device.stripe(), fleet.zip(from), fleet.zip(to))
}

fn count_socket(
    tx: &mut Transaction,
    stripe: Stripe,
    old: Option<(FleetId, NodeId)>,
    new: Option<(FleetId, NodeId)>,
) -> Result<(), Error> {
    for (socket, change) in [(old, -1), (new, 1)] {
        if let Some((fleet, node)) = socket.filter(|_| old != new) {
            store(tx, Field { stripe, fleet, measure: Measure::Connected, node }, change)?;
        }
    }
    Ok(())
}

/// Counts a message against its fleet's rate. Other nodes need to know of it, and a restart does not.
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
pub fn read(tx: &mut Transaction) -> Result<Vec<Tally>, Error> {
    let cluster = tx.cx.cluster;
    let is_dead = |node| node != NodeId::NOBODY && cluster.is_some_and(|cluster| cluster.nodes.is_dead(node));
    let counts = counts::read_own(tx, Key::CENSUS)?;
    let fields = counts.into_iter().filter_map(|(field, count)| Some((Field::unpack(field)?, count)));
    let living = fields.filter(|(field, _)| !is_dead(field.node));
    let tally = |(Field { stripe, fleet, measure, .. }, count)| Tally { stripe, fleet, measure, count };
    let tallies = Vec::from_iter(living.map(tally));
    if cluster.is_some() {
        tx.signal(Signal::Census(tallies.clone()));
    }
    Ok(tallies)
}

/// For a migration, which writes devices' records without the rules. Gives the counts to add, under their key.
pub fn counts_of(device: DeviceId, record: DeviceStart) -> (Key, Counts) {
    let (stripe, fleet) = (device.stripe(), record.enrolment.fleet);
    let field = |measure| Field { stripe, fleet, measure, node: NodeId::NOBODY };
    (
        key_of(field(Measure::Devices)),
        shares(record).map(|(measure, share)| (field(measure).pack(), share)).into(),
    )
}

#[cfg(test)]
mod tests {
    use super::super::records::Device;
    use super::*;
    use crate::model::Enrolment;

    #[test]
    fn the_start_of_a_devices_record_is_read_without_the_rest() {
        let enrolment = Enrolment { fleet: FleetId(70_000), is_banned: true, is_superseded: false };
        let mut record = Device { enrolment, rest: Rest::Asleep, subscriptions: 3, ..Device::default() };
        record.mailbox.bytes = 4096;
        assert_eq!(postcard::from_bytes(&postcard::to_allocvec(&record).unwrap()), Ok(record.start()));
    }
}
