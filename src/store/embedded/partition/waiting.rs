//! Operations that cannot go on yet. Each subject and class has a line, whose first operation waits for room to
//! write, for a reader, or for the records that a reader is fetching.

use std::collections::VecDeque;
use std::time::Duration;

use hashbrown::HashMap;

use super::messages::{LineId, ReplyTo, Work};
use super::turns::{Turns, WAITING_MIN};
use crate::mailbox::{Key, Operation, Read, Subject};
use crate::model::{Address, Tick};
use crate::store::embedded::cache::Fetched;
use crate::store::{Class, Request};

/// A read of more of a mailbox than this is a search, which may hold megabytes and remove thousands of records.
const SEARCH_ENTRIES_MIN: usize = 128;
const SEARCHES_MAX: usize = 4;

/// A device's acks that wait are gathered into operations of this many ids. So many operations name more than a
/// mailbox holds, and further acks are dropped.
const IDS_PER_ACK_MAX: usize = 512;
const ACKS_MAX: usize = 16;

/// How often work that nobody would ask for again is tried after a read error, a tick apart.
const READ_RETRIES_MAX: u8 = 60;

/// An operation and what has been fetched for it.
pub struct Attempt {
    pub work: Work,
    pub fetched: Fetched,
    /// What it lacks, until a reader takes that.
    reads: Vec<Read>,
    /// How many checkpoints had been written when a reader first took it.
    generation: Option<u64>,
    may_search: bool,
}

impl From<Work> for Attempt {
    fn from(work: Work) -> Self {
        Self { work, fetched: Fetched::default(), reads: Vec::new(), generation: None, may_search: false }
    }
}

impl Attempt {
    /// Once the disk has worked for it, it is finished however late that is.
    fn is_expired(&self, now: Tick) -> bool {
        self.generation.is_none() && self.work.is_expired(now)
    }
}

pub struct Line {
    pub first: Attempt,
    pub rest: VecDeque<Work>,
}

impl Line {
    pub fn of(work: Work) -> Self {
        Self { first: work.into(), rest: VecDeque::new() }
    }

    /// Takes out the first operation, and gives the line that is left, if any.
    pub fn advance(mut self) -> (Work, Option<Self>) {
        let next = self.rest.pop_front();
        (self.first.work, next.map(|next| Self { first: next.into(), rest: self.rest }))
    }
}

pub struct Waiting {
    lines: HashMap<LineId, Line>,
    count: usize,
    pub for_room: Turns,
    pub for_reader: Turns,
    /// These hold nothing that they have read.
    for_search: VecDeque<LineId>,
    searches: usize,
    for_retry: Vec<LineId>,
    delay_max: Duration,
    generation: u64,
    /// How many a reader has taken, and how many of those before the last checkpoint was written.
    reading: usize,
    stale: usize,
    /// Those that have been taken out unbegun, and have yet to be refused.
    expired: Vec<Work>,
}

