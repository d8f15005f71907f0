//! Maintains the audience of each shared address, and decides whether a message to it is sent directly or fanned out.

use std::sync::Arc;

use bytes::Bytes;

use super::effect::{Effect, FanOutTotal};
use super::key::Key;
use super::operation::{Operation, Step};
use super::outcomes::Count;
use super::records::{Audience, Broadcast, BroadcastPurpose, Unfinished};
use super::request::{Answer, BucketSet, Recipients, Refusal, TopicMessage, TraceName};
use super::signal::Signal;
use super::transaction::{Error, Transaction};
use super::{outcomes, quotas};
use crate::metrics::Outcome;
use crate::model::{Address, DeviceId, FleetId, Message, MessageId, Stripe};

/// How many broadcasts to one address may be waiting to fan out.
const UNFINISHED_MAX: usize = 10_000;

/// About what a broadcast adds to the store for each member.
const MEMBER_BYTES: u64 = 96;
const MEMBER_BYTES_IN_CLUSTER: u64 = 300;

pub fn get(tx: &Transaction, address: &Address) -> Result<Option<Audience>, Error> {
    tx.get(Key::AUDIENCES.address(address))
}

pub fn join(
    tx: &mut Transaction,
    address: &Address,
    device: DeviceId,
    joined_at: MessageId,
    fleet: FleetId,
    sender_key: &Bytes,
) -> Result<(), Error> {
    let mut audience = get(tx, address)?.unwrap_or_else(|| Audience::new(sender_key.clone()));
    audience.add(device, joined_at);
    audience.count_in_fleet(fleet, 1);
    if tx.cx.cluster.is_some() {
        // In a cluster, a broadcast reaches the members that joined at a lower id than its own.
        tx.ids().advance_past(joined_at);
    }
    tx.put(Key::AUDIENCES.address(address), &audience)
}

pub fn leave(
    tx: &mut Transaction,
    address: &Address,
    device: DeviceId,
    joined_at: MessageId,
    fleet: FleetId,
) -> Result<(), Error> {
    let Some(mut audience) = get(tx, address)? else { return Ok(()) };
    audience.remove(device, joined_at);
    audience.count_in_fleet(fleet, -1);
    tx.set(Key::AUDIENCES.address(address), (audience.members > 0).then_some(&audience))
}

/// Moves one member from one fleet's count to another's.
pub fn change_fleet(
    tx: &mut Transaction,
    address: &Address,
    from: FleetId,
    to: FleetId,
) -> Result<(), Error> {
    let Some(mut audience) = get(tx, address)? else { return Ok(()) };
    audience.count_in_fleet(from, -1);
    audience.count_in_fleet(to, 1);
    tx.put(Key::AUDIENCES.address(address), &audience)
}

/// Sends a message to a shared address. `departed` is a member that has left, though the audience may still count it.
pub fn publish(
    tx: &mut Transaction,
    message: &Arc<Message>,
    departed: Option<(DeviceId, MessageId)>,
) -> Result<Step, Error> {
    let audience = get(tx, &message.address)?.ok_or(Refusal::Unknown)?;
    if departed.is_some() && departed == audience.only_member() {
        return Err(Refusal::Unknown.into());
    }
    tx.cx.capacity.check()?;
    match audience.only_member() {
        // With a fan-out under way even a lone member's mail must queue behind it, to stay in order.
        Some((device, since)) if unfinished_broadcasts(tx, &message.address, &audience)? == 0 => {
            Ok(Step::Forward(Operation::Deliver { device, since, message: message.clone() }))
        }
        _ => {
            let id =
                broadcast(tx, Broadcast::new(Message::clone(message), None), &audience, TraceName::SHARED)?;
            Ok(Step::Answer(Answer::Added(id)))
        }
    }
}

/// Broadcasts to the apps that follow a topic. The message is accepted even if there are none.
pub fn publish_to_topic(
    tx: &mut Transaction,
    TopicMessage { message, only, fleets, trace }: &TopicMessage,
) -> Result<MessageId, Error> {
    tx.cx.capacity.check()?;
    if let Some(audience) = get(tx, &message.address)? {
        let to_topic = Broadcast { fleets: fleets.clone(), ..Broadcast::new(message.clone(), only.clone()) };
        return broadcast(tx, to_topic, &audience, *trace);
    }
    let id = tx.ids().next();
    let address = message.address;
    let buckets = BucketSet::default();
    tx.count(Outcome::Accepted, 1);
    let recipients = Recipients::Members { broadcast: id, address, buckets, members: 0 };
    outcomes::start_trace(tx, *trace, id, message, recipients);
    Ok(id)
}

