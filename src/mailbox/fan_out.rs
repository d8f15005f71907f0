//! Takes a broadcast to the members that are owned here, a few at a time.
//!
//! Each step stores its place with the mail that it adds, so after a crash the fan-out resumes with no member
//! missed and none served twice.

use std::sync::Arc;

use super::key::Key;
use super::mail::append;
use super::operation::FanOutId;
use super::records::{Broadcast, FanOut, Member};
use super::request::BucketSet;
use super::shared_payloads;
use super::transaction::{Error, Signal, Transaction};
use crate::counters::Outcome;
use crate::model::{AppEnvelope, DeviceId, Message, MessageId, Origin, Stripe};

const MEMBERS_PER_STEP: usize = 256;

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
    // Only ids of one owner can be compared.
    let fan_out = FanOut { address, next, end: stripes.end, joined_before: tx.ids().next(), members };
    shared_payloads::store(tx, id, broadcast)?;
    tx.signal(Signal::FanOutStarted {
        fan_out: FanOutId { address, broadcast: id, start: stripes.start },
        members,
    });
    tx.create(Key::FAN_OUTS.id(id).stripe(stripes.start), &fan_out, &[])
}

pub fn step(tx: &mut Transaction, name: FanOutId) -> Result<(), Error> {
    let (id, key) = (name.broadcast, Key::FAN_OUTS.id(name.broadcast).stripe(name.start));
    let mut fan_out: FanOut = tx.expect(key)?;
    let Broadcast { message, only } = shared_payloads::get(tx, id)?;
    let message = Arc::new(message);

    // One more than a step's, which is where the next step starts.
    let is_current = message.expires_at > tx.time() || message.is_live_only();
    let wanted = if is_current { MEMBERS_PER_STEP + 1 } else { 0 };
    let members = tx.scan(Key::MEMBERS.address(&message.address).devices(fan_out.next, fan_out.end), wanted);
    let members =
        members.take(wanted).map(|record| record.map(|(key, member)| (DeviceId(key.suffix()), member)));
    let mut members = members.collect::<Result<Vec<(DeviceId, Member)>, _>>()?;
    let next = members.split_off(members.len().min(MEMBERS_PER_STEP)).pop();
    members.retain(|(_, member)| member.joined_at < fan_out.joined_before);

    let stripes = members.chunk_by(|(one, _), (other, _)| one.stripe() == other.stripe());
    let holders = stripes.map(|members| shared_payloads::holders_key(id, members[0].0));
    tx.require(members.iter().map(|(device, _)| Key::DEVICES.device(*device)).chain(holders))?;
    tx.for_each(&members, |tx, (device, member)| {
        for (copy, origin) in copies(member, id, &message, only.as_deref()) {
            let record = tx.expect(Key::DEVICES.device(*device))?;
            match append(tx, *device, record, &copy, origin) {
                Err(Error::Refused(_)) => tx.count(Outcome::Skipped, 1),
                outcome => _ = outcome?,
            }
        }
        Ok(())
    })?;

    if let Some((device, _)) = next {
        fan_out.next = device;
        return tx.put(key, &fan_out);
    }
    tx.remove(key);
    tx.signal(Signal::FanOutFinished(name));
    shared_payloads::release(tx, id)
}

/// What a member is owed of a broadcast.
fn copies(
    member: &Member,
    id: MessageId,
    message: &Arc<Message>,
    only: Option<&str>,
) -> impl Iterator<Item = (Arc<Message>, Origin)> {
    let own = member.apps.is_empty().then(|| (message.clone(), Origin::Broadcast(id)));
    let apps = member.apps.iter().filter(move |(_, name)| only.is_none_or(|only| only == name));
    own.into_iter().chain(apps.map(move |(since, name)| {
        let envelope = AppEnvelope { app: name.clone(), broadcast: Some(id), receipt: None };
        (message.for_app(*since).into(), Origin::App(envelope.into()))
    }))
}
