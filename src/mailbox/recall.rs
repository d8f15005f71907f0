//! Finds and removes a broadcast's copies in one mailbox.

use super::device_record::{load, save};
use super::pages::entries;
use super::records::{Entry, Mailbox};
use super::removal::take;
use super::transaction::{Error, Transaction};
use super::wake_rounds;
use crate::metrics::Outcome;
use crate::model::{Address, DeviceId, EventKind, MessageId};

/// A search reads this many entries at first, which is all of most mailboxes.
const ENTRIES_PER_READ: usize = 64;

/// Returns the broadcast's copies that have not been dropped. It adds the number of entries read to `work`.
pub fn find_copies(
    tx: &Transaction,
    device: DeviceId,
    mailbox: &Mailbox,
    (broadcast, address): (MessageId, &Address),
    work: &mut usize,
) -> Result<Vec<(MessageId, Entry)>, Error> {
    let mut copies = Vec::new();
    let mut unseen = mailbox.count_for(address);
    let mut all = entries(tx, device, mailbox, MessageId(0), MessageId(u64::MAX), ENTRIES_PER_READ);
    while unseen > 0
        && let Some((id, entry, _)) = all.next().transpose()?
    {
        *work += 1;
        if mailbox.is_dropped(id, &entry) {
            continue;
        }
        unseen -= u32::from(entry.address == *address);
        if entry.origin.broadcast() == Some(broadcast) {
            copies.push((id, entry));
        } else if !copies.is_empty() {
            // A member's copies are consecutive, so there are no more.
            break;
        }
    }
    Ok(copies)
}

pub fn take_copies(
    tx: &mut Transaction,
    device: DeviceId,
    broadcast: (MessageId, &Address),
    work: &mut usize,
) -> Result<(), Error> {
    let mut record = load(tx, device)?.ok_or(Error::Damaged)?;
    let copies = find_copies(tx, device, &record.mailbox, broadcast, work)?;
    if copies.is_empty() {
        return Ok(());
    }
    for (id, entry) in &copies {
        take(tx, device, &mut record.mailbox, *id, entry, EventKind::Withdrawn)?;
    }
    tx.count(Outcome::Withdrawn, copies.len());
    wake_rounds::end_if_no_mail(tx, device, &mut record)?;
    save(tx, device, &record)
}
