//! Keeps one copy of a broadcast for each partition, for as long as a mailbox or a fan-out there refers to it.
//!
//! References are counted for each stripe, so that they can be redistributed when the partitions change.
//!
//! In a cluster the store counts references as it commits. If the counts were records, every ack of a broadcast
//! would conflict with acks on other nodes.

use std::collections::BTreeMap;

use super::key::Key;
use super::records::{Broadcast, BroadcastPurpose, FanOut};
use super::signal::Signal;
use super::transaction::{Error, Transaction};
use crate::model::{DeviceId, Layout, MessageId, Stripe};

/// The key of this owner's record of a kind for the broadcast `id`.
fn own_key(tx: &Transaction, kind: Key, id: MessageId) -> Key {
    kind.id(id).stripe(tx.cx.stripes.start)
}

pub fn get(tx: &Transaction, id: MessageId) -> Result<Broadcast, Error> {
    tx.expect(own_key(tx, Key::BROADCASTS, id))
}

/// Like [`get`], but returns `None` once nothing here refers to the broadcast.
pub fn find(tx: &Transaction, id: MessageId) -> Result<Option<Broadcast>, Error> {
    tx.get(own_key(tx, Key::BROADCASTS, id))
}

/// Hides all of a broadcast's copies here at once. Returns whether any may have been visible until now.
pub fn mark_recalled(tx: &mut Transaction, id: MessageId) -> Result<bool, Error> {
    let Some(broadcast) = find(tx, id)?.filter(|broadcast| broadcast.purpose == BroadcastPurpose::Deliver)
    else {
        return Ok(false);
    };
    tx.put(
        own_key(tx, Key::BROADCASTS, id),
        &Broadcast { purpose: BroadcastPurpose::Recalled, ..broadcast },
    )?;
    if tx.cx.cluster.is_some() {
        // A change of 0 makes the commit delete the record again if another node has meanwhile released its last
        // reference.
        count_at_commit(tx, id, 0);
    }
    Ok(true)
}

/// The keys that a cluster reads for a broadcast's status. Outside a cluster there are none.
pub fn keys_in_cluster(tx: &Transaction, id: MessageId) -> Vec<Key> {
    if tx.cx.cluster.is_none() {
        return Vec::new();
    }
    [Key::REFERENCES, Key::OUTCOMES, Key::BROADCASTS].map(|kind| own_key(tx, kind, id)).into()
}

/// How many of a broadcast's copies are in the mailboxes here.
pub fn count_copies(tx: &Transaction, id: MessageId, is_fanning_out: bool) -> Result<u64, Error> {
    if tx.cx.cluster.is_some() {
        let references: u64 = tx.get(own_key(tx, Key::REFERENCES, id))?.unwrap_or(0);
        return Ok(references.saturating_sub(is_fanning_out.into()));
    }
    let holders = tx.scan::<u32>(Key::HOLDERS.id(id).stripes(&tx.cx.stripes), usize::MAX);
    holders.map(|record| Ok(u64::from(record?.1))).sum()
}

/// The first stripe here, at or after `from`, that may have a copy.
pub fn first_stripe_with_copies(
    tx: &Transaction,
    id: MessageId,
    from: Stripe,
) -> Result<Option<Stripe>, Error> {
    if tx.cx.cluster.is_some() {
        return Ok(tx.get_bytes(own_key(tx, Key::REFERENCES, id))?.map(|_| from));
    }
    let first =
        tx.scan_bytes(Key::HOLDERS.id(id).stripes(&(from..tx.cx.stripes.end)), 1).next().transpose()?;
    Ok(first.map(|(key, _)| key.id_and_stripe().1))
}

/// Whether the broadcast is known to be stored here. A cluster always says no, and can safely store it again.
pub fn is_stored(tx: &Transaction, id: MessageId) -> Result<bool, Error> {
    Ok(tx.cx.cluster.is_none() && tx.get_bytes(own_key(tx, Key::REFERENCES, id))?.is_some())
}

/// Stores a broadcast with one reference, which the caller must [`release`].
pub fn store(tx: &mut Transaction, id: MessageId, broadcast: &Broadcast) -> Result<(), Error> {
    tx.create(own_key(tx, Key::BROADCASTS, id), broadcast, &[])?;
    if tx.cx.cluster.is_some() {
        count_at_commit(tx, id, 1);
        return Ok(());
    }
    tx.create(own_key(tx, Key::REFERENCES, id), &1u32, &[])
}

pub fn release(tx: &mut Transaction, id: MessageId) -> Result<(), Error> {
    if tx.cx.cluster.is_some() {
        count_at_commit(tx, id, -1);
        return Ok(());
    }
    if decrement(tx, own_key(tx, Key::REFERENCES, id))? == 0 {
        // The record is fetched only so that the store knows how much space its removal frees.
        tx.require([own_key(tx, Key::BROADCASTS, id)])?;
        tx.remove(own_key(tx, Key::BROADCASTS, id));
    }
    Ok(())
}

