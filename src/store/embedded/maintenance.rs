//! Keeps the store within its quota and the disk's reserve, and tidies when little is being written.
//!
//! Under load fjall's own compaction drops removed records as it goes. Once writes stop it does nothing, and
//! both the last writes' memory and the removed records' space would stay taken for good.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam::channel::{RecvTimeoutError, Sender, bounded};
use fjall::Keyspace;

use super::database::Database;
use super::fault::Fault;
use super::keys;
use super::partition::Shared;
use super::watermark::Watermark;
use crate::mailbox::Room;
use crate::store::health::{Condition, Health};
use crate::store::{Refusal, StoreContext};

const ROUND: Duration = Duration::from_millis(500);

/// A round with fewer bytes written and frames synced than this is quiet enough to compact in.
const QUIET_BYTES: u64 = 128 << 10;
const QUIET_FRAMES: u64 = 256;
/// Less than this is not worth a flush or a compaction, unless the store is full.
const WORTHWHILE_BYTES: u64 = 256 << 10;
/// Between compactions it waits this many times as long as the last one took.
const REST_FACTOR: u32 = 10;

/// While a keyspace is compacted fjall can do no other compaction in it, and halts writes after about this
/// many bytes. So one with more than this still live is left to fjall, unless the store is full anyway.
const LIVE_BYTES_MAX: u64 = 200 << 20;

/// Its thread ends soon after it is dropped. Nobody waits for that, since a compaction can take minutes.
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
        let space = shared.space.clone();
        let mut rounds = Rounds {
            database,
            watermark,
            shared,
            path,
            health: context.health.clone(),
            compact_after: Instant::now(),
            synced_frames: 0,
            refusal: None,
        };
        rounds.measure()?;
        for (keyspace, garbage) in rounds.database.keyspaces.iter().zip(&space.garbage) {
            let noted =
                keyspace.get(keys::GARBAGE.bytes())?.and_then(|bytes| postcard::from_bytes(&bytes).ok());
            // A crash loses the latest estimate, so a full store gets the benefit of the doubt.
            garbage.fetch_add(noted.unwrap_or(0).max(rounds.refusal.is_some().into()), Relaxed);
        }

        let (alive, stop) = bounded::<()>(0);
        let (trim_memory, counters) = (context.trim_memory, context.counters.clone());
        std::thread::Builder::new().name("store-maintain".into()).spawn(move || {
            while stop.recv_timeout(ROUND) == Err(RecvTimeoutError::Timeout) {
                counters.store_bytes.set(space.used() as usize);
                counters.disk_free_bytes.set(space.free() as usize);
                match rounds.round() {
                    Ok(tidied) if tidied => trim_memory(),
                    Ok(_) => {}
                    Err(fault) => tracing::warn!("cannot tidy the store: {fault}"),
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
    health: Arc<Health>,
    compact_after: Instant,
    /// In all journals, by the last round.
    synced_frames: u64,
    /// As of the last measurement.
    refusal: Option<Refusal>,
}

impl Rounds {
    /// Says whether it tidied anything.
    fn round(&mut self) -> Result<bool, Fault> {
        let (written, started) = (self.measure()?, Instant::now());
        if written > 0 {
            self.watermark.raise(&self.database, &self.shared)?;
        } else {
            self.watermark.note_journals(&self.shared);
        }
        // Checkpoints are seconds apart, so a busy store shows only in its journals. Tidying holds up its reads.
        let synced = self.shared.inboxes.iter().map(|inbox| inbox.synced.load(Relaxed)).sum();
        let frames = synced - std::mem::replace(&mut self.synced_frames, synced);
        let (space, is_quiet) = (&self.shared.space, written < QUIET_BYTES && frames < QUIET_FRAMES);
        let flushes = written + frames == 0 && self.database.memtable_bytes() >= WORTHWHILE_BYTES;
        let mut compacted = false;
        for (keyspace, garbage) in self.database.keyspaces.iter().zip(&space.garbage) {
            let estimate = garbage.load(Relaxed);
            if started >= self.compact_after
                && self.is_worth_compacting(keyspace.disk_space(), estimate, is_quiet)
            {
                release(keyspace, estimate)?;
                keyspace.major_compact()?;
                // Only a first compaction finds out which payloads have gone.
                if keyspace.fragmented_blob_bytes() > 0 {
                    keyspace.major_compact()?;
                }
                release(keyspace, garbage.fetch_sub(estimate, Relaxed) - estimate)?;
                compacted = true;
            } else if flushes {
                release(keyspace, estimate)?;
            }
        }
        if compacted {
            self.compact_after = Instant::now() + REST_FACTOR * started.elapsed();
        }
        Ok(compacted || flushes)
    }

    fn is_worth_compacting(&self, size: u64, garbage: u64, is_quiet: bool) -> bool {
        let live = size.saturating_sub(garbage);
        let wanted = match self.refusal {
            Some(_) => garbage > 0,
            None => is_quiet && garbage >= WORTHWHILE_BYTES.max(size / 4) && live <= LIVE_BYTES_MAX,
        };
        // A compaction copies what is still live before it frees anything.
        wanted && live < self.shared.space.free()
    }

    /// Says how much was written since the last measurement.
    fn measure(&mut self) -> Result<u64, Fault> {
        let (space, written) = (&self.shared.space, self.shared.space.written());
        let volume = rustix::fs::statvfs(&self.path).map_err(std::io::Error::from)?;
        let tables: u64 = self.database.keyspaces.iter().map(Keyspace::disk_space).sum();
        space.set_measured(
            tables + self.database.memtable_bytes(),
            volume.f_bavail * volume.f_frsize,
            written,
        );

        let Room { refusal, is_nearly_full, .. } = space.room();
        let full = refusal.map(|refusal| format!("refusing new mail and subscriptions: {}", refusal.cause()));
        self.health.set(Condition::Full, full);
        self.health.set(Condition::NearlyFull, is_nearly_full.then(|| Refusal::NearlyFull.cause().into()));
        self.refusal = refusal;
        Ok(written)
    }
}

/// Flushes the memtable, with a note of the `garbage`. fjall lets go of a memtable or a table that it has
/// replaced only when it next rotates a memtable that is not empty, so this is done twice.
fn release(keyspace: &Keyspace, garbage: u64) -> Result<(), Fault> {
    for _ in 0..2 {
        keyspace.insert(keys::GARBAGE.bytes(), postcard::to_allocvec(&garbage)?)?;
        keyspace.rotate_memtable()?;
        let deadline = Instant::now() + 20 * ROUND;
        while keyspace.sealed_memtable_count() > 0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
    Ok(())
}
