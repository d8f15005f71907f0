//! Keeps the store within its quota and the disk's reserve, and tidies when little is being written.
//!
//! Under load fjall's own compaction drops removed records as it goes. Once writes stop it does nothing, and
//! both the last writes' memory and the removed records' space would stay taken for good.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam::channel::{RecvTimeoutError, Sender, bounded};
use fjall::Keyspace;

use super::tables::Disk;
use super::{Fault, Surroundings};
use crate::store::Refusal;

/// How long a thread of the store idles before it gives back free memory.
pub const TRIM_AFTER: Duration = Duration::from_secs(1);

const ROUND: Duration = Duration::from_millis(500);

/// A round with fewer bytes written than this is quiet enough to compact in.
const QUIET_BYTES: u64 = 128 << 10;
/// Less than this is not worth a flush or a compaction, unless the store is full.
const WORTHWHILE_BYTES: u64 = 256 << 10;
/// Between compactions the janitor waits this many times as long as the last one took.
const REST_FACTOR: u32 = 10;

/// A key outside the format, whose removal gives an empty memtable something to flush.
const NUDGE: &[u8] = b"~";

/// The janitor's last measurements, and what the planner has done since.
#[derive(Default)]
pub struct Space {
    quota: u64,
    reserve: u64,
    stored: AtomicU64,
    free: AtomicU64,
    written: AtomicU64,
    /// An estimate of what a compaction would give back.
    garbage: AtomicU64,
}

impl Space {
    #[cfg(test)]
    pub fn boundless() -> Self {
        Self { quota: u64::MAX, free: u64::MAX.into(), ..Self::default() }
    }

    /// Whether there is room for new mail and subscriptions.
    pub fn admit(&self) -> Result<(), Refusal> {
        let written = self.written.load(Relaxed);
        if self.stored.load(Relaxed) + written >= self.quota {
            Err(Refusal::OverQuota)
        } else if self.free.load(Relaxed) < self.reserve + written {
            Err(Refusal::DiskLow)
        } else {
            Ok(())
        }
    }

    pub fn written(&self, bytes: usize) {
        self.written.fetch_add(bytes as u64, Relaxed);
    }

    pub fn freed(&self, bytes: usize) {
        self.garbage.fetch_add(bytes as u64, Relaxed);
    }
}

/// Its thread ends soon after it is dropped. Nobody waits for that, since a compaction can take minutes.
pub struct Janitor {
    space: Arc<Space>,
    _alive: Sender<()>,
}

impl Janitor {
    pub fn start(disk: Disk, path: PathBuf, around: &Surroundings) -> Result<Self, Fault> {
        let limits = &around.settings.limits;
        let (quota, reserve) = (limits.store_size.bytes() as u64, limits.disk_reserve.bytes() as u64);
        let space = Arc::new(Space { quota, reserve, ..Space::default() });
        let mut chores =
            Chores { disk, path, space: space.clone(), compact_after: Instant::now(), refusal: None };
        chores.measure()?;
        // What was garbage before the restart is not known, so a full store gets the benefit of the doubt.
        space.freed(space.admit().is_err().into());

        let (alive, stop) = bounded::<()>(0);
        let trim_memory = around.trim_memory;
        std::thread::Builder::new().name("store-janitor".into()).spawn(move || {
            while stop.recv_timeout(ROUND) == Err(RecvTimeoutError::Timeout) {
                match chores.round() {
                    Ok(tidied) if tidied => trim_memory(),
                    Ok(_) => {}
                    Err(fault) => tracing::warn!("cannot tidy the store: {fault}"),
                }
            }
        })?;
        Ok(Self { space, _alive: alive })
    }

    pub fn space(&self) -> Arc<Space> {
        self.space.clone()
    }
}

struct Chores {
    disk: Disk,
    path: PathBuf,
    space: Arc<Space>,
    compact_after: Instant,
    /// The refusal last logged.
    refusal: Option<Refusal>,
}

impl Chores {
    /// Says whether it tidied anything.
    fn round(&mut self) -> Result<bool, Fault> {
        let written = self.measure()?;
        let [stored, free, garbage] =
            [&self.space.stored, &self.space.free, &self.space.garbage].map(|bytes| bytes.load(Relaxed));
        let wanted = match self.refusal {
            Some(_) => garbage > 0,
            None => written < QUIET_BYTES && garbage >= WORTHWHILE_BYTES.max(stored / 4),
        };
        // A compaction copies what is still live before it frees anything.
        if wanted && free > stored.saturating_sub(garbage) && Instant::now() >= self.compact_after {
            let started = Instant::now();
            self.space.garbage.fetch_sub(garbage, Relaxed);
            self.disk.keyspaces.iter().try_for_each(compact)?;
            self.compact_after = Instant::now() + REST_FACTOR * started.elapsed();
            self.measure()?;
        } else if written == 0 && self.disk.database.write_buffer_size() >= WORTHWHILE_BYTES {
            self.disk.keyspaces.iter().try_for_each(release)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Says how much was written since the last measurement.
    fn measure(&mut self) -> Result<u64, Fault> {
        let written = self.space.written.load(Relaxed);
        let volume = rustix::fs::statvfs(&self.path).map_err(std::io::Error::from)?;
        let tables: u64 = self.disk.keyspaces.iter().map(Keyspace::disk_space).sum();
        self.space.free.store(volume.f_bavail * volume.f_frsize, Relaxed);
        self.space.stored.store(tables + self.disk.database.write_buffer_size(), Relaxed);
        self.space.written.fetch_sub(written, Relaxed);

        let refusal = self.space.admit().err();
        match refusal {
            _ if refusal == self.refusal => {}
            Some(refusal) => tracing::warn!("refusing new mail and subscriptions: {}", refusal.cause()),
            None => tracing::info!("accepting new mail and subscriptions again"),
        }
        self.refusal = refusal;
        Ok(written)
    }
}

fn compact(keyspace: &Keyspace) -> Result<(), Fault> {
    release(keyspace)?;
    keyspace.major_compact()?;
    release(keyspace)
}

/// Flushes the memtable. fjall lets go of a memtable or a table that it has replaced only when it next
/// rotates a memtable, so this rotates again afterwards.
fn release(keyspace: &Keyspace) -> Result<(), Fault> {
    for _ in 0..2 {
        keyspace.remove(NUDGE)?;
        keyspace.rotate_memtable()?;
        let deadline = Instant::now() + 20 * ROUND;
        while keyspace.sealed_memtable_count() > 0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
    Ok(())
}
