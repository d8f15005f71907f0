//! Appends items to a stream, reads them in order, and removes them.
//!
//! A trim only raises the stream's floor, which hides the items below it at once. The sweep then removes them in
//! steps. The floor is stored, so the sweep also finishes after a crash.

use super::key::Key;
use super::records::{Extent, Monitor};
use super::request::{Backlog, ConsumerLocation, ItemPage, Refusal};
use super::signal::Signal;
use super::transaction::{Error, Transaction};
use crate::metrics::Outcome;
use crate::model::{Item, Position, Receipt, Stream};

/// The assumed size of an item apart from its payload, in a frame and on disk.
const ITEM_OVERHEAD_BYTES: usize = 48;

/// The most items that one read, or one step of a sweep, examines.
const ITEMS_PER_STEP: usize = 1024;
const ITEMS_PER_SEARCH: usize = 64;
const STEP_BYTES_MAX: usize = 1 << 20;

/// A backlog at its limit is cut by an extra 1/64 of the limit, so that each new item does not cause another cut.
const CUT_DIVISOR: u64 = 64;

const POSITIONS_PER_MS: u64 = 1024;

const BACKLOG_FULL: &str = "its backlog is at monitor.backlog_size; connect its consumer, or raise that";

pub fn cost(item: &Item) -> usize {
    item.payload.len() + ITEM_OVERHEAD_BYTES
}

/// Whether a sender's stream holds fewer than `limit` items. If it is full, this first removes some expired ones.
pub fn has_room(tx: &mut Transaction, stream: Stream, limit: u64) -> Result<bool, Error> {
    let mut extent = extent(tx, stream)?;
    if matches!(stream, Stream::Monitor(_)) || extent.items < limit {
        return Ok(true);
    }
    // The sweep stops at the first unexpired item, so each call here searches a little further into the stream.
    let found = items(tx, &extent, extent.searched, ITEMS_PER_SEARCH).take(ITEMS_PER_SEARCH);
    let found = found.collect::<Result<Vec<_>, _>>()?;
    extent.searched = found.get(ITEMS_PER_SEARCH - 1).map_or(0, |(position, _)| position + 1);
    let expired = found.iter().filter(|(_, item)| item.expires_at <= tx.time());
    let expired = Vec::from_iter(expired.map(|(position, item)| (*position, cost(item))));
    count_expired(tx, &mut extent, expired.len());
    take(tx, &mut extent, &expired)?;
    save(tx, &extent)?;
    Ok(extent.items < limit)
}

/// Refuses an upstream message if the store is nearly full and its sender does not keep up.
pub fn check_store(tx: &Transaction, stream: Stream) -> Result<(), Error> {
    Ok(tx.cx.capacity.check_stream(extent(tx, stream)?.items)?)
}

/// Appends a receipt or a copied item. These may use twice `limits.upstream_messages`.
pub fn append_if_room(tx: &mut Transaction, stream: Stream, item: &Item) -> Result<(), Error> {
    if !has_room(tx, stream, tx.cx.settings.limits.upstream_messages.saturating_mul(2))? {
        return Err(Refusal::StreamFull.into());
    }
    append(tx, stream, item)
}

pub fn append(tx: &mut Transaction, stream: Stream, item: &Item) -> Result<(), Error> {
    let mut extent = extent(tx, stream)?;
    if tx.cx.cluster.is_some() && matches!(stream, Stream::Upstream(_)) {
        // Positions follow the clock, so that a removal cannot name a newer item after a failover has lost some.
        extent.end = extent.end.max(tx.time().0 * POSITIONS_PER_MS);
        if extent.items == 0 {
            extent.start = extent.end;
        }
    }
    tx.create(Key::ITEMS.stream(stream).position(extent.end), item, &[])?;
    extent.end += 1;
    extent.items += 1;
    extent.bytes += cost(item) as u64;
    tx.signal(Signal::Appended(stream));
    if matches!(stream, Stream::Monitor(_)) {
        tx.signal(Signal::EventBytes(cost(item) as i64));
    }
    if excess_bytes(tx, &extent) > 0 {
        tx.signal(Signal::Unswept(stream));
    }
    save(tx, &extent)
}

/// Appends a receipt. A full store still takes it, since the removed message that held it has freed the space.
pub fn append_receipt(tx: &mut Transaction, Receipt { stream, payload }: &Receipt) -> Result<(), Error> {
    let item = Item { expires_at: tx.time() + *tx.cx.settings.limits.ttl, payload: payload.clone() };
    append_if_room(tx, *stream, &item).inspect_err(|_| tx.count(Outcome::Skipped, 1))
}

