//! Device names: which device has each one, the code that can claim it, and the index for searching them.
//!
//! A name's record is owned by the stripe of its digest, so messages by name spread over all threads. The index has
//! one owner, so a page of it is one read. Only enrolments write to the index, and no message reads it.

use super::effect::Effect;
use super::key::Key;
use super::quotas;
use super::request::{
    Claim, Holder, NameChange, NameCredential, NameEntry, NameIndexKey, NameMatches, NameRecord, Refusal,
};
use super::transaction::{Error, Transaction};
use crate::model::{AccessDenial, CodeId, DeviceId, FleetId, NameDigest, Naming, Proof};

/// The most index keys that one search reads, including those of other fleets that it skips.
const KEYS_PER_SEARCH: usize = 2048;

pub fn load(tx: &Transaction, name: NameDigest) -> Result<Option<NameRecord>, Error> {
    tx.get(Key::NAMES.with(&name.0))
}

fn save(tx: &mut Transaction, name: NameDigest, mut record: NameRecord) -> Result<(), Error> {
    record.entries.retain(|entry| entry.code.is_some() || entry.holder.is_some() || !entry.banned.is_empty());
    tx.set(Key::NAMES.with(&name.0), (!record.entries.is_empty()).then_some(&record))
}

fn entry_of(record: &mut NameRecord, fleet: FleetId) -> &mut NameEntry {
    let index = match record.entries.iter().position(|entry| entry.fleet == fleet) {
        Some(index) => index,
        None => {
            record.entries.push(NameEntry { fleet, ..NameEntry::default() });
            record.entries.len() - 1
        }
    };
    &mut record.entries[index]
}

pub fn issue_code(tx: &mut Transaction, fleet: FleetId, name: &str, code: CodeId) -> Result<(), Error> {
    tx.cx.capacity.check_outside_reserve()?;
    let digest = NameDigest::of(name);
    let mut record = NameRecord { name: name.into(), ..load(tx, digest)?.unwrap_or_default() };
    entry_of(&mut record, fleet).code = Some(code);
    save(tx, digest, record)
}

pub fn restore(tx: &mut Transaction, record: &NameRecord) -> Result<(), Error> {
    tx.cx.capacity.check()?;
    save(tx, NameDigest::of(&record.name), record.clone())
}

/// Gives a name to `candidate`, and supersedes the device that had it. `is_member` means that the candidate already
/// counts against the fleet's `max_devices`.
pub fn claim(
    tx: &mut Transaction,
    fleet: FleetId,
    by: &NameCredential,
    candidate: Holder,
    is_member: bool,
) -> Result<Claim, Error> {
    let mut record = load(tx, by.name())?.unwrap_or_default();
    if let NameCredential::Certificate(name) = by {
        record.name.clone_from(name);
    }
    let naming =
        Naming { name: record.name.clone(), proof: candidate.code.map_or(Proof::Certificate, Proof::Code) };
    let entry = entry_of(&mut record, fleet);
    let refusal = |access_denial| Err(Refusal::AccessDenied(access_denial).into());
    if candidate.code.is_some() {
        if entry.code != candidate.code {
            return refusal(AccessDenial::CodeSpent);
        }
    } else if !entry.banned.is_empty() {
        return refusal(AccessDenial::Banned);
    } else if entry.holder.is_some_and(|holder| holder.code.is_some()) {
        // An operator gave the name to another device by a code, perhaps to replace this certificate's device.
        return refusal(AccessDenial::Superseded);
    }
    if let Some(holder) = entry.holder.filter(|holder| holder.code == candidate.code) {
        if holder.device == candidate.device || holder.was_new && candidate.was_new {
            return Ok(Claim { device: holder.device, naming, is_replacement: false });
        } else if candidate.code.is_some() {
            return refusal(AccessDenial::CodeSpent);
        }
    }

    tx.cx.capacity.check_outside_reserve()?;
    let superseded = entry.holder.replace(candidate).filter(|holder| holder.device != candidate.device);
    if let Some(Holder { device, .. }) = superseded {
        tx.add_effect(Effect::Supersede(device));
        tx.add_effect(Effect::IndexName { name: naming.name.clone(), device, fleet: None });
    } else if !is_member {
        quotas::check_device(tx, fleet)?;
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
        // A ban on a certificate's earlier device also bans the current holder, so lifting the holder's ban lifts all.
        NameChange::Banned(false) if certificate_holder == Some(device) => entry.banned.clear(),
        NameChange::Banned(is_banned) => set_ban(is_banned),
        NameChange::Restored { is_banned, by_certificate, .. } => {
            set_ban(is_banned);
            // No real code has this id, so the code that the device enrolled with counts as spent.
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

/// The device that has this name in one of `fleets`, or in any fleet if that list is empty.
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

/// Adds a device to the index of names, or removes it if `fleet` is `None`.
pub fn index(
    tx: &mut Transaction,
    name: &str,
    device: DeviceId,
    fleet: Option<FleetId>,
) -> Result<(), Error> {
    tx.set(Key::NAME_INDEX.with(&NameIndexKey::of(name, device).0), fleet.as_ref())
}

pub fn search(
    tx: &Transaction,
    prefix: &str,
    fleet: Option<FleetId>,
    after: Option<NameIndexKey>,
    limit: usize,
) -> Result<NameMatches, Error> {
    let mut range = Key::NAME_INDEX.with(NameIndexKey::start_of(prefix)).all();
    if let Some(after) = after {
        range.start = range.start.max(Key::NAME_INDEX.with(&after.0).successor());
    }
    let mut matches = NameMatches::default();
    for (count, record) in tx.scan::<FleetId>(range, limit + 1).enumerate() {
        if matches.places.len() >= limit || count == KEYS_PER_SEARCH {
            return record.map(|_| matches);
        }
        let (key, its_fleet) = record?;
        let place = NameIndexKey(key.suffix());
        if fleet.is_none_or(|fleet| fleet == its_fleet) {
            matches.places.push(place);
        }
        matches.reached = Some(place);
        matches.read = count + 1;
    }
    Ok(NameMatches { reached: None, ..matches })
}
