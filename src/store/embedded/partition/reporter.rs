//! Publishes a partition's state and the rules' signals to the rest of the process, as notices, metrics and log lines.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use super::peers::Shared;
use super::watchdog::Stall;
use crate::metrics::Counters;
use crate::model::{Stream, Tick};
use crate::store::embedded::space::Space;
use crate::store::{Notice, NoticeSink};

const WARN_EVERY: Duration = Duration::from_secs(60);

/// Accumulates the values that other threads read, and writes them once a pass.
pub struct Reporter {
    pub counters: Arc<Counters>,
    appended: Vec<Stream>,
    added_event_bytes: u64,
    removed_event_bytes: u64,
    /// The cache's unwritten bytes, as last reported to [`Space`].
    unwritten_bytes: usize,
    /// The number of waiting operations, as last reported to the counters.
    waiting: usize,
    /// The stall that was last reported to the store's health.
    stall: Option<Stall>,
    /// When each monitor's dropped events may next be logged.
    warn_at: BTreeMap<u32, Tick>,
}

impl Reporter {
    /// `event_bytes` is the total size of the monitor backlogs that this partition owns.
    pub fn new(counters: Arc<Counters>, event_bytes: u64) -> Self {
        // The gauge may still hold the count from before a reopening.
        counters.monitors.backlog_bytes.set(0);
        Self {
            counters,
            appended: Vec::new(),
            added_event_bytes: event_bytes,
            removed_event_bytes: 0,
            unwritten_bytes: 0,
            waiting: 0,
            stall: None,
            warn_at: BTreeMap::new(),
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
        if let Entry::Vacant(entry) = self.warn_at.entry(monitor) {
            tracing::warn!("monitor {monitor} has dropped {in_all} events so far: {cause}");
            entry.insert(now + WARN_EVERY);
        }
    }

    /// Publishes the number of waiting operations and the watchdog's verdict, if either has changed.
    pub fn note_state(&mut self, waiting: usize, stall: Option<Stall>, thread: usize, shared: &Shared) {
        if (waiting, stall) == (self.waiting, self.stall) {
            return;
        }
        self.counters.waiting_operations.add(waiting.wrapping_sub(self.waiting));
        if stall != self.stall {
            shared.note_stall(thread, stall);
        }
        self.waiting = waiting;
        self.stall = stall;
    }

    pub fn flush(&mut self, unwritten_bytes: usize, space: &Space, sink: &mut dyn NoticeSink) {
        // Every thread reads the shared total for each request, so a small change is not worth a write to it.
        if unwritten_bytes.abs_diff(self.unwritten_bytes) > self.unwritten_bytes / 16 {
            space.add_cached(unwritten_bytes as i64 - self.unwritten_bytes as i64);
            self.unwritten_bytes = unwritten_bytes;
        }
        let added = std::mem::take(&mut self.added_event_bytes);
        let removed = std::mem::take(&mut self.removed_event_bytes);
        if added + removed > 0 {
            space.add_events(added, removed);
            self.counters.monitors.backlog_bytes.add(added as usize);
            self.counters.monitors.backlog_bytes.subtract(removed as usize);
        }
        for stream in self.appended.drain(..) {
            sink.send(Notice::Appended(stream));
        }
    }
}
