//! Computes when a cluster's records next need background work.
//!
//! No node can keep these times in memory, since it may die. The store indexes them, and any node does what is due.

use std::time::Duration;

use super::deadlines::next_review;
use super::device_record::load_even_if_forgotten;
use super::key::Key;
use super::transaction::{Error, Transaction};
use super::{fan_out, names, streams};
use crate::model::{Address, DeviceId, NameDigest, Stream, Timestamp};

const SWEEP_STREAMS_EVERY: Duration = Duration::from_secs(5);

/// When a device needs an `Operation::Review`. One that has only signed in is reviewed in case its node has died.
pub fn of_device(tx: &Transaction, device: DeviceId) -> Result<Timestamp, Error> {
    Ok(match load_even_if_forgotten(tx, device)? {
        Some(record) => next_review(&record, tx.cx.absence, tx.time()),
        None if tx.get_bytes(Key::PRESENCES.device(device))?.is_some() => {
            tx.time() + tx.cx.absence.between_check_ins
        }
        None => Timestamp::NEVER,
    })
}

/// A name needs no work, but gets a far-off time because a cluster also lists its records from this index.
pub fn of_name(tx: &Transaction, name: NameDigest) -> Result<Timestamp, Error> {
    const END_OF_YEAR_9999: Timestamp = Timestamp(253_402_300_799_999);
    Ok(names::load(tx, name)?.map_or(Timestamp::NEVER, |_| END_OF_YEAR_9999))
}

/// When a stream needs an `Operation::Sweep`.
pub fn of_stream(tx: &Transaction, stream: Stream) -> Result<Timestamp, Error> {
    Ok(if streams::is_empty(tx, stream)? { Timestamp::NEVER } else { tx.time() + SWEEP_STREAMS_EVERY })
}

/// When an address needs an `Operation::NextFanOut`, in case the node that runs its fan-out dies.
pub fn of_fan_outs(tx: &Transaction, address: &Address) -> Result<Timestamp, Error> {
    let is_unfinished = fan_out::first_queued(tx, address)?.is_some();
    Ok(if is_unfinished { tx.time() + *tx.cx.settings.redis.lease } else { Timestamp::NEVER })
}
