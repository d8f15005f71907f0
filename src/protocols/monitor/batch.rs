//! Gathers a monitor's events into blocks, by their number, their size and their age.

use std::collections::VecDeque;
use std::io::Write;
use std::time::Duration;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::ZlibEncoder;

use super::{Definition, Format, document};
use crate::model::{Item, Now, Position, RecordedEvent, Tick};
use crate::store::ItemPage;

/// A block ends with the event that takes it past this, before compression. That bounds a consumer's memory
/// here, and how long it can keep the links' thread.
const BLOCK_BYTES_MAX: usize = 512 << 10;

pub struct Block {
    pub events: u16,
    /// The position after its last event.
    pub end: Position,
    pub format: Format,
    pub is_compressed: bool,
    pub payload: Bytes,
}

pub struct Batcher {
    size: u16,
    duration: Duration,
    format: Format,
    is_compressed: bool,
    /// Events before this position were stored before the consumer connected, and are marked as replayed.
    live_from: Position,
    /// Events that have been read from the store, and not yet added to a block.
    items: VecDeque<(Position, Item)>,
    store_has_more: bool,
    /// The encoded events of the block that is being filled. `events` counts them.
    messages: Vec<u8>,
    events: u16,
    end: Position,
    due: Option<Tick>,
}

impl Batcher {
    pub fn new(definition: &Definition, live_from: Position) -> Self {
        Self {
            size: definition.batch_size,
            duration: Duration::from_secs(definition.batch_seconds.into()),
            format: definition.format,
            is_compressed: definition.is_compressed,
            live_from,
            items: VecDeque::new(),
            store_has_more: false,
            messages: Vec::new(),
            events: 0,
            end: 0,
            due: None,
        }
    }

    pub fn take(&mut self, run: ItemPage) {
        self.items.extend(run.items);
        self.store_has_more = run.more;
    }

    /// When the current block is to be sent, full or not. It has no deadline while the store has more to read.
    pub fn due(&self) -> Option<Tick> {
        if self.store_has_more { None } else { self.due }
    }

    /// Returns the next block that is full or due. `None` means that every event read so far has been used.
    pub fn poll_block(&mut self, now: Now) -> Option<Block> {
        while self.events < self.size && self.messages.len() < BLOCK_BYTES_MAX {
            let Some((position, item)) = self.items.pop_front() else {
                let is_due = self.due().is_some_and(|due| due <= now.tick);
                return if is_due { Some(self.finish()) } else { None };
            };
            // An event of a kind that only a newer server knows is skipped.
            let Ok(recorded) = postcard::from_bytes::<RecordedEvent>(&item.payload) else { continue };
            let is_replayed = position < self.live_from;
            document::write_event(&mut self.messages, self.format, &recorded, is_replayed);
            (self.events, self.end) = (self.events + 1, position + 1);
            let due = now.tick_at(now.time + self.duration.saturating_sub(now.calendar.since(recorded.at)));
            self.due.get_or_insert(if is_replayed { now.tick } else { due });
        }
        Some(self.finish())
    }

    fn finish(&mut self) -> Block {
        let (events, messages) = (std::mem::take(&mut self.events), std::mem::take(&mut self.messages));
        self.due = None;
        let mut payload = document::enclose(&messages, self.format, events);
        if self.is_compressed {
            let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
            // Writing to a `Vec` cannot fail.
            payload = encoder.write_all(&payload).and_then(|()| encoder.finish()).unwrap_or_default();
        }
        Block {
            events,
            end: self.end,
            format: self.format,
            is_compressed: self.is_compressed,
            payload: payload.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::model::{DeviceId, Event, EventDetail, EventKind, Timestamp};

    fn batcher(batch_size: u16, batch_seconds: u32, live_from: Position) -> Batcher {
        Batcher::new(&Definition { batch_size, batch_seconds, ..Definition::new("ops") }, live_from)
    }

    fn run(positions: Range<Position>, text: &str, more: bool) -> ItemPage {
        let event = Event {
            device: DeviceId([0; 16]),
            kind: EventKind::Data,
            detail: EventDetail::data("CHAT", text),
        };
        let payload =
            postcard::to_allocvec(&RecordedEvent { at: Timestamp(0), event, name: None }).unwrap().into();
        let item = Item { expires_at: Timestamp::NEVER, payload };
        ItemPage {
            next: positions.end,
            items: positions.map(|position| (position, item.clone())).collect(),
            more,
        }
    }

    /// The size and the end of each block that is ready after so many seconds.
    fn blocks(batcher: &mut Batcher, seconds: u32) -> Vec<(u16, Position)> {
        let now = Now::at(Tick(10 * seconds), Timestamp(1000 * u64::from(seconds)));
        std::iter::from_fn(|| batcher.poll_block(now)).map(|block| (block.events, block.end)).collect()
    }

    #[test]
    fn a_block_goes_when_it_is_full_or_its_first_event_is_old() {
        let mut batcher = batcher(3, 10, 0);
        batcher.take(run(0..7, "", false));
        assert_eq!(blocks(&mut batcher, 4), [(3, 3), (3, 6)]);
        batcher.take(run(7..8, "", false));
        assert_eq!(blocks(&mut batcher, 9), []);
        assert_eq!((blocks(&mut batcher, 11), batcher.due()), (vec![(2, 8)], None));
    }

    #[test]
    fn a_replay_fills_its_blocks_and_does_not_wait() {
        let mut batcher = batcher(3, 10, 5);
        batcher.take(run(0..2, "", true));
        assert_eq!(blocks(&mut batcher, 0), []);
        batcher.take(run(2..5, "", false));
        assert_eq!(blocks(&mut batcher, 0), [(3, 3), (2, 5)]);
    }

    #[test]
    fn large_events_end_a_block_early() {
        let mut batcher = batcher(100, 0, 0);
        batcher.take(run(0..5, &"x".repeat(BLOCK_BYTES_MAX / 2), false));
        assert_eq!(blocks(&mut batcher, 0), [(2, 2), (2, 4), (1, 5)]);
    }
}
