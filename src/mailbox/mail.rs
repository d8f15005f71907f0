//! Adds mail to a mailbox, and clears the messages that a device or a sender names.

use std::sync::Arc;
use std::time::Duration;

use super::device_record::{load, load_subscriber, save};
use super::effect::Effect;
use super::events::emit;
use super::key::Key;
use super::records::{Device, Entry, Mailbox, PayloadPlace};
use super::removal::{self, ENTRIES_PER_REQUEST, take};
use super::request::Refusal;
use super::transaction::{Error, Transaction};
use super::{collapse, presence, quotas, shared_payloads, wake_rounds};
use crate::metrics::Outcome;
use crate::model::{Address, DeviceId, EventDetail, EventKind, Mail, Message, MessageId, Origin};

/// Searching a full mailbox for expired mail reads many entries. This interval keeps a sender of short-lived mail
/// from causing a search with every message.
const SEARCH_AT_MOST_EVERY: Duration = Duration::from_secs(1);

/// Accepts a message for the subscription that began at id `since`, within its fleet's quotas.
pub fn send(
    tx: &mut Transaction,
    device: DeviceId,
    since: MessageId,
    message: &Arc<Message>,
    origin: Origin,
) -> Result<MessageId, Error> {
    let record = load_subscriber(tx, device, &message.address, since)?;
    let fleet = record.enrolment.fleet;
    quotas::check_message(tx, fleet, message, 0)?;
    let id = accept(tx, device, record, message, origin)?;
    quotas::charge_message(tx, fleet)?;
    Ok(id)
}

/// Accepts a message if the store has space. The caller must check the subscription and the fleet's quotas.
pub fn accept(
    tx: &mut Transaction,
    device: DeviceId,
    record: Device,
    message: &Arc<Message>,
    origin: Origin,
) -> Result<MessageId, Error> {
    // A superseded device can never sign in again, even if no review has ended its subscriptions yet.
    if record.enrolment.is_superseded {
        return Err(Refusal::Unknown.into());
    }
    if !message.is_live_only() {
        tx.cx.capacity.check_mailbox(&record.mailbox)?;
    }
    let id = append(tx, device, record, message, origin)?;
    tx.count(Outcome::Accepted, 1);
    Ok(id)
}

/// Adds a message, unless the mailbox is full.
pub fn append(
    tx: &mut Transaction,
    device: DeviceId,
    mut record: Device,
    message: &Arc<Message>,
    origin: Origin,
) -> Result<MessageId, Error> {
    let replaced = collapse::replaced_by(tx, device, &record.mailbox, message, &origin)?;
    if let Some(id) = replaced {
        let entry = tx.expect(Key::MAIL.device(device).id(id))?;
        // Dropped mail counts against no limit, so replacing it frees no room.
        if record.mailbox.is_dropped(id, &entry) && !message.is_live_only() {
            check_room(tx, &record.mailbox, &message.address)?;
        }
        tx.count(Outcome::Replaced, 1);
        take(tx, device, &mut record.mailbox, id, &entry, EventKind::Replaced)?;
    } else if !message.is_live_only() && check_room(tx, &record.mailbox, &message.address).is_err() {
        if would_search(tx, &record.mailbox, message) {
            removal::clean(tx, device, &mut record, ENTRIES_PER_REQUEST)?;
        }
        // A broadcast's sender cannot be asked to retry, so its copy may use the room that pending reviews will free.
        let may_have_room = origin.broadcast().is_some()
            && record.mailbox.needs_cleanup(tx.time())
            && record.mailbox.stored() as usize > ENTRIES_PER_REQUEST
            && record.mailbox.stored() / 2 < tx.cx.settings.limits.device_messages;
        if !may_have_room {
            check_room(tx, &record.mailbox, &message.address)?;
        }
    }
    let id = tx.ids().next();
    emit(tx, device, EventKind::Accepted, || EventDetail::of_mail(&message.address, id, &origin))?;
    if message.urgency >= record.mailbox.min_urgency && record.enrolment.access_denial().is_none() {
        presence::notify_mail(tx, device, Mail { id, message: message.clone(), origin: origin.clone() })?;
    }
    if !message.is_live_only() {
        insert(tx, device, &mut record.mailbox, id, message, origin)?;
        wake_rounds::start(tx, device, &mut record, message.urgency)?;
    }
    if replaced.is_some() || !message.is_live_only() {
        wake_rounds::end_if_no_mail(tx, device, &mut record)?;
        save(tx, device, &record)?;
    }
    Ok(id)
}

