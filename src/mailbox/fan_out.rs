//! Delivers a broadcast to the members that are owned here, a batch at a time.
//!
//! Each step stores its cursor with the mail that it adds, so after a crash the fan-out resumes without missing a
//! member or serving one twice.

use std::sync::Arc;

use super::effect::{Effect, FanOutTotal};
use super::key::Key;
use super::mail::{append, would_search};
use super::operation::FanOutId;
use super::outcomes::{self, Count};
use super::records::{Broadcast, BroadcastPurpose, FanOut, Member};
use super::removal::ENTRIES_PER_REQUEST;
use super::request::BucketSet;
use super::signal::Signal;
use super::transaction::{Error, Transaction};
use super::{recall, shared_payloads};
use crate::metrics::Outcome;
use crate::model::{Address, AppEnvelope, DeviceId, Message, MessageId, Origin, Stripe};

const MEMBERS_PER_STEP: usize = 256;

/// Smaller, because a cluster repeats a step if another node changes any of its members meanwhile.
const MEMBERS_PER_STEP_IN_CLUSTER: usize = 64;

/// A step's budget, in units of work for each member that it may take. The step ends early once that is spent. A
/// copy costs one unit, and so does each entry that is read in a search for room in the mailbox.
const WORK_PER_MEMBER: usize = 2;

/// A copy rewrites the device's record, and costs one more unit of work for this many bytes of it.
const RECORD_BYTES_PER_WORK: usize = 512;

fn key_of(tx: &Transaction, fan_out_id: FanOutId) -> Key {
    match tx.cx.cluster {
        Some(_) => Key::QUEUED_FAN_OUTS.address(&fan_out_id.address).id(fan_out_id.broadcast),
        None => Key::FAN_OUTS.id(fan_out_id.broadcast).stripe(fan_out_id.start),
    }
}

/// Stores a broadcast and starts its fan-out here. `members` is the size of the whole audience, which is in `buckets`.
pub fn start(
    tx: &mut Transaction,
    id: MessageId,
    broadcast: &Broadcast,
    buckets: BucketSet,
    members: u64,
) -> Result<(), Error> {
    let address = broadcast.message.address;
    let stripes = tx.cx.stripes.clone();
    let members = (members * buckets.count_in(&stripes)).div_ceil(buckets.count_in(&Stripe::ALL).max(1));
    let next = stripes.start.first_device().ok_or(Error::Damaged)?;
    // Outside a cluster, ids from different owners cannot be compared.
    let joined_before = if tx.cx.cluster.is_some() { id } else { tx.ids().next() };
    let fan_out_id = FanOutId { address, broadcast: id, start: stripes.start };
    let has_work = match broadcast.purpose {
        BroadcastPurpose::Recall(recalled) => shared_payloads::mark_recalled(tx, recalled)?,
        _ => true,
    };
    let end = if has_work { stripes.end } else { stripes.start };
    shared_payloads::store(tx, id, broadcast)?;
    tx.signal(Signal::FanOutStarted { fan_out: fan_out_id, members });
    tx.create(
        key_of(tx, fan_out_id),
        &FanOut { address, next, end, joined_before, members, recipients: 0 },
        &[],
    )
}

/// Whether a broadcast has yet to reach some of the members here.
pub fn is_unfinished(tx: &Transaction, id: MessageId, address: &Address) -> Result<bool, Error> {
    Ok(match tx.cx.cluster {
        Some(_) => tx.get_bytes(Key::QUEUED_FAN_OUTS.address(address).id(id))?.is_some(),
        None => tx.scan_bytes(Key::FAN_OUTS.id(id).stripes(&tx.cx.stripes), 1).next().transpose()?.is_some(),
    })
}

/// In a cluster, the oldest of an address's broadcasts that has yet to reach the members here.
pub fn first_queued(tx: &Transaction, address: &Address) -> Result<Option<MessageId>, Error> {
    let first = tx.scan_bytes(Key::QUEUED_FAN_OUTS.address(address).all(), 2).next().transpose()?;
    Ok(first.map(|(key, _)| key.last_id()))
}

/// In a cluster, runs one step of the address's oldest unfinished fan-out.
pub fn next_step(tx: &mut Transaction, address: Address) -> Result<(), Error> {
    let Some(broadcast) = first_queued(tx, &address)? else { return Ok(()) };
    step(tx, FanOutId { address, broadcast, start: tx.cx.stripes.start })?;
    if first_queued(tx, &address)?.is_some() {
        tx.signal(Signal::FanOutWaiting(address));
    }
    Ok(())
}

