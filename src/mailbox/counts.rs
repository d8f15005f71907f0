//! Counters that many devices' changes add to, and records that expire.
//!
//! In a cluster the store handles both as it commits. If the counters were ordinary records there, any two changes
//! on different nodes would conflict.

use super::key::Key;
use super::signal::Signal;
use super::transaction::{Error, Transaction};
use crate::model::{Stripe, Timestamp};

const EXPIRIES_PER_SWEEP: usize = 128;

/// A set of counters, as `(field, count)`. Fields whose count is zero are left out.
pub type Counts = Vec<(u128, i64)>;

pub fn add_to(counts: &mut Counts, field: u128, change: i64) {
    match counts.iter_mut().find(|(other, _)| *other == field) {
        Some((_, count)) => *count = count.saturating_add(change),
        None => counts.push((field, change)),
    }
    counts.retain(|(_, count)| *count != 0);
}

/// Adds to one counter, and returns whether its record may be new. A damaged record is left as it is, so that it
/// blocks no device.
pub fn add(tx: &mut Transaction, key: Key, field: u128, change: i64) -> Result<bool, Error> {
    if tx.cx.cluster.is_some() {
        tx.signal(Signal::Add(key, field, change));
        return Ok(true);
    }
    let stored = match tx.get::<Counts>(key) {
        Err(Error::Damaged) => return Ok(false),
        stored => stored?,
    };
    let is_new = stored.is_none();
    let mut counts = stored.unwrap_or_default();
    add_to(&mut counts, field, change);
    tx.set(key, (!counts.is_empty()).then_some(&counts))?;
    Ok(is_new)
}

/// Reads the counters of every record whose key starts with `prefix` and then a stripe that is owned here.
pub fn read_own(tx: &Transaction, prefix: Key) -> Result<Counts, Error> {
    if tx.cx.cluster.is_some() {
        return Ok(tx.get(prefix.stripe(tx.cx.stripes.start))?.unwrap_or_default());
    }
    let mut all = Counts::new();
    for record in tx.scan::<Counts>(prefix.stripes(&tx.cx.stripes), usize::MAX) {
        all.extend(record?.1);
    }
    Ok(all)
}

/// Schedules a record of this stripe for removal soon after `time`.
pub fn expire_at(tx: &mut Transaction, key: Key, stripe: Stripe, time: Timestamp) {
    if tx.cx.cluster.is_some() {
        tx.signal(Signal::KeepUntil(key, time));
    } else {
        tx.put_bytes(expiry_prefix(stripe, time).with(key.bytes()), &[]);
    }
}

/// Cancels [`expire_at`], for a record that is about to be replaced.
pub fn cancel_expiry(tx: &mut Transaction, key: Key, stripe: Stripe, time: Timestamp) {
    if tx.cx.cluster.is_none() {
        tx.remove(expiry_prefix(stripe, time).with(key.bytes()));
    }
}

fn expiry_prefix(stripe: Stripe, time: Timestamp) -> Key {
    Key::EXPIRIES.stripe(stripe).with(&time.0.to_be_bytes())
}

/// Removes a batch of a stripe's expired records. It starts at the time `from`, to skip the tombstones of earlier
/// batches.
pub fn sweep(tx: &mut Transaction, stripe: Stripe, from: Timestamp) -> Result<(), Error> {
    // The range must not depend on the current time, or what one attempt has fetched would never cover the next.
    let range = expiry_prefix(stripe, from)..Key::EXPIRIES.stripe(stripe).all().end;
    let due_before = expiry_prefix(stripe, tx.time());
    let prefix_bytes = due_before.bytes().len();
    let expiries =
        tx.scan_bytes(range, EXPIRIES_PER_SWEEP).take(EXPIRIES_PER_SWEEP).map(|record| Ok(record?.0));
    let mut expiries = expiries.collect::<Result<Vec<_>, Error>>()?;
    expiries.retain(|expiry| *expiry < due_before);
    for expiry in &expiries {
        tx.remove(*expiry);
        if let Some(key) = expiry.bytes().get(prefix_bytes..).and_then(Key::parse) {
            tx.remove(key);
        }
    }
    if let Some(last) = expiries.get(EXPIRIES_PER_SWEEP - 1) {
        let time = u64::from_be_bytes(last.part(prefix_bytes - size_of::<Timestamp>()));
        tx.signal(Signal::MoreExpiredRecords(stripe, Timestamp(time)));
    }
    Ok(())
}
