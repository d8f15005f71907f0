//! Takes mail out of a mailbox, a bounded number of messages at a time.
//!
//! Mail that has expired or been dropped is left out of every page at once. A request removes only a little of it, and
//! the rest goes with the device's reviews, which fall due for as long as its record has a `Cleanup`.

use super::cleanup::Scope;
use super::device_record::save;
use super::events::note;
use super::key::Key;
use super::pages::entries;
use super::records::{Device, Entry, Mailbox, PayloadPlace};
use super::transaction::{Error, Transaction};
use super::{collapse, outcomes, rounds, shared_payloads};
use crate::counters::Outcome;
use crate::model::{Address, Detail, DeviceId, Kind, MessageId, Timestamp};

/// The most entries that one step reads.
pub const ENTRIES_PER_REQUEST: usize = 128;
pub const ENTRIES_PER_REVIEW: usize = 512;

/// With more dropped scopes than this, each further one pays for a review's step. That bounds the device's record.
const SCOPES_MAX: usize = 16;

pub fn take(
    tx: &mut Transaction,
    device: DeviceId,
    mailbox: &mut Mailbox,
    id: MessageId,
    entry: &Entry,
    end: Kind,
) -> Result<(), Error> {
    note(tx, device, end, || Detail::of_mail(&entry.address, id, &entry.origin))?;
    outcomes::count_end(tx, device, id, entry, end)?;
    tx.remove(Key::MAIL.device(device).id(id));
    if tx.cx.cluster.is_none() {
        mailbox.note_tombstone(id).ok_or(Error::Damaged)?;
    }
    mailbox.count_out(id, entry).ok_or(Error::Damaged)?;
    match entry.payload_place() {
        PayloadPlace::Inline => {}
        PayloadPlace::Separate => tx.remove(Key::PAYLOADS.device(device).id(id)),
        PayloadPlace::Broadcast(broadcast) => shared_payloads::remove_holder(tx, broadcast, device)?,
    }
    collapse::remove(tx, device, entry)
}

/// Drops a scope's mail, which all has ids above `after`, and includes all of the subscriptions that have `ended`.
/// The device's record is the caller's to save.
pub fn discard(
    tx: &mut Transaction,
    device: DeviceId,
    mailbox: &mut Mailbox,
    scope: Scope,
    after: MessageId,
    ended: &[Address],
) -> Result<(), Error> {
    let newest = newest_id(tx, mailbox);
    mailbox.drop_mail(scope, newest, ended);
    if mailbox.cleanup.as_ref().is_some_and(|cleanup| cleanup.scopes() > SCOPES_MAX) {
        return continue_pass(tx, device, mailbox, ENTRIES_PER_REVIEW);
    }
    let Window { mut found, stopped_at } = read(tx, device, mailbox, (after, newest), ENTRIES_PER_REQUEST)?;
    found.retain(|(id, entry)| mailbox.is_dropped(*id, entry));
    take_all(tx, device, mailbox, &found)?;
    if let (Some(cleanup), None) = (&mut mailbox.cleanup, stopped_at) {
        cleanup.end_last_scope();
    }
    mailbox.end_search(tx.time());
    Ok(())
}

/// Cleans a mailbox that is small enough for one request, and leaves any other to its reviews.
pub fn clean_if_small(tx: &mut Transaction, device: DeviceId, record: &mut Device) -> Result<(), Error> {
    if record.mailbox.stored() as usize > ENTRIES_PER_REQUEST {
        return Ok(());
    }
    clean(tx, device, record, ENTRIES_PER_REQUEST)
}

/// Reads at `most` so many more entries for expired and dropped mail, and saves the record, if there may be any.
pub fn clean(tx: &mut Transaction, device: DeviceId, record: &mut Device, most: usize) -> Result<(), Error> {
    if !record.mailbox.needs_cleanup(tx.time()) {
        return Ok(());
    }
    continue_pass(tx, device, &mut record.mailbox, most)?;
    rounds::end_if_needless(tx, device, record)?;
    save(tx, device, record)
}

fn continue_pass(
    tx: &mut Transaction,
    device: DeviceId,
    mailbox: &mut Mailbox,
    most: usize,
) -> Result<(), Error> {
    let (now, newest) = (tx.time(), newest_id(tx, mailbox));
    let (after, through) = mailbox.cleanup.get_or_insert_default().begin_step(newest);
    let Window { found, stopped_at } = read(tx, device, mailbox, (after, through), most)?;
    let (unwanted, kept): (Vec<_>, Vec<_>) =
        found.into_iter().partition(|(id, entry)| entry.expires_at <= now || mailbox.is_dropped(*id, entry));
    let expired = unwanted.iter().filter(|(id, entry)| !mailbox.is_dropped(*id, entry)).count();
    tx.count(Outcome::Expired, expired);
    take_all(tx, device, mailbox, &unwanted)?;

    let earliest_kept = kept.iter().map(|(_, entry)| entry.expires_at).min().unwrap_or(Timestamp::NEVER);
    if let Some(cleanup) = &mut mailbox.cleanup {
        if let Some(earliest_expiry) = cleanup.end_step(stopped_at, earliest_kept) {
            mailbox.earliest_expiry = earliest_expiry;
        }
        // If the step began at the low-water mark, nothing older than what it has kept is left.
        if after <= mailbox.after {
            match kept.first() {
                Some((oldest, _)) => _ = mailbox.starts_at(*oldest),
                None => mailbox.after = stopped_at.unwrap_or(mailbox.after),
            }
        }
    }
    mailbox.end_search(now);
    Ok(())
}

/// All the mailbox's mail has this id or less, and all that is to come a greater one.
fn newest_id(tx: &Transaction, mailbox: &Mailbox) -> MessageId {
    // A migrated mailbox does not know its newest.
    if mailbox.newest == MessageId(u64::MAX) { tx.last_id() } else { mailbox.newest }
}

struct Window {
    found: Vec<(MessageId, Entry)>,
    /// Where the next is to start, unless this one has reached the end.
    stopped_at: Option<MessageId>,
}

fn read(
    tx: &Transaction,
    device: DeviceId,
    mailbox: &Mailbox,
    (after, through): (MessageId, MessageId),
    most: usize,
) -> Result<Window, Error> {
    let limit = mailbox.ranges.scan_limit(after).filter(|limit| *limit < through);
    let mut window = Window { found: Vec::new(), stopped_at: limit };
    for record in entries(tx, device, mailbox, after, limit.unwrap_or(through), most + 1) {
        let (id, entry, _) = record?;
        if window.found.len() == most {
            window.stopped_at = window.found.last().map(|(id, _)| *id);
            break;
        }
        window.found.push((id, entry));
    }
    Ok(window)
}

fn take_all(
    tx: &mut Transaction,
    device: DeviceId,
    mailbox: &mut Mailbox,
    unwanted: &[(MessageId, Entry)],
) -> Result<(), Error> {
    tx.for_each(unwanted, |tx, (id, entry)| {
        let end = if entry.expires_at <= tx.time() { Kind::Expired } else { Kind::Discarded };
        take(tx, device, mailbox, *id, entry, end)
    })
}