/// Delivers to, or recalls from, the next batch of members.
pub fn step(tx: &mut Transaction, fan_out_id: FanOutId) -> Result<(), Error> {
    let id = fan_out_id.broadcast;
    let key = key_of(tx, fan_out_id);
    let per_step = if tx.cx.cluster.is_some() { MEMBERS_PER_STEP_IN_CLUSTER } else { MEMBERS_PER_STEP };
    let mut fan_out: FanOut = tx.expect(key)?;
    let broadcast = shared_payloads::get(tx, id)?;
    let message = Arc::new(broadcast.message.clone());

    let is_current = match broadcast.purpose {
        BroadcastPurpose::Recall(recalled) => shared_payloads::find(tx, recalled)?.is_some(),
        _ => message.expires_at > tx.time() || message.is_live_only(),
    };
    // Read one member more than the step takes, to learn where the next step starts.
    let scan_count = if is_current { per_step + 1 } else { 0 };
    let members = tx.scan::<Member>(
        Key::MEMBERS.address(&message.address).devices(fan_out.next, fan_out.end),
        scan_count,
    );
    let (mut members, mut next) = take_members(members.take(scan_count), per_step)?;
    members.retain(|(_, member)| member.joined_at < fan_out.joined_before);

    let payload_id = if let BroadcastPurpose::Recall(recalled) = broadcast.purpose { recalled } else { id };
    let holders = shared_payloads::holders_keys(tx, payload_id, members.iter().map(|(device, _)| *device));
    tx.require(
        members.iter().map(|(device, _)| Key::DEVICES.device(*device)).chain(holders.iter().copied()),
    )?;
    shared_payloads::check_counts(tx, payload_id, &holders)?;
    let mut work = 0;
    let mut recipients = 0;
    let mut added = 0;
    tx.for_each_undamaged(&members, |tx, (device, member)| {
        if work >= per_step * WORK_PER_MEMBER {
            next = Some(next.map_or(*device, |next| next.min(*device)));
            return Ok(());
        }
        let owed = copies(&member.apps, id, &message, broadcast.only.as_deref());
        match broadcast.purpose {
            BroadcastPurpose::Deliver => {
                let owed = Vec::from_iter(owed);
                recipients += owed.len();
                added += add_copies(tx, *device, &broadcast, owed, &mut work)?;
            }
            BroadcastPurpose::Recalled => recipients += owed.count(),
            BroadcastPurpose::Recall(recalled) => {
                recall::take_copies(tx, *device, (recalled, &message.address), &mut work)?
            }
        }
        Ok(())
    })?;
    let (missed, outcome) = match broadcast.purpose {
        BroadcastPurpose::Deliver => (Count::Skipped, Outcome::Skipped),
        _ => (Count::Recalled, Outcome::Withdrawn),
    };
    tx.count(outcome, recipients - added);
    let expires_at = message.expires_at;
    outcomes::count(tx, id, expires_at, missed, (recipients - added) as u64)?;
    match tx.cx.cluster {
        // The total goes to the address's bucket at the end, so an acknowledged message leaves no record in the others.
        Some(_) => fan_out.recipients += recipients as u64,
        None => outcomes::count(tx, id, expires_at, Count::Recipients, recipients as u64)?,
    }
    let is_message = !matches!(broadcast.purpose, BroadcastPurpose::Recall(_));
    if is_message && !is_current {
        outcomes::count(tx, id, expires_at, Count::Abandoned, 1)?;
    }

    if let Some(device) = next {
        fan_out.next = device;
        return tx.put(key, &fan_out);
    }
    tx.remove(key);
    match tx.cx.cluster {
        Some(_) => {
            let total = FanOutTotal { broadcast: id, expires_at, recipients: fan_out.recipients };
            tx.add_effect(Effect::FannedOut(fan_out_id.address, is_message.then_some(total)))
        }
        None => tx.signal(Signal::FanOutFinished(fan_out_id)),
    }
    shared_payloads::release(tx, id)
}

/// Adds copies to one member's mailbox, and returns how many the mailbox accepted.
fn add_copies(
    tx: &mut Transaction,
    device: DeviceId,
    broadcast: &Broadcast,
    copies: Vec<(Arc<Message>, Origin)>,
    work: &mut usize,
) -> Result<usize, Error> {
    let mut added = 0;
    for (copy, origin) in copies {
        let (record, record_bytes) = tx.get_device_and_size(device)?.ok_or(Error::Damaged)?;
        *work += 1 + record_bytes / RECORD_BYTES_PER_WORK;
        if !broadcast.is_for(record.enrolment.fleet) {
            break;
        }
        if would_search(tx, &record.mailbox, &copy) {
            *work += ENTRIES_PER_REQUEST.min(record.mailbox.stored() as usize);
        }
        match append(tx, device, record, &copy, origin) {
            Ok(_) => added += 1,
            Err(Error::Refused(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(added)
}

/// A batch of members, and the first member of the next batch.
type Members = (Vec<(DeviceId, Member)>, Option<DeviceId>);

/// Takes members until they need `copies_max` copies in all.
fn take_members(
    records: impl Iterator<Item = Result<(Key, Member), Error>>,
    copies_max: usize,
) -> Result<Members, Error> {
    let (mut members, mut copies) = (Vec::new(), 0);
    for record in records {
        let (key, member) = record?;
        if copies >= copies_max {
            return Ok((members, Some(DeviceId(key.suffix()))));
        }
        copies += member.apps.len().max(1);
        members.push((DeviceId(key.suffix()), member));
    }
    Ok((members, None))
}

/// The copies of a broadcast for one member: one for each of its `apps`, or a single copy if it has none.
pub fn copies(
    apps: &[(MessageId, String)],
    id: MessageId,
    message: &Arc<Message>,
    only: Option<&str>,
) -> impl Iterator<Item = (Arc<Message>, Origin)> {
    let single = apps.is_empty().then(|| (message.clone(), Origin::Broadcast(id)));
    let apps = apps.iter().filter(move |(_, name)| only.is_none_or(|only| only == name));
    single.into_iter().chain(apps.map(move |(since, name)| {
        let envelope = AppEnvelope { app: name.clone(), broadcast: Some(id), receipt: None };
        (message.for_app(*since).into(), Origin::App(envelope.into()))
    }))
}
