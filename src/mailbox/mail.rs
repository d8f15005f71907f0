//! Adds mail to a mailbox, and clears the messages that a device or a sender names.

use std::sync::Arc;
use std::time::Duration;

use super::device_record::{load, load_subscriber, save};
use super::events::note;
use super::key::Key;
use super::operation::Effect;
use super::records::{Device, Entry, Mailbox, PayloadPlace};
use super::removal::{self, ENTRIES_PER_REQUEST, take};
use super::request::Refusal;
use super::transaction::{Error, Transaction};
use super::{collapse, presence, quotas, rounds, shared_payloads};
use crate::counters::Outcome;
use crate::model::{Address, Detail, DeviceId, Kind, Mail, Message, MessageId, Origin};

/// Making room in a full mailbox reads many entries, which a sender of short-lived mail must not be able to
/// demand with every message.
const SEARCH_AT_MOST_EVERY: Duration = Duration::from_secs(1);

/// Accepts a message for a subscription that has lasted `since` that id.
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
    quotas::charge_message(tx, fleet).map(|()| id)
}

/// The same, with the subscription and the fleet's quotas left to the caller.
pub fn accept(
    tx: &mut Transaction,
    device: DeviceId,
    record: Device,
    message: &Arc<Message>,
    origin: Origin,
) -> Result<MessageId, Error> {
    // It can never sign in again, though a review has yet to end its subscriptions.
    if record.enrolment.is_superseded {
        return Err(Refusal::Unknown.into());
    }
    if !message.is_live_only() {
        tx.cx.room.check_mailbox(&record.mailbox)?;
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
        // Dropped mail counts against no limit, so to replace it makes no room.
        if record.mailbox.is_dropped(id, &entry) && !message.is_live_only() {
            check_room(tx, &record.mailbox, &message.address)?;
        }
        tx.count(Outcome::Replaced, 1);
        take(tx, device, &mut record.mailbox, id, &entry, Kind::Replaced)?;
    } else if !message.is_live_only() && check_room(tx, &record.mailbox, &message.address).is_err() {
        if would_search(tx, &record.mailbox, message) {
            removal::clean(tx, device, &mut record, ENTRIES_PER_REQUEST)?;
        }
        // A broadcast's sender cannot be asked to try again, so it may count on the room that reviews have yet to make.
        let may_have_room = origin.broadcast().is_some()
            && record.mailbox.needs_cleanup(tx.time())
            && record.mailbox.stored() as usize > ENTRIES_PER_REQUEST
            && record.mailbox.stored() / 2 < tx.cx.settings.limits.device_messages;
        if !may_have_room {
            check_room(tx, &record.mailbox, &message.address)?;
        }
    }
    let id = tx.ids().next();
    note(tx, device, Kind::Accepted, || Detail::of_mail(&message.address, id, &origin))?;
    if message.urgency >= record.mailbox.least_wanted && record.enrolment.exclusion().is_none() {
        presence::announce_mail(tx, device, Mail { id, message: message.clone(), origin: origin.clone() })?;
    }
    if !message.is_live_only() {
        insert(tx, device, &mut record.mailbox, id, message, origin)?;
        rounds::start(tx, device, &mut record, message.urgency)?;
    }
    if replaced.is_some() || !message.is_live_only() {
        rounds::end_if_needless(tx, device, &mut record)?;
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

/// Writes a message's own records. A broadcast must have been stored already.
pub fn insert(
    tx: &mut Transaction,
    device: DeviceId,
    mailbox: &mut Mailbox,
    id: MessageId,
    message: &Message,
    origin: Origin,
) -> Result<(), Error> {
    let (entry, mut inline) = (Entry::new(message, origin), &[][..]);
    match entry.payload_place() {
        PayloadPlace::Inline => inline = &message.payload,
        PayloadPlace::Separate => tx.create(Key::PAYLOADS.device(device).id(id), &(), &message.payload)?,
        PayloadPlace::Broadcast(broadcast) => shared_payloads::add_holder(tx, broadcast, device)?,
    }
    collapse::add(tx, device, mailbox, id, &entry)?;
    mailbox.count_in(id, &entry);
    presence::note_stored(tx, device, id)?;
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
    clear(tx, device, ids, Outcome::Acknowledged, Kind::Acknowledged)
}

pub fn withdraw(tx: &mut Transaction, device: DeviceId, ids: &[MessageId]) -> Result<(), Error> {
    clear(tx, device, ids, Outcome::Withdrawn, Kind::Withdrawn)
}

/// Takes out those of the messages named that are waiting.
fn clear(
    tx: &mut Transaction,
    device: DeviceId,
    ids: &[MessageId],
    outcome: Outcome,
    end: Kind,
) -> Result<(), Error> {
    let Some(mut record) = load(tx, device)? else { return Ok(()) };
    let mut cleared = 0;
    tx.for_each(ids, |tx, &id| {
        if record.mailbox.may_hold(id)
            && let Some(entry) = tx.get::<Entry>(Key::MAIL.device(device).id(id))?
            && !record.mailbox.is_dropped(id, &entry)
        {
            take(tx, device, &mut record.mailbox, id, &entry, end)?;
            if let (Kind::Acknowledged, Some(receipt)) = (end, entry.origin.receipt()) {
                tx.cause(Effect::Receipt(receipt.clone()));
            }
            cleared += 1;
        }
        Ok(())
    })?;
    if cleared > 0 {
        tx.count(outcome, cleared);
        rounds::end_if_needless(tx, device, &mut record)?;
        save(tx, device, &record)?;
    }
    Ok(())
}