/// Appends an event, unless the monitor has stopped recording while the event was in flight.
pub fn add_event(tx: &mut Transaction, monitor: u32, item: &Item) -> Result<(), Error> {
    if !tx.monitors().get(monitor).is_some_and(Monitor::is_recording) {
        return Ok(());
    }
    let mut extent = extent(tx, Stream::Monitor(monitor))?;
    // The sweep normally enforces the limit by cutting the oldest events. This check is for when it is far behind.
    let limit = 2 * tx.cx.settings.monitor.backlog_size.bytes().max(STEP_BYTES_MAX) as u64;
    if !tx.cx.has_disk_to_spare || extent.bytes > limit {
        let cause = if extent.bytes > limit {
            BACKLOG_FULL
        } else if tx.cx.cluster.is_some() {
            "the store is 80% full"
        } else {
            "free disk space is under twice limits.disk_reserve"
        };
        count_dropped(tx, &mut extent, 1, cause);
        return save(tx, &extent);
    }
    tx.signal(Signal::EventRecorded);
    append(tx, Stream::Monitor(monitor), item)
}

pub fn read(tx: &mut Transaction, stream: Stream, from: Position, limit: usize) -> Result<ItemPage, Error> {
    let mut extent = extent(tx, stream)?;
    let mut page = ItemPage { next: extent.end, ..ItemPage::default() };
    let mut expired = Vec::new();
    let mut bytes = 0;
    for record in items(tx, &extent, from.max(extent.floor), limit.min(ITEMS_PER_STEP) + 1) {
        let (position, item) = record?;
        if page.items.len() >= limit
            || page.items.len() + expired.len() >= ITEMS_PER_STEP
            || bytes >= STEP_BYTES_MAX
        {
            (page.next, page.more) = (position, true);
            break;
        }
        bytes += item.payload.len();
        if item.expires_at > tx.time() {
            page.items.push((position, item));
        } else {
            expired.push((position, cost(&item)));
        }
    }
    if !expired.is_empty() {
        count_expired(tx, &mut extent, expired.len());
        take(tx, &mut extent, &expired)?;
        save(tx, &extent)?;
    }
    Ok(page)
}

/// Removes those of the given items that are in the stream.
pub fn remove(tx: &mut Transaction, stream: Stream, positions: &[Position]) -> Result<(), Error> {
    let mut found = Vec::new();
    tx.for_each(positions, |tx, position| {
        if let Some(item) = tx.get(Key::ITEMS.stream(stream).position(*position))? {
            found.push((*position, cost(&item)));
        }
        Ok(())
    })?;
    found.sort_unstable();
    found.dedup();
    if found.is_empty() {
        return Ok(());
    }
    let mut extent = extent(tx, stream)?;
    take(tx, &mut extent, &found)?;
    save(tx, &extent)
}

pub fn trim(tx: &mut Transaction, stream: Stream, before: Position) -> Result<(), Error> {
    let mut extent = extent(tx, stream)?;
    extent.floor = extent.floor.max(before.min(extent.end));
    if extent.floor > extent.start {
        tx.signal(Signal::Unswept(stream));
    }
    save(tx, &extent)
}

pub fn measure(tx: &Transaction, stream: Stream) -> Result<Backlog, Error> {
    let Extent { start, floor, end, items, dropped, .. } = extent(tx, stream)?;
    let consumer = match stream {
        Stream::Monitor(id) => consumer(tx, id),
        Stream::Upstream(_) => ConsumerLocation::Nowhere,
    };
    Ok(Backlog { end, waiting: items.saturating_sub(floor.saturating_sub(start)), dropped, consumer })
}

fn consumer(tx: &Transaction, id: u32) -> ConsumerLocation {
    if !tx.monitors().get(id).is_some_and(|monitor| monitor.has_consumer) {
        return ConsumerLocation::Nowhere;
    }
    match tx.cx.cluster {
        Some(cluster) if cluster.consumer_nodes.get(&id) != Some(&cluster.nodes.own) => {
            ConsumerLocation::Elsewhere
        }
        _ => ConsumerLocation::Here,
    }
}

pub fn is_empty(tx: &Transaction, stream: Stream) -> Result<bool, Error> {
    Ok(extent(tx, stream)?.items == 0)
}

