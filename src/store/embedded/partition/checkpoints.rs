//! Decides when a checkpoint begins, which changes it takes, and when the cache evicts.
//!
//! A routine checkpoint takes only the changes that already existed at the previous one. Newer changes are likely to be
//! undone by an ack, so they stay in the journal.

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

/// One partition's part of `embedded.memory`, and the limits that follow from it.
#[derive(Clone, Copy)]
pub struct Budget {
    cache_bytes: usize,
}

impl Budget {
    pub fn new(settings: &Settings, threads: usize) -> Self {
        Self { cache_bytes: (settings.embedded.memory_for(threads) / threads).max(1 << 10) }
    }

    /// With more changed bytes than this, a checkpoint takes all changes. The rest of the cache is for those made while
    /// it runs.
    fn changed_bytes(self) -> usize {
        self.cache_bytes / 8 * 5
    }

    /// A routine checkpoint is due after this much has been added to the journal.
    fn checkpoint_bytes(self) -> u64 {
        self.cache_bytes as u64 / 2
    }

    /// The journal's limit. It always needs two routine checkpoints' worth, and a third is written while a checkpoint
    /// runs.
    fn journal_bytes(self) -> u64 {
        4 * self.checkpoint_bytes()
    }

    pub fn segment_bytes(self) -> usize {
        (self.cache_bytes / 8).min(16 << 20)
    }
}

/// A place in the journal: a frame, and the journal's size up to the end of that frame.
#[derive(Clone, Copy, Default, PartialEq)]
struct Position {
    frame: u64,
    bytes: u64,
}

enum State {
    Idle,
    /// The checkpoint must not be written until the journal is synced up to `needs_synced`.
    Syncing {
        checkpoint: Checkpoint,
        through: Position,
        needs_synced: u64,
    },
    Writing(Position),
    /// The checkpoint is written, but operations that read the tables before that may still be using the old values.
    AwaitingReaders,
}

#[derive(Clone, Copy, PartialEq)]
enum Scope {
    /// Only the changes that already existed when the previous checkpoint began.
    Aged,
    All,
}

pub struct Checkpoints {
    thread: usize,
    budget: Budget,
    state: State,
    /// The tables hold every change in the journal up to here.
    durable: Position,
    /// Where the journal ended when the last checkpoint began.
    aged: Position,
    routine_at: Tick,
    evict_at: Tick,
    idle_at: Option<Tick>,
    wants_all: bool,
}

impl Checkpoints {
    pub fn new(thread: usize, budget: Budget, now: Tick) -> Self {
        let routine_at = now + ROUTINE_EVERY;
        let evict_at = now + ROUTINE_EVERY;
        Self {
            thread,
            budget,
            state: State::Idle,
            durable: Position::default(),
            aged: Position::default(),
            routine_at,
            evict_at,
            idle_at: None,
            wants_all: false,
        }
    }

    pub fn durable_frame(&self) -> u64 {
        self.durable.frame
    }

    pub fn has_room(&self, class: Class, cache: &Cache, journal: &GroupCommit) -> bool {
        let Budget { cache_bytes } = self.budget;
        let journal_max = self.budget.journal_bytes();
        let unwritten = cache.unwritten_bytes();
        let journalled = journal.bytes() - self.durable.bytes;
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

    /// Makes the next checkpoint take every change, and begin as soon as it can.
    pub fn request_all(&mut self) {
        self.wants_all = true;
    }

    /// Whether the tables hold every change in the journal.
    pub fn is_caught_up(&self, journal: &GroupCommit) -> bool {
        matches!(self.state, State::Idle) && self.durable.frame == journal.last()
    }

    fn is_idle(&self, now: Tick) -> bool {
        self.idle_at.is_some_and(|at| at <= now)
    }

    fn due(&self, cache: &Cache, journal: &GroupCommit, now: Tick) -> Option<Scope> {
        if !matches!(self.state, State::Idle) || self.durable.frame == journal.last() {
            None
        } else if self.wants_all
            || cache.changed_bytes() > self.budget.changed_bytes()
            || self.is_idle(now) && cache.changed_bytes() > 0
        {
            Some(Scope::All)
        } else if journal.bytes() - self.aged.bytes >= self.budget.checkpoint_bytes()
            || !self.has_room(Class::Sender, cache, journal)
            || now >= self.routine_at && cache.changed_bytes() > 0
        {
            Some(if self.has_room(Class::Sender, cache, journal) { Scope::Aged } else { Scope::All })
        } else {
            None
        }
    }

    /// Requests a sync if a checkpoint is due. Call this before polling the journal, since a checkpoint can begin only
    /// between two frames.
    pub fn prepare(&self, cache: &Cache, journal: &mut GroupCommit, now: Tick) {
        if self.due(cache, journal, now).is_some() {
            journal.request_sync();
        }
    }

    /// Begins a checkpoint if one is due, and returns it once it may be written.
    pub fn poll(&mut self, cache: &mut Cache, journal: &GroupCommit, now: Tick) -> Option<Checkpoint> {
        if let Some((scope, (frame, bytes))) = self.due(cache, journal, now).zip(journal.boundary()) {
            let end = Position { frame, bytes };
            let through = if scope == Scope::All { end } else { self.aged };
            self.aged = end;
            self.routine_at = now + ROUTINE_EVERY;
            self.wants_all = false;
            if through != self.durable {
                let checkpoint = Checkpoint {
                    thread: self.thread,
                    through: through.frame,
                    changes: cache.begin_checkpoint(through.frame),
                };
                // The checkpoint omits changes that later frames have overwritten, so those frames must be durable first.
                self.state = State::Syncing { checkpoint, through, needs_synced: end.frame };
            }
        }
        match std::mem::replace(&mut self.state, State::Idle) {
            State::Syncing { checkpoint, through, needs_synced } if needs_synced <= journal.synced() => {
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
            self.durable = through;
            self.state = State::AwaitingReaders;
        }
    }

    pub fn on_readers_gone(&mut self, cache: &mut Cache) {
        if matches!(self.state, State::AwaitingReaders) {
            cache.end_checkpoint();
            self.state = State::Idle;
        }
    }

    /// Evicts from the cache if that is due. Returns whether the partition has just become idle.
    pub fn evict(&mut self, cache: &mut Cache, now: Tick) -> bool {
        let Budget { cache_bytes } = self.budget;
        let is_idle_and_clean = self.is_idle(now) && cache.unwritten_bytes() == 0;
        let evictable = cache.bytes().saturating_sub(cache.unwritten_bytes());
        if is_idle_and_clean || cache.bytes() > cache_bytes && evictable >= cache_bytes / 8 {
            cache.evict(Eviction::All);
        } else if now >= self.evict_at {
            cache.evict(Eviction::Unused);
        } else {
            return false;
        }
        self.evict_at = now + ROUTINE_EVERY;
        if is_idle_and_clean {
            self.idle_at = None;
        }
        is_idle_and_clean
    }
}
