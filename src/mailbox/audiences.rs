//! Keeps a summary of the devices that share an address, and decides how a message is to reach them.

use std::sync::Arc;

use bytes::Bytes;

use super::key::Key;
use super::operation::{Effect, Operation, Step};
use super::records::{Audience, Broadcast};
use super::request::{Answer, Refusal};
use super::transaction::{Error, Signal, Transaction};
use crate::counters::Outcome;
use crate::model::{Address, DeviceId, Message, MessageId, Stripe};

/// Broadcasts of one address that may be waiting to fan out.
const UNFINISHED_MAX: usize = 10_000;

pub fn get(tx: &Transaction, address: &Address) -> Result<Option<Audience>, Error> {
    tx.get(Key::AUDIENCES.address(address))
}

pub fn join(
    tx: &mut Transaction,
    address: &Address,
    device: DeviceId,
    joined_at: MessageId,
    sender_key: &Bytes,
) -> Result<(), Error> {
    let mut audience = get(tx, address)?.unwrap_or_else(|| Audience::new(sender_key.clone()));
    audience.add(device, joined_at);
    tx.put(Key::AUDIENCES.address(address), &audience)
}

pub fn leave(
    tx: &mut Transaction,
    address: &Address,
    device: DeviceId,
    joined_at: MessageId,
) -> Result<(), Error> {
    let Some(mut audience) = get(tx, address)? else { return Ok(()) };
    audience.remove(device, joined_at);
    tx.set(Key::AUDIENCES.address(address), (audience.members > 0).then_some(&audience))
}

/// `departed` is a member that is known to have left, though the audience may not have heard yet.
pub fn publish(
    tx: &mut Transaction,
    message: &Arc<Message>,
    departed: Option<(DeviceId, MessageId)>,
) -> Result<Step, Error> {
    let audience = get(tx, &message.address)?.ok_or(Refusal::Unknown)?;
    if departed.is_some() && departed == audience.only_member() {
        return Err(Refusal::Unknown.into());
    }
    tx.cx.room?;
    match audience.only_member() {
        // With a fan-out under way even a lone member's mail must queue behind it, to stay in order.
        Some((device, since)) if (tx.cx.unfinished_broadcasts)(&message.address) == 0 => {
            Ok(Step::Forward(Operation::Deliver { device, since, message: message.clone() }))
        }
        _ => {
            broadcast(tx, Broadcast { message: Message::clone(message), only: None }, &audience)?;
            Ok(Step::Answer(Answer::Done))
        }
    }
}

/// A message to a topic is accepted even if nobody follows it.
pub fn announce(tx: &mut Transaction, message: &Message, only: Option<String>) -> Result<MessageId, Error> {
    tx.cx.room?;
    match get(tx, &message.address)? {
        Some(audience) => broadcast(tx, Broadcast { message: message.clone(), only }, &audience),
        None => {
            tx.count(Outcome::Accepted, 1);
            Ok(tx.ids().next())
        }
    }
}

fn broadcast(tx: &mut Transaction, broadcast: Broadcast, audience: &Audience) -> Result<MessageId, Error> {
    let (address, Audience { buckets, members, .. }) = (broadcast.message.address, audience);
    if (tx.cx.unfinished_broadcasts)(&address) >= UNFINISHED_MAX {
        return Err(Refusal::FanOutBehind.into());
    }
    let id = tx.ids().next();
    tx.count(Outcome::Accepted, 1);
    tx.signal(Signal::BroadcastAccepted { address, id, buckets: *buckets });
    tx.cause(Effect::Broadcast { id, broadcast, buckets: *buckets, members: *members });
    Ok(id)
}

/// Adds the members that are owned here to those `found`, and asks the next owner if they are too few.
pub fn list_members(
    tx: &Transaction,
    address: Address,
    most: usize,
    mut found: Vec<DeviceId>,
    from: Stripe,
) -> Result<Step, Error> {
    let (end, wanted) = (tx.cx.stripes.end, most.saturating_sub(found.len()));
    if let Some(first) = from.first_device() {
        for record in tx.scan_bytes(Key::MEMBERS.address(&address).devices(first, end), wanted).take(wanted) {
            found.push(DeviceId(record?.0.suffix()));
        }
    }
    Ok(if found.len() < most && end < Stripe::END {
        Step::Forward(Operation::ListMembers { address, most, found, from: end })
    } else {
        Step::Answer(Answer::Members(found))
    })
}
