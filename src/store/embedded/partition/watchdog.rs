//! Notices when the disk stops finishing a partition's tasks.

use std::time::Duration;

use crate::model::Tick;

/// The most that one check adds to a task's age. So a process that was itself suspended does not blame its disk.
const CHECK_INTERVAL_MAX: Duration = Duration::from_millis(1100);

/// A checkpoint writes megabytes, so it may take this many times as long as a frame or a read.
const CHECKPOINT_FACTOR: u32 = 6;

/// The kind of task that the disk has stopped finishing.
#[derive(Clone, Copy, PartialEq)]
pub enum Stall {
    Writes,
    Reads,
}

impl Stall {
    /// What to tell the operator.
    pub fn message(self) -> &'static str {
        match self {
            Self::Writes => {
                "the store's disk has stopped finishing writes; new mail is refused until it does"
            }
            Self::Reads => {
                "the store's disk has stopped finishing reads; all that needs one is refused until it does"
            }
        }
    }
}

/// The tasks of one kind that are in progress.
#[derive(Default)]
pub struct Tasks {
    pub count: usize,
    /// How long the checks have seen none of the tasks finish.
    stalled_for: Option<Duration>,
}

impl Tasks {
    pub fn begin(&mut self) {
        self.count += 1;
    }

    pub fn end(&mut self) {
        self.count = self.count.saturating_sub(1);
        self.stalled_for = None;
    }

    fn is_stalled_for(&self, limit: Duration) -> bool {
        self.stalled_for.is_some_and(|stalled_for| stalled_for >= limit)
    }
}

pub struct Watchdog {
    limit: Duration,
    checked_at: Tick,
    reads_done: u64,
    pub appends: Tasks,
    pub checkpoints: Tasks,
    pub fetches: Tasks,
}

impl Watchdog {
    pub fn new(limit: Duration, now: Tick) -> Self {
        Self {
            limit,
            checked_at: now,
            reads_done: 0,
            appends: Tasks::default(),
            checkpoints: Tasks::default(),
            fetches: Tasks::default(),
        }
    }

    /// Call this about once a second. A fetch task may make hundreds of reads, so each finished read counts as
    /// progress.
    pub fn check(&mut self, now: Tick, reads_done: u64) {
        if std::mem::replace(&mut self.reads_done, reads_done) != reads_done {
            self.fetches.stalled_for = None;
        }
        let elapsed = now.start().saturating_sub(self.checked_at.start()).min(CHECK_INTERVAL_MAX);
        self.checked_at = now;
        for tasks in [&mut self.appends, &mut self.checkpoints, &mut self.fetches] {
            if tasks.count > 0 {
                tasks.stalled_for =
                    Some(tasks.stalled_for.map_or(Duration::ZERO, |stalled_for| stalled_for + elapsed));
            }
        }
    }

    pub fn are_writes_stalled(&self) -> bool {
        self.appends.is_stalled_for(self.limit)
            || self.checkpoints.is_stalled_for(CHECKPOINT_FACTOR * self.limit)
    }

    pub fn are_reads_stalled(&self) -> bool {
        self.fetches.is_stalled_for(self.limit)
    }

    pub fn stall(&self) -> Option<Stall> {
        if self.are_writes_stalled() {
            Some(Stall::Writes)
        } else if self.are_reads_stalled() {
            Some(Stall::Reads)
        } else {
            None
        }
    }
}
