//! Measures how full the store and its disk are, and updates the space accounting, the metrics and the health.

use std::path::Path;

use fjall::Keyspace;

use super::database::Database;
use super::error::StorageError;
use super::partition::Shared;
use crate::mailbox::Capacity;
use crate::metrics::Counters;
use crate::store::Refusal;
use crate::store::health::Condition;

/// Returns the bytes that were written since the last measurement.
pub fn measure(
    database: &Database,
    path: &Path,
    shared: &Shared,
    counters: &Counters,
) -> Result<u64, StorageError> {
    let space = &shared.space;
    let written = shared.space.written();
    let volume = rustix::fs::statvfs(path).map_err(std::io::Error::from)?;
    let tables: u64 = database.keyspaces.iter().map(Keyspace::disk_space).sum();
    space.set_measured(tables + database.memtable_bytes(), volume.f_bavail * volume.f_frsize, written);
    counters.store_bytes.set(space.used() as usize);
    counters.disk_free_bytes.set(space.free() as usize);

    let Capacity { refusal, is_nearly_full, .. } = space.room();
    let full = refusal.map(|refusal| format!("refusing new mail and subscriptions: {}", refusal.cause()));
    shared.health.set(Condition::Full, full);
    shared.health.set(Condition::NearlyFull, is_nearly_full.then(|| Refusal::NearlyFull.cause().into()));
    Ok(written)
}
