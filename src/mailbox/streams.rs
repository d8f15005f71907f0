//! Adds items to a stream, reads them in order, and takes them out.
//!
//! A trim only raises the stream's floor, which hides what is below it at once. The items go a step at a time,
//! and since the floor is stored, the sweep finishes that after a crash too.

use super::key::Key;
use super::records::{Extent, Monitor};
use super::request::{Attendant, Backlog, Refusal, Run};
use super::transaction::{Error, Signal, Transaction};
use crate::counters::Outcome;
use crate::model::{Item, Position, Receipt, Stream};

/// What an item is taken to cost beside its payload, in a frame and on disk.
const ITEM_OVERHEAD_BYTES: usize = 48;

/// The most that one read, or one step of a trim or a sweep, looks at.
const ITEMS_PER_STEP: usize = 1024;
const ITEMS_PER_SEARCH: usize = 64;
const STEP_BYTES_MAX: usize = 1 << 20;

/// A backlog at its bound is cut by this part of it, so that it is not searched for each new item.
const CUT_PARTS: u64 = 64;

const POSITIONS_PER_MS: u64 = 1024;

const BACKLOG_FULL: &str = "its backlog is at monitor.backlog_size; connect its consumer, or raise that";

pub fn cost(item: &Item) -> usize {
    item.payload.len() + ITEM_OVERHEAD_BYTES
}

/// Whether a sender's stream holds fewer than `most` items, once some expired ones have been looked for.
pub fn has_room(tx: &mut Transaction, stream: Stream, most: u64) -> Result<bool, Error> {
    let mut extent = extent(tx, stream)?;
    if matches!(stream, Stream::Monitor(_)) || extent.items < most {
        return Ok(true);
    }
    // The sweep stops at the first item that has not expired, so this looks a little further each time.
    let found = items(tx, &extent, extent.searched, ITEMS_PER_SEARCH).take(ITEMS_PER_SEARCH);
    let found = found.collect::<Result<Vec<_>, _>>()?;
    extent.searched = found.get(ITEMS_PER_SEARCH - 1).map_or(0, |(position, _)| position + 1);
    let expired = found.iter().filter(|(_, item)| item.expires_at <= tx.time());
    let expired = Vec::from_iter(expired.map(|(position, item)| (*position, cost(item))));
    count_expired(tx, &mut extent, expired.len());
    take(tx, &mut extent, &expired)?;
    save(tx, &extent)?;
    Ok(extent.items < most)
}

/// Refuses an upstream message if the store is nearly full and its sender does not keep up.
pub fn check_store(tx: &Transaction, stream: Stream) -> Result<(), Error> {
    Ok(tx.cx.room.check_stream(extent(tx, stream)?.items)?)
}

/// Receipts and copied items may use twice `limits.upstream_messages`.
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

/// A full store still takes a receipt, since it had room for it in the message that has gone.
pub fn issue(tx: &mut Transaction, Receipt { stream, payload }: &Receipt) -> Result<(), Error> {
    let item = Item { expires_at: tx.time() + *tx.cx.settings.limits.ttl, payload: payload.clone() };
    append_if_room(tx, *stream, &item).inspect_err(|_| tx.count(Outcome::Skipped, 1))
}

/// The monitor may have stopped recording while the event was on its way.
pub fn add_event(tx: &mut Transaction, monitor: u32, item: &Item) -> Result<(), Error> {
    if !tx.monitors().get(monitor).is_some_and(Monitor::is_recording) {
        return Ok(());
    }
    let mut extent = extent(tx, Stream::Monitor(monitor))?;
    // The sweep keeps a backlog to its bound by cutting the oldest. This is for when the sweep is far behind.
    let limit = 2 * tx.cx.settings.monitor.backlog_size.bytes().max(STEP_BYTES_MAX) as u64;
    if !tx.cx.has_disk_to_spare || extent.bytes > limit {
        let cause = if extent.bytes > limit {
            BACKLOG_FULL
        } else {
            match tx.cx.cluster {
                Some(_) => "the store is 80% full",
                None => "free disk space is under twice limits.disk_reserve",
            }
        };
        count_dropped(tx, &mut extent, 1, cause);
        return save(tx, &extent);
    }
    tx.signal(Signal::EventRecorded);
    append(tx, Stream::Monitor(monitor), item)
}

