//! Follows how full the store and its disk are, and decides when to give back the space of removed records.
//!
//! fjall compacts by how much is written, and a removal writes next to nothing. Left to it, removed records' space
//! would stay taken, and so would the last writes' memory once writes stop.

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

use self::compaction::{Pace, Sizes, Tidying};
use super::database::{Database, KEYSPACES};
use super::fault::Fault;
use super::keys;
use super::measurement::measure;
use super::partition::Shared;
use super::watermark::Watermark;
use crate::counters::Counters;
use crate::log::Complaint;
use crate::mailbox::Room;
use crate::store::StoreContext;

const ROUND: Duration = Duration::from_millis(500);

/// A round with fewer bytes written and frames synced than this is quiet.
const QUIET_BYTES: u64 = 128 << 10;
const QUIET_FRAMES: u64 = 256;
/// Less than this is not worth a flush.
const MEMTABLE_BYTES_MIN: u64 = 256 << 10;

/// Less garbage than this is not worth a pass, unless the store is full. A pass holds up a busy store's reads a little.
const QUIET_GARBAGE_BYTES_MIN: u64 = 64 << 10;
const BUSY_GARBAGE_BYTES_MIN: u64 = 8 << 20;
/// A pass reads a whole keyspace, so it waits until one part in this many is garbage.
const GARBAGE_PARTS: u64 = 4;
const GARBAGE_PARTS_IF_CRAMPED: u64 = 32;

/// Between a keyspace's passes it waits this many times as long as the last one took, within a limit.
const REST_FACTOR: u32 = 10;
const REST_MAX: Duration = Duration::from_secs(10);
/// A compaction that fails leaves its output until the store reopens, so each failure doubles the wait.
const RETRY_AFTER: Duration = Duration::from_secs(2);
const RETRY_AFTER_MAX: Duration = Duration::from_secs(6 * 3600);

/// Its thread ends soon after it is dropped. Nobody waits for that, since it may be in a compaction.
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
    ) -> Result<Self, Fault> {
        let (alive, stop) = bounded::<()>(0);
        let mut rounds = Rounds {
            database,
            watermark,
            shared,
            path,
            counters: context.counters.clone(),
            stop,
            schedules: [Schedule { due_at: Instant::now(), retry_after: RETRY_AFTER, noted_garbage: 0 }; _],
            synced_frames: 0,
            room: Room::UNLIMITED,
        };
        rounds.measure()?;
        for (keyspace, garbage) in rounds.database.keyspaces.iter().zip(&rounds.shared.space.garbage) {
            // The note is only an estimate, and no reason to refuse a store in which it cannot be read.
            let noted = keyspace.get(keys::GARBAGE.bytes()).ok().flatten();
            let noted = noted.and_then(|bytes| postcard::from_bytes(&bytes).ok()).unwrap_or(0);
            // A crash loses the latest estimate, so a full store gets the benefit of the doubt.
            let assumed =
                if rounds.room.refusal.is_some() { keyspace.disk_space().div_ceil(GARBAGE_PARTS) } else { 0 };
            garbage.fetch_add(assumed.max(noted), Relaxed);
        }

        let (trim_memory, failure) = (context.trim_memory, Complaint::default());
        std::thread::Builder::new().name("store-maintain".into()).spawn(move || {
            while rounds.wait(ROUND) {
                match rounds.round() {
                    Ok(true) => trim_memory(),
                    Err(fault) if fault.is_unreadable() => rounds.shared.note_read_fault(fault),
                    Err(fault) if failure.is_due() => tracing::warn!("cannot tidy the store: {fault}"),
                    _ => {}
                }
            }
        })?;
        Ok(Self { _alive: alive })
    }
}

struct Rounds {
    database: Database,
    watermark: Arc<Watermark>,
    shared: Arc<Shared>,
    path: PathBuf,
    counters: Arc<Counters>,
    stop: Receiver<()>,
    schedules: [Schedule; KEYSPACES.len()],
    /// In all journals, by the last round.
    synced_frames: u64,
    /// As of the last measurement.
    room: Room,
}

/// One keyspace's.
#[derive(Clone, Copy)]
struct Schedule {
    /// No pass starts before this.
    due_at: Instant,
    retry_after: Duration,
    /// The estimate that a restart would find.
    noted_garbage: u64,
}

impl Rounds {
    /// Says whether the store is still open afterwards.
    fn wait(&self, span: Duration) -> bool {
        self.stop.recv_timeout(span) == Err(RecvTimeoutError::Timeout)
    }

    fn is_read_only(&self) -> bool {
        self.shared.is_read_only.load(Relaxed)
    }

