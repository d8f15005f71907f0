//! Keeps one copy of a broadcast for each partition, for as long as a mailbox or a fan-out there refers to it.
//!
//! References are counted for each stripe, so that they can be shared out anew when the partitions change.
//!
//! In a cluster they are counted by the store as it commits. If they were records, every ack of a broadcast would
//! conflict with those on other nodes.

use std::collections::BTreeMap;

use super::key::Key;
use super::records::{Broadcast, BroadcastPurpose, FanOut};
use super::transaction::{Error, Signal, Transaction};
use crate::model::{DeviceId, Layout, MessageId, Stripe};

fn own(tx: &Transaction, kind: Key, id: MessageId) -> Key {
    kind.id(id).stripe(tx.cx.stripes.start)
}

pub fn get(tx: &Transaction, id: MessageId) -> Result<Broadcast, Error> {
    tx.expect(own(tx, Key::BROADCASTS, id))
}

/// Gives none once nothing here refers to it.
pub fn find(tx: &Transaction, id: MessageId) -> Result<Option<Broadcast>, Error> {
    tx.get(own(tx, Key::BROADCASTS, id))
}

/// Hides all its copies here at once. Says whether there may be any that were not hidden before.
pub fn mark_recalled(tx: &mut Transaction, id: MessageId) -> Result<bool, Error> {
    let Some(broadcast) = find(tx, id)?.filter(|own| own.purpose == BroadcastPurpose::Deliver) else {
        return Ok(false);
    };
    tx.put(own(tx, Key::BROADCASTS, id), &Broadcast { purpose: BroadcastPurpose::Recalled, ..broadcast })?;
    if tx.cx.cluster.is_some() {
        // This removes it again, if another node has meanwhile taken its last reference.
        count_at_commit(tx, id, 0)?;
    }
    Ok(true)
}

/// What a cluster reads for a broadcast's status.
pub fn keys_in_cluster(tx: &Transaction, id: MessageId) -> Vec<Key> {
    let kinds = tx.cx.cluster.map(|_| [Key::REFERENCES, Key::OUTCOMES, Key::BROADCASTS]);
    kinds.into_iter().flatten().map(|kind| own(tx, kind, id)).collect()
}

/// How many of its copies are in the mailboxes here.
pub fn count_copies(tx: &Transaction, id: MessageId, is_fanning_out: bool) -> Result<u64, Error> {
    if tx.cx.cluster.is_some() {
        let references: u64 = tx.get(own(tx, Key::REFERENCES, id))?.unwrap_or(0);
        return Ok(references.saturating_sub(is_fanning_out.into()));
    }
    let holders = tx.scan::<u32>(Key::HOLDERS.id(id).stripes(&tx.cx.stripes), usize::MAX);
    holders.map(|record| Ok(u64::from(record?.1))).sum()
}

/// The first stripe here, `from` that one on, which may have a copy.
pub fn first_holding(tx: &Transaction, id: MessageId, from: Stripe) -> Result<Option<Stripe>, Error> {
    if tx.cx.cluster.is_some() {
        return Ok(tx.get_bytes(own(tx, Key::REFERENCES, id))?.map(|_| from));
    }
    let first =
        tx.scan_bytes(Key::HOLDERS.id(id).stripes(&(from..tx.cx.stripes.end)), 1).next().transpose()?;
    Ok(first.map(|(key, _)| key.id_and_stripe().1))
}

/// A cluster does not know, and takes no harm from storing one again.
pub fn is_stored(tx: &Transaction, id: MessageId) -> Result<bool, Error> {
    Ok(tx.cx.cluster.is_none() && tx.get_bytes(own(tx, Key::REFERENCES, id))?.is_some())
}

/// Stores a broadcast with one reference, which is the caller's to [`release`].
pub fn store(tx: &mut Transaction, id: MessageId, broadcast: &Broadcast) -> Result<(), Error> {
    tx.create(own(tx, Key::BROADCASTS, id), broadcast, &[])?;
    if tx.cx.cluster.is_some() {
        return count_at_commit(tx, id, 1);
    }
    tx.create(own(tx, Key::REFERENCES, id), &1u32, &[])
}

pub fn release(tx: &mut Transaction, id: MessageId) -> Result<(), Error> {
    if tx.cx.cluster.is_some() {
        return count_at_commit(tx, id, -1);
    }
    if decrement(tx, own(tx, Key::REFERENCES, id))? == 0 {
        // It is read only so that the store knows how much space it leaves.
        tx.require([own(tx, Key::BROADCASTS, id)])?;
        tx.remove(own(tx, Key::BROADCASTS, id));
    }
    Ok(())
}

/// The records that count these devices' references.
pub fn holders_keys(tx: &Transaction, id: MessageId, devices: impl Iterator<Item = DeviceId>) -> Vec<Key> {
    if tx.cx.cluster.is_some() {
        return Vec::new();
    }
    let mut keys = Vec::from_iter(devices.map(|device| holders_key(id, device)));
    keys.dedup();
    keys
}

/// Fails if a count that many members share is damaged, which must not pass for damage of their own.
pub fn check_counts(tx: &Transaction, id: MessageId, holders: &[Key]) -> Result<(), Error> {
    let references = (!holders.is_empty()).then(|| own(tx, Key::REFERENCES, id));
    holders.iter().copied().chain(references).try_for_each(|key| tx.get::<u32>(key).map(drop))
}

fn holders_key(id: MessageId, device: DeviceId) -> Key {
    Key::HOLDERS.id(id).stripe(device.stripe())
}

pub fn add_holder(tx: &mut Transaction, id: MessageId, device: DeviceId) -> Result<(), Error> {
    if tx.cx.cluster.is_some() {
        return count_at_commit(tx, id, 1);
    }
    if increment(tx, holders_key(id, device))? == 1 {
        increment(tx, own(tx, Key::REFERENCES, id))?;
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

fn count_at_commit(tx: &mut Transaction, id: MessageId, change: i64) -> Result<(), Error> {
    tx.signal(Signal::References(id, change));
    Ok(())
}

fn increment(tx: &mut Transaction, key: Key) -> Result<u32, Error> {
    let count = tx.get::<u32>(key)?.unwrap_or(0).saturating_add(1);
    tx.put(key, &count).map(|()| count)
}

fn decrement(tx: &mut Transaction, key: Key) -> Result<u32, Error> {
    let count = tx.expect::<u32>(key)?.saturating_sub(1);
    tx.set(key, (count > 0).then_some(&count)).map(|()| count)
}

/// Shares out every broadcast and fan-out among the threads of another layout. It needs all stripes.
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
        let (id, first) = (key.id_and_stripe().0, fan_out.next.stripe());
        tx.remove(key);
        for stripes in (0..layout.threads()).map(|thread| layout.stripes(thread)) {
            let (start, end) = (stripes.start.max(first), stripes.end.min(fan_out.end));
            let Some(next) = start.first_device().filter(|_| start < end) else { continue };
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
