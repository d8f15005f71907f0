//! Enrols a device in a fleet, bans it, and shuts it out once another device has taken its name.

use super::device_record::{load, load_or_blank, save};
use super::effect::Effect;
use super::records::Device;
use super::request::{Answer, NameChange, Refusal, SleepState};
use super::transaction::{Error, Transaction};
use super::{presence, quotas, subscriptions};
use crate::model::{AccessDenial, CloseReason, DeviceId, FleetId, NameDigest, Naming, Proof};

/// Checks a device that has presented its own credential, and spends the code that it enrolled with.
pub fn authenticate(tx: &mut Transaction, device: DeviceId) -> Result<Answer, Error> {
    let mut record = load(tx, device)?.unwrap_or_default();
    record.check_access()?;
    if let Some(Naming { proof: proof @ Proof::Code(_), .. }) = record.naming.as_deref_mut() {
        *proof = Proof::SpentCode;
        save(tx, device, &record)?;
    }
    Ok(Answer::Enrolled(record.enrolment, record.naming))
}

/// Makes a device a member of a fleet. `is_new` means that it came with no credential of its own.
pub fn enrol(
    tx: &mut Transaction,
    device: DeviceId,
    fleet: FleetId,
    naming: Option<&Naming>,
    is_new: bool,
    is_replacement: bool,
) -> Result<Answer, Error> {
    let (mut record, is_stored) = load_or_blank(tx, device)?;
    record.check_access()?;
    let from = record.enrolment.fleet;
    if from == fleet && (naming.is_none() || record.naming.is_some()) {
        // The device has already enrolled, and may be retrying because the answer was lost.
        if is_new && record.naming.as_deref() != naming {
            return Err(Refusal::AccessDenied(AccessDenial::CodeSpent).into());
        }
        return Ok(Answer::Enrolled(record.enrolment, record.naming));
    }
    if !is_stored {
        tx.cx.capacity.check_outside_reserve()?;
    }
    if from != fleet && !is_replacement {
        quotas::check_device(tx, fleet)?;
    }

    if from != fleet && record.subscriptions > 0 {
        for subscription in subscriptions::list(tx, device)?.iter().filter(|one| one.is_shared) {
            tx.add_effect(Effect::ChangeFleet { address: subscription.address, from, to: fleet });
        }
    }
    release_name(tx, device, &record);
    record.enrolment.fleet = fleet;
    record.naming = naming.cloned().map(Box::new);
    if let Some(Naming { name, proof }) = record.naming.as_deref_mut() {
        if matches!(proof, Proof::Code(_)) && !is_new {
            *proof = Proof::SpentCode;
        }
        tx.add_effect(Effect::IndexName { name: name.clone(), device, fleet: Some(fleet) });
    }
    record.seen_at = tx.time();
    save(tx, device, &record)?;
    Ok(Answer::Enrolled(record.enrolment, record.naming))
}

/// Bans a device or lifts its ban. Its mail is kept, since the ban may be lifted.
pub fn ban(tx: &mut Transaction, device: DeviceId, is_banned: bool) -> Result<(), Error> {
    let (mut record, is_stored) = load_or_blank(tx, device)?;
    if !is_stored && !is_banned {
        return Ok(());
    }
    record.enrolment.is_banned = is_banned;
    update_name_record(tx, device, &record, NameChange::Banned(is_banned));
    if is_banned { shut_out(tx, device, record, CloseReason::Banned) } else { save(tx, device, &record) }
}

/// Shuts out a device whose name another has taken. This runs as an effect, which can cause no further effects, so
/// the device's next review removes its subscriptions.
pub fn supersede(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    // Create the record if there is none, since the device's own `Enrol` may still be in flight.
    let (mut record, _) = load_or_blank(tx, device)?;
    record.enrolment.is_superseded = true;
    record.seen_at = tx.time();
    shut_out(tx, device, record, CloseReason::Superseded)
}

fn shut_out(
    tx: &mut Transaction,
    device: DeviceId,
    record: Device,
    reason: CloseReason,
) -> Result<(), Error> {
    save(tx, device, &Device { wake: None, sleep_state: SleepState::Awake, ..record })?;
    presence::disconnect(tx, device, reason)
}

/// Frees the name of a device that is being forgotten, or is changing its fleet.
pub fn release_name(tx: &mut Transaction, device: DeviceId, record: &Device) {
    if let Some(name) = record.name()
        && !record.enrolment.is_superseded
    {
        tx.add_effect(Effect::IndexName { name: name.into(), device, fleet: None });
        update_name_record(tx, device, record, NameChange::Released);
    }
}

/// Rebuilds the name's record and index entry for a device that is copied from another store.
pub fn restore_name(tx: &mut Transaction, device: DeviceId, record: &Device) {
    if let Some(Naming { name, proof }) = record.naming.as_deref()
        && !record.enrolment.is_superseded
    {
        tx.add_effect(Effect::IndexName { name: name.clone(), device, fleet: Some(record.enrolment.fleet) });
        let is_banned = record.enrolment.is_banned;
        let by_certificate = *proof == Proof::Certificate;
        update_name_record(
            tx,
            device,
            record,
            NameChange::Restored { name: name.clone(), is_banned, by_certificate },
        );
    }
}

fn update_name_record(tx: &mut Transaction, device: DeviceId, record: &Device, change: NameChange) {
    if let Some(name) = record.name().map(NameDigest::of) {
        tx.add_effect(Effect::Name { name, fleet: record.enrolment.fleet, device, change });
    }
}
