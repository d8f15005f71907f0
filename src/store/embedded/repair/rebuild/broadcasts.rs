//! Restores one copy of each broadcast, of which each thread had its own, and the unfinished fan-outs.
//!
//! Each broadcast starts with one reference held by the repair, which is released once all others have been counted.

use super::state::Rebuild;
use crate::mailbox::Key;
use crate::mailbox::records::{Broadcast, FanOut};
use crate::model::{MessageId, Stripe};
use crate::store::embedded::error::StorageError;
use crate::store::embedded::repair::report::Finding;

/// The key of a broadcast's record in a store that has one partition.
pub fn key_of(kind: Key, id: MessageId) -> Key {
    kind.id(id).stripe(Stripe::ALL.start)
}

pub fn get(rebuild: &Rebuild, id: MessageId) -> Result<Option<Broadcast>, StorageError> {
    rebuild.target.get(key_of(Key::BROADCASTS, id))
}

pub fn store_all(rebuild: &mut Rebuild) -> Result<(), StorageError> {
    for record in rebuild.staging.scan(Key::BROADCASTS)? {
        let (key, version) = record?;
        if let Some(broadcast) = version.decode::<Broadcast>() {
            let (id, _) = key.id_and_stripe();
            rebuild.target.context.ids.advance_past(id);
            rebuild.target.put(key_of(Key::BROADCASTS, id), &broadcast)?;
            rebuild.target.put(key_of(Key::REFERENCES, id), &1u32)?;
        }
    }
    Ok(())
}

pub fn resume_fan_outs(rebuild: &mut Rebuild) -> Result<(), StorageError> {
    for record in rebuild.staging.scan(Key::FAN_OUTS)? {
        let (key, version) = record?;
        match version.decode() {
            Some(fan_out) => add_fan_out(rebuild, key, &fan_out)?,
            None => rebuild.report.add(Finding::FanOut),
        }
    }
    Ok(())
}

pub fn add_fan_out(rebuild: &mut Rebuild, key: Key, fan_out: &FanOut) -> Result<(), StorageError> {
    let references = key_of(Key::REFERENCES, key.id_and_stripe().0);
    let Some(count) = rebuild.target.get::<u32>(references)? else {
        rebuild.report.add(Finding::FanOut);
        return Ok(());
    };
    if rebuild.target.get::<FanOut>(key)?.is_none() {
        rebuild.target.context.ids.advance_past(fan_out.joined_before);
        rebuild.target.put(key, fan_out)?;
        rebuild.target.put(references, &(count + 1))?;
    }
    Ok(())
}

pub fn release_all(rebuild: &mut Rebuild) -> Result<(), StorageError> {
    let mut last = None;
    for record in rebuild.staging.scan(Key::BROADCASTS)? {
        let (id, _) = record?.0.id_and_stripe();
        if last.replace(id) == Some(id) {
            continue;
        }
        match rebuild.target.get::<u32>(key_of(Key::REFERENCES, id))? {
            Some(count @ 2..) => rebuild.target.put(key_of(Key::REFERENCES, id), &(count - 1))?,
            _ => {
                rebuild.target.write(key_of(Key::REFERENCES, id), None)?;
                rebuild.target.write(key_of(Key::BROADCASTS, id), None)?;
            }
        }
    }
    Ok(())
}
