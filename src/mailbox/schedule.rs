//! When the records of a cluster next need work that no request asks for.
//!
//! No node can keep that in memory, since it may die. The store indexes these times, and any node does what is due.

use std::time::Duration;

use super::deadlines::next_review;
use super::device_record::load_even_if_forgotten;
use super::key::Key;
use super::transaction::{Error, Transaction};
use super::{fan_out, names, streams};
use crate::model::{Address, DeviceId, NameDigest, Stream, Timestamp};

const SWEEP_STREAMS_EVERY: Duration = Duration::from_secs(5);

/// For an `Operation::Review`. A device that has only ever signed in is looked at in case its node has died.
pub fn of_device(tx: &Transaction, device: DeviceId) -> Result<Timestamp, Error> {
    Ok(match load_even_if_forgotten(tx, device)? {
        Some(record) => next_review(&record, tx.cx.absence, tx.time()),
        None if tx.get_bytes(Key::PRESENCES.device(device))?.is_some() => {
            tx.time() + tx.cx.absence.between_check_ins
        }
        None => Timestamp::NEVER,
    })
}

/// A name needs no work, but the index is also how a cluster's records are listed.
pub fn of_name(tx: &Transaction, name: NameDigest) -> Result<Timestamp, Error> {
    const END_OF_YEAR_9999: Timestamp = Timestamp(253_402_300_799_999);
    Ok(names::load(tx, name)?.map_or(Timestamp::NEVER, |_| END_OF_YEAR_9999))
}

/// For an `Operation::Sweep`.
pub fn of_stream(tx: &Transaction, stream: Stream) -> Result<Timestamp, Error> {
    Ok(if streams::is_empty(tx, stream)? { Timestamp::NEVER } else { tx.time() + SWEEP_STREAMS_EVERY })
}

/// For an `Operation::NextFanOut`, in case the node that is taking those steps dies.
pub fn of_fan_outs(tx: &Transaction, address: &Address) -> Result<Timestamp, Error> {
    let is_unfinished = fan_out::first_queued(tx, address)?.is_some();
    Ok(if is_unfinished { tx.time() + *tx.cx.settings.redis.lease } else { Timestamp::NEVER })
}
