//! Loads and saves a device's own record.

use super::deadlines::next_review;
use super::key::Key;
use super::records::{Device, Subscription};
use super::request::{Refusal, SleepState};
use super::transaction::{Error, Transaction};
use super::{census, presence};
use crate::model::{Address, DeviceId, MessageId};

/// Loads a device's record. A forgotten device counts as having none.
pub fn load(tx: &Transaction, device: DeviceId) -> Result<Option<Device>, Error> {
    Ok(load_even_if_forgotten(tx, device)?.filter(|record| !record.is_forgotten()))
}

pub fn load_even_if_forgotten(tx: &Transaction, device: DeviceId) -> Result<Option<Device>, Error> {
    tx.get_device(device)
}

/// Loads a device's record or makes a blank one, and returns whether the device is stored. A forgotten device gets
/// a blank record that keeps its pending cleanup.
pub fn load_or_blank(tx: &Transaction, device: DeviceId) -> Result<(Device, bool), Error> {
    Ok(match load_even_if_forgotten(tx, device)? {
        Some(record) if !record.is_forgotten() => (record, true),
        Some(Device { mut mailbox, .. }) => {
            mailbox.cleanup.get_or_insert_default().is_forgotten = false;
            (Device { mailbox, ..blank(tx) }, false)
        }
        None => (blank(tx), false),
    })
}

/// A record for a device that has none. Nothing is stored until the caller saves it.
pub fn blank(tx: &Transaction) -> Device {
    Device { seen_at: tx.time(), ..Device::default() }
}

/// Saves a device's record and updates its fleet's counts. The old record must have been loaded.
pub fn save(tx: &mut Transaction, device: DeviceId, record: &Device) -> Result<(), Error> {
    tx.review_by(next_review(record, tx.cx.absence, tx.time()));
    if !matches!(record.sleep_state, SleepState::Waking(_)) {
        presence::set_waking_node(tx, device, None)?;
    }
    census::count_record(tx, device, Some(record.header()))?;
    tx.put(Key::DEVICES.device(device), record)
}

pub fn remove(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    census::count_record(tx, device, None)?;
    tx.remove(Key::DEVICES.device(device));
    presence::set_waking_node(tx, device, None)
}

/// Loads the record of a device whose subscription began at id `since`. Refuses if that subscription has ended.
pub fn load_subscriber(
    tx: &Transaction,
    device: DeviceId,
    address: &Address,
    since: MessageId,
) -> Result<Device, Error> {
    let record = load(tx, device)?.ok_or(Refusal::Unknown)?;
    // No two subscriptions begin at the same id, so a match in the record saves a lookup.
    let has_lasted = since != MessageId(0) && record.joined_at.contains(&since)
        || subscription(tx, device, address)?.is_some_and(|subscription| subscription.joined_at == since);
    if has_lasted { Ok(record) } else { Err(Refusal::Unknown.into()) }
}

pub fn subscription(
    tx: &Transaction,
    device: DeviceId,
    address: &Address,
) -> Result<Option<Subscription>, Error> {
    tx.get(Key::SUBSCRIPTIONS.device(device).address(address))
}
