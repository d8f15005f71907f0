//! Enforces each fleet's quotas.
//!
//! A check uses the committed usage, so concurrent requests can together exceed a quota by their own number. The
//! rate limit compensates for that afterwards.

use super::census;
use super::records::Entry;
use super::request::Refusal;
use super::signal::Signal;
use super::transaction::{Error, Transaction};
use super::usage::Measure;
use crate::metrics::Quota;
use crate::model::{AccessDenial, FleetId, Message};

/// Refuses if the fleet is at its `max_devices`.
pub fn check_device(tx: &mut Transaction, id: FleetId) -> Result<(), Error> {
    let Some(fleet) = tx.cx.fleets.get(id) else { return Ok(()) };
    if fleet.quota(Quota::Devices).is_some_and(|limit| fleet.usage.of(Measure::Devices) >= limit) {
        return refuse(tx, id, Quota::Devices, Refusal::AccessDenied(AccessDenial::FleetFull));
    }
    Ok(())
}

/// Refuses if the message would exceed the fleet's `max_stored` or `max_rate`. A fleet with no mail has room for
/// any one message.
///
/// `pending_copies` is how many copies earlier broadcasts have yet to store. They are assumed to be of the same size.
pub fn check_message(
    tx: &mut Transaction,
    id: FleetId,
    message: &Message,
    pending_copies: u64,
) -> Result<(), Error> {
    let Some(fleet) = tx.cx.fleets.get(id) else { return Ok(()) };
    if let Some(limit) = fleet.quota(Quota::StoredBytes)
        && !message.is_live_only()
    {
        let cost = Entry::cost_of(message.payload.len());
        let stored = fleet.usage.of(Measure::StoredBytes).saturating_add(pending_copies.saturating_mul(cost));
        if stored > 0 && stored.saturating_add(cost) > limit {
            return refuse(tx, id, Quota::StoredBytes, Refusal::FleetStored);
        }
    }
    if fleet.settings.max_rate > 0 && !fleet.usage.is_within_rate(fleet.settings.max_rate, tx.time()) {
        return refuse(tx, id, Quota::Rate, Refusal::FleetRate);
    }
    Ok(())
}

/// Counts an accepted message against the fleet's `max_rate`.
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
