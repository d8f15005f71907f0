//! Measures how full the store and its disk are, and decides when to free the space of removed records.
//!
//! fjall schedules compactions by how much is written, and a removal writes almost nothing. On its own it would keep
//! the space of removed records, and also the last memtables once writes stop.

mod compaction;
mod payloads;
mod tables;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};

use self::compaction::{GcLimits, GcPass, Throttle};
use super::database::{Database, KEYSPACES};
use super::error::StorageError;
use super::keys;
use super::measurement::measure;
use super::partition::Shared;
use super::watermark::Watermark;
use crate::log::LogThrottle;
use crate::mailbox::Capacity;
use crate::metrics::Counters;
use crate::store::StoreContext;

const ROUND: Duration = Duration::from_millis(500);

/// A round with fewer bytes written and frames synced than this is quiet.
const QUIET_BYTES: u64 = 128 << 10;
const QUIET_FRAMES: u64 = 256;
/// A memtable total below this is not worth a flush.
const MEMTABLE_BYTES_MIN: u64 = 256 << 10;

/// Less garbage than this is not worth a pass, unless the store is full. A pass holds up a busy store's reads a little.
const QUIET_GARBAGE_BYTES_MIN: u64 = 64 << 10;
const BUSY_GARBAGE_BYTES_MIN: u64 = 8 << 20;
/// A pass reads a whole keyspace, so it waits until the garbage reaches the keyspace's size divided by this.
const GARBAGE_DIVISOR: u64 = 4;
const LOW_SPACE_GARBAGE_DIVISOR: u64 = 32;

/// The pause between a keyspace's passes is this many times the duration of the last one, up to [`PAUSE_MAX`].
const PAUSE_FACTOR: u32 = 10;
const PAUSE_MAX: Duration = Duration::from_secs(10);
/// A compaction that fails leaves its output until the store reopens, so each failure doubles the wait.
const RETRY_AFTER: Duration = Duration::from_secs(2);
const RETRY_AFTER_MAX: Duration = Duration::from_secs(6 * 3600);

/// The handle of the maintenance thread, which ends soon after this is dropped. Nothing waits for that, since the
/// thread may be in a compaction.
pub struct Maintenance {
    _alive: Sender<()>,
}

impl Maintenance {
    pub fn start(
        database: Database,
        watermark: Arc<Watermark>,
        shared: Arc<Shared>,
        path: PathBuf,
        context: &StoreContext,
    ) -> Result<Self, StorageError> {
        let (alive, stop) = bounded::<()>(0);
        let mut state = MaintenanceLoop {
            database,
            watermark,
            shared,
            path,
            counters: context.counters.clone(),
            stop,
            schedules: [Schedule { due_at: Instant::now(), retry_after: RETRY_AFTER, noted_garbage: 0 }; _],
            synced_frames: 0,
            room: Capacity::UNLIMITED,
        };
        state.measure()?;
        for (keyspace, garbage) in state.database.keyspaces.iter().zip(&state.shared.space.garbage) {
            // The stored value is only an estimate, so an error in reading it is ignored.
            let noted = keyspace.get(keys::GARBAGE.bytes()).ok().flatten();
            let noted = noted.and_then(|bytes| postcard::from_bytes(&bytes).ok()).unwrap_or(0);
            // A crash loses the latest estimate, so a full store is assumed to have enough garbage for a pass.
            let assumed = if state.room.refusal.is_some() {
                keyspace.disk_space().div_ceil(GARBAGE_DIVISOR)
            } else {
                0
            };
            garbage.fetch_add(assumed.max(noted), Relaxed);
        }

        let trim_memory = context.trim_memory;
        let log_throttle = LogThrottle::default();
        std::thread::Builder::new().name("store-maintain".into()).spawn(move || {
            while state.wait(ROUND) {
                match state.round() {
                    Ok(true) => trim_memory(),
                    Err(error) if error.is_unreadable() => state.shared.note_read_error(error),
                    Err(error) if log_throttle.is_due() => tracing::warn!("cannot tidy the store: {error}"),
                    _ => {}
                }
            }
        })?;
        Ok(Self { _alive: alive })
    }
}

struct MaintenanceLoop {
    database: Database,
    watermark: Arc<Watermark>,
    shared: Arc<Shared>,
    path: PathBuf,
    counters: Arc<Counters>,
    stop: Receiver<()>,
    schedules: [Schedule; KEYSPACES.len()],
    /// The total of synced frames in all journals, as of the last round.
    synced_frames: u64,
    /// The store's free room, as of the last measurement.
    room: Capacity,
}

/// When one keyspace may have its next pass.
#[derive(Clone, Copy)]
struct Schedule {
    /// No pass starts before this.
    due_at: Instant,
    retry_after: Duration,
    /// The garbage estimate that was last stored, which a restart would find.
    noted_garbage: u64,
}

impl MaintenanceLoop {
    /// Sleeps, and returns whether the store is still open.
    fn wait(&self, span: Duration) -> bool {
        self.stop.recv_timeout(span) == Err(RecvTimeoutError::Timeout)
    }