impl Waiting {
    pub fn new(delay_max: Duration) -> Self {
        Self {
            lines: HashMap::new(),
            count: 0,
            for_room: Turns::new(delay_max),
            for_reader: Turns::new(delay_max),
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

    /// Gives the work back, unless it is an ack that has been added to one that waits, or is one too many.
    pub fn absorb_ack(&mut self, work: Work) -> Option<Work> {
        let Some(more) = work.unanswered_ack().filter(|_| self.count > 0) else { return Some(work) };
        let Some(Line { rest, .. }) = self.lines.get_mut(&work.line()) else { return Some(work) };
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

    /// Whether it is a newcomer to a line that is behind. So one subject holds only so much of the shards' budget.
    pub fn is_line_behind(&self, work: &Work) -> bool {
        let Some(own) = work.deadline.as_ref().filter(|deadline| deadline.is_new && self.count > 0) else {
            return false;
        };
        self.lines.get(&work.line()).is_some_and(|Line { rest, .. }| {
            let oldest = rest.front().and_then(|work| work.deadline.as_ref());
            rest.len() >= WAITING_MIN
                && oldest.is_some_and(|oldest| own.begin_by >= oldest.begin_by + self.delay_max)
        })
    }

    /// Gives the work back, unless it must wait behind earlier work.
    pub fn join_line(&mut self, work: Work) -> Option<Work> {
        let Some(line) = self.lines.get_mut(&work.line()) else { return Some(work) };
        line.rest.push_back(work);
        self.count += 1;
        None
    }

    /// Whether a message waits that was meant for the address's only member. A later broadcast must not pass it.
    pub fn has_delivery(&self, address: Address) -> bool {
        let lines =
            Class::ALL.into_iter().filter_map(|class| self.lines.get(&(Subject::Address(address), class)));
        let mut all = lines.flat_map(|line| [&line.first.work].into_iter().chain(&line.rest));
        all.any(|work| matches!(work.operation, Operation::Deliver { .. }))
    }

    fn insert(&mut self, line: Line) -> LineId {
        let id = line.first.work.line();
        if let Some(generation) = line.first.generation {
            self.reading += 1;
            self.stale += usize::from(generation < self.generation);
        }
        self.searches += usize::from(line.first.may_search);
        self.count += 1 + line.rest.len();
        self.lines.insert(id, line);
        id
    }

    pub fn remove(&mut self, id: &LineId) -> Option<Line> {
        let line = self.lines.remove(id)?;
        if let Some(generation) = line.first.generation {
            self.reading -= 1;
            self.stale -= usize::from(generation < self.generation);
        }
        self.searches -= usize::from(line.first.may_search);
        self.count -= 1 + line.rest.len();
        Some(line)
    }

    /// It forgets what it has read, which would keep a checkpoint from ending and so from making room.
    pub fn await_room(&mut self, Line { first, rest }: Line, now: Tick) {
        let is_new = first.work.is_new();
        let id = self.insert(Line { first: first.work.into(), rest });
        self.for_room.push(id, is_new, now);
    }

    /// After a read error. Gives the line back if it has been tried too often.
    pub fn await_retry(&mut self, Line { first, rest }: Line) -> Option<Line> {
        let work = Work { retries: first.work.retries + 1, ..first.work };
        let line = Line { first: work.into(), rest };
        if line.first.work.retries > READ_RETRIES_MAX {
            return Some(line);
        }
        let id = self.insert(line);
        self.for_retry.push(id);
        None
    }

    /// Whether the store is so far behind with its reads that this operation should not begin to wait for one.
    pub fn refuses_reader(&mut self, Attempt { work, generation, .. }: &Attempt, now: Tick) -> bool {
        generation.is_none() && work.is_new() && self.for_reader.refuses(work.class, now)
    }

    pub fn await_reader(&mut self, mut line: Line, reads: Vec<Read>, now: Tick) {
        let is_search = |read: &Read| match read {
            Read::Range { range, count } => range.start.is_a(Key::MAIL) && *count > SEARCH_ENTRIES_MIN,
            Read::Key(_) => false,
        };
        if !line.first.may_search && reads.iter().any(is_search) {
            let id = self.insert(Line { first: line.first.work.into(), ..line });
            return self.for_search.push_back(id);
        }
        line.first.reads = reads;
        let has_begun = line.first.generation.is_some() || line.first.may_search;
        let (is_new, id) = (line.first.work.is_new(), self.insert(line));
        if has_begun { self.for_reader.push_front(id, now) } else { self.for_reader.push(id, is_new, now) }
    }

    /// Takes out the next line to get room, of those whose class `has_room`.
    pub fn next_with_room(&mut self, has_room: impl Fn(Class) -> bool) -> Option<Line> {
        let id = self.for_room.pop(has_room)?;
        self.remove(&id)
    }

    /// Gives the reads of the next line to get a reader, of those whose class `is_eligible`.
    pub fn next_to_read(
        &mut self,
        is_eligible: impl Fn(Class) -> bool,
        now: Tick,
    ) -> Option<(LineId, Vec<Read>)> {
        loop {
            let id = self.for_reader.pop(&is_eligible)?;
            let attempt = &mut self.lines.get_mut(&id)?.first;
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

    /// Takes out a line whose turn it is to search.
    pub fn next_search(&mut self) -> Option<Line> {
        let id = self.for_search.pop_front_if(|_| self.searches < SEARCHES_MAX)?;
        let mut line = self.remove(&id)?;
        line.first.may_search = true;
        Some(line)
    }

    /// Sets aside all that is past its deadline. Is to be called every second or so.
    pub fn on_tick(&mut self, now: Tick) {
        self.for_room.on_tick(now);
        self.for_reader.on_tick(now);
        self.for_retry.drain(..).for_each(|id| self.for_room.push(id, false, now));
        let already_expired = self.expired.len();
        for line in self.lines.values_mut().filter(|line| line.rest.iter().any(|work| work.is_expired(now))) {
            let (expired, kept): (VecDeque<_>, _) =
                line.rest.drain(..).partition(|work| work.is_expired(now));
            self.count -= expired.len();
            self.expired.extend(expired);
            line.rest = kept;
        }
        // So that a simulation can be replayed.
        self.expired[already_expired..].sort_by_key(Work::line);

        let mut ended = Vec::new();
        let mut keeps = |id: LineId| {
            let is_expired = self.lines.get(&id).is_some_and(|line| line.first.is_expired(now));
            ended.extend(is_expired.then_some(id));
            !is_expired
        };
        self.for_room.retain(&mut keeps);
        self.for_reader.retain(&mut keeps);
        self.for_search.retain(|id| keeps(*id));
        ended.into_iter().for_each(|id| self.expire_first(id, now));
    }

    /// The line must not be waiting for a turn any more.
    fn expire_first(&mut self, id: LineId, now: Tick) {
        let Some((first, rest)) = self.remove(&id).map(Line::advance) else { return };
        self.expired.push(first);
        if let Some(rest) = rest {
            self.await_room(rest, now);
        }
    }

    pub fn take_expired(&mut self) -> Vec<Work> {
        std::mem::take(&mut self.expired)
    }

    pub fn on_checkpoint(&mut self) {
        (self.generation, self.stale) = (self.generation + 1, self.reading);
    }

    /// Whether any may hold records that the last checkpoint has replaced in the tables.
    pub fn has_stale_reads(&self) -> bool {
        self.stale > 0
    }

    pub fn shrink(&mut self) {
        self.lines.shrink_to_fit();
        self.for_room.shrink();
        self.for_reader.shrink();
    }

    /// In the order of their subjects, so that a simulation can be replayed.
    pub fn into_work(self) -> impl Iterator<Item = Work> {
        let mut lines = Vec::from_iter(self.lines);
        lines.sort_by_key(|(id, _)| *id);
        let waiting = lines.into_iter().flat_map(|(_, line)| [line.first.work].into_iter().chain(line.rest));
        self.expired.into_iter().chain(waiting)
    }
}
