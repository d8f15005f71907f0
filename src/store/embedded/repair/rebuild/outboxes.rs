//! Finishes what the old threads had begun for each other.

use super::{Rebuild, broadcasts};
use crate::mailbox::records::{Audience, FanOut};
use crate::mailbox::{Effect, Key, Operation};
use crate::model::{Stripe, Stripes};
use crate::store::embedded::fault::Fault;
use crate::store::embedded::keys::{self, Run};
use crate::store::embedded::repair::report::Finding;

/// An effect may be the only place yet that has a sender's key or a broadcast.
pub fn supply_records(rebuild: &mut Rebuild) -> Result<(), Fault> {
    for record in rebuild.staging.scan(keys::OUTBOXES)? {
        match record?.1.decode() {
            Some(Effect::Join { address, sender_key, .. }) => {
                rebuild.staging.supply(Key::AUDIENCES.address(&address), &Audience::new(sender_key))?
            }
            Some(Effect::Broadcast { id, broadcast, .. }) => {
                rebuild.staging.supply(broadcasts::key_of(Key::BROADCASTS, id), &broadcast)?
            }
            _ => {}
        }
    }
    Ok(())
}

pub fn drain(rebuild: &mut Rebuild) -> Result<(), Fault> {
    for record in rebuild.staging.scan(keys::OUTBOXES)? {
        let (key, version) = record?;
        let Some(effect) = version.decode::<Effect>() else {
            rebuild.report.add(Finding::Record(key));
            continue;
        };
        let owed = owed_stripes(rebuild, &key, &effect)?;
        match effect {
            // Audiences have been made anew from their members.
            Effect::Join { .. } | Effect::Leave { .. } | Effect::ChangeFleet { .. } | Effect::Barrier(_) => {}
            // The counts that a trace leads to are not kept.
            Effect::Trace(..) => {}
            Effect::Broadcast { id, broadcast, buckets, members } => {
                let (address, joined_before) = (broadcast.message.address, rebuild.target.context.ids.next());
                for stripes in owed {
                    let members = (members * buckets.count_in(&stripes)).div_ceil(buckets.count().max(1));
                    let Some(next) = stripes.start.first_device() else { continue };
                    let fan_out =
                        FanOut { address, next, end: stripes.end, joined_before, members, recipients: 0 };
                    broadcasts::add_fan_out(rebuild, Key::FAN_OUTS.id(id).stripe(stripes.start), &fan_out)?;
                }
            }
            _ if owed.is_empty() => {}
            _ => {
                let operation = Operation::Apply { source: Stripe::ALL.start, effects: vec![effect.into()] };
                if !rebuild.target.apply(&operation)? {
                    rebuild.report.add(Finding::Record(key));
                }
            }
        }
    }
    Ok(())
}

/// Those of each thread that had yet to apply an effect. If that is not known, a repeat is better than a loss.
fn owed_stripes(rebuild: &Rebuild, key: &Key, effect: &Effect) -> Result<Vec<Stripes>, Fault> {
    let Some(Run { layout, .. }) = rebuild.staging.get(keys::RUN)? else { return Ok(vec![Stripe::ALL]) };
    let (source, serial) = (usize::from(u16::from_be_bytes(key.part(1))), u64::from_be_bytes(key.suffix()));
    let mut owed = Vec::new();
    for thread in effect.threads(layout).filter(|thread| *thread != source) {
        if rebuild.staging.get::<u64>(keys::received(source, thread))?.is_none_or(|last| last < serial) {
            owed.push(layout.stripes(thread));
        }
    }
    Ok(owed)
}