    fn is_read_only(&self) -> bool {
        self.shared.is_read_only.load(Relaxed)
    }

    /// Does the measuring, flushes and passes that are due. Returns whether it may have freed memory.
    fn round(&mut self) -> Result<bool, StorageError> {
        let written = self.measure_and_update_watermark()?;
        if self.is_read_only() {
            return Ok(false);
        }
        // Checkpoints are seconds apart, so a busy store shows only in its journals.
        let synced = self.shared.inboxes.iter().map(|inbox| inbox.synced.load(Relaxed)).sum();
        let frames = synced - std::mem::replace(&mut self.synced_frames, synced);
        let is_quiet = written < QUIET_BYTES && frames < QUIET_FRAMES;
        let flushes = written + frames == 0 && self.database.memtable_bytes() >= MEMTABLE_BYTES_MIN;
        let database = self.database.clone();
        let mut has_freed_memory = flushes;
        for (index, keyspace) in database.keyspaces.iter().enumerate() {
            let garbage = self.shared.space.garbage[index].load(Relaxed);
            let schedule = self.schedules[index];
            // A backup's snapshot keeps old records alive, so a pass would clear the garbage count without freeing
            // anything.
            if Instant::now() >= schedule.due_at
                && self.shared.backups.load(Relaxed) == 0
                && self.is_worth_a_pass(keyspace.disk_space(), garbage, is_quiet)
            {
                self.pass(index, garbage)?;
                has_freed_memory = true;
            } else if flushes || garbage >= schedule.noted_garbage + BUSY_GARBAGE_BYTES_MIN {
                compaction::flush(&database, keyspace, garbage)?;
                self.schedules[index].noted_garbage = garbage;
            }
        }
        Ok(has_freed_memory)
    }

    fn is_low_on_space(&self) -> bool {
        self.room.refusal.is_some() || self.room.is_nearly_full
    }

    fn is_worth_a_pass(&self, size: u64, garbage: u64, is_quiet: bool) -> bool {
        let least = match self.room.refusal {
            Some(_) => 1,
            None if is_quiet || self.is_low_on_space() => QUIET_GARBAGE_BYTES_MIN,
            None => BUSY_GARBAGE_BYTES_MIN,
        };
        garbage >= least.max(size / self.garbage_divisor())
    }

    fn garbage_divisor(&self) -> u64 {
        if self.is_low_on_space() { LOW_SPACE_GARBAGE_DIVISOR } else { GARBAGE_DIVISOR }
    }

    /// Frees the space of a keyspace's garbage, which is estimated at `garbage` bytes.
    fn pass(&mut self, index: usize, garbage: u64) -> Result<(), StorageError> {
        let database = self.database.clone();
        let started = Instant::now();
        let keyspace = &database.keyspaces[index];
        // Files that have much less garbage than the keyspace as a whole are not worth rewriting.
        let garbage_divisor = 2 * self.garbage_divisor();
        let mut pass = GcPass {
            database: &database,
            keyspace,
            limits: GcLimits::DEFAULT,
            garbage,
            garbage_divisor,
            throttle: self,
        };
        let outcome = if keyspace.is_kv_separated() {
            payloads::collect_garbage(&mut pass)
        } else {
            tables::collect_garbage(&mut pass)
        };

        let schedule = &mut self.schedules[index];
        let pause = PAUSE_MAX.min(PAUSE_FACTOR * started.elapsed());
        if !matches!(outcome, Ok(true)) {
            schedule.due_at = Instant::now() + schedule.retry_after.max(pause);
            if outcome.is_err() {
                schedule.retry_after = RETRY_AFTER_MAX.min(2 * schedule.retry_after);
            }
            return outcome.map(drop);
        }
        let noted_garbage = self.shared.space.garbage[index].fetch_sub(garbage, Relaxed) - garbage;
        *schedule = Schedule { due_at: Instant::now() + pause, retry_after: RETRY_AFTER, noted_garbage };
        compaction::flush(&database, keyspace, noted_garbage)
    }

    /// Returns the bytes that were written since the last measurement.
    fn measure_and_update_watermark(&mut self) -> Result<u64, StorageError> {
        let written = self.measure()?;
        if written > 0 && !self.is_read_only() {
            let _lock = self.database.lock_writes()?;
            self.watermark.raise(&self.database, &self.shared)?;
        } else {
            self.watermark.note_journals(&self.shared);
        }
        Ok(written)
    }

    /// Returns the bytes that were written since the last measurement.
    fn measure(&mut self) -> Result<u64, StorageError> {
        let written = measure(&self.database, &self.path, &self.shared, &self.counters)?;
        self.room = self.shared.space.room();
        Ok(written)
    }
}

impl Throttle for MaintenanceLoop {
    fn after_step(&mut self, took: Duration) -> Result<bool, StorageError> {
        self.measure_and_update_watermark()?;
        let pause = if self.is_low_on_space() { Duration::ZERO } else { took.min(ROUND) };
        Ok(self.wait(pause) && !self.is_read_only())
    }

    fn free_bytes(&self) -> u64 {
        self.shared.space.free()
    }
}
