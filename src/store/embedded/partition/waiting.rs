//! The operations that cannot run yet. Each subject and class has a queue, whose first operation waits for room to
//! write, for a reader, or for the records that a reader is fetching.

use std::collections::VecDeque;
use std::time::Duration;

use hashbrown::HashMap;

use super::messages::{QueueKey, ReplyTo, Work};
use super::scheduler::{Scheduler, WAITING_MIN};
use crate::mailbox::{Key, Operation, Read, Subject};
use crate::model::{Address, Tick};
use crate::store::embedded::cache::Fetched;
use crate::store::{Class, Request};

/// A read of more mailbox entries than this is a *search*, which may hold megabytes and remove thousands of records.
const SEARCH_ENTRIES_MIN: usize = 128;
const SEARCHES_MAX: usize = 4;

/// A device's waiting acks are merged into operations of this many ids. [`ACKS_MAX`] such operations name more ids than
/// a mailbox holds, so further acks are dropped.
const IDS_PER_ACK_MAX: usize = 512;
const ACKS_MAX: usize = 16;

/// How many times, a tick apart, to retry a failed read for work that nobody would request again.
const READ_RETRIES_MAX: u8 = 60;

/// An operation and what has been fetched for it.
pub struct Attempt {
    pub work: Work,
    pub fetched: Fetched,
    /// The reads that the operation needs, until a reader takes them.
    reads: Vec<Read>,
    /// How many checkpoints had been written when a reader first took the operation's reads.
    generation: Option<u64>,
    /// Whether the operation has been admitted as one of the [`SEARCHES_MAX`] searches.
    may_search: bool,
}

impl From<Work> for Attempt {
    fn from(work: Work) -> Self {
        Self { work, fetched: Fetched::default(), reads: Vec::new(), generation: None, may_search: false }
    }
}

impl Attempt {
    /// An operation whose reads have begun never expires, so that the disk's work is not wasted.
    fn is_expired(&self, now: Tick) -> bool {
        self.generation.is_none() && self.work.is_expired(now)
    }
}

/// The waiting operations of one subject and class, in order.
pub struct SubjectQueue {
    pub first: Attempt,
    pub rest: VecDeque<Work>,
}

impl SubjectQueue {
    pub fn new(work: Work) -> Self {
        Self { first: work.into(), rest: VecDeque::new() }
    }

    /// Removes the first operation, and returns it with the rest of the queue, if there is any.
    pub fn advance(mut self) -> (Work, Option<Self>) {
        let next = self.rest.pop_front();
        (self.first.work, next.map(|next| Self { first: next.into(), rest: self.rest }))
    }
}

pub struct Waiting {
    queues: HashMap<QueueKey, SubjectQueue>,
    /// The number of operations in all queues.
    count: usize,
    pub for_room: Scheduler,
    pub for_reader: Scheduler,
    /// The queues that wait for permission to search. They hold no fetched records.
    for_search: VecDeque<QueueKey>,
    /// How many searches are in progress.
    searches: usize,
    for_retry: Vec<QueueKey>,
    delay_max: Duration,
    /// How many checkpoints have been written.
    generation: u64,
    /// How many operations have begun their reads, and how many of those began before the last checkpoint was written.
    reading: usize,
    stale: usize,
    /// Operations that expired before they began, and have yet to be refused.
    expired: Vec<Work>,
}

