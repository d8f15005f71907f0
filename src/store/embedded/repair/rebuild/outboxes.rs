//! Applies the effects that were still in the old threads' outboxes.

use super::broadcasts;
use super::state::Rebuild;
use crate::mailbox::records::{Audience, FanOut};
use crate::mailbox::{Effect, Key, Operation};
use crate::model::{Stripe, Stripes};
use crate::store::embedded::error::StorageError;
use crate::store::embedded::keys::{self, Run};
use crate::store::embedded::repair::report::Finding;

/// Stages the senders' keys and the broadcasts that exist only in effects so far.
pub fn stage_missing_records(rebuild: &mut Rebuild) -> Result<(), StorageError> {
    for record in rebuild.staging.scan(keys::OUTBOXES)? {
        match record?.1.decode() {
            Some(Effect::Join { address, sender_key, .. }) => rebuild
                .staging
                .insert_if_missing(Key::AUDIENCES.address(&address), &Audience::new(sender_key))?,
            Some(Effect::Broadcast { id, broadcast, .. }) => {
                rebuild.staging.insert_if_missing(broadcasts::key_of(Key::BROADCASTS, id), &broadcast)?
            }
            _ => {}
        }
    }
    Ok(())
}

pub fn drain(rebuild: &mut Rebuild) -> Result<(), StorageError> {
    for record in rebuild.staging.scan(keys::OUTBOXES)? {
        let (key, version) = record?;
        let Some(effect) = version.decode::<Effect>() else {
            rebuild.report.add(Finding::Record(key));
            continue;
        };
        let owed = owed_stripes(rebuild, &key, &effect)?;
        match effect {
            // Audiences have already been rebuilt from their members.
            Effect::Join { .. } | Effect::Leave { .. } | Effect::ChangeFleet { .. } | Effect::Barrier(_) => {}
            // A repair does not keep traces' counts.
            Effect::Trace(..) => {}
            Effect::Broadcast { id, broadcast, buckets, members } => {
                let address = broadcast.message.address;
                let joined_before = rebuild.target.context.ids.next();
                for stripes in owed {
                    let members = (members * buckets.count_in(&stripes)).div_ceil(buckets.count().max(1));
                    let Some(next) = stripes.start.first_device() else { continue };
                    let fan_out =
                        FanOut { address, next, end: stripes.end, joined_before, members, recipients: 0 };
                    broadcasts::add_fan_out(rebuild, Key::FAN_OUTS.id(id).stripe(stripes.start), &fan_out)?;
                }
            }
            _ => {
                if owed.is_empty() {
                    continue;
                }
                let operation = Operation::Apply { source: Stripe::ALL.start, effects: vec![effect.into()] };
                if !rebuild.target.apply(&operation)? {
                    rebuild.report.add(Finding::Record(key));
                }
            }
        }
    }
    Ok(())
}

/// The stripes of each thread that had not yet applied an effect. If that is unknown it returns all stripes, since a
/// repeat is better than a loss.
fn owed_stripes(rebuild: &Rebuild, key: &Key, effect: &Effect) -> Result<Vec<Stripes>, StorageError> {
    let Some(Run { layout, .. }) = rebuild.staging.get(keys::RUN)? else { return Ok(vec![Stripe::ALL]) };
    let source = usize::from(u16::from_be_bytes(key.part(1)));
    let serial = u64::from_be_bytes(key.suffix());
    let mut owed = Vec::new();
    for thread in effect.threads(layout).filter(|thread| *thread != source) {
        if rebuild.staging.get::<u64>(keys::received(source, thread))?.is_none_or(|last| last < serial) {
            owed.push(layout.stripes(thread));
        }
    }
    Ok(owed)
}
