//! The handles on a writable run that its supervisor, its table watchdog and backups share.

use std::path::PathBuf;
use std::sync::Arc;

use super::compactor::Compactor;
use super::database::Database;
use super::error::StorageError;
use super::partition::Shared;
use super::watermark::Watermark;
use crate::metrics::Counters;

#[derive(Clone)]
pub struct RunHandles {
    pub database: Database,
    /// Present only if the store has a damaged table.
    pub compactor: Option<Arc<Compactor>>,
    pub watermark: Arc<Watermark>,
    pub shared: Arc<Shared>,
    /// The database's folder.
    pub path: PathBuf,
    pub counters: Arc<Counters>,
}

impl RunHandles {
    pub fn raise_watermark(&self) -> Result<(), StorageError> {
        let raise = |database: &Database| {
            let _lock = database.lock_writes()?;
            self.watermark.raise(database, &self.shared)
        };
        match &self.compactor {
            Some(compactor) => compactor.write(raise),
            None => raise(&self.database),
        }
    }
}