fn broadcast(
    tx: &mut Transaction,
    broadcast: Broadcast,
    audience: &Audience,
    trace: TraceName,
) -> Result<MessageId, Error> {
    let address = broadcast.message.address;
    let &Audience { buckets, members, .. } = audience;
    let unfinished = unfinished_broadcasts(tx, &address, audience)?;
    if unfinished >= UNFINISHED_MAX {
        return Err(Refusal::FanOutBehind.into());
    }
    let bytes = match tx.cx.cluster {
        Some(_) => {
            members * MEMBER_BYTES_IN_CLUSTER + buckets.count() * broadcast.message.payload.len() as u64
        }
        None => members * MEMBER_BYTES,
    };
    if !broadcast.message.is_live_only() {
        tx.cx.capacity.check_broadcast(bytes)?;
    }
    if unfinished > 0 {
        tx.cx.capacity.check_backlog(bytes, unfinished as u64)?;
    }
    let fleets = Vec::from_iter(audience.fleets().filter(|(fleet, _)| broadcast.is_for(*fleet)));
    for (fleet, members) in &fleets {
        quotas::check_message(tx, *fleet, &broadcast.message, members * unfinished as u64)?;
    }
    for (fleet, _) in &fleets {
        quotas::charge_message(tx, *fleet)?;
    }

    let id = tx.ids().next();
    tx.count(Outcome::Accepted, 1);
    let recipients = Recipients::Members { broadcast: id, address, buckets, members };
    outcomes::start_trace(tx, trace, id, &broadcast.message, recipients);
    start_fan_outs(tx, id, broadcast, buckets, members, bytes)?;
    Ok(id)
}

/// Starts a fan-out that removes the copies of the broadcast `recalled`. It frees space, so a full store accepts it.
pub fn recall(
    tx: &mut Transaction,
    recalled: MessageId,
    message: Message,
    buckets: BucketSet,
) -> Result<(), Error> {
    let Some(audience) = get(tx, &message.address)? else { return Ok(()) };
    if buckets.is_empty() {
        return Ok(());
    }
    if unfinished_broadcasts(tx, &message.address, &audience)? >= 2 * UNFINISHED_MAX {
        return Err(Refusal::FanOutBehind.into());
    }
    // The recall must follow the broadcast in each owner's queue, which a cluster orders by id.
    tx.ids().advance_past(recalled);
    let id = tx.ids().next();
    let recall = Broadcast { purpose: BroadcastPurpose::Recall(recalled), ..Broadcast::new(message, None) };
    start_fan_outs(tx, id, recall, buckets, 0, 0)
}

/// Makes each owner of members start a fan-out. `bytes` is the space to reserve for all of them.
fn start_fan_outs(
    tx: &mut Transaction,
    id: MessageId,
    broadcast: Broadcast,
    buckets: BucketSet,
    members: u64,
    bytes: u64,
) -> Result<(), Error> {
    let address = broadcast.message.address;
    if tx.cx.cluster.is_some() {
        let mut left = load_unfinished(tx, &address)?;
        left.fan_outs += buckets.count();
        left.promised_bytes += bytes;
        tx.put(Key::UNFINISHED.address(&address), &left)?;
    }
    tx.signal(Signal::BroadcastAccepted { address, id, buckets });
    tx.add_effect(Effect::Broadcast { id, broadcast, buckets, members });
    Ok(())
}

fn load_unfinished(tx: &Transaction, address: &Address) -> Result<Unfinished, Error> {
    Ok(tx.get(Key::UNFINISHED.address(address))?.unwrap_or_default())
}

fn unfinished_broadcasts(tx: &Transaction, address: &Address, audience: &Audience) -> Result<usize, Error> {
    if tx.cx.cluster.is_none() {
        return Ok((tx.cx.unfinished_broadcasts)(address));
    }
    Ok(load_unfinished(tx, address)?.fan_outs.div_ceil(audience.buckets.count().max(1)) as usize)
}

/// In a cluster, records that one bucket has finished its fan-out.
pub fn end_fan_out(
    tx: &mut Transaction,
    address: &Address,
    reached: Option<&FanOutTotal>,
) -> Result<(), Error> {
    let mut left = load_unfinished(tx, address)?;
    if let Some(&FanOutTotal { broadcast, expires_at, recipients }) = reached {
        outcomes::count(tx, broadcast, expires_at, Count::Recipients, recipients)?;
        outcomes::count(tx, broadcast, expires_at, Count::FanOuts, 1)?;
    }
    left.promised_bytes -= left.promised_bytes / left.fan_outs.max(1);
    left.fan_outs = left.fan_outs.saturating_sub(1);
    tx.set(Key::UNFINISHED.address(address), (left.fan_outs > 0).then_some(&left))
}

/// Appends the members that are owned here to `found`, and forwards to the next owner if that is not yet enough.
pub fn list_members(
    tx: &Transaction,
    address: Address,
    limit: usize,
    mut found: Vec<DeviceId>,
    buckets: BucketSet,
    from: Stripe,
) -> Result<Step, Error> {
    let end = tx.cx.stripes.end;
    let scan_count = limit.saturating_sub(found.len());
    if let Some(first) = from.first_device() {
        for record in
            tx.scan_bytes(Key::MEMBERS.address(&address).devices(first, end), scan_count).take(scan_count)
        {
            found.push(DeviceId(record?.0.suffix()));
        }
    }
    Ok(find_more_members(address, limit, found, buckets, end))
}

/// Forwards to the first stripe at or after `from` that is in `buckets`. Answers if there is none, or `found` is full.
pub fn find_more_members(
    address: Address,
    limit: usize,
    found: Vec<DeviceId>,
    buckets: BucketSet,
    from: Stripe,
) -> Step {
    match buckets.first_stripe_from(from) {
        Some(from) if found.len() < limit => {
            Step::Forward(Operation::ListMembers { address, limit, found, buckets, from })
        }
        _ => Step::Answer(Answer::Members(found)),
    }
}
