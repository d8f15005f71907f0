//! Holds each fleet to its quotas.
//!
//! A check goes by the usage that has been committed, so requests that are under way together can pass a quota by
//! their own number. A rate makes up for that afterwards.

use super::census;
use super::records::Entry;
use super::request::Refusal;
use super::transaction::{Error, Signal, Transaction};
use super::usage::Measure;
use crate::counters::Quota;
use crate::model::{Exclusion, FleetId, Message};

/// Whether the fleet may have one more device.
pub fn check_device(tx: &mut Transaction, id: FleetId) -> Result<(), Error> {
    let Some(fleet) = tx.cx.fleets.get(id) else { return Ok(()) };
    if fleet.quota(Quota::Devices).is_some_and(|most| fleet.usage.of(Measure::Devices) >= most) {
        return refuse(tx, id, Quota::Devices, Refusal::Excluded(Exclusion::FleetFull));
    }
    Ok(())
}

/// Whether the fleet may be sent this message. A fleet with no mail has room for any one.
///
/// Earlier broadcasts have yet to store so many `pending_copies`, which are taken to be of the same size.
pub fn check_message(
    tx: &mut Transaction,
    id: FleetId,
    message: &Message,
    pending_copies: u64,
) -> Result<(), Error> {
    let Some(fleet) = tx.cx.fleets.get(id) else { return Ok(()) };
    if let Some(most) = fleet.quota(Quota::StoredBytes).filter(|_| !message.is_live_only()) {
        let cost = Entry::cost_of(message.payload.len());
        let stored = fleet.usage.of(Measure::StoredBytes).saturating_add(pending_copies.saturating_mul(cost));
        if stored > 0 && stored.saturating_add(cost) > most {
            return refuse(tx, id, Quota::StoredBytes, Refusal::FleetStored);
        }
    }
    if fleet.settings.max_rate > 0 && !fleet.usage.is_within_rate(fleet.settings.max_rate, tx.time()) {
        return refuse(tx, id, Quota::Rate, Refusal::FleetRate);
    }
    Ok(())
}

/// The fleet has been sent a message.
pub fn charge_message(tx: &mut Transaction, id: FleetId) -> Result<(), Error> {
    match tx.cx.fleets.get(id) {
        Some(fleet) if fleet.settings.max_rate > 0 => census::count_accepted(tx, id),
        _ => Ok(()),
    }
}

fn refuse(tx: &mut Transaction, fleet: FleetId, quota: Quota, refusal: Refusal) -> Result<(), Error> {
    tx.signal(Signal::OverQuota(fleet, quota));
    Err(refusal.into())
}
