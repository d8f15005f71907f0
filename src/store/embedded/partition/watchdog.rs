//! Notices when the disk stops finishing a partition's tasks.

use std::time::Duration;

use crate::model::Tick;

/// The most that one look counts for. So a process that was itself suspended does not blame its disk.
const LOOK_MAX: Duration = Duration::from_millis(1100);

/// A checkpoint writes megabytes, so it may take this many times as long as a frame or a read.
const CHECKPOINT_FACTOR: u32 = 6;

/// The tasks of one kind that are under way.
#[derive(Default)]
pub struct Tasks {
    pub count: usize,
    /// How long they have been seen to go without any of them ending.
    silence: Option<Duration>,
}

impl Tasks {
    pub fn begin(&mut self) {
        self.count += 1;
    }

    pub fn end(&mut self) {
        (self.count, self.silence) = (self.count.saturating_sub(1), None);
    }

    fn is_silent_for(&self, limit: Duration) -> bool {
        self.silence.is_some_and(|silence| silence >= limit)
    }
}

pub struct Watchdog {
    limit: Duration,
    looked_at: Tick,
    reads_done: u64,
    pub appends: Tasks,
    pub checkpoints: Tasks,
    pub fetches: Tasks,
}

impl Watchdog {
    pub fn new(limit: Duration, now: Tick) -> Self {
        let (appends, checkpoints, fetches) = Default::default();
        Self { limit, looked_at: now, reads_done: 0, appends, checkpoints, fetches }
    }

    /// Is to be called every second or so. A task may make hundreds of reads, so each of those counts as progress.
    pub fn look(&mut self, now: Tick, reads_done: u64) {
        if std::mem::replace(&mut self.reads_done, reads_done) != reads_done {
            self.fetches.silence = None;
        }
        let elapsed = now.start().saturating_sub(self.looked_at.start()).min(LOOK_MAX);
        self.looked_at = now;
        for tasks in [&mut self.appends, &mut self.checkpoints, &mut self.fetches] {
            if tasks.count > 0 {
                tasks.silence = Some(tasks.silence.map_or(Duration::ZERO, |silence| silence + elapsed));
            }
        }
    }

    pub fn are_writes_stalled(&self) -> bool {
        self.appends.is_silent_for(self.limit)
            || self.checkpoints.is_silent_for(CHECKPOINT_FACTOR * self.limit)
    }

    pub fn are_reads_stalled(&self) -> bool {
        self.fetches.is_silent_for(self.limit)
    }

    /// What to tell the operator, if anything has stalled.
    pub fn complaint(&self) -> Option<&'static str> {
        if self.are_writes_stalled() {
            Some("the store's disk has stopped finishing writes; new mail is refused until it does")
        } else if self.are_reads_stalled() {
            Some("the store's disk has stopped finishing reads; all that needs one is refused until it does")
        } else {
            None
        }
    }
}
