//! Passes on what the rules have signalled to the rest of the process: as notices, counts and lines in the log.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::peers::Shared;
use crate::counters::Counters;
use crate::model::{Stream, Tick};
use crate::store::embedded::space::Space;
use crate::store::{Notice, NoticeSink};

const WARN_EVERY: Duration = Duration::from_secs(60);

/// What other threads read is gathered, and written once a pass.
pub struct Reporter {
    pub counters: Arc<Counters>,
    appended: Vec<Stream>,
    added_event_bytes: u64,
    removed_event_bytes: u64,
    /// What the [`Space`] was last told of the cache.
    unwritten_bytes: usize,
    /// What the counters and the store's health were last told.
    waiting: usize,
    stall: Option<&'static str>,
    /// When each monitor's dropped events may next be logged.
    warn_at: BTreeMap<u32, Tick>,
}

impl Reporter {
    /// `event_bytes` is the size of the partition's monitors' backlogs.
    pub fn new(counters: Arc<Counters>, event_bytes: u64) -> Self {
        // They may have been counted before a reopening.
        counters.monitors.backlog_bytes.set(0);
        let (appended, removed_event_bytes, unwritten_bytes, warn_at) = Default::default();
        Self {
            counters,
            appended,
            added_event_bytes: event_bytes,
            removed_event_bytes,
            unwritten_bytes,
            waiting: 0,
            stall: None,
            warn_at,
        }
    }

    pub fn on_appended(&mut self, stream: Stream) {
        if !self.appended.contains(&stream) {
            self.appended.push(stream);
        }
    }

    pub fn on_event_bytes(&mut self, change: i64) {
        if change >= 0 {
            self.added_event_bytes += change.unsigned_abs();
        } else {
            self.removed_event_bytes += change.unsigned_abs();
        }
    }

    pub fn on_dropped(&mut self, monitor: u32, count: usize, in_all: u64, cause: &str, now: Tick) {
        self.counters.monitors.dropped.add(count);
        self.warn_at.retain(|_, at| *at > now);
        self.warn_at.entry(monitor).or_insert_with(|| {
            tracing::warn!("monitor {monitor} has dropped {in_all} events so far: {cause}");
            now + WARN_EVERY
        });
    }

    /// `stall` is what the partition's watchdog says.
    pub fn note_state(
        &mut self,
        waiting: usize,
        stall: Option<&'static str>,
        thread: usize,
        shared: &Shared,
    ) {
        if (waiting, stall) == (self.waiting, self.stall) {
            return;
        }
        self.counters.waiting_operations.add(waiting.wrapping_sub(self.waiting));
        if stall != self.stall {
            shared.note_stall(thread, stall);
        }
        (self.waiting, self.stall) = (waiting, stall);
    }

    pub fn flush(&mut self, unwritten_bytes: usize, space: &Space, sink: &mut dyn NoticeSink) {
        // All threads read that total for each request, so a small change is not worth a write to it.
        if unwritten_bytes.abs_diff(self.unwritten_bytes) > self.unwritten_bytes / 16 {
            space.add_cached(unwritten_bytes as i64 - self.unwritten_bytes as i64);
            self.unwritten_bytes = unwritten_bytes;
        }
        let (added, removed) =
            (std::mem::take(&mut self.added_event_bytes), std::mem::take(&mut self.removed_event_bytes));
        if added + removed > 0 {
            space.add_events(added, removed);
            self.counters.monitors.backlog_bytes.add(added as usize);
            self.counters.monitors.backlog_bytes.subtract(removed as usize);
        }
        self.appended.drain(..).for_each(|stream| sink.send(Notice::Appended(stream)));
    }
}
