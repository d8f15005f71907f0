//! Adds items to a stream, reads them in order, and takes them out.

use std::time::Duration;

use super::Fault;
use super::ledger::Ledger;
use super::records::{Extent, Key, position_in};
use crate::counters::Outcome;
use crate::model::{Item, Position, Stream};
use crate::store::{Answer, Notice, Refusal, Reply, Run};

/// What an item is taken to cost beside its payload, in a frame and on disk.
const ITEM_OVERHEAD_BYTES: usize = 48;

/// The most that one read, or one stream's turn in a sweep, looks at.
const ITEMS_PER_STEP: usize = 1024;
const RUN_BYTES_MAX: usize = 1 << 20;

const SWEEP_EVERY: Duration = Duration::from_secs(5);

impl Ledger {
    pub fn append_item(&mut self, stream: Stream, item: &Item) -> Result<Reply, Fault> {
        let mut extent = self.extent(stream)?;
        if extent.items >= self.settings.limits.upstream_messages {
            return Ok(Err(Refusal::StreamFull));
        }
        self.tables.put(Key::ITEMS.stream(stream).position(extent.end), item)?;
        extent.end += 1;
        extent.items += 1;
        self.tables.put(Key::EXTENTS.stream(stream), &extent)?;
        self.outlet.send(Notice::Appended(stream));
        Ok(Ok(Answer::Done))
    }

    pub fn read_items(&mut self, stream: Stream, from: Position, most: usize) -> Result<Reply, Fault> {
        let extent = self.extent(stream)?;
        let (mut run, mut expired, mut bytes) = (Run { next: extent.end, ..Run::default() }, Vec::new(), 0);
        for record in self.items(stream, &extent, from) {
            let (position, item) = record?;
            if run.items.len() >= most
                || run.items.len() + expired.len() >= ITEMS_PER_STEP
                || bytes >= RUN_BYTES_MAX
            {
                (run.next, run.more) = (position, true);
                break;
            } else if item.expires_at > self.now.time {
                bytes += item.payload.len();
                run.items.push((position, item));
            } else {
                expired.push(position);
            }
        }
        self.expire_items(stream, &expired)?;
        Ok(Ok(Answer::Run(run)))
    }

    /// Takes out those of the items named that are there.
    pub fn remove_items(&mut self, stream: Stream, positions: &[Position]) -> Result<Reply, Fault> {
        let mut extent = self.extent(stream)?;
        let (key, before) = (|position| Key::ITEMS.stream(stream).position(position), extent.items);
        for position in positions {
            if let Some(item) = self.tables.get::<Item>(key(*position))? {
                self.tables.remove(key(*position));
                self.space.freed(Key::ITEMS, item.payload.len() + ITEM_OVERHEAD_BYTES);
                extent.items = extent.items.checked_sub(1).ok_or(Fault::Damaged)?;
            }
        }
        if extent.items != before {
            let oldest = self.items(stream, &extent, 0).next().transpose()?;
            extent.start = oldest.map_or(extent.end, |(position, _)| position);
            self.tables.put(Key::EXTENTS.stream(stream), &extent)?;
        }
        Ok(Ok(Answer::Done))
    }

    /// Removes expired items from the front of each stream, whether or not anyone reads it.
    pub fn sweep_streams(&mut self) -> Result<(), Fault> {
        if self.now.tick < self.sweep_streams_at {
            return Ok(());
        }
        self.sweep_streams_at = self.now.tick + SWEEP_EVERY;
        let extents = self.tables.scan(Key::EXTENTS, Key::EXTENTS.all());
        for (_, extent) in extents.collect::<Result<Vec<(_, Extent)>, _>>()? {
            let mut expired = Vec::new();
            for record in self.items(extent.stream, &extent, 0).take(ITEMS_PER_STEP) {
                match record? {
                    (position, item) if item.expires_at <= self.now.time => expired.push(position),
                    _ => break,
                }
            }
            if expired.len() == ITEMS_PER_STEP {
                self.sweep_streams_at = self.now.tick;
            }
            self.expire_items(extent.stream, &expired)?;
        }
        Ok(())
    }

    fn expire_items(&mut self, stream: Stream, positions: &[Position]) -> Result<(), Fault> {
        if positions.is_empty() {
            return Ok(());
        }
        self.counters.messages(Outcome::Expired).add(positions.len());
        self.remove_items(stream, positions).map(drop)
    }

    fn extent(&self, stream: Stream) -> Result<Extent, Fault> {
        let empty = Extent { stream, start: 0, end: 0, items: 0 };
        Ok(self.tables.get(Key::EXTENTS.stream(stream))?.unwrap_or(empty))
    }

    /// The items at `from` and later, oldest first.
    fn items(
        &self,
        stream: Stream,
        extent: &Extent,
        from: Position,
    ) -> impl Iterator<Item = Result<(Position, Item), Fault>> {
        let (prefix, from) = (Key::ITEMS.stream(stream), from.max(extent.start));
        let range = prefix.after(from.checked_sub(1).map(|before| prefix.position(before)));
        let records = (extent.items > 0 && from < extent.end).then(|| self.tables.scan(prefix, range));
        records.into_iter().flatten().map(|record| {
            let (key, item) = record?;
            Ok((position_in(&key).ok_or(Fault::Damaged)?, item))
        })
    }
}
