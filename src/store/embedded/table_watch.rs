//! Ends a run whose tables can no longer be written. fjall would tell only the next checkpoint.
//!
//! A run with a [`Compactor`] has no maintenance, which needs fjall's threads. So there this also measures the store
//! and raises the watermark.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};
use fjall::PersistMode;

use super::compactor::Compactor;
use super::database::Database;
use super::fault::Fault;
use super::measurement::measure;
use super::partition::Shared;
use super::watermark::Watermark;
use crate::counters::Counters;

const ROUND: Duration = Duration::from_millis(500);

/// Its thread ends soon after it is dropped.
pub struct TableWatch {
    fault: Receiver<Fault>,
    _alive: Sender<()>,
}

#[derive(Clone)]
pub struct Watched {
    pub database: Database,
    pub compactor: Option<Arc<Compactor>>,
    pub watermark: Arc<Watermark>,
    pub shared: Arc<Shared>,
    pub path: PathBuf,
    pub counters: Arc<Counters>,
}

impl TableWatch {
    pub fn start(watched: Watched) -> Result<(Self, JoinHandle<()>), Fault> {
        watched.round()?;
        let ((alive, stop), (report, fault)) = (bounded::<()>(0), bounded(1));
        let thread = std::thread::Builder::new().name("store-watch".into()).spawn(move || {
            while stop.recv_timeout(ROUND) == Err(RecvTimeoutError::Timeout) {
                if let Err(fault) = watched.round() {
                    _ = report.send(fault);
                    return watched.shared.fail();
                }
            }
        })?;
        Ok((Self { fault, _alive: alive }, thread))
    }

    /// What it ended the run for, if it did.
    pub fn take_fault(&self) -> Option<Fault> {
        self.fault.try_recv().ok()
    }
}

impl Watched {
    pub fn raise_watermark(&self) -> Result<(), Fault> {
        let raise = |database: &Database| {
            let _lock = database.lock_writes()?;
            self.watermark.raise(database, &self.shared)
        };
        self.compactor.as_ref().map_or_else(|| raise(&self.database), |compactor| compactor.write(raise))
    }

    fn round(&self) -> Result<(), Fault> {
        if self.compactor.is_none() {
            return Ok(self.database.fjall.persist(PersistMode::Buffer)?);
        }
        if measure(&self.database, &self.path, &self.shared, &self.counters)? > 0 {
            return self.raise_watermark();
        }
        self.watermark.note_journals(&self.shared);
        Ok(())
    }
}
