//! Adds items to a stream, reads them in order, and takes them out.
//!
//! A trim only raises the stream's floor, which hides what is below it at once. The items go a step at a time,
//! and since the floor is stored, the sweep finishes that after a crash too.

use std::time::Duration;

use super::Fault;
use super::ledger::Ledger;
use super::records::{Extent, Key, position_in};
use crate::counters::Outcome;
use crate::model::{Item, Position, Stream};
use crate::store::{Answer, Backlog, Notice, Refusal, Reply, Run};

/// What an item is taken to cost beside its payload, in a frame and on disk.
const ITEM_OVERHEAD_BYTES: usize = 48;

/// The most that one read, or one step of a trim or a sweep, looks at.
const ITEMS_PER_STEP: usize = 1024;
const ITEMS_PER_SEARCH: usize = 64;
const STEP_BYTES_MAX: usize = 1 << 20;

/// A backlog at its bound is cut by this part of it, so that it is not searched for each new item.
const CUT_PARTS: u64 = 64;

const SWEEP_EVERY: Duration = Duration::from_secs(5);

fn cost(item: &Item) -> usize {
    item.payload.len() + ITEM_OVERHEAD_BYTES
}

impl Ledger {
    /// Devices cannot fill the room that is left for receipts, nor would a copy do well to refuse any.
    pub fn append_item(&mut self, stream: Stream, item: &Item, is_from_device: bool) -> Result<Reply, Fault> {
        let mut extent = self.extent(stream)?;
        let most = self.settings.limits.upstream_messages.saturating_mul(if is_from_device { 1 } else { 2 });
        if matches!(stream, Stream::Upstream(_)) && extent.items >= most {
            self.search(&mut extent)?;
            if extent.items >= most {
                return Ok(Err(Refusal::StreamFull));
            }
        }
        self.push_item(&mut extent, item)?;
        self.save_extent(&extent)?;
        self.sink.send(Notice::Appended(stream));
        Ok(Ok(Answer::Done))
    }

    /// Looks a little further for expired items behind those that are not, which the sweep stops at.
    fn search(&mut self, extent: &mut Extent) -> Result<(), Fault> {
        let items =
            self.items(extent, extent.searched).take(ITEMS_PER_SEARCH).collect::<Result<Vec<_>, _>>()?;
        extent.searched = items.get(ITEMS_PER_SEARCH - 1).map_or(0, |(position, _)| position + 1);
        let expired = items.iter().filter(|(_, item)| item.expires_at <= self.now.time);
        let expired = Vec::from_iter(expired.map(|(position, item)| (*position, cost(item))));
        self.count_expired(extent, expired.len());
        self.take_items(extent, &expired)?;
        self.save_extent(extent)
    }

    /// The extent is the caller's to save.
    pub fn push_item(&mut self, extent: &mut Extent, item: &Item) -> Result<(), Fault> {
        self.tables.put(Key::ITEMS.stream(extent.stream).position(extent.end), item)?;
        extent.end += 1;
        extent.items += 1;
        extent.bytes += cost(item) as u64;
        self.weigh_events(extent.stream, cost(item) as u64, 0);
        Ok(())
    }

    pub fn read_items(&mut self, stream: Stream, from: Position, most: usize) -> Result<Reply, Fault> {
        let mut extent = self.extent(stream)?;
        let (mut run, mut expired, mut bytes) = (Run { next: extent.end, ..Run::default() }, Vec::new(), 0);
        for record in self.items(&extent, from.max(extent.floor)) {
            let (position, item) = record?;
            if run.items.len() >= most
                || run.items.len() + expired.len() >= ITEMS_PER_STEP
                || bytes >= STEP_BYTES_MAX
            {
                (run.next, run.more) = (position, true);
                break;
            }
            bytes += item.payload.len();
            if item.expires_at > self.now.time {
                run.items.push((position, item));
            } else {
                expired.push((position, cost(&item)));
            }
        }
        if !expired.is_empty() {
            self.count_expired(&mut extent, expired.len());
            self.take_items(&mut extent, &expired)?;
            self.save_extent(&extent)?;
        }
        if let Stream::Monitor(monitor) = stream {
            self.watches.on_read(monitor);
        }
        Ok(Ok(Answer::Run(run)))
    }

    /// Takes out those of the items named that are there.
    pub fn remove_items(&mut self, stream: Stream, positions: &[Position]) -> Result<Reply, Fault> {
        let mut found = Vec::new();
        for position in positions {
            let item = self.tables.get::<Item>(Key::ITEMS.stream(stream).position(*position))?;
            found.extend(item.map(|item| (*position, cost(&item))));
        }
        found.sort_unstable();
        found.dedup();
        if !found.is_empty() {
            let mut extent = self.extent(stream)?;
            self.take_items(&mut extent, &found)?;
            self.save_extent(&extent)?;
        }
        Ok(Ok(Answer::Done))
    }

    pub fn trim(&mut self, stream: Stream, before: Position) -> Result<Reply, Fault> {
        let mut extent = self.extent(stream)?;
        extent.floor = extent.floor.max(before.min(extent.end));
        self.shed(&mut extent)?;
        self.save_extent(&extent).map(|()| Ok(Answer::Done))
    }

    pub fn measure(&self, stream: Stream) -> Result<Reply, Fault> {
        let Extent { start, floor, end, items, dropped, .. } = self.extent(stream)?;
        let waiting = items.saturating_sub(floor.saturating_sub(start));
        Ok(Ok(Answer::Backlog(Backlog { end, waiting, dropped, attendant: self.watches.attendant(stream) })))
    }

