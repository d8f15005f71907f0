//! Finds the work that becomes due with time: reviews of devices, giving up on wake-ups, clearing streams, and removing
//! lapsed traces.
//!
//! Reads skip expired mail and items, so a late sweep delays only the freeing of their space.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use crate::mailbox::absence::Absence;
use crate::mailbox::{Deadline, Key, Operation, Read};
use crate::model::{DeviceId, Now, Stream, Stripe, Stripes, Tick, Timestamp, random};
use crate::store::Attempts;
use crate::store::embedded::cache::Found;
use crate::store::embedded::checkpoint::NewDeadlines;
use crate::store::embedded::keys::DeadlineQueue;

const DEADLINES_PER_READ: usize = 256;
const OPERATIONS_MAX: usize = 32;
const STREAMS_EVERY: Duration = Duration::from_secs(5);

/// How often one stripe is checked for lapsed records. All stripes are covered in about an hour and a half.
const LAPSES_EVERY: Duration = Duration::from_secs(5);

/// A read looks this far past what is due, and four times further each time that it finds nothing. Reading straight on
/// to the next deadline would scan the tombstones of all mail that was acknowledged early, every time.
const LOOK_AHEAD_MIN_MS: u64 = 1000;

/// How far one queue of the index has been read.
struct Cursor {
    queue: DeadlineQueue,
    from: Key,
    /// No deadline at or after `from` is earlier than this.
    next: Timestamp,
    look_ahead_ms: u64,
}

pub struct Sweeper {
    stripes: Stripes,
    /// The cursors take turns. If a read is in progress, it is for the first.
    cursors: VecDeque<Cursor>,
    /// While a read is in progress: the time up to which deadlines are due, and the time up to which it reads.
    reading: Option<(Timestamp, Timestamp)>,
    new_deadlines: NewDeadlines,
    may_have_due: bool,
    reviews: VecDeque<Operation>,
    give_ups: VecDeque<(Timestamp, DeviceId, Attempts)>,
    streams: BTreeSet<Stream>,
    due_streams: BTreeSet<Stream>,
    streams_at: Tick,
    /// The stripe that was last checked for lapsed records, and when the next one is due.
    lapses: (Stripe, Option<Tick>),
    /// How many of the sweeper's operations are in progress.
    operations: usize,
}

impl Sweeper {
    pub fn new(stripes: Stripes, streams: impl Iterator<Item = Stream>) -> Self {
        let [first, last] = [stripes.start, Stripe(stripes.end.0 - 1)]
            .map(|stripe| DeadlineQueue::group_of(stripe.first_byte()));
        // The order is reversed so that wake-ups that were owed before the start come first.
        let queues = Deadline::ALL
            .into_iter()
            .rev()
            .flat_map(|deadline| (first..=last).map(move |group| DeadlineQueue { deadline, group }));
        let start = Timestamp(0);
        let cursors = queues.map(|queue| Cursor {
            queue,
            from: queue.at(start),
            next: start,
            look_ahead_ms: LOOK_AHEAD_MIN_MS,
        });
        // The first stripe is random, so that a server that restarts often still gets to every stripe.
        let lapse_stripe = stripes.start.0 + u16::from_ne_bytes(random()) % (stripes.end.0 - stripes.start.0);
        Self {
            stripes,
            cursors: cursors.collect(),
            reading: None,
            new_deadlines: NewDeadlines::new(),
            may_have_due: true,
            reviews: VecDeque::new(),
            give_ups: VecDeque::new(),
            streams: streams.collect(),
            due_streams: BTreeSet::new(),
            streams_at: Tick::default(),
            lapses: (Stripe(lapse_stripe), None),
            operations: 0,
        }
    }

    /// Call this about once a second.
    pub fn on_tick(&mut self, now: Now) {
        self.may_have_due = true;
        if now.tick >= self.streams_at {
            self.streams_at = now.tick + STREAMS_EVERY;
            self.due_streams.extend(&self.streams);
        }
        let (last, due_at) = &mut self.lapses;
        if now.tick >= *due_at.get_or_insert(now.tick + LAPSES_EVERY)
            && self.reviews.len() <= DEADLINES_PER_READ
        {
            let next = Stripe(last.0 + 1);
            *last = if next < self.stripes.end { next } else { self.stripes.start };
            *due_at = Some(now.tick + LAPSES_EVERY);
            self.reviews.push_back(Operation::SweepExpiredRecords(*last, Timestamp(0)));
        }
    }

    pub fn on_more_lapses(&mut self, stripe: Stripe, from: Timestamp) {
        self.reviews.push_back(Operation::SweepExpiredRecords(stripe, from));
    }

    pub fn on_checkpoint(&mut self, deadlines: NewDeadlines) {
        self.new_deadlines.extend(deadlines);
        self.may_have_due = true;
    }

