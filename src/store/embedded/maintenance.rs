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

use super::disk::Disk;
use super::records::{KEYSPACES, Key, keyspace_of};
use super::watermark::Watermark;
use super::{Fault, StoreContext};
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

/// While a keyspace is compacted fjall can do no other compaction in it, and halts writes after about this
/// many bytes. So one with more than this still live is left to fjall, unless the store is full anyway.
const LIVE_BYTES_MAX: u64 = 200 << 20;

/// The janitor's last measurements, and what the planner has done since.
#[derive(Default)]
pub struct Space {
    quota: u64,
    reserve: u64,
    stored: AtomicU64,
    free: AtomicU64,
    written: AtomicU64,
    /// What monitors' events take, which have bounds of their own.
    exempt: AtomicU64,
    /// For each keyspace, an estimate of what a compaction would give back.
    garbage: [AtomicU64; KEYSPACES.len()],
}

impl Space {
    #[cfg(test)]
    pub fn with_quota(quota: usize) -> Self {
        Self { quota: quota as u64, free: u64::MAX.into(), ..Self::default() }
    }

    /// Whether there will still be room once `promised` bytes have been written.
    pub fn admit(&self, promised: u64) -> Result<(), Refusal> {
        let written = self.written.load(Relaxed) + promised;
        if self.stored.load(Relaxed) + written >= self.quota + self.exempt.load(Relaxed) {
            Err(Refusal::OverQuota)
        } else if self.free.load(Relaxed) < self.reserve + written {
            Err(Refusal::DiskLow)
        } else {
            Ok(())
        }
    }

    /// Whether there is room for what must never be the reason that a sender is refused.
    pub fn has_disk_to_spare(&self) -> bool {
        self.free.load(Relaxed) >= 2 * self.reserve + self.written.load(Relaxed)
    }

    pub fn exempt(&self, bytes: u64) {
        self.exempt.store(bytes, Relaxed);
    }

    pub fn written(&self, bytes: usize) {
        self.written.fetch_add(bytes as u64, Relaxed);
    }

    pub fn freed(&self, kind: Key, bytes: usize) {
        self.garbage[keyspace_of(kind.bytes())].fetch_add(bytes as u64, Relaxed);
    }
}

/// Its thread ends soon after it is dropped. Nobody waits for that, since a compaction can take minutes.
pub struct Maintenance {
    space: Arc<Space>,
    _alive: Sender<()>,
}

impl Maintenance {
    pub fn start(
        disk: Disk,
        watermark: Arc<Watermark>,
        path: PathBuf,
        context: &StoreContext,
    ) -> Result<Self, Fault> {
        let limits = &context.settings.limits;
        let (quota, reserve) = (limits.store_size.bytes() as u64, limits.disk_reserve.bytes() as u64);
        let space = Arc::new(Space { quota, reserve, ..Space::default() });
        let mut chores = Chores {
            disk,
            watermark,
            path,
            space: space.clone(),
            compact_after: Instant::now(),
            refusal: None,
        };
        chores.measure()?;
        for (keyspace, garbage) in chores.disk.keyspaces.iter().zip(&space.garbage) {
            let noted =
                keyspace.get(Key::GARBAGE.bytes())?.and_then(|bytes| postcard::from_bytes(&bytes).ok());
            // A crash loses the latest estimate, so a full store gets the benefit of the doubt.
            garbage.store(noted.unwrap_or(0).max(chores.refusal.is_some().into()), Relaxed);
        }

        let (alive, stop) = bounded::<()>(0);
        let (trim_memory, counters) = (context.trim_memory, context.counters.clone());
        std::thread::Builder::new().name("store-janitor".into()).spawn(move || {
            while stop.recv_timeout(ROUND) == Err(RecvTimeoutError::Timeout) {
                counters.store_bytes.set(chores.space.stored.load(Relaxed) as usize);
                counters.disk_free_bytes.set(chores.space.free.load(Relaxed) as usize);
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
    watermark: Arc<Watermark>,
    path: PathBuf,
    space: Arc<Space>,
    compact_after: Instant,
    /// The refusal last logged.
    refusal: Option<Refusal>,
}

impl Chores {
    /// Says whether it tidied anything.
    fn round(&mut self) -> Result<bool, Fault> {
        let (written, started) = (self.measure()?, Instant::now());
        if written > 0 {
            self.watermark.raise(&self.disk)?;
        }
        let flushes = written == 0 && self.disk.database.write_buffer_size() >= WORTHWHILE_BYTES;
        let mut compacted = false;
        for (keyspace, garbage) in self.disk.keyspaces.iter().zip(&self.space.garbage) {
            let estimate = garbage.load(Relaxed);
            if started >= self.compact_after
                && self.is_worth_compacting(keyspace.disk_space(), estimate, written)
            {
                release(keyspace, estimate)?;
                keyspace.major_compact()?;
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

    fn is_worth_compacting(&self, size: u64, garbage: u64, written: u64) -> bool {
        let live = size.saturating_sub(garbage);
        let wanted = match self.refusal {
            Some(_) => garbage > 0,
            None => {
                written < QUIET_BYTES && garbage >= WORTHWHILE_BYTES.max(size / 4) && live <= LIVE_BYTES_MAX
            }
        };
        // A compaction copies what is still live before it frees anything.
        wanted && live < self.space.free.load(Relaxed)
    }

    /// Says how much was written since the last measurement.
    fn measure(&mut self) -> Result<u64, Fault> {
        let written = self.space.written.load(Relaxed);
        let volume = rustix::fs::statvfs(&self.path).map_err(std::io::Error::from)?;
        let tables: u64 = self.disk.keyspaces.iter().map(Keyspace::disk_space).sum();
        self.space.free.store(volume.f_bavail * volume.f_frsize, Relaxed);
        self.space.stored.store(tables + self.disk.database.write_buffer_size(), Relaxed);
        self.space.written.fetch_sub(written, Relaxed);

        let refusal = self.space.admit(0).err();
        match refusal {
            _ if refusal == self.refusal => {}
            Some(refusal) => tracing::warn!("refusing new mail and subscriptions: {}", refusal.cause()),
            None => tracing::info!("accepting new mail and subscriptions again"),
        }
        self.refusal = refusal;
        Ok(written)
    }
}

/// Flushes the memtable, with a note of the `garbage`. fjall lets go of a memtable or a table that it has
/// replaced only when it next rotates a memtable that is not empty, so this is done twice.
fn release(keyspace: &Keyspace, garbage: u64) -> Result<(), Fault> {
    for _ in 0..2 {
        keyspace
            .insert(Key::GARBAGE.bytes(), postcard::to_allocvec(&garbage).map_err(|_| Fault::Damaged)?)?;
        keyspace.rotate_memtable()?;
        let deadline = Instant::now() + 20 * ROUND;
        while keyspace.sealed_memtable_count() > 0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
    Ok(())
}