/// Whether [`append`] would search the mailbox to make room for this message.
pub fn would_search(tx: &Transaction, mailbox: &Mailbox, message: &Message) -> bool {
    mailbox.needs_cleanup(tx.time())
        && tx.time().since(mailbox.searched_at) >= SEARCH_AT_MOST_EVERY
        && !message.is_live_only()
        && check_room(tx, mailbox, &message.address).is_err()
}

/// Writes a message's records. For a copy of a broadcast, the shared payload must be stored already.
pub fn insert(
    tx: &mut Transaction,
    device: DeviceId,
    mailbox: &mut Mailbox,
    id: MessageId,
    message: &Message,
    origin: Origin,
) -> Result<(), Error> {
    let entry = Entry::new(message, origin);
    let mut inline = &[][..];
    match entry.payload_place() {
        PayloadPlace::Inline => inline = &message.payload,
        PayloadPlace::Separate => tx.create(Key::PAYLOADS.device(device).id(id), &(), &message.payload)?,
        PayloadPlace::Broadcast(broadcast) => shared_payloads::add_holder(tx, broadcast, device)?,
    }
    collapse::add(tx, device, mailbox, id, &entry)?;
    mailbox.count_in(id, &entry);
    presence::set_last_mail(tx, device, id)?;
    tx.create(Key::MAIL.device(device).id(id), &entry, inline)
}

fn check_room(tx: &Transaction, mailbox: &Mailbox, address: &Address) -> Result<(), Refusal> {
    let limits = &tx.cx.settings.limits;
    if mailbox.count_for(address) >= limits.subscription_messages {
        Err(Refusal::SubscriptionFull)
    } else if mailbox.waiting() >= limits.device_messages || mailbox.stored() / 2 >= limits.device_messages {
        // The second bound is for a device that drops its mail faster than that can be removed.
        Err(Refusal::DeviceFull)
    } else {
        Ok(())
    }
}

pub fn acknowledge(tx: &mut Transaction, device: DeviceId, ids: &[MessageId]) -> Result<(), Error> {
    clear(tx, device, ids, Outcome::Acknowledged, EventKind::Acknowledged)
}

pub fn withdraw(tx: &mut Transaction, device: DeviceId, ids: &[MessageId]) -> Result<(), Error> {
    clear(tx, device, ids, Outcome::Withdrawn, EventKind::Withdrawn)
}

/// Removes those of the given messages that are still waiting.
fn clear(
    tx: &mut Transaction,
    device: DeviceId,
    ids: &[MessageId],
    outcome: Outcome,
    end: EventKind,
) -> Result<(), Error> {
    let Some(mut record) = load(tx, device)? else { return Ok(()) };
    let mut cleared = 0;
    tx.for_each(ids, |tx, &id| {
        if record.mailbox.may_hold(id)
            && let Some(entry) = tx.get::<Entry>(Key::MAIL.device(device).id(id))?
            && !record.mailbox.is_dropped(id, &entry)
        {
            take(tx, device, &mut record.mailbox, id, &entry, end)?;
            if let (EventKind::Acknowledged, Some(receipt)) = (end, entry.origin.receipt()) {
                tx.add_effect(Effect::Receipt(receipt.clone()));
            }
            cleared += 1;
        }
        Ok(())
    })?;
    if cleared > 0 {
        tx.count(outcome, cleared);
        wake_rounds::end_if_no_mail(tx, device, &mut record)?;
        save(tx, device, &record)?;
    }
    Ok(())
}
