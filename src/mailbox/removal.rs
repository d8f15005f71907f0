//! Removes mail from a mailbox, a bounded number of messages at a time.
//!
//! Expired and dropped mail is hidden from pages at once. A request removes only a little of it. The device's
//! reviews remove the rest, and keep falling due while its record has a `Cleanup`.

use super::device_record::save;
use super::events::emit;
use super::key::Key;
use super::pages::entries;
use super::records::{Device, Entry, Mailbox, PayloadPlace, Scope};
use super::transaction::{Error, Transaction};
use super::{collapse, outcomes, shared_payloads, wake_rounds};
use crate::metrics::Outcome;
use crate::model::{Address, DeviceId, EventDetail, EventKind, MessageId, Timestamp};

/// The most entries that one step reads.
pub const ENTRIES_PER_REQUEST: usize = 128;
pub const ENTRIES_PER_REVIEW: usize = 512;

/// Beyond this many dropped scopes, each new one also runs a step of the cleanup. That bounds the record's size.
const SCOPES_MAX: usize = 16;

/// Removes one message's records, and reports `end` as its outcome. The caller must save the device's record.
pub fn take(
    tx: &mut Transaction,
    device: DeviceId,
    mailbox: &mut Mailbox,
    id: MessageId,
    entry: &Entry,
    end: EventKind,
) -> Result<(), Error> {
    emit(tx, device, end, || EventDetail::of_mail(&entry.address, id, &entry.origin))?;
    outcomes::count_end(tx, device, id, entry, end)?;
    tx.remove(Key::MAIL.device(device).id(id));
    if tx.cx.cluster.is_none() {
        mailbox.count_tombstone(id).ok_or(Error::Damaged)?;
    }
    mailbox.count_out(id, entry).ok_or(Error::Damaged)?;
    match entry.payload_place() {
        PayloadPlace::Inline => {}
        PayloadPlace::Separate => tx.remove(Key::PAYLOADS.device(device).id(id)),
        PayloadPlace::Broadcast(broadcast) => shared_payloads::remove_holder(tx, broadcast, device)?,
    }
    collapse::remove(tx, device, entry)
}

/// Drops the mail in `scope`, all of which has ids above `after`. `ended` lists the subscriptions that the scope
/// covers whole. The caller must save the device's record.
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
    let Batch { mut found, stopped_at } = read(tx, device, mailbox, (after, newest), ENTRIES_PER_REQUEST)?;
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

/// If the mailbox may have expired or dropped mail, searches up to `limit` more entries for it and saves the record.
pub fn clean(tx: &mut Transaction, device: DeviceId, record: &mut Device, limit: usize) -> Result<(), Error> {
    if !record.mailbox.needs_cleanup(tx.time()) {
        return Ok(());
    }
    continue_pass(tx, device, &mut record.mailbox, limit)?;
    wake_rounds::end_if_no_mail(tx, device, record)?;
    save(tx, device, record)
}

fn continue_pass(
    tx: &mut Transaction,
    device: DeviceId,
    mailbox: &mut Mailbox,
    limit: usize,
) -> Result<(), Error> {
    let now = tx.time();
    let newest = newest_id(tx, mailbox);
    let (after, through) = mailbox.cleanup.get_or_insert_default().begin_step(newest);
    let Batch { found, stopped_at } = read(tx, device, mailbox, (after, through), limit)?;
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
        // If the step began at the low-water mark, nothing is left below the oldest message that it kept.
        if after <= mailbox.after {
            match kept.first() {
                Some((oldest, _)) => {
                    mailbox.set_oldest(*oldest);
                }
                None => mailbox.after = stopped_at.unwrap_or(mailbox.after),
            }
        }
    }
    mailbox.end_search(now);
    Ok(())
}

/// An id that is at least that of all the mailbox's mail, and less than that of all its future mail.
fn newest_id(tx: &Transaction, mailbox: &Mailbox) -> MessageId {
    // A migrated mailbox does not know its newest id.
    if mailbox.newest == MessageId(u64::MAX) { tx.last_id() } else { mailbox.newest }
}

/// The entries that one step has read.
struct Batch {
    found: Vec<(MessageId, Entry)>,
    /// The id after which the next step starts. `None` at the end.
    stopped_at: Option<MessageId>,
}

fn read(
    tx: &Transaction,
    device: DeviceId,
    mailbox: &Mailbox,
    (after, through): (MessageId, MessageId),
    limit: usize,
) -> Result<Batch, Error> {
    let scan_end = mailbox.ranges.scan_limit(after).filter(|scan_end| *scan_end < through);
    let mut batch = Batch { found: Vec::new(), stopped_at: scan_end };
    for record in entries(tx, device, mailbox, after, scan_end.unwrap_or(through), limit + 1) {
        let (id, entry, _) = record?;
        if batch.found.len() == limit {
            batch.stopped_at = batch.found.last().map(|(id, _)| *id);
            break;
        }
        batch.found.push((id, entry));
    }
    Ok(batch)
}

fn take_all(
    tx: &mut Transaction,
    device: DeviceId,
    mailbox: &mut Mailbox,
    unwanted: &[(MessageId, Entry)],
) -> Result<(), Error> {
    tx.for_each(unwanted, |tx, (id, entry)| {
        let end = if entry.expires_at <= tx.time() { EventKind::Expired } else { EventKind::Discarded };
        take(tx, device, mailbox, *id, entry, end)
    })
}
