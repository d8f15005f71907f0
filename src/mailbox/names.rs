//! Keeps which device has each name, the code that can claim it, and the index in which names are searched.
//!
//! A name is owned by its digest, so messages by name spread over all threads. The index has one owner, so a page of it
//! is one read. Only an enrolment writes to it, and no message reads it.

use super::key::Key;
use super::operation::Effect;
use super::quotas;
use super::request::{
    Claim, Claimant, Holder, Matches, NameChange, NameEntry, NamePlace, NameRecord, Refusal,
};
use super::transaction::{Error, Transaction};
use crate::model::{CodeId, DeviceId, Exclusion, FleetId, NameDigest, Naming, Proof};

/// The most that a search reads at once, if it has to pass over other fleets' names.
const PLACES_PER_SEARCH: usize = 2048;

pub fn load(tx: &Transaction, name: NameDigest) -> Result<Option<NameRecord>, Error> {
    tx.get(Key::NAMES.with(&name.0))
}

fn save(tx: &mut Transaction, name: NameDigest, mut record: NameRecord) -> Result<(), Error> {
    record.entries.retain(|entry| entry.code.is_some() || entry.holder.is_some() || !entry.banned.is_empty());
    tx.set(Key::NAMES.with(&name.0), (!record.entries.is_empty()).then_some(&record))
}

fn entry_of(record: &mut NameRecord, fleet: FleetId) -> &mut NameEntry {
    let index = record.entries.iter().position(|entry| entry.fleet == fleet).unwrap_or_else(|| {
        record.entries.push(NameEntry { fleet, ..NameEntry::default() });
        record.entries.len() - 1
    });
    &mut record.entries[index]
}

pub fn issue_code(tx: &mut Transaction, fleet: FleetId, name: &str, code: CodeId) -> Result<(), Error> {
    tx.cx.room.check_spare()?;
    let digest = NameDigest::of(name);
    let mut record = NameRecord { name: name.into(), ..load(tx, digest)?.unwrap_or_default() };
    entry_of(&mut record, fleet).code = Some(code);
    save(tx, digest, record)
}

pub fn restore(tx: &mut Transaction, record: &NameRecord) -> Result<(), Error> {
    tx.cx.room.check()?;
    save(tx, NameDigest::of(&record.name), record.clone())
}

pub fn claim(
    tx: &mut Transaction,
    fleet: FleetId,
    by: &Claimant,
    candidate: Holder,
    is_member: bool,
) -> Result<Claim, Error> {
    let mut record = load(tx, by.name())?.unwrap_or_default();
    if let Claimant::Certificate(name) = by {
        record.name.clone_from(name);
    }
    let naming =
        Naming { name: record.name.clone(), proof: candidate.code.map_or(Proof::Certificate, Proof::Code) };
    let entry = entry_of(&mut record, fleet);
    let refusal = |exclusion| Err(Refusal::Excluded(exclusion).into());
    match candidate.code {
        Some(_) if entry.code != candidate.code => return refusal(Exclusion::CodeSpent),
        None if !entry.banned.is_empty() => return refusal(Exclusion::Banned),
        // An operator has given the name to that device, perhaps to replace this certificate's.
        None if entry.holder.is_some_and(|holder| holder.code.is_some()) => {
            return refusal(Exclusion::Superseded);
        }
        _ => {}
    }
    if let Some(holder) = entry.holder.filter(|holder| holder.code == candidate.code) {
        if holder.device == candidate.device || holder.was_new && candidate.was_new {
            return Ok(Claim { device: holder.device, naming, is_replacement: false });
        } else if candidate.code.is_some() {
            return refusal(Exclusion::CodeSpent);
        }
    }

    tx.cx.room.check_spare()?;
    let superseded = entry.holder.replace(candidate).filter(|holder| holder.device != candidate.device);
    match superseded {
        Some(Holder { device, .. }) => {
            tx.cause(Effect::Supersede(device));
            tx.cause(Effect::IndexName { name: naming.name.clone(), device, fleet: None });
        }
        None if is_member => {}
        None => quotas::check_device(tx, fleet)?,
    }
    save(tx, by.name(), record)?;
    Ok(Claim { device: candidate.device, naming, is_replacement: superseded.is_some() })
}

pub fn change(
    tx: &mut Transaction,
    name: NameDigest,
    fleet: FleetId,
    device: DeviceId,
    change: &NameChange,
) -> Result<(), Error> {
    let mut record = load(tx, name)?.unwrap_or_default();
    if let NameChange::Restored { name, .. } = change {
        record.name.clone_from(name);
    }
    let entry = entry_of(&mut record, fleet);
    let certificate_holder = entry.certificate_holder();
    let mut set_ban = |is_banned| {
        entry.banned.retain(|other| *other != device);
        if is_banned {
            entry.banned.push(device);
        }
    };
    match *change {
        // A ban on a certificate's earlier device has spread to its holder, and ends with that one's.
        NameChange::Banned(false) if certificate_holder == Some(device) => entry.banned.clear(),
        NameChange::Banned(is_banned) => set_ban(is_banned),
        NameChange::Restored { is_banned, by_certificate, .. } => {
            set_ban(is_banned);
            // No code has this id, so the one that it enrolled with counts as spent.
            let code = (!by_certificate).then_some(CodeId([0; 8]));
            entry.holder.get_or_insert(Holder { device, code, was_new: false });
        }
        NameChange::Released => {
            if let Some(holder) = entry.holder.take_if(|holder| holder.device == device) {
                entry.code.take_if(|code| Some(*code) == holder.code);
            }
        }
    }
    save(tx, name, record)
}

/// The device that has a name in one of these fleets, or with none given in any fleet.
pub fn holder(tx: &Transaction, name: NameDigest, fleets: &[FleetId]) -> Result<DeviceId, Error> {
    let entries = load(tx, name)?.unwrap_or_default().entries;
    let is_wanted =
        |fleet| tx.cx.fleets.get(fleet).is_some() && (fleets.is_empty() || fleets.contains(&fleet));
    let mut holders = entries.iter().filter(|entry| is_wanted(entry.fleet)).filter_map(|entry| entry.holder);
    match (holders.next(), holders.next()) {
        (Some(holder), None) => Ok(holder.device),
        (Some(_), Some(_)) => Err(Refusal::AmbiguousName.into()),
        (None, _) => Err(Refusal::UnknownName.into()),
    }
}

/// With no fleet, takes the device out of the index.
pub fn index(
    tx: &mut Transaction,
    name: &str,
    device: DeviceId,
    fleet: Option<FleetId>,
) -> Result<(), Error> {
    tx.set(Key::NAME_INDEX.with(&NamePlace::of(name, device).0), fleet.as_ref())
}

pub fn search(
    tx: &Transaction,
    prefix: &str,
    fleet: Option<FleetId>,
    after: Option<NamePlace>,
    most: usize,
) -> Result<Matches, Error> {
    let mut range = Key::NAME_INDEX.with(NamePlace::start_of(prefix)).all();
    if let Some(after) = after {
        range.start = range.start.max(Key::NAME_INDEX.with(&after.0).successor());
    }
    let mut matches = Matches::default();
    for (count, record) in tx.scan::<FleetId>(range, most + 1).enumerate() {
        if matches.places.len() >= most || count == PLACES_PER_SEARCH {
            return record.map(|_| matches);
        }
        let (key, own) = record?;
        let place = NamePlace(key.suffix());
        if fleet.is_none_or(|fleet| fleet == own) {
            matches.places.push(place);
        }
        (matches.reached, matches.read) = (Some(place), count + 1);
    }
    Ok(Matches { reached: None, ..matches })
}
