//! Makes a device a member of a fleet, bans it, and retires it once another has its name.

use super::device_record::{load, load_or_blank, save};
use super::operation::Effect;
use super::records::Device;
use super::request::{Answer, NameChange, Refusal, Rest};
use super::transaction::{Error, Transaction};
use super::{presence, quotas, subscriptions};
use crate::model::{CloseReason, DeviceId, Exclusion, FleetId, NameDigest, Naming, Proof};

/// Refuses a device that is banned or superseded.
pub fn check(record: &Device) -> Result<(), Refusal> {
    record.enrolment.exclusion().map_or(Ok(()), |exclusion| Err(Refusal::Excluded(exclusion)))
}

pub fn present(tx: &mut Transaction, device: DeviceId) -> Result<Answer, Error> {
    let mut record = load(tx, device)?.unwrap_or_default();
    check(&record)?;
    if let Some(Naming { proof: proof @ Proof::Code(_), .. }) = record.naming.as_deref_mut() {
        *proof = Proof::SpentCode;
        save(tx, device, &record)?;
    }
    Ok(Answer::Enrolled(record.enrolment, record.naming))
}

/// A device that `is_new` has come with no credential of its own.
pub fn enrol(
    tx: &mut Transaction,
    device: DeviceId,
    fleet: FleetId,
    naming: Option<&Naming>,
    is_new: bool,
    is_replacement: bool,
) -> Result<Answer, Error> {
    let (mut record, is_stored) = load_or_blank(tx, device)?;
    check(&record)?;
    let from = record.enrolment.fleet;
    if from == fleet && (naming.is_none() || record.naming.is_some()) {
        // It has enrolled before, and the answer may have been lost.
        if is_new && record.naming.as_deref() != naming {
            return Err(Refusal::Excluded(Exclusion::CodeSpent).into());
        }
        return Ok(Answer::Enrolled(record.enrolment, record.naming));
    }
    if !is_stored {
        tx.cx.room.check_spare()?;
    }
    if from != fleet && !is_replacement {
        quotas::check_device(tx, fleet)?;
    }

    if from != fleet && record.subscriptions > 0 {
        for subscription in subscriptions::list(tx, device)?.iter().filter(|one| one.is_shared) {
            tx.cause(Effect::ChangeFleet { address: subscription.address, from, to: fleet });
        }
    }
    release_name(tx, device, &record);
    (record.enrolment.fleet, record.naming) = (fleet, naming.cloned().map(Box::new));
    if let Some(Naming { name, proof }) = record.naming.as_deref_mut() {
        if matches!(proof, Proof::Code(_)) && !is_new {
            *proof = Proof::SpentCode;
        }
        tx.cause(Effect::IndexName { name: name.clone(), device, fleet: Some(fleet) });
    }
    record.seen_at = tx.time();
    save(tx, device, &record)?;
    Ok(Answer::Enrolled(record.enrolment, record.naming))
}

/// Its mail waits, since the ban may be lifted.
pub fn ban(tx: &mut Transaction, device: DeviceId, is_banned: bool) -> Result<(), Error> {
    let (mut record, is_stored) = load_or_blank(tx, device)?;
    if !is_stored && !is_banned {
        return Ok(());
    }
    record.enrolment.is_banned = is_banned;
    tell_name(tx, device, &record, NameChange::Banned(is_banned));
    if is_banned { shut_out(tx, device, record, CloseReason::Banned) } else { save(tx, device, &record) }
}

/// An effect can have none of its own, so the device's subscriptions are left to its next review.
pub fn supersede(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    // It gets a record even if it has none, since its own `Enrol` may be still on its way.
    let (mut record, _) = load_or_blank(tx, device)?;
    (record.enrolment.is_superseded, record.seen_at) = (true, tx.time());
    shut_out(tx, device, record, CloseReason::Superseded)
}

fn shut_out(
    tx: &mut Transaction,
    device: DeviceId,
    record: Device,
    reason: CloseReason,
) -> Result<(), Error> {
    save(tx, device, &Device { wake: None, rest: Rest::Awake, ..record })?;
    presence::disconnect(tx, device, reason)
}

/// Frees the name of a device that is being forgotten, or is changing its fleet.
pub fn release_name(tx: &mut Transaction, device: DeviceId, record: &Device) {
    if let Some(name) = record.name().filter(|_| !record.enrolment.is_superseded) {
        tx.cause(Effect::IndexName { name: name.into(), device, fleet: None });
        tell_name(tx, device, record, NameChange::Released);
    }
}

/// Makes all that follows from the name of a device that comes from another store.
pub fn restore_name(tx: &mut Transaction, device: DeviceId, record: &Device) {
    if let Some(Naming { name, proof }) = record.naming.as_deref().filter(|_| !record.enrolment.is_superseded)
    {
        tx.cause(Effect::IndexName { name: name.clone(), device, fleet: Some(record.enrolment.fleet) });
        let (is_banned, by_certificate) = (record.enrolment.is_banned, *proof == Proof::Certificate);
        tell_name(tx, device, record, NameChange::Restored { name: name.clone(), is_banned, by_certificate });
    }
}

fn tell_name(tx: &mut Transaction, device: DeviceId, record: &Device, change: NameChange) {
    if let Some(name) = record.name().map(NameDigest::of) {
        tx.cause(Effect::Name { name, fleet: record.enrolment.fleet, device, change });
    }
}