    /// Takes a step in clearing the front of each stream, whether or not anyone reads it.
    pub fn sweep_streams(&mut self) -> Result<(), Fault> {
        if self.now.tick < self.sweep_streams_at {
            return Ok(());
        }
        self.sweep_streams_at = self.now.tick + SWEEP_EVERY;
        self.give_up_rounds()?;
        let mut work = 0;
        for mut extent in self.extents()? {
            if work >= ITEMS_PER_STEP {
                self.sweep_streams_at = self.now.tick;
                break;
            }
            let shed = self.shed(&mut extent)?;
            if shed > 0 {
                self.save_extent(&extent)?;
            }
            work += shed;
        }
        Ok(())
    }

    /// Takes from the front what is trimmed, expired or over a monitor's bound, and says how many items that
    /// was. What one step cannot take is left to the sweep. The extent is the caller's to save.
    pub fn shed(&mut self, extent: &mut Extent) -> Result<usize, Fault> {
        let bound = self.settings.monitor.backlog_size.bytes() as u64;
        let excess = match extent.stream {
            Stream::Monitor(_) if extent.bytes > bound => {
                extent.bytes - bound + (bound / CUT_PARTS).min((ITEMS_PER_STEP * ITEM_OVERHEAD_BYTES) as u64)
            }
            _ => 0,
        };
        let (mut shed, mut bytes, mut expired, mut cut, mut is_unfinished) = (Vec::new(), 0, 0, 0, false);
        for record in self.items(extent, 0) {
            let (position, item) = record?;
            if shed.len() >= ITEMS_PER_STEP || bytes >= STEP_BYTES_MAX {
                is_unfinished = true;
                break;
            }
            if position >= extent.floor {
                if item.expires_at <= self.now.time {
                    expired += 1;
                } else if (bytes as u64) < excess {
                    cut += 1;
                } else {
                    break;
                }
            }
            bytes += cost(&item);
            shed.push((position, cost(&item)));
        }
        if is_unfinished {
            self.sweep_streams_at = self.now.tick;
        }
        self.count_expired(extent, expired);
        self.count_dropped(
            extent,
            cut,
            "its backlog is at monitor.backlog_size; connect its consumer, or raise that",
        );
        self.take_items(extent, &shed).map(|()| shed.len())
    }

    fn count_expired(&mut self, extent: &mut Extent, count: usize) {
        match extent.stream {
            Stream::Upstream(_) => self.counters.messages(Outcome::Expired).add(count),
            Stream::Monitor(_) => self.count_dropped(
                extent,
                count,
                "they waited for monitor.backlog_age; connect its consumer, or raise that",
            ),
        }
    }

    /// Removes items that are there, given in order and each with its cost.
    fn take_items(&mut self, extent: &mut Extent, items: &[(Position, usize)]) -> Result<(), Fault> {
        let (mut bytes, start) = (0, extent.start);
        for (position, cost) in items {
            self.tables.remove(Key::ITEMS.stream(extent.stream).position(*position));
            extent.start += u64::from(*position == extent.start);
            bytes += cost;
        }
        extent.items = extent.items.checked_sub(items.len() as u64).ok_or(Fault::Damaged)?;
        extent.bytes = extent.bytes.checked_sub(bytes as u64).ok_or(Fault::Damaged)?;
        self.space.freed(Key::ITEMS, bytes);
        self.weigh_events(extent.stream, 0, bytes as u64);
        // Only a stream with holes needs a search for its oldest item.
        if extent.start != start && extent.start + extent.items != extent.end {
            let oldest = self.items(extent, 0).next().transpose()?;
            extent.start = oldest.map_or(extent.end, |(position, _)| position);
        }
        Ok(())
    }

    pub fn extent(&self, stream: Stream) -> Result<Extent, Fault> {
        let empty =
            Extent { stream, start: 0, end: 0, items: 0, floor: 0, bytes: 0, dropped: 0, searched: 0 };
        Ok(self.tables.get(Key::EXTENTS.stream(stream))?.unwrap_or(empty))
    }

    pub fn extents(&self) -> Result<Vec<Extent>, Fault> {
        self.tables.scan(Key::EXTENTS, Key::EXTENTS.all()).map(|record| Ok(record?.1)).collect()
    }

    /// A deleted monitor's goes with its last item.
    pub fn save_extent(&mut self, extent: &Extent) -> Result<(), Fault> {
        let key = Key::EXTENTS.stream(extent.stream);
        match extent.stream {
            Stream::Monitor(monitor) if extent.items == 0 && !self.watches.has(monitor) => {
                self.tables.remove(key)
            }
            _ => self.tables.put(key, extent)?,
        }
        Ok(())
    }

    /// The items at `from` and later, oldest first.
    fn items(
        &self,
        extent: &Extent,
        from: Position,
    ) -> impl Iterator<Item = Result<(Position, Item), Fault>> {
        let (prefix, from) = (Key::ITEMS.stream(extent.stream), from.max(extent.start));
        let range = prefix.after(from.checked_sub(1).map(|before| prefix.position(before)));
        let records = (extent.items > 0 && from < extent.end).then(|| self.tables.scan(prefix, range));
        records.into_iter().flatten().map(|record| {
            let (key, item) = record?;
            Ok((position_in(&key).ok_or(Fault::Damaged)?, item))
        })
    }
}