    pub fn on_appended(&mut self, stream: Stream) {
        self.streams.insert(stream);
    }

    pub fn on_unswept(&mut self, stream: Stream) {
        self.due_streams.insert(stream);
    }

    pub fn on_emptied(&mut self, stream: Stream) {
        self.streams.remove(&stream);
    }

    /// Schedules giving up on a device's wake-ups. Calls arrive roughly in order of time, so the queue is not sorted.
    pub fn give_up_at(&mut self, time: Timestamp, device: DeviceId, attempts: Attempts) {
        self.give_ups.push_back((time, device, attempts));
    }

    /// Whether [`Self::poll_operation`] or [`Self::poll_read`] may return something.
    pub fn has_work(&self, now: Timestamp) -> bool {
        let has_operation = !(self.reviews.is_empty() && self.due_streams.is_empty())
            || self.give_ups.front().is_some_and(|(time, ..)| *time <= now);
        self.may_read() || has_operation && self.operations < OPERATIONS_MAX
    }

    fn may_read(&self) -> bool {
        self.may_have_due && self.reading.is_none() && self.reviews.is_empty()
    }

    /// Returns the next operation that is due. Call [`Self::end_operation`] when it has ended.
    pub fn poll_operation(&mut self, now: Timestamp) -> Option<Operation> {
        if self.operations >= OPERATIONS_MAX {
            return None;
        }
        let operation = if let Some(stream) = self.due_streams.pop_first() {
            Operation::Sweep(stream)
        } else if let Some((_, device, attempts)) = self.give_ups.pop_front_if(|(time, ..)| *time <= now) {
            Operation::GiveUp { device, attempts }
        } else {
            self.reviews.pop_front()?
        };
        self.operations += 1;
        Some(operation)
    }

    pub fn end_operation(&mut self) {
        self.operations -= 1;
    }

    /// Returns the next read of a deadline queue that may have something due.
    pub fn poll_read(&mut self, absence: &Absence, now: Timestamp) -> Option<Read> {
        if !self.may_read() {
            return None;
        }
        for (queue, time) in
            self.new_deadlines.drain(..).filter(|(queue, _)| queue.deadline != Deadline::Waking)
        {
            if let Some(cursor) = self.cursors.iter_mut().find(|cursor| cursor.queue == queue) {
                cursor.from = cursor.from.min(queue.at(time));
                cursor.next = cursor.next.min(time);
            }
        }
        let due = self.cursors.iter().enumerate().find_map(|(index, cursor)| {
            Some((index, cursor.queue.deadline.due_through(absence, now).filter(|due| cursor.next <= *due)?))
        });
        self.may_have_due = due.is_some();
        let (index, due) = due?;
        self.cursors.rotate_left(index);
        let cursor = self.cursors.front()?;
        let horizon = Timestamp(due.0.saturating_add(cursor.look_ahead_ms));
        self.reading = Some((due, horizon));
        let end = cursor.queue.at(horizon).max(cursor.from.successor());
        Some(Read::Range { range: cursor.from..end, count: DEADLINES_PER_READ })
    }

    /// Moves the failed queue behind the others, and reads nothing more until the next tick.
    pub fn on_read_failed(&mut self) {
        if self.reading.take().is_some() {
            self.cursors.rotate_left(1);
        }
        self.may_have_due = false;
    }

    pub fn on_read(&mut self, found: Found) {
        let (Found::Range(_, entries), Some((due, horizon)), Some(mut cursor)) =
            (found, self.reading.take(), self.cursors.pop_front())
        else {
            return;
        };
        let resumes_wake = cursor.queue.deadline == Deadline::Waking;
        let due_count = entries.partition_point(|(key, _)| DeadlineQueue::time_in(key) <= due);
        let devices = entries[..due_count].iter().map(|(key, _)| DeviceId(key.suffix()));
        let own = devices.filter(|device| self.stripes.contains(&device.stripe()));
        self.reviews.extend(own.map(|device| Operation::Review { device, resumes_wake }));

        if due_count == DEADLINES_PER_READ {
            cursor.from = entries[due_count - 1].0.successor();
        } else if resumes_wake {
            return;
        } else {
            cursor.from = cursor.queue.at(Timestamp(due.0 + 1));
            cursor.next = entries.get(due_count).map_or(horizon, |(key, _)| DeadlineQueue::time_in(key));
        }
        cursor.look_ahead_ms =
            if entries.is_empty() { cursor.look_ahead_ms.saturating_mul(4) } else { LOOK_AHEAD_MIN_MS };
        self.cursors.push_back(cursor);
    }

    pub fn shrink(&mut self) {
        self.reviews.shrink_to_fit();
        self.give_ups.shrink_to_fit();
    }
}