    /// Says whether it tidied anything.
    fn round(&mut self) -> Result<bool, Fault> {
        let written = self.take_stock()?;
        if self.is_read_only() {
            return Ok(false);
        }
        // Checkpoints are seconds apart, so a busy store shows only in its journals.
        let synced = self.shared.inboxes.iter().map(|inbox| inbox.synced.load(Relaxed)).sum();
        let frames = synced - std::mem::replace(&mut self.synced_frames, synced);
        let is_quiet = written < QUIET_BYTES && frames < QUIET_FRAMES;
        let flushes = written + frames == 0 && self.database.memtable_bytes() >= MEMTABLE_BYTES_MIN;
        let (database, mut has_tidied) = (self.database.clone(), flushes);
        for (index, keyspace) in database.keyspaces.iter().enumerate() {
            let (garbage, schedule) = (self.shared.space.garbage[index].load(Relaxed), self.schedules[index]);
            // A backup keeps what it reads, so a pass would write off garbage that it cannot remove.
            if Instant::now() >= schedule.due_at
                && self.shared.backups.load(Relaxed) == 0
                && self.is_worth_a_pass(keyspace.disk_space(), garbage, is_quiet)
            {
                self.pass(index, garbage)?;
                has_tidied = true;
            } else if flushes || garbage >= schedule.noted_garbage + BUSY_GARBAGE_BYTES_MIN {
                compaction::flush(&database, keyspace, garbage)?;
                self.schedules[index].noted_garbage = garbage;
            }
        }
        Ok(has_tidied)
    }

    fn is_cramped(&self) -> bool {
        self.room.refusal.is_some() || self.room.is_nearly_full
    }

    fn is_worth_a_pass(&self, size: u64, garbage: u64, is_quiet: bool) -> bool {
        let least = match self.room.refusal {
            Some(_) => 1,
            None if is_quiet || self.is_cramped() => QUIET_GARBAGE_BYTES_MIN,
            None => BUSY_GARBAGE_BYTES_MIN,
        };
        garbage >= least.max(size / self.garbage_parts())
    }

    fn garbage_parts(&self) -> u64 {
        if self.is_cramped() { GARBAGE_PARTS_IF_CRAMPED } else { GARBAGE_PARTS }
    }

    /// Gives back the space of a keyspace's garbage, of which there is about so much.
    fn pass(&mut self, index: usize, garbage: u64) -> Result<(), Fault> {
        let (database, started) = (self.database.clone(), Instant::now());
        let keyspace = &database.keyspaces[index];
        // Files that are much cleaner than the whole are not worth copying.
        let garbage_parts = 2 * self.garbage_parts();
        let mut tidying = Tidying {
            database: &database,
            keyspace,
            sizes: Sizes::USUAL,
            garbage,
            garbage_parts,
            pace: self,
        };
        let outcome = if keyspace.is_kv_separated() {
            payloads::tidy(&mut tidying)
        } else {
            tables::tidy(&mut tidying)
        };

        let (schedule, rest) = (&mut self.schedules[index], REST_MAX.min(REST_FACTOR * started.elapsed()));
        if !matches!(outcome, Ok(true)) {
            schedule.due_at = Instant::now() + schedule.retry_after.max(rest);
            if outcome.is_err() {
                schedule.retry_after = RETRY_AFTER_MAX.min(2 * schedule.retry_after);
            }
            return outcome.map(drop);
        }
        let noted_garbage = self.shared.space.garbage[index].fetch_sub(garbage, Relaxed) - garbage;
        *schedule = Schedule { due_at: Instant::now() + rest, retry_after: RETRY_AFTER, noted_garbage };
        compaction::flush(&database, keyspace, noted_garbage)
    }

    /// Measures, and moves the watermark on. Says how much was written since the last time.
    fn take_stock(&mut self) -> Result<u64, Fault> {
        let written = self.measure()?;
        if written > 0 && !self.is_read_only() {
            let _lock = self.database.lock_writes()?;
            self.watermark.raise(&self.database, &self.shared)?;
        } else {
            self.watermark.note_journals(&self.shared);
        }
        Ok(written)
    }

    /// Says how much was written since the last measurement.
    fn measure(&mut self) -> Result<u64, Fault> {
        let written = measure(&self.database, &self.path, &self.shared, &self.counters)?;
        self.room = self.shared.space.room();
        Ok(written)
    }
}

impl Pace for Rounds {
    fn after_step(&mut self, took: Duration) -> Result<bool, Fault> {
        self.take_stock()?;
        let pause = if self.is_cramped() { Duration::ZERO } else { took.min(ROUND) };
        Ok(self.wait(pause) && !self.is_read_only())
    }

    fn free_bytes(&self) -> u64 {
        self.shared.space.free()
    }
}
