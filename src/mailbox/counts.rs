//! Counts that many devices' changes add to, and records that are kept only for a time.
//!
//! In a cluster the store does both as it commits. If the counts were records there, any two changes on different
//! nodes would conflict.

use super::key::Key;
use super::transaction::{Error, Signal, Transaction};
use crate::model::{Stripe, Timestamp};

const LAPSES_PER_SWEEP: usize = 128;

/// Each field that is not zero, with its count.
pub type Counts = Vec<(u128, i64)>;

pub fn add_to(counts: &mut Counts, field: u128, change: i64) {
    match counts.iter_mut().find(|(other, _)| *other == field) {
        Some((_, count)) => *count = count.saturating_add(change),
        None => counts.push((field, change)),
    }
    counts.retain(|(_, count)| *count != 0);
}

/// Says whether the record may be new. Counts that cannot be read are left as they are, and hold up no device.
pub fn add(tx: &mut Transaction, key: Key, field: u128, change: i64) -> Result<bool, Error> {
    if tx.cx.cluster.is_some() {
        tx.signal(Signal::Add(key, field, change));
        return Ok(true);
    }
    let stored = match tx.get::<Counts>(key) {
        Err(Error::Damaged) => return Ok(false),
        stored => stored?,
    };
    let (is_new, mut counts) = (stored.is_none(), stored.unwrap_or_default());
    add_to(&mut counts, field, change);
    tx.set(key, (!counts.is_empty()).then_some(&counts)).map(|()| is_new)
}

/// The fields of all the records here whose keys are this prefix, a stripe and perhaps more.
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

/// Has a record of this stripe removed soon after that time.
pub fn keep_until(tx: &mut Transaction, key: Key, stripe: Stripe, time: Timestamp) {
    if tx.cx.cluster.is_some() {
        tx.signal(Signal::KeepUntil(key, time));
    } else {
        tx.put_bytes(lapses_of(stripe, time).with(key.bytes()), &[]);
    }
}

/// Takes back [`keep_until`], for a record that is about to be replaced.
pub fn keep(tx: &mut Transaction, key: Key, stripe: Stripe, time: Timestamp) {
    if tx.cx.cluster.is_none() {
        tx.remove(lapses_of(stripe, time).with(key.bytes()));
    }
}

fn lapses_of(stripe: Stripe, time: Timestamp) -> Key {
    Key::LAPSES.stripe(stripe).with(&time.0.to_be_bytes())
}

/// Removes some of a stripe's records whose time has passed. It starts `from` a time, so as to skip what it has removed.
pub fn sweep(tx: &mut Transaction, stripe: Stripe, from: Timestamp) -> Result<(), Error> {
    // The range must not depend on the time, or no range that had been fetched would cover the next attempt's.
    let (range, due_before) =
        (lapses_of(stripe, from)..Key::LAPSES.stripe(stripe).all().end, lapses_of(stripe, tx.time()));
    let prefix_bytes = due_before.bytes().len();
    let lapses = tx.scan_bytes(range, LAPSES_PER_SWEEP).take(LAPSES_PER_SWEEP).map(|record| Ok(record?.0));
    let mut lapses = lapses.collect::<Result<Vec<_>, Error>>()?;
    lapses.retain(|lapse| *lapse < due_before);
    for lapse in &lapses {
        tx.remove(*lapse);
        if let Some(key) = lapse.bytes().get(prefix_bytes..).and_then(Key::parse) {
            tx.remove(key);
        }
    }
    if let Some(last) = lapses.get(LAPSES_PER_SWEEP - 1) {
        let time = u64::from_be_bytes(last.part(prefix_bytes - size_of::<Timestamp>()));
        tx.signal(Signal::MoreLapses(stripe, Timestamp(time)));
    }
    Ok(())
}
