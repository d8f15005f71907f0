//! Takes a broadcast to the members that are owned here, a few at a time.
//!
//! Each step stores its place with the mail that it adds, so after a crash the fan-out resumes with no member
//! missed and none served twice.

use std::sync::Arc;

use super::key::Key;
use super::mail::{append, would_search};
use super::operation::{Effect, FanOutId, Reached};
use super::outcomes::{self, Count};
use super::records::{Broadcast, BroadcastPurpose, Device, FanOut, Member};
use super::removal::ENTRIES_PER_REQUEST;
use super::request::BucketSet;
use super::transaction::{Error, Signal, Transaction};
use super::{recall, shared_payloads};
use crate::counters::Outcome;
use crate::model::{Address, AppEnvelope, DeviceId, Message, MessageId, Origin, Stripe};

const MEMBERS_PER_STEP: usize = 256;

/// In a cluster a step is done again if another node changes any of its members meanwhile.
const MEMBERS_PER_STEP_IN_CLUSTER: usize = 64;

/// A step ends early once it has done this much for each member that it may have. A copy counts as one, and as one
/// more for so many bytes of the device's record, which is rewritten. So does each entry of a search for room.
const WORK_PER_MEMBER: usize = 2;
const RECORD_BYTES_PER_WORK: usize = 512;

fn key_of(tx: &Transaction, name: FanOutId) -> Key {
    match tx.cx.cluster {
        Some(_) => Key::QUEUED_FAN_OUTS.address(&name.address).id(name.broadcast),
        None => Key::FAN_OUTS.id(name.broadcast).stripe(name.start),
    }
}

/// `members` is the size of the whole audience, which is in these `buckets`.
pub fn start(
    tx: &mut Transaction,
    id: MessageId,
    broadcast: &Broadcast,
    buckets: BucketSet,
    members: u64,
) -> Result<(), Error> {
    let (address, stripes) = (broadcast.message.address, tx.cx.stripes.clone());
    let members = (members * buckets.count_in(&stripes)).div_ceil(buckets.count_in(&Stripe::ALL).max(1));
    let next = stripes.start.first_device().ok_or(Error::Damaged)?;
    // Outside a cluster only ids of one owner can be compared.
    let joined_before = if tx.cx.cluster.is_some() { id } else { tx.ids().next() };
    let name = FanOutId { address, broadcast: id, start: stripes.start };
    let has_work = match broadcast.purpose {
        BroadcastPurpose::Recall(of) => shared_payloads::mark_recalled(tx, of)?,
        _ => true,
    };
    let end = if has_work { stripes.end } else { stripes.start };
    shared_payloads::store(tx, id, broadcast)?;
    tx.signal(Signal::FanOutStarted { fan_out: name, members });
    tx.create(key_of(tx, name), &FanOut { address, next, end, joined_before, members, recipients: 0 }, &[])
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

pub fn next_step(tx: &mut Transaction, address: Address) -> Result<(), Error> {
    let Some(broadcast) = first_queued(tx, &address)? else { return Ok(()) };
    step(tx, FanOutId { address, broadcast, start: tx.cx.stripes.start })?;
    if first_queued(tx, &address)?.is_some() {
        tx.signal(Signal::FanOutWaiting(address));
    }
    Ok(())
}

pub fn step(tx: &mut Transaction, name: FanOutId) -> Result<(), Error> {
    let (id, key) = (name.broadcast, key_of(tx, name));
    let per_step = if tx.cx.cluster.is_some() { MEMBERS_PER_STEP_IN_CLUSTER } else { MEMBERS_PER_STEP };
    let mut fan_out: FanOut = tx.expect(key)?;
    let broadcast = shared_payloads::get(tx, id)?;
    let message = Arc::new(broadcast.message.clone());

    let is_current = match broadcast.purpose {
        BroadcastPurpose::Recall(of) => shared_payloads::find(tx, of)?.is_some(),
        _ => message.expires_at > tx.time() || message.is_live_only(),
    };
    // One more than a step's, which is where the next step starts.
    let wanted = if is_current { per_step + 1 } else { 0 };
    let members =
        tx.scan::<Member>(Key::MEMBERS.address(&message.address).devices(fan_out.next, fan_out.end), wanted);
    let (mut members, mut next) = take_members(members.take(wanted), per_step)?;
    members.retain(|(_, member)| member.joined_at < fan_out.joined_before);

    let held = if let BroadcastPurpose::Recall(of) = broadcast.purpose { of } else { id };
    let holders = shared_payloads::holders_keys(tx, held, members.iter().map(|(device, _)| *device));
    tx.require(
        members.iter().map(|(device, _)| Key::DEVICES.device(*device)).chain(holders.iter().copied()),
    )?;
    shared_payloads::check_counts(tx, held, &holders)?;
    let (mut work, mut recipients, mut added) = (0, 0, 0);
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
            BroadcastPurpose::Recall(of) => {
                recall::take_copies(tx, *device, (of, &message.address), &mut work)?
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
        // They are added up in the address's bucket, so that an acknowledged message leaves nothing in the others.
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
            let reached = Reached { broadcast: id, expires_at, recipients: fan_out.recipients };
            tx.cause(Effect::FannedOut(name.address, is_message.then_some(reached)))
        }
        None => tx.signal(Signal::FanOutFinished(name)),
    }
    shared_payloads::release(tx, id)
}

/// Says how many of them the member has taken.
fn add_copies(
    tx: &mut Transaction,
    device: DeviceId,
    broadcast: &Broadcast,
    copies: Vec<(Arc<Message>, Origin)>,
    work: &mut usize,
) -> Result<usize, Error> {
    let mut added = 0;
    for (copy, origin) in copies {
        let stored = tx.get_bytes(Key::DEVICES.device(device))?.ok_or(Error::Damaged)?;
        let record: Device = postcard::from_bytes(stored).map_err(|_| Error::Damaged)?;
        *work += 1 + stored.len() / RECORD_BYTES_PER_WORK;
        if !broadcast.is_for(record.enrolment.fleet) {
            break;
        }
        if would_search(tx, &record.mailbox, &copy) {
            *work += ENTRIES_PER_REQUEST.min(record.mailbox.stored() as usize);
        }
        match append(tx, device, record, &copy, origin) {
            Err(Error::Refused(_)) => {}
            outcome => added += outcome.map(|_| 1)?,
        }
    }
    Ok(added)
}

/// Some members, and the one that comes next.
type Members = (Vec<(DeviceId, Member)>, Option<DeviceId>);

/// Takes members until they are owed so many copies.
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

/// What a member with these apps is owed of a broadcast.
pub fn copies(
    apps: &[(MessageId, String)],
    id: MessageId,
    message: &Arc<Message>,
    only: Option<&str>,
) -> impl Iterator<Item = (Arc<Message>, Origin)> {
    let own = apps.is_empty().then(|| (message.clone(), Origin::Broadcast(id)));
    let apps = apps.iter().filter(move |(_, name)| only.is_none_or(|only| only == name));
    own.into_iter().chain(apps.map(move |(since, name)| {
        let envelope = AppEnvelope { app: name.clone(), broadcast: Some(id), receipt: None };
        (message.for_app(*since).into(), Origin::App(envelope.into()))
    }))
}