/// The keys of the records that count these devices' references.
pub fn holders_keys(tx: &Transaction, id: MessageId, devices: impl Iterator<Item = DeviceId>) -> Vec<Key> {
    if tx.cx.cluster.is_some() {
        return Vec::new();
    }
    let mut keys = Vec::from_iter(devices.map(|device| holders_key(id, device)));
    keys.dedup();
    keys
}

/// Fails if a count that many members share is damaged. Otherwise that would look like damage to each member.
pub fn check_counts(tx: &Transaction, id: MessageId, holders: &[Key]) -> Result<(), Error> {
    for key in holders {
        tx.get::<u32>(*key)?;
    }
    if !holders.is_empty() {
        tx.get::<u32>(own_key(tx, Key::REFERENCES, id))?;
    }
    Ok(())
}

fn holders_key(id: MessageId, device: DeviceId) -> Key {
    Key::HOLDERS.id(id).stripe(device.stripe())
}

pub fn add_holder(tx: &mut Transaction, id: MessageId, device: DeviceId) -> Result<(), Error> {
    if tx.cx.cluster.is_some() {
        count_at_commit(tx, id, 1);
        return Ok(());
    }
    if increment(tx, holders_key(id, device))? == 1 {
        increment(tx, own_key(tx, Key::REFERENCES, id))?;
    }
    Ok(())
}

pub fn remove_holder(tx: &mut Transaction, id: MessageId, device: DeviceId) -> Result<(), Error> {
    if tx.cx.cluster.is_some() || decrement(tx, holders_key(id, device))? == 0 {
        release(tx, id)
    } else {
        Ok(())
    }
}

fn count_at_commit(tx: &mut Transaction, id: MessageId, change: i64) {
    tx.signal(Signal::References(id, change));
}

fn increment(tx: &mut Transaction, key: Key) -> Result<u32, Error> {
    let count = tx.get::<u32>(key)?.unwrap_or(0).saturating_add(1);
    tx.put(key, &count)?;
    Ok(count)
}

fn decrement(tx: &mut Transaction, key: Key) -> Result<u32, Error> {
    let count = tx.expect::<u32>(key)?.saturating_sub(1);
    tx.set(key, (count > 0).then_some(&count))?;
    Ok(count)
}

/// Redistributes every broadcast and fan-out among the threads of a new layout. The transaction must own all stripes.
pub fn repartition(tx: &mut Transaction, layout: Layout) -> Result<(), Error> {
    // The references that each copy will have, by its id and its first stripe.
    let mut references = BTreeMap::<(MessageId, Stripe), u32>::new();
    let mut refer = |id, stripe| {
        *references.entry((id, layout.stripes(layout.thread_of(stripe)).start)).or_default() += 1
    };
    for record in tx.scan_bytes(Key::HOLDERS.all(), usize::MAX) {
        let (id, stripe) = record?.0.id_and_stripe();
        refer(id, stripe);
    }
    for (key, fan_out) in
        tx.scan(Key::FAN_OUTS.all(), usize::MAX).collect::<Result<Vec<(Key, FanOut)>, _>>()?
    {
        let id = key.id_and_stripe().0;
        let first = fan_out.next.stripe();
        tx.remove(key);
        for stripes in (0..layout.threads()).map(|thread| layout.stripes(thread)) {
            let start = stripes.start.max(first);
            let end = stripes.end.min(fan_out.end);
            if start >= end {
                continue;
            }
            let Some(next) = start.first_device() else { continue };
            let members = fan_out.members * u64::from(end.0 - start.0) / u64::from(fan_out.end.0 - first.0);
            let part = FanOut { next: next.max(fan_out.next), end, members, ..fan_out.clone() };
            tx.put(Key::FAN_OUTS.id(id).stripe(start), &part)?;
            refer(id, start);
        }
    }

    let mut broadcasts = BTreeMap::new();
    for (key, broadcast) in
        tx.scan(Key::BROADCASTS.all(), usize::MAX).collect::<Result<Vec<(Key, Broadcast)>, _>>()?
    {
        let (id, stripe) = key.id_and_stripe();
        tx.remove(key);
        tx.remove(Key::REFERENCES.id(id).stripe(stripe));
        broadcasts.insert(id, broadcast);
    }
    for ((id, stripe), count) in references {
        tx.put(Key::BROADCASTS.id(id).stripe(stripe), broadcasts.get(&id).ok_or(Error::Damaged)?)?;
        tx.put(Key::REFERENCES.id(id).stripe(stripe), &count)?;
    }
    Ok(())
}
