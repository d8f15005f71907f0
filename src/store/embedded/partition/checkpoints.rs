//! Decides when a checkpoint begins, what it takes, and when the cache evicts.
//!
//! A routine checkpoint takes only the changes that were already there at the one before. Younger ones are likely
//! to be undone by an ack, and their frames stay in the journal.

use std::time::Duration;

use super::group_commit::GroupCommit;
use crate::config::Settings;
use crate::model::Tick;
use crate::store::Class;
use crate::store::embedded::cache::{Cache, Eviction};
use crate::store::embedded::checkpoint::Checkpoint;

const ROUTINE_EVERY: Duration = Duration::from_secs(5);

/// With no work for this long, all changes are written and the cache is emptied.
const IDLE_AFTER: Duration = Duration::from_secs(1);

/// One partition's share of `embedded.memory`, and the sizes that follow from it.
#[derive(Clone, Copy)]
pub struct Budget {
    cache_bytes: usize,
}

impl Budget {
    pub fn new(settings: &Settings, threads: usize) -> Self {
        Self { cache_bytes: (settings.embedded.memory_for(threads) / threads).max(1 << 10) }
    }

    /// With more than this changed, a checkpoint takes all of it. The rest is room for changes meanwhile.
    fn changed_bytes(self) -> usize {
        self.cache_bytes / 8 * 5
    }

    /// A routine checkpoint is due after this much has been added to the journal.
    fn checkpoint_bytes(self) -> u64 {
        self.cache_bytes as u64 / 2
    }

    /// Two routine checkpoints' worth is always needed, and a third is written while one is under way.
    fn journal_bytes(self) -> u64 {
        4 * self.checkpoint_bytes()
    }

    pub fn segment_bytes(self) -> usize {
        (self.cache_bytes / 8).min(16 << 20)
    }
}

/// A frame, and the size of the journal up to its end.
type Position = (u64, u64);

enum State {
    Idle,
    /// It may not be written before the journal is synced up to this frame.
    Syncing(Checkpoint, Position, u64),
    Writing(Position),
    /// Operations that read the tables before it was written may still be using what they read.
    AwaitingReaders,
}

#[derive(Clone, Copy, PartialEq)]
enum Scope {
    Aged,
    All,
}

pub struct Checkpoints {
    thread: usize,
    budget: Budget,
    state: State,
    /// The tables need nothing of the journal up to here.
    durable: Position,
    /// The end of the journal as the last checkpoint began.
    aged: Position,
    routine_at: Tick,
    evict_at: Tick,
    idle_at: Option<Tick>,
    wants_all: bool,
}

impl Checkpoints {
    pub fn new(thread: usize, budget: Budget, now: Tick) -> Self {
        let (routine_at, evict_at) = (now + ROUTINE_EVERY, now + ROUTINE_EVERY);
        Self {
            thread,
            budget,
            state: State::Idle,
            durable: (0, 0),
            aged: (0, 0),
            routine_at,
            evict_at,
            idle_at: None,
            wants_all: false,
        }
    }

    pub fn durable_frame(&self) -> u64 {
        self.durable.0
    }

    pub fn has_room(&self, class: Class, cache: &Cache, journal: &GroupCommit) -> bool {
        let (Budget { cache_bytes }, journal_max) = (self.budget, self.budget.journal_bytes());
        let (unwritten, journalled) = (cache.unwritten_bytes(), journal.bytes() - self.durable.1);
        match class {
            Class::Device => unwritten < cache_bytes && journalled < journal_max / 4 * 5,
            Class::Sender => unwritten < cache_bytes / 8 * 7 && journalled < journal_max,
            Class::Background => {
                cache.changed_bytes() <= self.budget.changed_bytes()
                    && unwritten < cache_bytes / 4 * 3
                    && journalled < journal_max
            }
        }
    }

    pub fn note_work(&mut self, now: Tick) {
        self.idle_at = Some(now + IDLE_AFTER);
    }

    /// Has the next checkpoint take every change, and begin as soon as it can.
    pub fn request_all(&mut self) {
        self.wants_all = true;
    }

    /// Whether the tables need nothing of the journal.
    pub fn is_caught_up(&self, journal: &GroupCommit) -> bool {
        matches!(self.state, State::Idle) && self.durable.0 == journal.last()
    }

    fn is_idle(&self, now: Tick) -> bool {
        self.idle_at.is_some_and(|at| at <= now)
    }

    fn due(&self, cache: &Cache, journal: &GroupCommit, now: Tick) -> Option<Scope> {
        if !matches!(self.state, State::Idle) || self.durable.0 == journal.last() {
            None
        } else if self.wants_all
            || cache.changed_bytes() > self.budget.changed_bytes()
            || self.is_idle(now) && cache.changed_bytes() > 0
        {
            Some(Scope::All)
        } else if journal.bytes() - self.aged.1 >= self.budget.checkpoint_bytes()
            || !self.has_room(Class::Sender, cache, journal)
            || now >= self.routine_at && cache.changed_bytes() > 0
        {
            Some(if self.has_room(Class::Sender, cache, journal) { Scope::Aged } else { Scope::All })
        } else {
            None
        }
    }

    /// Comes before the journal's turn: a checkpoint can begin only between two frames.
    pub fn prepare(&self, cache: &Cache, journal: &mut GroupCommit, now: Tick) {
        if self.due(cache, journal, now).is_some() {
            journal.request_sync();
        }
    }

    /// Gives a checkpoint that is ready to be written.
    pub fn poll(&mut self, cache: &mut Cache, journal: &GroupCommit, now: Tick) -> Option<Checkpoint> {
        if let Some((scope, end)) = self.due(cache, journal, now).zip(journal.boundary()) {
            let through = if scope == Scope::All { end } else { self.aged };
            (self.aged, self.routine_at, self.wants_all) = (end, now + ROUTINE_EVERY, false);
            if through != self.durable {
                let checkpoint = Checkpoint {
                    thread: self.thread,
                    through: through.0,
                    changes: cache.begin_checkpoint(through.0),
                };
                // A change that it leaves out has been written over, and that write must not be lost.
                self.state = State::Syncing(checkpoint, through, end.0);
            }
        }
        match std::mem::replace(&mut self.state, State::Idle) {
            State::Syncing(checkpoint, through, frame) if frame <= journal.synced() => {
                self.state = State::Writing(through);
                Some(checkpoint)
            }
            state => {
                self.state = state;
                None
            }
        }
    }

    pub fn on_written(&mut self) {
        if let State::Writing(through) = self.state {
            (self.durable, self.state) = (through, State::AwaitingReaders);
        }
    }

    pub fn on_readers_gone(&mut self, cache: &mut Cache) {
        if matches!(self.state, State::AwaitingReaders) {
            cache.end_checkpoint();
            self.state = State::Idle;
        }
    }

    /// Says whether the partition has just come to rest.
    pub fn evict(&mut self, cache: &mut Cache, now: Tick) -> bool {
        let Budget { cache_bytes } = self.budget;
        let is_at_rest = self.is_idle(now) && cache.unwritten_bytes() == 0;
        let evictable = cache.bytes().saturating_sub(cache.unwritten_bytes());
        if is_at_rest || cache.bytes() > cache_bytes && evictable >= cache_bytes / 8 {
            cache.evict(Eviction::All);
        } else if now >= self.evict_at {
            cache.evict(Eviction::Unused);
        } else {
            return false;
        }
        self.evict_at = now + ROUTINE_EVERY;
        self.idle_at.take_if(|_| is_at_rest).is_some()
    }
}