/// Removes a batch of items from the front that are trimmed, expired or over a monitor's size limit.
pub fn sweep(tx: &mut Transaction, stream: Stream) -> Result<(), Error> {
    let mut extent = extent(tx, stream)?;
    let excess = excess_bytes(tx, &extent);
    let expected = extent.floor.saturating_sub(extent.start) + excess / ITEM_OVERHEAD_BYTES as u64;
    let mut swept = Vec::new();
    let mut bytes = 0;
    let mut expired = 0;
    let mut cut = 0;
    let mut is_unfinished = false;
    for record in items(tx, &extent, 0, ITEMS_PER_STEP.min(expected as usize) + 1) {
        let (position, item) = record?;
        if swept.len() >= ITEMS_PER_STEP || bytes >= STEP_BYTES_MAX {
            is_unfinished = true;
            break;
        }
        if position >= extent.floor {
            if item.expires_at <= tx.time() {
                expired += 1;
            } else if (bytes as u64) < excess {
                cut += 1;
            } else {
                break;
            }
        }
        bytes += cost(&item);
        swept.push((position, cost(&item)));
    }
    if is_unfinished {
        tx.signal(Signal::Unswept(stream));
    }
    count_expired(tx, &mut extent, expired);
    count_dropped(tx, &mut extent, cut, BACKLOG_FULL);
    take(tx, &mut extent, &swept)?;
    if swept.is_empty() && extent.items > 0 { Ok(()) } else { save(tx, &extent) }
}

/// How much a sweep must cut from a monitor's backlog.
fn excess_bytes(tx: &Transaction, extent: &Extent) -> u64 {
    let bound = tx.cx.settings.monitor.backlog_size.bytes() as u64;
    match extent.stream {
        Stream::Monitor(_) if extent.bytes > bound => {
            extent.bytes - bound + (bound / CUT_DIVISOR).min((ITEMS_PER_STEP * ITEM_OVERHEAD_BYTES) as u64)
        }
        _ => 0,
    }
}

fn count_expired(tx: &mut Transaction, extent: &mut Extent, count: usize) {
    match extent.stream {
        Stream::Upstream(_) => tx.count(Outcome::Expired, count),
        Stream::Monitor(_) => count_dropped(
            tx,
            extent,
            count,
            "they waited for monitor.backlog_age; connect its consumer, or raise that",
        ),
    }
}

/// Counts events that a monitor loses before its consumer has acknowledged them.
fn count_dropped(tx: &mut Transaction, extent: &mut Extent, count: usize, cause: &'static str) {
    if let (Stream::Monitor(monitor), 1..) = (extent.stream, count) {
        extent.dropped += count as u64;
        tx.signal(Signal::EventsDropped { monitor, count, in_all: extent.dropped, cause });
    }
}

/// Removes items, given in order as `(position, cost)`. They must all exist. The caller must save the extent.
fn take(tx: &mut Transaction, extent: &mut Extent, taken: &[(Position, usize)]) -> Result<(), Error> {
    let mut bytes = 0;
    let start = extent.start;
    for (position, cost) in taken {
        tx.remove(Key::ITEMS.stream(extent.stream).position(*position));
        extent.start += u64::from(*position == extent.start);
        bytes += cost;
    }
    extent.items = extent.items.checked_sub(taken.len() as u64).ok_or(Error::Damaged)?;
    extent.bytes = extent.bytes.checked_sub(bytes as u64).ok_or(Error::Damaged)?;
    if matches!(extent.stream, Stream::Monitor(_)) {
        tx.signal(Signal::EventBytes(-(bytes as i64)));
    }
    // Only a stream with holes needs a search for its oldest item.
    if extent.start != start && extent.start + extent.items != extent.end {
        let oldest = items(tx, extent, 0, 1).next().transpose()?;
        extent.start = oldest.map_or(extent.end, |(position, _)| position);
    }
    Ok(())
}

fn extent(tx: &Transaction, stream: Stream) -> Result<Extent, Error> {
    let empty = Extent { stream, start: 0, end: 0, items: 0, floor: 0, bytes: 0, dropped: 0, searched: 0 };
    Ok(tx.get(Key::EXTENTS.stream(stream))?.unwrap_or(empty))
}

/// Saves an extent. A deleted monitor's extent is removed with its last item.
fn save(tx: &mut Transaction, extent: &Extent) -> Result<(), Error> {
    let is_deleted =
        matches!(extent.stream, Stream::Monitor(monitor) if tx.monitors().get(monitor).is_none());
    if extent.items == 0 {
        tx.signal(Signal::Emptied(extent.stream));
    }
    tx.set(Key::EXTENTS.stream(extent.stream), (extent.items > 0 || !is_deleted).then_some(extent))
}

/// The items at `from` and later, oldest first. `count` estimates how many the caller will use.
fn items<'t>(
    tx: &'t Transaction,
    extent: &Extent,
    from: Position,
    count: usize,
) -> impl Iterator<Item = Result<(Position, Item), Error>> + use<'t> {
    let prefix = Key::ITEMS.stream(extent.stream);
    let from = from.max(extent.start);
    let end = if extent.items > 0 && from < extent.end { prefix.end() } else { prefix };
    tx.scan(prefix.position(from)..end, count)
        .map(|record| record.map(|(key, item)| (Position::from_be_bytes(key.suffix()), item)))
}
