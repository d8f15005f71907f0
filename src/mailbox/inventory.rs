//! Lists stored devices in the order of their ids, a few at a time.

use super::device_record::load;
use super::key::Key;
use super::presence;
use super::records::{Device, DeviceHeader};
use super::request::{DeviceFilter, ListedDevice, Listing, SleepState};
use super::transaction::{Error, Transaction};
use crate::model::{DeviceId, Stripe};

/// The most device ids that a cluster's store returns for one `Key::NEXT_DEVICES` key.
pub const NEXT_DEVICES_MAX: usize = 256;

/// Reads up to `limit` records from the stripes that are owned here and come before `until`.
pub fn list(
    tx: &Transaction,
    from: DeviceId,
    until: Stripe,
    filter: DeviceFilter,
    limit: usize,
) -> Result<Listing, Error> {
    let until = until.min(tx.cx.stripes.end);
    let matches = |record: &[u8]| {
        let header = postcard::from_bytes::<DeviceHeader>(record);
        header.is_ok_and(|header| filter.includes(header.enrolment, header.sleep_state != SleepState::Awake))
    };
    let mut listing = Listing { next: until.first_device(), ..Listing::default() };
    let records = match tx.cx.cluster {
        Some(_) => next_in_cluster(tx, from, until, limit.min(NEXT_DEVICES_MAX - 1) + 1, &mut listing.next)?,
        None => {
            let records = tx.scan_bytes(Key::DEVICES.devices(from, until), limit + 1).take(limit + 1);
            let mut records = records.collect::<Result<Vec<_>, _>>()?;
            if let Some((key, _)) = records.split_off(limit.min(records.len())).first() {
                listing.next = Some(DeviceId(key.suffix()));
            }
            records
        }
    };
    listing.read = records.len();
    // A damaged record is skipped, so that it does not hide the others.
    for (key, record) in records.into_iter().filter(|(_, record)| matches(record)) {
        if let Some(record) =
            postcard::from_bytes::<Device>(record).ok().filter(|record| !record.is_forgotten())
        {
            listing.devices.push(listed(tx, DeviceId(key.suffix()), record)?);
        }
    }
    Ok(listing)
}

/// Reads the records of the next `count` devices in a cluster. If there are that many, the last goes in `next` instead.
fn next_in_cluster<'t>(
    tx: &'t Transaction,
    from: DeviceId,
    until: Stripe,
    count: usize,
    next: &mut Option<DeviceId>,
) -> Result<Vec<(Key, &'t [u8])>, Error> {
    let ids = tx.get_bytes(Key::NEXT_DEVICES.device(from))?.unwrap_or_default().as_chunks().0;
    let ids = ids.iter().copied().map(DeviceId).take_while(|device| device.stripe() < until);
    let mut devices = Vec::from_iter(ids.take(count));
    if devices.len() == count {
        *next = devices.pop();
    }
    let keys = Vec::from_iter(devices.into_iter().map(|device| Key::DEVICES.device(device)));
    tx.require(keys.iter().copied())?;
    keys.into_iter()
        .filter_map(|key| tx.get_bytes(key).map(|record| Some((key, record?))).transpose())
        .collect()
}

pub fn describe(tx: &Transaction, device: DeviceId) -> Result<Listing, Error> {
    let listed = load(tx, device)?.map(|record| listed(tx, device, record)).transpose()?;
    Ok(Listing { devices: Vec::from_iter(listed), next: None, read: 1 })
}

pub fn listed(tx: &Transaction, device: DeviceId, record: Device) -> Result<ListedDevice, Error> {
    Ok(ListedDevice {
        device,
        enrolment: record.enrolment,
        is_asleep: record.sleep_state != SleepState::Awake,
        is_connected: presence::holder(tx, device)?.is_some(),
        seen_at: record.seen_at,
        waiting: record.mailbox.waiting(),
        name: record.naming.map(|naming| naming.name),
    })
}