pub fn read(tx: &mut Transaction, stream: Stream, from: Position, most: usize) -> Result<Run, Error> {
    let mut extent = extent(tx, stream)?;
    let (mut run, mut expired, mut bytes) = (Run { next: extent.end, ..Run::default() }, Vec::new(), 0);
    for record in items(tx, &extent, from.max(extent.floor), most.min(ITEMS_PER_STEP) + 1) {
        let (position, item) = record?;
        if run.items.len() >= most
            || run.items.len() + expired.len() >= ITEMS_PER_STEP
            || bytes >= STEP_BYTES_MAX
        {
            (run.next, run.more) = (position, true);
            break;
        }
        bytes += item.payload.len();
        if item.expires_at > tx.time() {
            run.items.push((position, item));
        } else {
            expired.push((position, cost(&item)));
        }
    }
    if !expired.is_empty() {
        count_expired(tx, &mut extent, expired.len());
        take(tx, &mut extent, &expired)?;
        save(tx, &extent)?;
    }
    Ok(run)
}

/// Takes out those of the items named that are there.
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
    let attendant = match stream {
        Stream::Monitor(id) => attendant(tx, id),
        Stream::Upstream(_) => Attendant::Nobody,
    };
    Ok(Backlog { end, waiting: items.saturating_sub(floor.saturating_sub(start)), dropped, attendant })
}

fn attendant(tx: &Transaction, id: u32) -> Attendant {
    match tx.cx.cluster {
        _ if !tx.monitors().get(id).is_some_and(|monitor| monitor.is_attended) => Attendant::Nobody,
        Some(cluster) if cluster.attendants.get(&id) != Some(&cluster.nodes.own) => Attendant::Elsewhere,
        _ => Attendant::Here,
    }
}

pub fn is_empty(tx: &Transaction, stream: Stream) -> Result<bool, Error> {
    Ok(extent(tx, stream)?.items == 0)
}

/// Takes from the front some of what is trimmed, expired or over a monitor's bound.
pub fn sweep(tx: &mut Transaction, stream: Stream) -> Result<(), Error> {
    let mut extent = extent(tx, stream)?;
    let excess = excess_bytes(tx, &extent);
    let expected = extent.floor.saturating_sub(extent.start) + excess / ITEM_OVERHEAD_BYTES as u64;
    let (mut swept, mut bytes, mut expired, mut cut, mut is_unfinished) = (Vec::new(), 0, 0, 0, false);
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
            extent.bytes - bound + (bound / CUT_PARTS).min((ITEMS_PER_STEP * ITEM_OVERHEAD_BYTES) as u64)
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

/// For events that their consumer has not acknowledged, and now never will.
fn count_dropped(tx: &mut Transaction, extent: &mut Extent, count: usize, cause: &'static str) {
    if let (Stream::Monitor(monitor), 1..) = (extent.stream, count) {
        extent.dropped += count as u64;
        tx.signal(Signal::EventsDropped { monitor, count, in_all: extent.dropped, cause });
    }
}

/// Removes items that are there, given in order and each with its cost. The extent is the caller's to save.
fn take(tx: &mut Transaction, extent: &mut Extent, taken: &[(Position, usize)]) -> Result<(), Error> {
    let (mut bytes, start) = (0, extent.start);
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

/// A deleted monitor's extent goes with its last item.
fn save(tx: &mut Transaction, extent: &Extent) -> Result<(), Error> {
    let is_deleted =
        matches!(extent.stream, Stream::Monitor(monitor) if tx.monitors().get(monitor).is_none());
    if extent.items == 0 {
        tx.signal(Signal::Emptied(extent.stream));
    }
    tx.set(Key::EXTENTS.stream(extent.stream), (extent.items > 0 || !is_deleted).then_some(extent))
}

/// The items at `from` and later, oldest first. `count` is about how many will be used.
fn items<'t>(
    tx: &'t Transaction,
    extent: &Extent,
    from: Position,
    count: usize,
) -> impl Iterator<Item = Result<(Position, Item), Error>> + use<'t> {
    let (prefix, from) = (Key::ITEMS.stream(extent.stream), from.max(extent.start));
    let end = if extent.items > 0 && from < extent.end { prefix.end() } else { prefix };
    tx.scan(prefix.position(from)..end, count)
        .map(|record| record.map(|(key, item)| (Position::from_be_bytes(key.suffix()), item)))
}