impl Waiting {
    pub fn new(delay_max: Duration) -> Self {
        Self {
            queues: HashMap::new(),
            count: 0,
            for_room: Scheduler::new(delay_max),
            for_reader: Scheduler::new(delay_max),
            for_search: VecDeque::new(),
            searches: 0,
            for_retry: Vec::new(),
            delay_max,
            generation: 0,
            reading: 0,
            stale: 0,
            expired: Vec::new(),
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Merges an ack into one that is waiting, or drops it if too many are. Returns the work if it did neither.
    pub fn absorb_ack(&mut self, work: Work) -> Option<Work> {
        if self.count == 0 {
            return Some(work);
        }
        let Some(more) = work.unanswered_ack() else { return Some(work) };
        let Some(SubjectQueue { rest, .. }) = self.queues.get_mut(&work.queue_key()) else {
            return Some(work);
        };
        if let Some(last) = rest.back_mut()
            && let (Operation::Request(Request::Ack { ids, .. }), ReplyTo::Nobody) =
                (&mut last.operation, last.reply_to)
            && ids.len() < IDS_PER_ACK_MAX
        {
            ids.extend(more);
            return None;
        }
        let is_full = |work: &&Work| work.unanswered_ack().is_some_and(|ids| ids.len() >= IDS_PER_ACK_MAX);
        (rest.iter().rev().take_while(is_full).count() < ACKS_MAX).then_some(work)
    }

    /// Whether this is new work for a queue that is behind. Refusing it limits how much of the shards' budget one
    /// subject can hold.
    pub fn is_queue_behind(&self, work: &Work) -> bool {
        if self.count == 0 {
            return false;
        }
        let Some(own) = work.deadline.as_ref().filter(|deadline| deadline.is_new) else { return false };
        self.queues.get(&work.queue_key()).is_some_and(|SubjectQueue { rest, .. }| {
            let oldest = rest.front().and_then(|work| work.deadline.as_ref());
            rest.len() >= WAITING_MIN
                && oldest.is_some_and(|oldest| own.begin_by >= oldest.begin_by + self.delay_max)
        })
    }

    /// Queues the work behind earlier work for its subject. Returns it if there is none.
    pub fn enqueue_if_blocked(&mut self, work: Work) -> Option<Work> {
        let Some(queue) = self.queues.get_mut(&work.queue_key()) else { return Some(work) };
        queue.rest.push_back(work);
        self.count += 1;
        None
    }

    /// Whether a message for the address's only member is waiting. A later broadcast must not overtake it.
    pub fn has_delivery(&self, address: Address) -> bool {
        let queues =
            Class::ALL.into_iter().filter_map(|class| self.queues.get(&(Subject::Address(address), class)));
        let mut all = queues.flat_map(|queue| [&queue.first.work].into_iter().chain(&queue.rest));
        all.any(|work| matches!(work.operation, Operation::Deliver { .. }))
    }

    fn insert(&mut self, queue: SubjectQueue) -> QueueKey {
        let id = queue.first.work.queue_key();
        if let Some(generation) = queue.first.generation {
            self.reading += 1;
            self.stale += usize::from(generation < self.generation);
        }
        self.searches += usize::from(queue.first.may_search);
        self.count += 1 + queue.rest.len();
        self.queues.insert(id, queue);
        id
    }

    pub fn remove(&mut self, id: &QueueKey) -> Option<SubjectQueue> {
        let queue = self.queues.remove(id)?;
        if let Some(generation) = queue.first.generation {
            self.reading -= 1;
            self.stale -= usize::from(generation < self.generation);
        }
        self.searches -= usize::from(queue.first.may_search);
        self.count -= 1 + queue.rest.len();
        Some(queue)
    }

    /// Makes a queue wait for room. Its fetched records are dropped, since they would keep a checkpoint from ending and
    /// so from making room.
    pub fn await_room(&mut self, SubjectQueue { first, rest }: SubjectQueue, now: Tick) {
        let is_new = first.work.is_new();
        let id = self.insert(SubjectQueue { first: first.work.into(), rest });
        self.for_room.push(id, is_new, now);
    }

    /// Makes a queue wait for the next tick after a read error. Returns the queue if it has run out of retries.
    pub fn await_retry(&mut self, SubjectQueue { first, rest }: SubjectQueue) -> Option<SubjectQueue> {
        let work = Work { retries: first.work.retries + 1, ..first.work };
        let queue = SubjectQueue { first: work.into(), rest };
        if queue.first.work.retries > READ_RETRIES_MAX {
            return Some(queue);
        }
        let id = self.insert(queue);
        self.for_retry.push(id);
        None
    }

    /// Whether reads are so far behind that this operation should be refused rather than wait for a reader.
    pub fn refuses_reader(&mut self, Attempt { work, generation, .. }: &Attempt, now: Tick) -> bool {
        generation.is_none() && work.is_new() && self.for_reader.refuses(work.class, now)
    }

    pub fn await_reader(&mut self, mut queue: SubjectQueue, reads: Vec<Read>, now: Tick) {
        let is_search = |read: &Read| match read {
            Read::Range { range, count } => range.start.is_a(Key::MAIL) && *count > SEARCH_ENTRIES_MIN,
            Read::Key(_) => false,
        };
        if !queue.first.may_search && reads.iter().any(is_search) {
            let id = self.insert(SubjectQueue { first: queue.first.work.into(), ..queue });
            self.for_search.push_back(id);
            return;
        }
        queue.first.reads = reads;
        let has_begun = queue.first.generation.is_some() || queue.first.may_search;
        let is_new = queue.first.work.is_new();
        let id = self.insert(queue);
        if has_begun {
            self.for_reader.push_front(id, now);
        } else {
            self.for_reader.push(id, is_new, now);
        }
    }

    /// Removes the next queue that waits for room, among the classes for which `has_room` is true.
    pub fn next_with_room(&mut self, has_room: impl Fn(Class) -> bool) -> Option<SubjectQueue> {
        let id = self.for_room.pop(has_room)?;
        self.remove(&id)
    }

    /// Takes the reads of the next queue that waits for a reader, among the classes for which `is_eligible` is true.
    pub fn next_to_read(
        &mut self,
        is_eligible: impl Fn(Class) -> bool,
        now: Tick,
    ) -> Option<(QueueKey, Vec<Read>)> {
        loop {
            let id = self.for_reader.pop(&is_eligible)?;
            let attempt = &mut self.queues.get_mut(&id)?.first;
            if attempt.is_expired(now) {
                self.expire_first(id, now);
                continue;
            }
            if attempt.generation.is_none() {
                attempt.generation = Some(self.generation);
                self.reading += 1;
                self.for_reader.note_turn(attempt.work.class);
            }
            return Some((id, std::mem::take(&mut attempt.reads)));
        }
    }

    pub fn has_search(&self) -> bool {
        self.searches < SEARCHES_MAX && !self.for_search.is_empty()
    }

    /// Removes the next queue that may start its search.
    pub fn next_search(&mut self) -> Option<SubjectQueue> {
        if self.searches >= SEARCHES_MAX {
            return None;
        }
        let id = self.for_search.pop_front()?;
        let mut queue = self.remove(&id)?;
        queue.first.may_search = true;
        Some(queue)
    }

    /// Sets aside all work that is past its deadline, and requeues retries. Call this about once a second.
    pub fn on_tick(&mut self, now: Tick) {
        self.for_room.on_tick(now);
        self.for_reader.on_tick(now);
        for id in self.for_retry.drain(..) {
            self.for_room.push(id, false, now);
        }
        let already_expired = self.expired.len();
        for queue in
            self.queues.values_mut().filter(|queue| queue.rest.iter().any(|work| work.is_expired(now)))
        {
            let (expired, kept): (VecDeque<_>, _) =
                queue.rest.drain(..).partition(|work| work.is_expired(now));
            self.count -= expired.len();
            self.expired.extend(expired);
            queue.rest = kept;
        }
        // A hash map's order varies, so this sorts to keep simulations reproducible.
        self.expired[already_expired..].sort_by_key(Work::queue_key);

        let mut ended = Vec::new();
        let mut keeps = |id: QueueKey| {
            let is_expired = self.queues.get(&id).is_some_and(|queue| queue.first.is_expired(now));
            if is_expired {
                ended.push(id);
            }
            !is_expired
        };
        self.for_room.retain(&mut keeps);
        self.for_reader.retain(&mut keeps);
        self.for_search.retain(|id| keeps(*id));
        for id in ended {
            self.expire_first(id, now);
        }
    }

    /// The queue must already have been removed from its scheduler.
    fn expire_first(&mut self, id: QueueKey, now: Tick) {
        let Some((first, rest)) = self.remove(&id).map(SubjectQueue::advance) else { return };
        self.expired.push(first);
        if let Some(rest) = rest {
            self.await_room(rest, now);
        }
    }

    pub fn take_expired(&mut self) -> Vec<Work> {
        std::mem::take(&mut self.expired)
    }

    pub fn on_checkpoint(&mut self) {
        self.generation += 1;
        self.stale = self.reading;
    }

    /// Whether any operation may hold records that the last checkpoint has replaced in the tables.
    pub fn has_stale_reads(&self) -> bool {
        self.stale > 0
    }

    pub fn shrink(&mut self) {
        self.queues.shrink_to_fit();
        self.for_room.shrink();
        self.for_reader.shrink();
    }

    /// Returns all waiting work, sorted by subject to keep simulations reproducible.
    pub fn into_work(self) -> impl Iterator<Item = Work> {
        let mut queues = Vec::from_iter(self.queues);
        queues.sort_by_key(|(id, _)| *id);
        let waiting =
            queues.into_iter().flat_map(|(_, queue)| [queue.first.work].into_iter().chain(queue.rest));
        self.expired.into_iter().chain(waiting)
    }
}
