//! Ends a run whose tables can no longer be written. fjall itself would report that only to the next checkpoint.
//!
//! A run with a `Compactor` has no maintenance thread, since maintenance needs fjall's workers. In such a run this
//! thread also measures the store and raises the watermark.

use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};
use fjall::PersistMode;

use super::error::StorageError;
use super::measurement::measure;
use super::run_handles::RunHandles;

const CHECK_EVERY: Duration = Duration::from_millis(500);

/// The handle of the watchdog's thread, which ends soon after this is dropped.
pub struct TableWatchdog {
    errors: Receiver<StorageError>,
    _alive: Sender<()>,
}

impl TableWatchdog {
    pub fn start(run: RunHandles) -> Result<(Self, JoinHandle<()>), StorageError> {
        check(&run)?;
        let (alive, stop) = bounded::<()>(0);
        let (report, errors) = bounded(1);
        let thread = std::thread::Builder::new().name("store-watch".into()).spawn(move || {
            while stop.recv_timeout(CHECK_EVERY) == Err(RecvTimeoutError::Timeout) {
                if let Err(error) = check(&run) {
                    _ = report.send(error);
                    run.shared.fail();
                    return;
                }
            }
        })?;
        Ok((Self { errors, _alive: alive }, thread))
    }

    /// The error for which the watchdog ended the run, if it did.
    pub fn take_error(&self) -> Option<StorageError> {
        self.errors.try_recv().ok()
    }
}

fn check(run: &RunHandles) -> Result<(), StorageError> {
    if run.compactor.is_none() {
        // This writes nothing, and fails if one of fjall's workers has failed.
        return Ok(run.database.fjall.persist(PersistMode::Buffer)?);
    }
    if measure(&run.database, &run.path, &run.shared, &run.counters)? > 0 {
        return run.raise_watermark();
    }
    run.watermark.note_journals(&run.shared);
    Ok(())
}
