//! Reads a mailbox a page at a time.

use bytes::Bytes;

use super::key::Key;
use super::records::{BroadcastPurpose, Entry, IdRange, Mailbox, PayloadPlace};
use super::request::{Page, Selection};
use super::transaction::{Error, Transaction};
use super::{presence, shared_payloads};
use crate::model::{DeviceId, Mail, MessageId, Urgency};

/// The assumed size of a message in a frame, apart from its payload.
const ENTRY_OVERHEAD_BYTES: usize = 192;

/// About how many entries fill a page of the usual size.
const ENTRIES_PER_PAGE: usize = 64;

/// The entries with ids above `after` and up to `through`, oldest first, each with its payload if that is inline.
/// `count` estimates how many the caller will use.
pub fn entries<'t>(
    tx: &'t Transaction,
    device: DeviceId,
    mailbox: &Mailbox,
    after: MessageId,
    through: MessageId,
    count: usize,
) -> impl Iterator<Item = Result<(MessageId, Entry, &'t [u8]), Error>> {
    let mail = Key::MAIL.device(device);
    let after = after.max(mailbox.after);
    let ranges = mailbox.id_ranges().filter(move |range| after.max(range.after) < through.min(range.through));
    let scan = move |range: IdRange| {
        // Scan an open range to the device's last key, so that the fetched range still covers it after new mail.
        let is_to_end = !range.is_closed && range.through <= through;
        let end = if is_to_end { mail.end() } else { mail.id(through.min(range.through)).successor() };
        tx.scan_bytes(
            mail.id(after.max(range.after)).successor()..end,
            count.min(range.messages as usize + 1),
        )
    };
    let later = ranges.clone();
    let records =
        ranges.enumerate().flat_map(move |(index, range)| scan(range).map(move |record| (index, record)));
    records.map(move |(index, record)| match record {
        Ok((key, bytes)) => {
            let (entry, inline) = postcard::take_from_bytes(bytes).map_err(|_| Error::Damaged)?;
            Ok((key.last_id(), entry, inline))
        }
        Err(Error::Missing(mut reads)) => {
            // Asking for the next few ranges as well saves a fetch for each.
            let mut messages = 0;
            for range in later.clone().skip(index + 1) {
                if messages >= count {
                    break;
                }
                messages += range.messages as usize;
                if let Some(Err(Error::Missing(more))) = scan(range).next() {
                    reads.extend(more);
                }
            }
            Err(Error::Missing(reads))
        }
        Err(error) => Err(error),
    })
}

/// Updates the mailbox so that later scans skip the tombstones around its oldest messages. Returns whether it changed.
pub fn skip_tombstones(tx: &Transaction, device: DeviceId, mailbox: &mut Mailbox) -> Result<bool, Error> {
    let start = MessageId(0);
    let scan_count = if mailbox.ranges.has_sparse() { ENTRIES_PER_PAGE } else { 1 };
    let through = mailbox.ranges.scan_limit(start).unwrap_or(MessageId(u64::MAX));
    let oldest = entries(tx, device, mailbox, start, through, ENTRIES_PER_PAGE).take(scan_count);
    let oldest = oldest.map(|record| Ok(record?.0)).collect::<Result<Vec<_>, Error>>()?;
    let has_moved = match oldest.first() {
        Some(id) => mailbox.set_oldest(*id),
        None => false,
    };
    Ok(mailbox.ranges.split_sparse(&oldest) || has_moved)
}

/// Reads the next page of the selected mail.
pub fn page(
    tx: &mut Transaction,
    device: DeviceId,
    mailbox: &Mailbox,
    selection: Selection,
) -> Result<Page, Error> {
    let Selection { services, after, through, below, page_bytes } = selection;
    let mut page =
        Page { through: through.min(presence::last_id(tx, device)?).max(after), ..Page::default() };
    if !mailbox.has_deliverable(Urgency::VeryLow) || through <= after {
        return Ok(page);
    }
    // A copy of the store asks for the whole mailbox as one page, which must not be cut short.
    let scan_end =
        mailbox.ranges.scan_limit(after).filter(|scan_end| *scan_end < through && page_bytes < usize::MAX);
    if let Some(scan_end) = scan_end {
        (page.through, page.more) = (scan_end, true);
    }
    let mut chosen = Vec::new();
    let mut reached = after;
    let mut bytes = 0;
    for record in entries(tx, device, mailbox, after, scan_end.unwrap_or(through), ENTRIES_PER_PAGE) {
        let (id, entry, inline) = record?;
        let is_wanted = entry.expires_at > tx.time()
            && entry.urgency >= mailbox.min_urgency
            && services.includes(entry.address.service)
            && below.is_none_or(|below| entry.urgency < below)
            && !mailbox.is_dropped(id, &entry);
        // Skipped entries count a little too, which bounds the length of the scan.
        bytes += if is_wanted { entry.payload_bytes } else { 0 } + ENTRY_OVERHEAD_BYTES;
        if bytes > page_bytes && reached > after {
            (page.through, page.more) = (reached, true);
            break;
        }
        if is_wanted {
            chosen.push((id, entry, Bytes::copy_from_slice(inline)));
        }
        reached = id;
    }
    tx.for_each(chosen, |tx, (id, entry, inline)| {
        let message = match entry.payload_place() {
            PayloadPlace::Inline => entry.message(inline),
            PayloadPlace::Separate => {
                let payload = tx.get_bytes(Key::PAYLOADS.device(device).id(id))?.ok_or(Error::Damaged)?;
                entry.message(Bytes::copy_from_slice(payload))
            }
            PayloadPlace::Broadcast(broadcast) => {
                let broadcast = shared_payloads::get(tx, broadcast)?;
                if broadcast.purpose == BroadcastPurpose::Recalled {
                    return Ok(());
                }
                entry.message(broadcast.message.payload)
            }
        };
        page.mail.push(Mail { id, message: message.into(), origin: entry.origin });
        Ok(())
    })?;
    Ok(page)
}
